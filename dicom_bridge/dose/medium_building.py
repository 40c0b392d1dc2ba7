"""From a patient and the protocol's [dose] table to the medium."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.anatomy.structures import Structure, union_mask
from dicom_bridge.arrays import Floats, Mask
from dicom_bridge.dose.hu_table import DEFAULT_HU_TABLE, HuTable, stopping_powers
from dicom_bridge.dose.medium import Assumption, Medium
from dicom_bridge.dose.overrides import Overrides, choose_overrides
from dicom_bridge.dose.settings import DoseSettings
from dicom_bridge.errors import quoted, some_names
from dicom_bridge.geometry.grid import Grid, resample_nearest

_VOXEL_MM = 2.5  # finer voxels are averaged up to this size
_NOISE_IN_AIR = 0.05  # a stopping power under this, outside the body, is not counted as matter


@dataclass(frozen=True)
class _Source:
    """Of stopping powers: a table, or with none the cube that came with a matRad `ct`."""

    table: HuTable | None
    name: str


@dataclass(frozen=True, kw_only=True)
class _Recipe:
    source: _Source
    overrides: Overrides
    # Where matter counts. matRad and pyRadPlan count it inside any contour, and in no hole.
    extent: Literal["body", "contours", "ct"]


def _sources(ct: Ct | None, settings: DoseSettings) -> list[_Source]:
    """The likeliest first."""
    if table := settings.hu_table:
        return [_Source(table, f"the protocol's HU table of {len(table)} rows")]
    sources = [_Source(DEFAULT_HU_TABLE, "matRad's default HU table, which is no scanner's own")]
    if ct and ct.hu_table:
        sources.append(_Source(ct.hu_table, "the HU table in ct.hlut"))
    if ct and ct.given_stopping_power is not None:
        sources.insert(0 if ct.prefers_given else len(sources), _Source(None, "ct.cube"))
    return sources


def _widened(grid: Grid, structures: Sequence[Structure]) -> Grid:
    """A couch may be wider than the CT."""
    boxes = [box for structure in structures if (box := structure.bounds_mm()) is not None]
    low, high = np.min([grid.bounds_mm, *boxes], (0, 1)), np.max([grid.bounds_mm, *boxes], (0, 1))
    axes = []
    for axis, step, first, last in zip((grid.x, grid.y), grid.spacing_mm, low, high, strict=False):
        before, after = (
            min(int(mm / step), len(axis)) for mm in (axis[0] - first, last - axis[-1])
        )
        axes.append(axis[0] + step * np.arange(-before, len(axis) + after))
    return Grid(axes[0], axes[1], grid.z, grid.spacing_mm)


def _coarsened(grid: Grid, volume: Floats) -> tuple[Grid, Floats]:
    """Average fine voxels into larger ones, and put a layer of zeros round them."""
    axes = []
    for number, (axis, step) in enumerate(zip(grid.axes, grid.spacing_mm[::-1], strict=True)):
        if (stride := int(_VOXEL_MM / step + 1e-6)) > 1:
            window = np.convolve(np.ones(stride), np.ones(2 - stride % 2)) / stride
            window /= window.sum()
            first = np.arange(0, len(axis), stride) - len(window) // 2
            parts = (
                np.float32(share) * volume.take(first + offset, number, mode="clip")
                for offset, share in enumerate(window)
            )
            volume, step = sum(parts, next(parts)), step * stride
        axes.append(axis[0] + step * np.arange(-1, volume.shape[number] + 1))
    return Grid(*axes[::-1]), np.pad(volume, 1)


def _apply_overrides(
    power: Floats, is_counted: Mask, grid: Grid, anatomy: Anatomy, overrides: Overrides
) -> None:
    """In place. The smaller structure comes later, so that an inner one wins."""
    masks = []
    for override in overrides.used:
        structure = override.structure
        is_body = structure in anatomy.body.outlines
        masks.append((union_mask(anatomy.body.parts if is_body else [structure], grid), override))
    for mask, override in sorted(masks, key=lambda pair: -np.count_nonzero(pair[0])):
        power[mask], is_counted[mask] = override.stopping_power, True


def _body_statement(anatomy: Anatomy, recipe: _Recipe) -> str:
    body = anatomy.body
    if not body.outlines:
        return "No structure is the body."
    statement = f"The body is {quoted(outline.name for outline in body.outlines)}"
    if recipe.extent == "contours":
        return f"{statement}, as it was drawn."
    if body.has_holes:
        statement += ", with its holes filled"
    if body.added_slices:
        statement += (
            f", and what the CT shows of it on {body.added_slices} slice(s) with no contour"
        )
    return f"{statement}."


def _outside_statement(recipe: _Recipe, accessories: Sequence[Structure]) -> str:
    if recipe.extent == "ct":
        return "All that the CT shows counts, a couch too."
    if recipe.extent == "contours":
        return "Outside all contours is air, as in the matrix."
    if accessories:
        return f"Outside the body is air, but for {quoted(s.name for s in accessories)}."
    return "Outside the body is air."


def _assumptions(
    anatomy: Anatomy, recipe: _Recipe, accessories: Sequence[Structure]
) -> Iterator[Assumption]:
    if anatomy.ct:
        yield Assumption("hu_table", f"Stopping powers come from {recipe.source.name}.")
    else:
        yield Assumption(
            "hu_table", "With no CT, the patient is water between the matrix's voxels."
        )
    yield Assumption("body", _body_statement(anatomy, recipe))
    if anatomy.ct:
        yield Assumption("outside_body", _outside_statement(recipe, accessories))
    used, unused = recipe.overrides.used, recipe.overrides.unused
    statement = "No stopping power is overridden."
    if used:
        statement = f"Stopping powers are overridden in {', '.join(map(str, used))}."
    if unused:
        names = some_names([structure.name for structure in unused])
        statement += f" The densities stated for {names} are not used."
    yield Assumption("overrides", statement)


def _build(anatomy: Anatomy, ct_grid: Grid, recipe: _Recipe) -> Medium:
    """With no CT, `ct_grid` is water."""
    ct, overridden = anatomy.ct, [override.structure for override in recipe.overrides.used]
    if ct is None:
        power = np.ones(ct_grid.shape, np.float32)
    elif recipe.source.table:
        power, ct_grid = stopping_powers(ct.hu, recipe.source.table), ct.grid
    else:
        power, ct_grid = np.array(ct.given_stopping_power), ct.grid
    grid = _widened(ct_grid.evened(), overridden)
    power = resample_nearest(power, ct_grid, grid)
    accessories = [s for s in anatomy.drawn if s.accessory and s.bounds_mm() is not None]
    if recipe.extent == "ct":
        is_counted = np.ones(grid.shape, bool)
    elif recipe.extent == "contours":
        is_counted = union_mask(anatomy.drawn, grid)
    else:
        is_counted = union_mask([*anatomy.body.parts, *accessories], grid)
    _apply_overrides(power, is_counted, grid, anatomy, recipe.overrides)
    left_out = None
    if ct and (is_left_out := ~is_counted & (power > _NOISE_IN_AIR)).any():
        _, left_out = _coarsened(grid, power * is_left_out)
    power *= is_counted
    return Medium(
        *_coarsened(grid, power),
        left_out=left_out,
        body=anatomy.body,
        overrides=recipe.overrides,
        boli=tuple(structure for structure in accessories if structure.accessory == "bolus"),
        assumptions=tuple(_assumptions(anatomy, recipe, accessories)),
    )


def _recipe(
    anatomy: Anatomy, settings: DoseSettings, of_protocol: Mapping[Structure, float]
) -> _Recipe:
    has_outside = anatomy.body.outlines and settings.outside_body == "air"
    return _Recipe(
        source=_sources(anatomy.ct, settings)[0],
        overrides=choose_overrides(anatomy, settings.overrides, of_protocol),
        extent="body" if has_outside else "ct",
    )


def medium_of(
    anatomy: Anatomy, ct_grid: Grid, settings: DoseSettings, of_protocol: Mapping[Structure, float]
) -> Medium:
    """The medium to compute dose in. `of_protocol` has the stopping powers that it states."""
    return _build(anatomy, ct_grid, _recipe(anatomy, settings, of_protocol))


def media_of_matrix(
    anatomy: Anatomy, ct_grid: Grid, settings: DoseSettings, of_protocol: Mapping[Structure, float]
) -> list[Medium]:
    """Each medium that a matrix may have been computed in, the likeliest first."""
    likeliest = _recipe(anatomy, settings, of_protocol)
    if likeliest.extent == "body":
        likeliest = replace(likeliest, extent="contours")
    recipes = [replace(likeliest, source=source) for source in _sources(anatomy.ct, settings)]
    without_stated = choose_overrides(anatomy, "none", of_protocol)
    if len(without_stated.used) < len(likeliest.overrides.used):
        recipes.append(replace(likeliest, overrides=without_stated))
    media = [_build(anatomy, ct_grid, recipe) for recipe in recipes]
    if media[0].left_out is not None:
        media.append(_build(anatomy, ct_grid, replace(likeliest, extent="ct")))
    elif likeliest.extent == "ct" and anatomy.body.outlines:
        media.append(_build(anatomy, ct_grid, replace(likeliest, extent="contours")))
    return media
