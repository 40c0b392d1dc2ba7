"""Compare the BED that OHIF and NiiVue show with a set's own. scripts/check-viewers starts it."""

import shutil
import sys
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

import multi_impt
from importers.exported_set import read_nifti
from multi_impt.validation.stored_set import StoredSet
from scripts.viewers import niivue, ohif
from scripts.viewers.servers import orthanc

_POINTS = 200
_TOLERANCE = 1e-4  # of the maximum
_SOFTWARE_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


def _target_mask(stored: StoredSet) -> str:
    """That of the first goal's structure, or else the first."""
    names = [goal["structure"] for goal in stored.summary["goals"][:1]]
    masks: dict[str, str] = stored.summary["masks"]
    return min(masks, key=lambda file: masks[file] not in names)


def main(out: Path, screenshots: Path, ohif_app: Path, niivue_app: Path) -> int:
    stored = StoredSet(out)
    (grid, bed), target = read_nifti(out, "nifti/bed.nii.gz"), _target_mask(stored)
    inside = np.flatnonzero(read_nifti(out, target)[1])
    where = grid.points_mm(inside)
    middle = inside[np.linalg.norm(where - where.mean(axis=0), axis=1).argmin()]
    # Most of these lie on a slope, where a shift of one voxel shows.
    others = np.random.default_rng(0).choice(np.flatnonzero(bed > 0.05 * bed.max()), _POINTS - 1)
    voxels = np.array([middle, *others])
    points, ours = grid.points_mm(voxels).tolist(), bed.ravel()[voxels]
    voxel = [int(index) for index in np.unravel_index(middle, grid.shape)[::-1]]
    structures = stored.dicom.structure_sets[0]
    names = structures.text("StudyInstanceUID"), structures.text("SeriesDescription")

    screenshots.mkdir(parents=True, exist_ok=True)
    with orthanc() as node, sync_playwright() as playwright:
        if refused := multi_impt.send(out, node).refused:
            sys.exit(f"Orthanc refused {refused}")
        playwright.selectors.set_test_id_attribute("data-cy")
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_SOFTWARE_WEBGL
        )

        def page() -> Page:
            new = browser.new_page(viewport={"width": 1100, "height": 720}, service_workers="block")
            new.set_default_timeout(120_000)
            return new

        readings = ohif.read_bed(page(), ohif_app, *names, points, voxel, screenshots / "ohif.png")
        readings["NiiVue"] = niivue.read_bed(
            page(), niivue_app, out / "nifti", out / target, points, screenshots / "niivue.png"
        )

    print(f"Our BED in the middle of {stored.summary['masks'][target]}: {ours[0]:.3f} Gy")
    errors = []
    for name, shown in readings.items():
        errors.append(np.abs(np.array(shown, float) - ours[: len(shown)]).max())
        print(f"{name}: {shown[0]:.3f} Gy. Points: {len(shown)}, worst error {errors[-1]:.2g} Gy")
    return 0 if np.max(errors) <= _TOLERANCE * bed.max() else 1


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
