"""Whether an image is in Hounsfield units, by what it says and by its numbers."""

import re
from collections.abc import Sequence

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.structures import Structure, union_mask
from dicom_bridge.arrays import Floats
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid

# "US" is "unspecified", which some scanners write on ordinary CTs.
_HOUNSFIELD_RESCALE = re.compile(r"|H\.?U\.?|HOUN.*|CT.*|US|UNSPECIFIED|UNKNOWN|NONE")
_OTHER_IMAGE_TYPE = re.compile(
    r"ELECTRON.?DENSITY|EFF.?ATOMIC|EFF(ECTIVE)?.?Z|Z.?EFF|STOPPING.?POWER|MASS.?DENSITY"
    r"|MAT_(SPECIFIC|FRACTIONAL|VALUE_BASED|MODIFIED)|\b(RHO|EDW?|SPR)\b"
)
_SAMPLES_PER_AXIS = 64
_BELOW_AIR_HU = -1500  # padding, stated or not
_NO_AIR_ABOVE_HU = -200
_SHIFTED_WATER = 700, 1400
_DENSEST_RELATIVE_TO_WATER = 25
_TISSUE_ABOVE_AIR = 80  # the least by which a body stands out on a scale that starts at air


class NotHounsfield(InputError):
    """No dose can be computed on the image, though one can be shown on it."""


def stated_other_units(rescale_type: str, image_type: str) -> str:
    """The attributes by which an image says that it is not in Hounsfield units, or ""."""
    stated = []
    if not _HOUNSFIELD_RESCALE.fullmatch(rescale_type.upper()):
        stated.append(f'its RescaleType is "{rescale_type}"')
    if _OTHER_IMAGE_TYPE.search(image_type.upper()):
        stated.append(f'its ImageType is "{image_type}"')
    return " and ".join(stated)


def _median_inside(structures: Sequence[Structure], grid: Grid, numbers: Floats) -> float:
    """NaN, which fails every comparison, if they hold none of the numbers."""
    inside = numbers[union_mask(structures, grid)] if structures else np.empty(0)
    return float(np.median(inside)) if inside.size else np.nan


def _fault_without_air(anatomy: Anatomy, grid: Grid, numbers: Floats) -> str:
    """Either it is a phantom that fills its image, or its scale starts at air. In a phantom, the
    structures lie in the same matter as its background."""
    measured = numbers[numbers > _BELOW_AIR_HU]
    if measured.min() >= 0 and 0 < measured.max() <= _DENSEST_RELATIVE_TO_WATER:
        is_density = measured.min() == 0 and np.median(measured[measured > 0]) == 1
        return "its numbers are 0 and about 1, as densities are" if is_density else ""
    background = float(np.percentile(measured, 2))
    if measured.size < numbers.size:  # air that reads 0 may have been stated as the padding
        background = min(background, 0)
    bodies = [structure for structure in anatomy.structures if structure.role == "body"]
    others = [structure for structure in anatomy.structures if structure.role != "body"]
    patient = _median_inside(bodies, grid, numbers)
    if not patient > max(background, 0) + _TISSUE_ABOVE_AIR:
        dense = measured[measured > _SHIFTED_WATER[0]]
        least_share = 0.01 if np.isnan(patient) else 0.1
        if dense.size < least_share * measured.size or np.median(dense) > _SHIFTED_WATER[1]:
            return ""
        if not _median_inside(others, grid, numbers) > max(background, 0) + _TISSUE_ABOVE_AIR:
            return ""
        patient = float(np.median(dense))
    elif patient < _SHIFTED_WATER[0]:
        outside = numbers[~union_mask(bodies, grid) & (numbers > _BELOW_AIR_HU)]
        if not outside.size or np.median(outside) > patient - _TISSUE_ABOVE_AIR:
            return ""
    return f"it has no air: its background is {background:.0f} and the patient {patient:.0f}"


def _fault_in_numbers(anatomy: Anatomy) -> str:
    assert anatomy.ct is not None
    ct = anatomy.ct
    k, j, i = (max(1, size // _SAMPLES_PER_AXIS) for size in ct.grid.shape)
    grid = Grid(ct.grid.x[::i], ct.grid.y[::j], ct.grid.z[::k], ct.grid.spacing_mm)
    numbers = ct.hu[::k, ::j, ::i].astype(np.float32)
    measured = numbers[numbers > _BELOW_AIR_HU]
    if not measured.size:
        return f"all its numbers are under {_BELOW_AIR_HU}"
    if np.mean(measured < _NO_AIR_ABOVE_HU) < 1e-3:
        return _fault_without_air(anatomy, grid, numbers)
    # With the intercept added twice, air lies near -2000 and water near -1000.
    if measured.size < numbers.size and np.mean(measured > _NO_AIR_ABOVE_HU) < 0.1:
        patient = _median_inside(anatomy.structures, grid, numbers)
        if patient < -900:
            return f"its background is {numbers.min():.0f} and the patient {patient:.0f}"
    return ""


def why_not_hounsfield(anatomy: Anatomy) -> str:
    """A sentence on why the CT is not in Hounsfield units, or "" if it is, or if its stopping
    powers come with it."""
    ct = anatomy.ct
    if ct is None or (ct.prefers_given and ct.given_stopping_power is not None):
        return ""
    if not (fault := ct.other_units or _fault_in_numbers(anatomy)):
        return ""
    image = f"The CT in {ct.files[0].parent}" if ct.files else f"{ct.source}: ct.cubeHU"
    image = ct.source if ct.is_from_arrays else image
    return f"{image} is not in Hounsfield units (HU), where air is -1000 and water 0: {fault}."


def check_hounsfield(anatomy: Anatomy) -> None:
    """Refuse an image from which stopping powers cannot be taken."""
    if fault := why_not_hounsfield(anatomy):
        raise NotHounsfield(
            f"{fault} Give the scanner's ordinary CT series, or export this one again with the "
            "RescaleSlope and RescaleIntercept that give HU."
        )
