"""An RT Dose of any planning system."""

from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from dicom_bridge.arrays import Floats
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError
from dicom_bridge.grid import POSITION_TOLERANCE_MM, Grid
from dicom_bridge.patient import Reference
from importers.dicom.file import DicomFile, axial_directions, decimals, pixels, to_patient_axes

_BIOLOGICAL_EFFECTS = "121377"


@dataclass(frozen=True, eq=False)
class RtDose:
    """What an RT Dose says about itself. `volume` reads its values."""

    file: DicomFile
    summation: str
    dose_type: str
    plans: tuple[Reference, ...]
    fraction_group: int | None
    beams: tuple[int, ...]
    is_biological: bool  # a BED or EQD2, not a dose

    def volume(self) -> tuple[Grid, Floats, float]:
        """The grid, the values in Gy, and the step to which they were rounded."""
        with self.file.reading() as dataset:
            if (units := self.file.text("DoseUnits").upper()) != "GY":
                raise InputError(f'its DoseUnits is "{units}". Export the dose in Gy.')
            if "Rows" not in dataset:
                raise InputError("it holds no dose grid.")
            shape = int(dataset.get("NumberOfFrames") or 1), int(dataset.Rows), int(dataset.Columns)
            check_shape("its dose grid", shape, MAX_CT_VOXELS)
            step = float(decimals(dataset, "DoseGridScaling", 1)[0])
            thickness = float(dataset.get("SliceThickness") or 1)
            z = _frame_positions(dataset, shape[0])
            grid, values = to_patient_axes(pixels(dataset).reshape(shape), z, dataset, thickness)
            if step <= 0 or values.min() < 0:
                raise InputError("it holds negative dose.")
        return grid, values.astype(np.float32) * np.float32(step), step


def _frame_positions(dataset: Dataset, frames: int) -> Floats:
    """Offsets that start at zero run along the frames' normal; any others are z itself."""
    first = decimals(dataset, "ImagePositionPatient", 3)[2]
    if frames == 1:
        return np.array([first])
    offsets = decimals(dataset, "GridFrameOffsetVector", frames)
    if offsets[0] == 0:
        return first + offsets * np.cross(*axial_directions(dataset))[2]
    if abs(offsets[0] - first) > POSITION_TOLERANCE_MM:
        raise InputError("GridFrameOffsetVector starts neither at 0 nor at the first frame's z.")
    return offsets


def read_dose(file: DicomFile) -> RtDose:
    with file.reading() as dataset:
        plans = dataset.get("ReferencedRTPlanSequence") or []
        groups = [g for plan in plans for g in plan.get("ReferencedFractionGroupSequence") or []]
        beams = [beam for group in groups for beam in group.get("ReferencedBeamSequence") or []]
        codes = [str(code.get("CodeValue")) for code in dataset.get("DerivationCodeSequence") or []]
        words = file.text("SeriesDescription").upper().split()
        return RtDose(
            file,
            file.text("DoseSummationType").upper(),
            file.text("DoseType").upper(),
            tuple(
                Reference(str(plan.ReferencedSOPClassUID), str(plan.ReferencedSOPInstanceUID))
                for plan in plans
            ),
            int(groups[0].ReferencedFractionGroupNumber) if groups else None,
            tuple(int(beam.ReferencedBeamNumber) for beam in beams),
            _BIOLOGICAL_EFFECTS in codes or words[:1] in (["BED"], ["EQD2"]),
        )
