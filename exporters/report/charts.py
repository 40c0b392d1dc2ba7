"""The report's line charts, as SVG."""

import io
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from dicom_bridge.arrays import Floats
from dicom_bridge.planset import PlanSet, fraction_doses, structure_bed
from exporters.report.palette import colour, dashes, shown_structures

_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a structure's name is not a formula
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
}
Arms = Mapping[str, PlanSet]


def _histogram(axes: Axes, values: Floats, **style: Any) -> None:
    """Cumulative, through enough ranks to look exact."""
    ordered = np.sort(values)[::-1]
    ranks = np.unique(np.linspace(0, len(ordered) - 1, 400).astype(int))
    volume = np.r_[0, 100 * (ranks + 1) / len(ordered), 100]
    axes.plot(np.r_[ordered[0], ordered[ranks], 0], volume, linewidth=1.4, **style)


def _legend(axes: Axes, entries: list[tuple[str, dict[str, Any]]]) -> None:
    handles = [Line2D([], [], **style) for _, style in entries]
    axes.legend(
        handles, [label[:32] for label, _ in entries], loc="upper left", bbox_to_anchor=(1.01, 1)
    )


def _target(figure: Figure, arms: Arms, structure: str) -> None:
    axes, entries = figure.subplots(), []
    for place, (arm, plan_set) in enumerate(arms.items()):
        voxels = plan_set.case.voxels(structure)
        for plan in plan_set.plans:
            style: dict[str, Any] = {"color": colour(plan.number - 1)}
            if place:
                style = {"color": "black", "linestyle": dashes(place)}
            _histogram(axes, fraction_doses([plan], plan_set.protocol, voxels)[0], **style)
            entries.append((arm if place else f"Plan {plan.number}", style))
    for target in plan_set.protocol.targets:
        if target.structure == structure:
            dose, hottest = (
                target.dose_per_fraction,
                target.dose_per_fraction * target.max_dose / 100,
            )
            for x, y, marker, label in (
                (dose, target.coverage, "^", "Coverage goal"),
                (hottest, 0, "v", "Maximum"),
            ):
                style = {"marker": marker, "color": "black", "linestyle": "", "markersize": 8}
                axes.plot(x, y, clip_on=False, **style)
                entries.append((label, style))
            axes.set_xlim(0.8 * dose, max(1.03 * hottest, axes.dataLim.x1))
    axes.set(
        xlabel="Dose in one fraction, Gy(RBE)", ylabel="Volume, %", ylim=(0, 102), title=structure
    )
    _legend(axes, entries)


def _organs(figure: Figure, arms: Arms) -> None:
    axes, first = figure.subplots(), next(iter(arms.values()))
    entries: list[tuple[str, dict[str, Any]]] = []
    marked: Counter[tuple[float, float]] = Counter()
    for number, name in enumerate(shown_structures(first)):
        limits = [limit for limit in first.protocol.limits if limit.structure == name]
        if not limits and (
            first.protocol.limits or first.case.anatomy.find(name)[0].role == "target"
        ):
            continue
        for excluding in {limit.exclude_target for limit in limits} or {False}:
            voxels = first.case.voxels_outside(name, first.protocol.targets if excluding else ())
            for place, plan_set in enumerate(arms.values()):
                _histogram(
                    axes,
                    structure_bed(plan_set.plans, plan_set.protocol, name, voxels),
                    color=colour(number),
                    linestyle=dashes(place),
                )
            entries.append((name + " outside targets" * excluding, {"color": colour(number)}))
        for limit in limits:
            if limit.kind == "mean":
                axes.axvline(
                    limit.bed, color=colour(number), linewidth=0.9, linestyle=(0, (6, 2, 1, 2))
                )
            else:
                # Organs often share a limit: each further mark is larger, and lies behind.
                behind = marked[limit.bed, limit.volume]
                marked[limit.bed, limit.volume] += 1
                axes.plot(
                    limit.bed,
                    limit.volume,
                    "o",
                    color=colour(number),
                    markersize=7 + 5 * behind,
                    markeredgecolor="black",
                    markeredgewidth=0.5,
                    zorder=2.5 - behind / 100,
                    clip_on=False,
                )
    if len(arms) > 1:
        entries += [(arm, {"color": "black", "linestyle": dashes(k)}) for k, arm in enumerate(arms)]
    kinds = {limit.kind for limit in first.protocol.limits}
    if kinds - {"mean"}:
        entries.append(("Max or volume limit", {"marker": "o", "color": "black", "linestyle": ""}))
    if "mean" in kinds:
        entries.append(
            (
                "Limit on the mean",
                {"color": "black", "linewidth": 0.9, "linestyle": (0, (6, 2, 1, 2))},
            )
        )
    axes.set(
        xlabel="Cumulative BED, Gy",
        ylabel="Volume, %",
        ylim=(0, 102),
        xlim=(0, None),
        title="Organs",
    )
    _legend(axes, entries)


def _convergence(figure: Figure, arms: Arms) -> None:
    residuals, misses = figure.subplots(1, 2)
    entries: list[tuple[str, dict[str, Any]]] = []
    for place, (arm, plan_set) in enumerate(arms.items()):
        history = plan_set.solver.history if plan_set.solver else ()
        steps, style = (
            [point.iteration for point in history],
            {"color": colour(place), "linestyle": dashes(place)},
        )
        largest = [max(point.primal_residual, point.dual_residual, 1e-9) for point in history]
        residuals.semilogy(steps, np.multiply(largest, 100), **style)
        misses.plot(steps, [100 * point.worst_miss for point in history], **style)
        entries.append((arm, {**style}))
    residuals.set(xlabel="Iteration", ylabel="Residual, % of prescription")
    residuals.yaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=15))
    residuals.yaxis.set_major_formatter("{x:g}")
    residuals.yaxis.set_minor_formatter("")
    misses.set(xlabel="Iteration", ylabel="Worst goal missed by, %", ylim=(0, None))
    if len(arms) > 1:
        _legend(misses, entries)


def _svg(name: str, height: float, draw: Callable[..., None], *arguments: object) -> str:
    style = _STYLE | {"svg.hashsalt": name}
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=(9, height), layout="constrained")
        draw(figure, *arguments)
        text = io.StringIO()
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    return text.getvalue()[text.getvalue().index("<svg") :]


def histograms(arms: Arms) -> list[str]:
    first = next(iter(arms.values()))
    targets = [target.structure for target in first.protocol.targets]
    shown = {name: first.case.anatomy.find(name)[0].role for name in shown_structures(first)}
    targets = targets or [name for name, role in shown.items() if role == "target"]
    charts = [_svg(f"target {k}", 3.4, _target, arms, name) for k, name in enumerate(targets)]
    if first.protocol.limits or set(shown) - set(targets):
        charts.append(_svg("organs", 3.8, _organs, arms))
    return charts


def convergence(arms: Arms) -> str:
    return (
        _svg("convergence", 3.0, _convergence, arms) if any(a.solver for a in arms.values()) else ""
    )
