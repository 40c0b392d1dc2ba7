"""NIfTI volumes. NIfTI's axes are RAS and DICOM's LPS, so x and y change sign."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip
from numpy.typing import NDArray

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.parallel import thread_map
from dicom_bridge.plan.volumes import CourseVolumes, file_stem


def mask_file(number: int, name: str) -> str:
    """A relative path that no name can lead out of. The number keeps it unique."""
    safe = re.sub(r"[^\w-]+", "_", name).strip("_").encode()[:100].decode(errors="ignore")
    return f"masks/{number:02}_{safe}.nii.gz"


def write_nifti(path: Path, values: NDArray[Any], grid: Grid, description: str) -> None:
    affine = np.diag([*grid.spacing_mm, 1.0])
    affine[:3, 3] = grid.x[0], grid.y[0], grid.z[0]
    affine[:2] *= -1
    image = nibabel.Nifti1Image(values.T, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = description
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


def write_volumes(
    folder: Path,
    volumes: CourseVolumes,
    plan_numbers: Sequence[int],
    ct: Ct | None,
    structures: Sequence[Structure],
) -> dict[str, str]:
    """Returns the name of the structure in each mask file."""
    grid, alpha_beta = volumes.grid, volumes.alpha_beta
    model = "" if volumes.rbe_model == "constant" else f", {volumes.rbe_model} RBE"
    origin = f"scenarios: {volumes.scenario_source}"
    masks = {mask_file(n, structure.name): structure for n, structure in enumerate(structures, 1)}
    # Made on demand: on a CT's grid each is hundreds of megabytes.
    jobs: list[tuple[str, Callable[[], NDArray[Any]], Grid, str]] = [
        ("dose.nii.gz", lambda: volumes.course_dose, grid, "Course dose, Gy(RBE)"),
        ("bed.nii.gz", lambda: volumes.bed, grid, f"BED, Gy{model}"),
        ("eqd2.nii.gz", lambda: volumes.eqd2, grid, f"EQD2, Gy{model}"),
    ]
    for number, dose in zip(plan_numbers, volumes.fraction_doses, strict=True):
        jobs.append(
            (f"plan_{number:02}_fraction_dose.nii.gz", dose.view, grid, "One fraction, Gy(RBE)")
        )
    for number, dose in zip(plan_numbers, volumes.let_doses, strict=False):
        name = f"plan_{number:02}_fraction_let_dose.nii.gz"
        jobs.append((name, dose.view, grid, "One fraction, physical dose x LET, Gy keV/um"))
    for name, volume, description in (
        ("let", volumes.let, "Dose-averaged LET of the course, keV/um"),
        ("variable_rbe_dose", volumes.variable_rbe_dose, f"Course dose, Gy(RBE){model}"),
        ("scenario_min_dose", volumes.lowest_dose, f"Lowest course dose, Gy(RBE), {origin}"),
        ("scenario_max_dose", volumes.highest_dose, f"Highest course dose, Gy(RBE), {origin}"),
        ("scenario_max_bed", volumes.highest_bed, f"Highest BED, Gy{model}, {origin}"),
    ):
        if volume is not None:
            jobs.append((f"{name}.nii.gz", volume.view, grid, description))
    for title, volume in volumes.with_earlier().items():
        assumed = "recovery by structure" if np.any(volumes.recovery) else "no recovery"
        jobs.append((f"{file_stem(title)}.nii.gz", volume.view, grid, f"{title}, Gy, {assumed}"))
    if isinstance(volumes.recovery, np.ndarray):
        jobs.append(("recovery.nii.gz", volumes.recovery.view, grid, "Recovery, percent"))
    if volumes.has_built_in_machine:
        jobs = [(*job[:3], f"{job[3]}; no real machine") for job in jobs]
    if isinstance(alpha_beta, np.ndarray):
        jobs.append(("alpha_beta.nii.gz", alpha_beta.view, grid, "alpha/beta, Gy"))
    if ct and ct.grid.is_even:
        jobs.append(("ct.nii.gz", ct.hu.view, ct.grid, "CT, HU"))
    elif ct:
        even = ct.grid.evened()
        jobs.append(("ct.nii.gz", resample_linear(ct.hu, ct.grid, even).view, even, "CT, HU"))
    for name, structure in masks.items():
        jobs.append((name, lambda s=structure: s.mask(grid).view(np.uint8), grid, "Mask"))  # type: ignore[misc]
    thread_map(lambda job: write_nifti(folder / job[0], job[1](), job[2], job[3]), jobs)
    return {f"{folder.name}/{name}": structure.name for name, structure in masks.items()}
