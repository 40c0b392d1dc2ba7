"""What the page's script draws: volumes in 256 levels, masks, and spot maps."""

import base64
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from dicom_bridge.arrays import Floats
from dicom_bridge.geometry import machine_angles, spot_sign
from dicom_bridge.grid import Grid, resample_linear
from dicom_bridge.planset import PlanSet
from dicom_bridge.volumes import course_volumes
from exporters.report.palette import MOST_STRUCTURES, colour, shown_structures

_MOST_VOXELS = (120, 220, 220)  # z, y, x: keeps the page to a few megabytes
_CT_WINDOW_HU = (-500, 700)
_MARGIN_MM = 15


def _packed(levels: NDArray[Any]) -> str:
    return base64.b64encode(isal_zlib.compress(levels.astype(np.uint8).tobytes(), 2)).decode()


def _levels(values: Floats, low: float, high: float) -> str:
    return _packed(np.rint(np.clip((values - low) * (255 / (high - low)), 0, 255)))


def _geometry(grid: Grid) -> dict[str, Any]:
    return {
        "size": grid.shape[::-1],
        "first": [float(axis[0]) for axis in grid.axes[::-1]],
        "step": grid.spacing_mm,
    }


def _field_of_view(plan_set: PlanSet) -> Grid:
    """The slices that have dose, and in them what has dose or belongs to a structure."""
    case = plan_set.case
    dose = sum(plan.physical_dose for plan in plan_set.plans)
    seen = np.asarray(dose > 0.01 * np.max(dose))
    slices = seen.any(axis=(1, 2))
    for name in shown_structures(plan_set):
        seen[slices] |= case.mask(name)[slices]
    axes = []
    for number, (axis, most) in enumerate(zip(case.dose_grid.axes, _MOST_VOXELS, strict=True)):
        used = axis[np.moveaxis(seen, number, 0).any(axis=(1, 2))]
        low, high = (used[0], used[-1]) if used.size else (axis[0], axis[-1])
        kept = axis[(axis >= low - _MARGIN_MM) & (axis <= high + _MARGIN_MM)]
        axes.append(kept[:: -(-len(kept) // most)])
    return Grid(axes[2], axes[1], axes[0], case.dose_grid.spacing_mm)


def _ct(plan_set: PlanSet, view: Grid) -> dict[str, Any] | None:
    ct = plan_set.case.anatomy.ct
    if ct is None:
        return None
    z, y, x = (
        np.linspace(axis[0], axis[-1], min(most, round(np.ptp(axis) / step) + 1))
        for axis, step, most in zip(view.axes, ct.grid.spacing_mm[::-1], _MOST_VOXELS, strict=True)
    )
    grid = Grid(x, y, z, view.spacing_mm)
    hu = resample_linear(ct.hu, ct.grid, grid, outside=-1000)
    return _geometry(grid) | {"data": _levels(hu, *_CT_WINDOW_HU)}


def _panel(
    title: str, unit: str, layers: Mapping[str, Floats], is_signed: bool = False
) -> dict[str, Any]:
    """Volumes that share one colour scale."""
    high = max(1e-6, *(float(np.abs(values).max()) for values in layers.values()))
    low = -high if is_signed else 0.0
    scale = matplotlib.colormaps["PuOr_r" if is_signed else "viridis"]
    return {
        "title": title,
        "unit": unit,
        "range": [low, high],
        "colours": scale(np.arange(256), bytes=True)[:, :3].tolist(),
        "layers": [{"name": name, "data": _levels(v, low, high)} for name, v in layers.items()],
    }


def _panels(arms: Mapping[str, PlanSet], view: Grid) -> Iterator[dict[str, Any]]:
    volumes = {name: course_volumes(plan_set, view) for name, plan_set in arms.items()}
    first, *others = arms
    yield _panel("Course dose", "Gy(RBE)", {name: v.course_dose for name, v in volumes.items()})
    yield _panel("Cumulative BED", "Gy", {name: v.bed for name, v in volumes.items()})
    if others:
        differences = {f"{first} minus {n}": volumes[first].bed - volumes[n].bed for n in others}
        yield _panel("BED difference", "Gy", differences, is_signed=True)
    if len(arms[first].plans) > 1:
        own = zip(arms[first].plans, volumes[first].fraction_doses, strict=True)
        yield _panel(
            "Dose of one fraction", "Gy(RBE)", {f"Plan {p.number}": dose for p, dose in own}
        )


def _spot_maps(arms: Mapping[str, PlanSet]) -> Iterator[dict[str, Any]]:
    for arm, plan_set in arms.items():
        spots, position = plan_set.case.spots, plan_set.case.anatomy.position
        for plan in plan_set.plans:
            beams = []
            for beam in plan.beams:
                own = np.flatnonzero((spots.beam == beam) & (plan.protons > 0))
                gantry, couch = machine_angles(plan_set.case.beams[beam], position)
                places = spot_sign(position) * np.c_[spots.x_mm[own], spots.y_mm[own]]
                table = np.c_[places, spots.energy_mev[own], plan.protons[own] / 1e6].round(2)
                name = f"Gantry {gantry:g}\u00b0" + (f", couch {couch:g}\u00b0" if couch else "")
                beams += [{"name": name, "spots": table.tolist()}] if own.size else []
            label = f"Plan {plan.number}" if len(arms) == 1 else f"{arm}, plan {plan.number}"
            yield {"name": label, "beams": beams}


def viewer_data(arms: Mapping[str, PlanSet]) -> dict[str, Any]:
    first = next(iter(arms.values()))
    case, view = first.case, _field_of_view(first)
    names = shown_structures(first)[:MOST_STRUCTURES]
    bits = np.zeros(view.shape, np.uint8)
    for number, name in enumerate(names):
        bits[case.anatomy.find(name)[0].mask(view)] |= 1 << number
    focus = np.argwhere(bits & 1)
    middle = focus.mean(axis=0) if focus.size else np.array(view.shape) / 2
    if focus.size:  # the middle of a concave target may lie outside it
        middle = focus[np.square(focus - middle).sum(axis=1).argmin()]
    return {
        "grid": _geometry(view),
        "start": middle.astype(int)[::-1].tolist(),
        "ct": _ct(first, view),
        "masks": _packed(bits),
        "contours": [colour(number) for number in range(len(names))],
        "panels": list(_panels(arms, view)),
        "plans": list(_spot_maps(arms)),
        "energyColours": matplotlib.colormaps["viridis"](np.arange(256), bytes=True)[
            :, :3
        ].tolist(),
    }
