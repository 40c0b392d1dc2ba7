"""RT Ion Plans with scanned spot maps."""

from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Indices
from dicom_bridge.delivery import layers, scan_order
from dicom_bridge.geometry import machine_angles, spot_sign
from dicom_bridge.meterset import protons_per_meterset
from dicom_bridge.patient import Reference
from dicom_bridge.planset import Plan, PlanSet
from dicom_bridge.version import DISCLAIMER
from exporters.dicom.base import Study, item, new_uid, referring_to, save


def _short_label(label: str, arm: str) -> str:
    """A plan's label has 16 characters: "Fx 12 plan 3" of the arm "arc" is "arc Fx12"."""
    return f"{arm} {''.join(label.replace('Plan', 'P').split()[:2])}" if arm else label


class IonPlanWriter:
    """Holds one plan's beams, which may be written many times: once for each fraction."""

    def __init__(self, plan_set: PlanSet, plan: Plan, study: Study) -> None:
        self._case, self._protocol, self._study = plan_set.case, plan_set.protocol, study
        self._spots, self._machine = plan_set.case.spots, plan_set.protocol.machine
        self._unit, per_unit = protons_per_meterset(self._spots, self._machine)
        self._meterset = (plan.protons / per_unit).astype(np.float32).astype(float)
        used = (
            (beam, own) for beam in plan.beams if (own := layers(self._spots, plan.protons, beam))
        )
        self._beams = [self._beam(number, *beam) for number, beam in enumerate(used, 1)]

    def _shifter(self, spot: int) -> tuple[int, float]:
        return int(self._spots.shifter_id[spot]), float(self._spots.shifter_thickness_mm[spot])

    def _shifter_settings(self, spot: int, shifters: list[tuple[int, float]]) -> list[Dataset]:
        settings = []
        for number, shifter in enumerate(shifters, 1):
            is_in = shifter == self._shifter(spot)
            setting = item(
                ReferencedRangeShifterNumber=number,
                RangeShifterSetting="IN" if is_in else "OUT",
                RangeShifterWaterEquivalentThickness=shifter[1] if is_in else 0.0,
            )
            if is_in and (distance := self._spots.shifter_source_distance_mm[spot]):
                source = self._case.beams[self._spots.beam[spot]].source_distance_mm
                setting.IsocenterToRangeShifterDistance = float(source - distance)
            settings.append(setting)
        return settings

    def _control_points(
        self, beam: list[Indices], shifters: list[tuple[int, float]]
    ) -> list[Dataset]:
        """A pair for each layer: the second repeats the positions, with no weight."""
        spots, delivered = self._spots, 0.0
        points: list[Dataset] = []
        for layer in beam:
            layer = layer[scan_order(spots.x_mm[layer], spots.y_mm[layer])]
            places = spot_sign(self._study.position) * np.c_[spots.x_mm[layer], spots.y_mm[layer]]
            for weights in (self._meterset[layer], np.zeros(len(layer))):
                point = item(
                    ControlPointIndex=len(points),
                    NominalBeamEnergy=spots.energy_mev[layer[0]],
                    CumulativeMetersetWeight=delivered,
                    ScanSpotTuneID=self._machine.tune_id or str(spots.focus[layer[0]]),
                    NumberOfScanSpotPositions=len(layer),
                    ScanSpotPositionMap=(places + 0.0).ravel().tolist(),
                    ScanSpotMetersetWeights=weights.tolist(),
                    NumberOfPaintings=1,
                )
                if shifters:
                    point.RangeShifterSettingsSequence = self._shifter_settings(layer[0], shifters)
                points.append(point)
                delivered += weights.sum()
        return points

    def _set_up(self, beam_index: int) -> Dataset:
        beam = self._case.beams[beam_index]
        gantry, couch = machine_angles(beam, self._study.position)
        return item(
            GantryAngle=gantry,
            GantryRotationDirection="NONE",
            GantryPitchAngle=0.0,
            GantryPitchRotationDirection="NONE",
            BeamLimitingDeviceAngle=0,
            BeamLimitingDeviceRotationDirection="NONE",
            PatientSupportAngle=couch,
            PatientSupportRotationDirection="NONE",
            TableTopPitchAngle=0.0,
            TableTopPitchRotationDirection="NONE",
            TableTopRollAngle=0.0,
            TableTopRollRotationDirection="NONE",
            TableTopVerticalPosition=None,
            TableTopLongitudinalPosition=None,
            TableTopLateralPosition=None,
            SnoutPosition=self._machine.snout_position_mm,
            IsocenterPosition=beam.isocentre_mm,
        )

    def _beam(self, number: int, beam_index: int, own: list[Indices]) -> Dataset:
        beam, machine = self._case.beams[beam_index], self._machine
        shifters = sorted(s for s in {self._shifter(layer[0]) for layer in own} if s[1])
        points = self._control_points(own, shifters)
        points[0].update(self._set_up(beam_index))
        gantry, couch = machine_angles(beam, self._study.position)
        dataset = item(
            BeamNumber=number,
            BeamName=f"{number} G{gantry:g}" + (f" C{couch:g}" if couch else ""),
            BeamType="STATIC",
            RadiationType="PROTON",
            ScanMode="MODULATED",
            ModulatedScanModeType="STATIONARY",
            TreatmentDeliveryType="TREATMENT",
            TreatmentMachineName=machine.name or beam.machine,
            PrimaryDosimeterUnit=self._unit,
            VirtualSourceAxisDistances=list(machine.source_distances_mm)
            or [beam.source_distance_mm] * 2,
            ReferencedPatientSetupNumber=1,
            PatientSupportType="TABLE",
            NumberOfWedges=0,
            NumberOfCompensators=0,
            NumberOfBoli=0,
            NumberOfBlocks=0,
            NumberOfRangeShifters=len(shifters),
            NumberOfLateralSpreadingDevices=0,
            NumberOfRangeModulators=0,
            FinalCumulativeMetersetWeight=float(points[-1].CumulativeMetersetWeight),
            NumberOfControlPoints=len(points),
            IonControlPointSequence=points,
        )
        if machine.snout_id:
            dataset.SnoutSequence = [item(SnoutID=machine.snout_id)]
        if shifters:
            dataset.RangeShifterSequence = [
                item(
                    RangeShifterNumber=shifter_number,
                    RangeShifterID=machine.range_shifter_id or str(shifter_id),
                    RangeShifterType="BINARY",
                )
                for shifter_number, (shifter_id, _) in enumerate(shifters, 1)
            ]
        return dataset

    def write(
        self,
        path: Path,
        label: str,
        fractions: int,
        number: int,
        series: str,
        structures: Reference | None,
    ) -> Reference:
        study = self._study
        metersets = [
            item(
                ReferencedBeamNumber=beam.BeamNumber,
                BeamMeterset=float(beam.FinalCumulativeMetersetWeight),
            )
            for beam in self._beams
        ]
        dataset = study.new_object(
            uid.RTIonPlanStorage,
            new_uid(),
            Modality="RTPLAN",
            SeriesInstanceUID=series,
            SeriesNumber=3,
            SeriesDescription=study.series_description("multi-IMPT plans"),
            OperatorsName="",
            InstanceNumber=number,
            RTPlanLabel=_short_label(label, study.arm),
            RTPlanName=study.series_description(label)
            + f": {fractions} of {self._protocol.fractions} fractions",
            RTPlanDescription=DISCLAIMER,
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
                    ReferencedBeamSequence=metersets,
                )
            ],
            IonBeamSequence=self._beams,
            ApprovalStatus="UNAPPROVED",
        )
        if structures:
            dataset.ReferencedStructureSetSequence = [referring_to(structures)]
        if self._protocol.targets:
            dataset.DoseReferenceSequence = [
                item(
                    DoseReferenceNumber=target_number,
                    DoseReferenceStructureType="SITE",
                    DoseReferenceDescription=target.structure,
                    DoseReferenceType="TARGET",
                    TargetPrescriptionDose=target.dose_per_fraction * fractions,
                )
                for target_number, target in enumerate(self._protocol.targets, 1)
            ]
        return save(dataset, path)
