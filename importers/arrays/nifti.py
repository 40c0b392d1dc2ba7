"""A NIfTI CT with a mask for each structure. NIfTI's world is RAS, and ours is LPS."""

import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray
from scipy import ndimage

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.capacity import MAX_CT_VOXELS, check_shape
from dicom_bridge.errors import InputError, some_names
from dicom_bridge.geometry.grid import Grid
from importers.arrays.patient import ArrayPatient, array_patient, even_grid, is_mask

_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_CT_NAME = re.compile(r"(?<![a-z])(ct|image|img)(?![a-z])", re.IGNORECASE)
# What platipy and dcmrtstruct2nii put before a structure's name
_PREFIX = re.compile(r"^(.*_RTSTRUCT_|Struct_|mask_)(?=.)")
_MOST_SHEAR_MM = 0.1  # over the whole image, from the patient's axes
_MOST_VOLUME_CHANGE = 0.25  # that resampling may make to a mask


@dataclass(frozen=True, eq=False)
class _Image:
    """`affine` takes the indices of `values` to the patient's x, y and z in mm."""

    path: Path
    values: NDArray[Any]
    affine: Floats


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: it cannot be read as NIfTI ({error}).") from error


def _affine(path: Path, header: Any) -> Floats:
    stated = [matrix for matrix, code in (header.get_sform(True), header.get_qform(True)) if code]
    if not stated:
        raise InputError(
            f"{path} has neither an sform nor a qform, so left and right are unknown. Convert it "
            "again, with its orientation."
        )
    determinants = [np.linalg.det(matrix) for matrix in stated]
    if not all(determinant * determinants[0] > 0 for determinant in determinants):
        raise InputError(f"{path}: its sform and qform mirror each other, or one has no volume.")
    scale = _MM_PER_UNIT.get(header.get_xyzt_units()[0], 1.0)
    return np.diag([-scale, -scale, scale, 1]) @ stated[0]


def _read(path: Path) -> _Image:
    with _reading(path):
        image: Any = nibabel.load(path)
        if len(image.shape) < 3 or any(length != 1 for length in image.shape[3:]):
            raise InputError(f"{path} has the shape {image.shape}. It must be one volume.")
        check_shape(str(path), image.shape, MAX_CT_VOXELS)
        values = np.asanyarray(image.dataobj).reshape(image.shape[:3])
        if values.dtype.kind not in "biuf":
            raise InputError(f"{path} holds {values.dtype}, which is no CT and no mask.")
        return _Image(path, values, _affine(path, image.header))


def _on_patient_axes(image: _Image) -> tuple[Grid, NDArray[Any]]:
    turn = nibabel.orientations.io_orientation(image.affine)
    affine = image.affine @ nibabel.orientations.inv_ornt_aff(turn, image.values.shape)
    values, spacing_mm = nibabel.orientations.apply_orientation(image.values, turn), np.diag(affine)
    if np.abs((affine - np.diag(spacing_mm))[:3, :3] * values.shape).max() > _MOST_SHEAR_MM:
        raise InputError(
            f"{image.path} is oblique: its axes are not the patient's. Resample it to axial slices."
        )
    return even_grid(str(image.path), values.T.shape, spacing_mm[:3], affine[:3, 3]), values.T


@dataclass(frozen=True, eq=False)
class _Mask:
    """Only the box round its voxels, since a patient may have a hundred."""

    path: Path
    inside: NDArray[np.uint8]
    affine: Floats

    @staticmethod
    def of(image: _Image) -> "_Mask":
        inside = (image.values > 0).view(np.uint8)
        (box,) = ndimage.find_objects(inside) or [(slice(0, 0),) * 3]
        corner = nibabel.affines.from_matvec(np.eye(3), [part.start for part in box])
        return _Mask(image.path, inside[box].copy(), image.affine @ corner)

    def voxels(self, grid: Grid) -> Indices:
        """Those of a CT whose centres lie in it."""
        if not self.inside.size:
            return np.empty(0, int)
        corners = np.array(list(np.ndindex(2, 2, 2))) * self.inside.shape - 0.5
        corners_mm = nibabel.affines.apply_affine(self.affine, corners)
        box = grid.box_within(np.array([corners_mm.min(axis=0), corners_mm.max(axis=0)]), 0.0)
        on_ct = np.zeros(grid.shape, np.uint8)
        if on_ct[box].size:
            first_mm = [axis[part.start] for axis, part in zip(grid.axes, box, strict=True)][::-1]
            of_ct = nibabel.affines.from_matvec(np.diag(grid.spacing_mm)[:, ::-1], first_mm)
            on_ct[box] = ndimage.affine_transform(
                self.inside,
                np.linalg.solve(self.affine, of_ct),
                output_shape=on_ct[box].shape,
                order=0,
                mode="grid-constant",
            )
        volume_cc = np.count_nonzero(self.inside) * abs(np.linalg.det(self.affine)) / 1000
        on_ct_cc = np.count_nonzero(on_ct) * grid.voxel_cc
        if abs(on_ct_cc / volume_cc - 1) > _MOST_VOLUME_CHANGE:
            raise InputError(
                f"{self.path} lies on another grid than the CT, and cannot be resampled to it: its "
                f"{volume_cc:.3g} cc would become {on_ct_cc:.3g}. Check that it is of this CT."
            )
        return np.flatnonzero(on_ct)


def _stem(path: Path) -> str:
    return re.sub(r"\.nii(\.gz)?$", "", path.name, flags=re.IGNORECASE)


def _the_ct(images: Sequence[_Image], folder: Path) -> _Image:
    """The only image that is no mask; or of several, the only one that is named like a CT."""
    named = [image for image in images if _CT_NAME.search(_stem(image.path))]
    if len(candidates := named or images) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{folder} has NIfTI masks, but no CT. Add it to the inputs.")
    names = some_names([image.path.name for image in candidates])
    raise InputError(f"Any of {names} could be the CT. Name it ct.nii.gz, or give only that one.")


def read_nifti_patient(paths: Sequence[Path], notices: list[str]) -> ArrayPatient:
    images, masks = list[_Image](), dict[str, _Mask]()
    for image in map(_read, paths):
        if not is_mask(image.values):
            images.append(image)
        elif (name := _PREFIX.sub("", _stem(image.path))) in masks:
            raise InputError(f'{masks[name].path} and {image.path} are both "{name}". Keep one.')
        else:
            masks[name] = _Mask.of(image)
    ct = _the_ct(images, paths[0].parent)
    if others := [image.path.name for image in images if image is not ct]:
        notices.append(
            f"Not read, for they are not the CT and have more values than a mask: "
            f"{some_names(others)}."
        )
    grid, hounsfield = _on_patient_axes(ct)
    voxels = {name: mask.voxels(grid) for name, mask in masks.items()}
    files = (ct.path, *(mask.path for mask in masks.values()))
    return array_patient(str(ct.path), grid, hounsfield.astype(np.float32), voxels, files=files)
