"""Histograms and slices, drawn with matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.errors import InputError, MultiImptError, suggest
from dicom_bridge.geometry.grid import Grid, resample_linear
from dicom_bridge.plan.planset import PlanSet
from exporters.report.palette import shown_at_first, structure_colours

Plane = Literal["axial", "coronal", "sagittal"]
LABELS = {
    "dose": "Course dose, Gy(RBE)",
    "bed": "BED, Gy",
    "eqd2": "EQD2, Gy",
    "earlier_bed": "Earlier BED, Gy",
    "total_bed": "Total BED, Gy",
}
# The normal, the axis across and the axis up, counted x, y, z; the patient's side to the right
_PLANES = {"axial": (2, 0, 1, "left"), "coronal": (1, 0, 2, "left"), "sagittal": (0, 1, 2, "back")}
_DASHES = "-", "--", ":", "-."
_WINDOW_HU, _WASH_FROM = (-300, 400), 0.1


def _axes(given: Any) -> Any:
    if given is not None:
        return given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MultiImptError('Plots need matplotlib: pip install "multi-impt[plot]".') from error
    return pyplot.subplots(layout="constrained")[1]


def _colours(plan_set: PlanSet, names: Sequence[str] | str | None) -> dict[str, str]:
    colours = structure_colours(plan_set)
    if names is None:
        return dict(list(colours.items())[: shown_at_first(plan_set)])
    names = [names] if isinstance(names, str) else names
    for name in set(names) - set(colours):
        raise InputError(f'There is no structure "{name}". {suggest(name, colours)}')
    return {name: colours[name] for name in names}


def _plain(text: str) -> str:
    """matplotlib reads text between dollars as mathematics, and hides a label that starts `_`."""
    return text.replace("$", r"\$").replace("_", "\u200b_", text.startswith("_"))


def draw_histograms(
    plan_set: PlanSet, ax: Any, quantity: str, structures: Sequence[str] | None, label: str
) -> Any:
    """Each further set on the same axes gets another kind of line."""
    histograms = [
        h for h in plan_set.histograms if h.quantity == quantity and not h.excludes_targets
    ]
    if not histograms or quantity not in LABELS:
        known = {histogram.quantity for histogram in plan_set.histograms} & LABELS.keys()
        raise InputError(
            f'There is no histogram of "{quantity}". {suggest(quantity, sorted(known))}'
        )
    colours, ax = _colours(plan_set, structures), _axes(ax)
    dashes = _DASHES[len({line.get_gid() for line in ax.lines}) % len(_DASHES)]
    group = f"set {len(ax.lines)}"
    for drawn in (shown for shown in histograms if shown.structure in colours):
        name, colour = ", ".join(filter(None, [drawn.structure, label])), colours[drawn.structure]
        ax.plot(drawn.levels, drawn.percent, dashes, color=colour, label=_plain(name), gid=group)
        if drawn.lowest is not None:
            ax.fill_between(
                drawn.levels, drawn.lowest, drawn.highest, color=colour, alpha=0.15, lw=0
            )
    ax.set(xlabel=LABELS[quantity], ylabel="Volume, %", ylim=(0, 103), xmargin=0)
    ax.legend(fontsize="small")
    return ax


def draw_slice(
    plan_set: PlanSet,
    ax: Any,
    volume: tuple[str, Floats],
    masks: Mapping[str, Mask],
    plane: Plane,
    at_mm: float | None,
    structures: Sequence[str] | None,
) -> Any:
    """`volume` is a quantity's name and its values. They and the masks lie on the dose grid."""
    if plane not in _PLANES:
        raise InputError(f'There is no plane "{plane}". {suggest(plane, _PLANES)}')
    (normal, across, up, right), (quantity, values) = _PLANES[plane], volume
    grid, colours, ax = plan_set.case.dose_grid, _colours(plan_set, structures), _axes(ax)
    axes, (low, high) = [grid.x, grid.y, grid.z], grid.bounds_mm[:, normal]
    if at_mm is None:
        at_mm = float(
            np.median(grid.points_mm(np.flatnonzero(values >= 0.8 * values.max()))[:, normal])
        )
    if not low <= at_mm <= high:
        raise InputError(f"The {plane} slices lie from {low:.1f} to {high:.1f} mm, not at {at_mm}.")
    number = int(np.abs(axes[normal] - at_mm).argmin())

    def show(image_grid: Grid, image: Floats, **options: Any) -> Any:
        extent = image_grid.bounds_mm[:, [across, up]].T.ravel()
        return ax.imshow(image, origin="lower", extent=extent, interpolation="bilinear", **options)

    if ct := plan_set.case.anatomy.ct:
        even = ct.grid.evened()
        x, y, z = (
            axes[k][[number]] if k == normal else axis for k, axis in enumerate(even.axes[::-1])
        )
        hu = resample_linear(ct.hu, ct.grid, Grid(x, y, z), -1000).squeeze(2 - normal)
        show(even, hu, cmap="gray", vmin=_WINDOW_HU[0], vmax=_WINDOW_HU[1])
    wash = np.ma.masked_less(values.take(number, 2 - normal), _WASH_FROM * values.max())
    image = show(grid, wash, cmap="turbo", vmin=0, vmax=values.max(), alpha=0.55)
    for name, colour in colours.items():
        if name in masks and (outline := masks[name].take(number, 2 - normal)).any():
            ax.contour(axes[across], axes[up], outline, [0.5], colors=colour, linewidths=1.2)
            ax.plot([], [], color=colour, label=_plain(name))
    if plane == "axial":  # the patient's front is at the top
        ax.set_ylim(grid.bounds_mm[::-1, up])
    ax.set(
        xlabel=f"{'xyz'[across]}, mm, towards the patient's {right}",
        ylabel=f"{'xyz'[up]}, mm",
        title=f"{plane.title()}, {'xyz'[normal]} = {axes[normal][number]:.1f} mm",
        facecolor="black",
    )
    ax.figure.colorbar(image, ax=ax, label=LABELS[quantity], shrink=0.8)
    if ax.lines:
        ax.legend(fontsize="x-small", loc="lower right")
    return ax
