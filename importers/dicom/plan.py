"""The fractions of any RT Plan, and the spot maps of an RT Ion Plan."""

from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_FRACTIONS, check_size
from dicom_bridge.errors import InputError
from importers.dicom.file import DicomFile, decimals, text, whole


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


def fraction_groups(file: DicomFile) -> list[FractionGroup]:
    with file.reading() as dataset:
        beams = [*(dataset.get("BeamSequence") or []), *(dataset.get("IonBeamSequence") or [])]
        idle = {
            int(beam.BeamNumber)
            for beam in beams
            if (beam.get("TreatmentDeliveryType") or "TREATMENT") != "TREATMENT"
        }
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
        found = []
        for number, meterset in groups[0].metersets.items():
            if number not in beams or meterset is None:
                raise InputError(f"beam {number} is missing, or has no BeamMeterset.")
            found.append(_scanned_beam(beams[number], meterset))
        return found
