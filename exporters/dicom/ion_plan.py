"""RT Ion Plans."""

from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.timing import layers
from dicom_bridge.plan.planset import Plan, PlanSet
from dicom_bridge.plan.unevenness import PARTIAL_MARK, PARTIAL_PLAN
from dicom_bridge.version import DISCLAIMER
from exporters.dicom.base import Study, item, new_uid, referring_to, save
from exporters.dicom.ion_beams import IonBeams

_HIGH_DOSE = 0.8  # of the maximum


def _short_label(label: str, prefix: str) -> str:
    """A plan's label has 16 characters: "Fx 12 plan 3" after the prefix "arc" is "arc Fx12"."""
    return f"{prefix} {''.join(label.replace('Plan', 'P').split()[:2])}" if prefix else label


def _beam_doses(plan_set: PlanSet, plan: Plan) -> tuple[Floats, Floats]:
    """The dose grid's point in the middle of the plan's high dose, and the physical dose that
    each beam of the case gives there in one fraction."""
    high = np.flatnonzero(plan.physical_dose >= _HIGH_DOSE * plan.physical_dose.max())
    points = plan_set.case.dose_grid.points_mm(high)
    middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    return middle, plan_set.computed.by_beam(plan_set.plans.index(plan), middle)


def _bolus_rois(plan_set: PlanSet, beam: int) -> list[int]:
    """The structure set's numbers of the boli that a beam's dose was computed through."""
    names = next(setup.boli for setup in plan_set.beam_setups if setup.beam == beam)
    boli = plan_set.computed.model.calibration.medium.boli
    return [s.roi_number for s in boli if s.name in names and s.roi_number is not None]


class IonPlanWriter:
    """Holds one plan's beams, which may be written many times: once for each fraction."""

    def __init__(self, plan_set: PlanSet, plan: Plan, study: Study) -> None:
        case, self._protocol, self._study = plan_set.case, plan_set.protocol, study
        maker = IonBeams(case, self._protocol.machine, plan.protons)
        used = {
            k: beam_layers
            for k in plan.beams
            if (beam_layers := layers(case.spots, plan.protons, k))
        }
        self._beams = [
            maker.beam(number, beam, used[beam], _bolus_rois(plan_set, beam))
            for number, beam in enumerate(used, 1)
        ]
        self._is_partial = plan_set.unevenness is not None
        self._point_mm, physical_doses = _beam_doses(plan_set, plan)
        self._beam_doses = self._protocol.biology.rbe * physical_doses[list(used)]

    def _deliveries(self) -> list[Dataset]:
        return [
            item(
                ReferencedBeamNumber=beam.BeamNumber,
                BeamMeterset=float(beam.FinalCumulativeMetersetWeight),
                BeamDose=dose,
                BeamDoseType="PHYSICAL" if self._protocol.biology.rbe == 1 else "EFFECTIVE",
            )
            for beam, dose in zip(self._beams, self._beam_doses, strict=True)
        ]

    def _dose_references(self, fractions: int) -> list[Dataset]:
        references = [
            item(
                DoseReferenceStructureType="SITE",
                DoseReferenceDescription=target.structure,
                TargetPrescriptionDose=target.dose_per_fraction * fractions,
            )
            for target in self._protocol.targets
        ]
        references.append(
            item(
                DoseReferenceStructureType="COORDINATES",
                DoseReferenceDescription="Point of the beam doses",
                DoseReferencePointCoordinates=self._point_mm,
            )
        )
        for number, reference in enumerate(references, 1):
            reference.update(item(DoseReferenceNumber=number, DoseReferenceType="TARGET"))
        return references

    def write(
        self,
        path: Path,
        label: str,
        fractions: int,
        number: int,
        structures: Reference | None,
    ) -> Reference:
        study, share = self._study, f"{fractions} of {self._protocol.fractions} fractions"
        series, prefix, warning = "multi-IMPT plans", study.arm, ""
        if self._is_partial:
            series, prefix, warning = f"{series}, each {PARTIAL_MARK}", PARTIAL_MARK, PARTIAL_PLAN
            share += ", not a whole treatment"
        dataset = study.new_object(
            uid.RTIonPlanStorage,
            new_uid(),
            Modality="RTPLAN",
            **study.series(3),
            SeriesDescription=study.series_description(series),
            OperatorsName="",
            InstanceNumber=number,
            RTPlanLabel=_short_label(label, prefix),
            RTPlanName=f"{study.series_description(label)}: {share}",
            RTPlanDescription=f"{warning} {DISCLAIMER} {study.caveat}".strip(),
            RTPlanDate=study.date,
            RTPlanTime=study.time,
            PlanIntent="RESEARCH",
            RTPlanGeometry="PATIENT" if structures else "TREATMENT_DEVICE",
            PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=study.position)],
            FractionGroupSequence=[
                item(
                    FractionGroupNumber=1,
                    NumberOfFractionsPlanned=fractions,
                    NumberOfBeams=len(self._beams),
                    NumberOfBrachyApplicationSetups=0,
                    ReferencedBeamSequence=self._deliveries(),
                )
            ],
            DoseReferenceSequence=self._dose_references(fractions),
            IonBeamSequence=self._beams,
            ApprovalStatus="UNAPPROVED",
        )
        if structures:
            dataset.ReferencedStructureSetSequence = [referring_to(structures)]
        return save(dataset, path)
