"""The fractions of any RT Plan, and the spot maps of an RT Ion Plan."""

import re
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_FRACTIONS, check_size
from dicom_bridge.errors import InputError
from importers.dicom.file import DicomFile, decimals, text, whole

_NOT_FOR_A_PATIENT = {"VERIFICATION": "a verification plan", "MACHINE_QA": "a machine QA plan"}
_QA_LABEL = re.compile(r"(?<![a-z])((ps)?qa|verif(y|ication)?)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class FractionGroup:
    number: int
    fractions: int | None
    metersets: dict[int, float | None]  # by beam number; set-up beams are left out


@dataclass(frozen=True, eq=False)
class ScannedBeam:
    """The spots that have weight, in delivery order. Metersets are for one fraction."""

    number: int
    unit: str
    gantry: float
    couch: float
    isocentre_mm: Floats
    x_mm: Floats
    y_mm: Floats
    energy_mev: Floats
    shifter_thickness_mm: Floats
    meterset: Floats
    weights_add_up: bool


def _beams(dataset: Dataset) -> list[Dataset]:
    return [*(dataset.get("BeamSequence") or []), *(dataset.get("IonBeamSequence") or [])]


def _treats(beam: Dataset) -> bool:
    return (beam.get("TreatmentDeliveryType") or "TREATMENT") == "TREATMENT"


def treatment_beams(dataset: Dataset) -> list[Dataset]:
    return list(filter(_treats, _beams(dataset)))


def fraction_groups(file: DicomFile) -> list[FractionGroup]:
    with file.reading() as dataset:
        idle = {int(beam.BeamNumber) for beam in _beams(dataset) if not _treats(beam)}
        groups: list[FractionGroup] = []
        for group in dataset.get("FractionGroupSequence") or []:
            fractions = whole(group, "NumberOfFractionsPlanned") or 0
            check_size("NumberOfFractionsPlanned", fractions, MAX_FRACTIONS)
            metersets = {
                int(beam.ReferencedBeamNumber): None
                if beam.get("BeamMeterset") is None
                else float(beam.BeamMeterset)
                for beam in group.get("ReferencedBeamSequence") or []
                if int(beam.ReferencedBeamNumber) not in idle
            }
            number = whole(group, "FractionGroupNumber")
            number = len(groups) + 1 if number is None else number
            groups.append(FractionGroup(number, fractions if fractions > 0 else None, metersets))
        return groups


def doses_named_by(file: DicomFile) -> set[str]:
    """The instance UIDs of the RT Doses that a plan refers to."""
    with file.reading() as dataset:
        owners = [dataset, *(dataset.get("FractionGroupSequence") or [])]
        links = (link for owner in owners for link in owner.get("ReferencedDoseSequence") or [])
        return {text(link, "ReferencedSOPInstanceUID") for link in links} - {""}


def structure_sets_named_by(file: DicomFile) -> set[str]:
    with file.reading() as dataset:
        links = dataset.get("ReferencedStructureSetSequence") or []
        return {text(link, "ReferencedSOPInstanceUID") for link in links} - {""}


def related_plans(file: DicomFile, relationship: str) -> set[str]:
    """The instance UIDs of the plans that are, say, its PREDECESSOR."""
    with file.reading() as dataset:
        return {
            text(link, "ReferencedSOPInstanceUID")
            for link in dataset.get("ReferencedRTPlanSequence") or []
            if text(link, "RTPlanRelationship").upper() == relationship
        }


def why_not_given(file: DicomFile) -> str:
    """What a plan is, if it says that no patient had it. Its label counts only where it states no
    intent."""
    intent = file.text("PlanIntent").upper()
    if file.text("ApprovalStatus").upper() == "REJECTED":
        return "REJECTED"
    if intent in _NOT_FOR_A_PATIENT:
        return _NOT_FOR_A_PATIENT[intent]
    if related_plans(file, "VERIFIED_PLAN"):
        return _NOT_FOR_A_PATIENT["VERIFICATION"]
    return (
        "a QA plan by its label"
        if not intent and _QA_LABEL.search(file.text("RTPlanLabel"))
        else ""
    )


def _scanned_beam(beam: Dataset, meterset: float) -> ScannedBeam:
    points = beam.IonControlPointSequence
    final = float(decimals(beam, "FinalCumulativeMetersetWeight", 1)[0])
    layers, energy, thickness, running, add_up = [], 0.0, 0.0, 0.0, True
    for point in points:  # a value that a control point leaves out is unchanged
        energy = float(point.get("NominalBeamEnergy") or energy)
        if settings := point.get("RangeShifterSettingsSequence"):
            inserted = (s for s in settings if str(s.get("RangeShifterSetting")).upper() != "OUT")
            thickness = sum(s.get("RangeShifterWaterEquivalentThickness") or 0.0 for s in inserted)
        add_up &= abs(float(point.get("CumulativeMetersetWeight") or 0) - running) <= 1e-4 * final
        if point.get("NumberOfScanSpotPositions"):
            count = int(point.NumberOfScanSpotPositions)
            weights = decimals(point, "ScanSpotMetersetWeights", count)
            places = decimals(point, "ScanSpotPositionMap", 2 * count).reshape(-1, 2)
            layer = np.c_[places, np.tile([energy, thickness], (count, 1)), weights]
            layers.append(layer[weights != 0])
            running += weights.sum()
    if not layers:
        raise InputError(f"beam {beam.BeamNumber} has no scanned spots.")
    x, y, energies, thicknesses, weights = np.concatenate(layers).T
    return ScannedBeam(
        int(beam.BeamNumber),
        str(beam.get("PrimaryDosimeterUnit")),
        float(decimals(points[0], "GantryAngle", 1)[0]),
        float(decimals(points[0], "PatientSupportAngle", 1)[0]),
        decimals(points[0], "IsocenterPosition", 3),
        *(x, y, energies, thicknesses),
        meterset=weights * (meterset / final),
        weights_add_up=bool(add_up and abs(running - final) <= 1e-4 * final),
    )


def read_spot_maps(file: DicomFile) -> list[ScannedBeam]:
    """The treatment beams of the first fraction group, paired with their metersets by number."""
    groups = fraction_groups(file)
    with file.reading() as dataset:
        if not groups or "IonBeamSequence" not in dataset:
            raise InputError("it is not an RT Ion Plan with a fraction group.")
        beams = {int(beam.BeamNumber): beam for beam in dataset.IonBeamSequence}
        scanned_beams = []
        for number, meterset in groups[0].metersets.items():
            if number not in beams or meterset is None:
                raise InputError(f"beam {number} is missing, or has no BeamMeterset.")
            scanned_beams.append(_scanned_beam(beams[number], meterset))
        return scanned_beams
