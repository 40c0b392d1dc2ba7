"""The protocol's [[structure]] tables."""

import numpy as np
from scipy import ndimage

from dicom_bridge.anatomy.derived import DerivedStructure, Recipe, derive
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.geometry.grid import Grid
from importers.protocol.names import Names
from importers.protocol.table import Table

LONGEST_NAME = 64  # DICOM's limit for a structure's name, in bytes

_LISTS = ("union", "intersect", "subtract")
_WIDEST_MARGIN_MM = 100


def _name(table: Table, names: Names) -> str | None:
    table.require("name")
    typed = table.text("name")
    if typed is None:
        return None
    name = " ".join(names.text.readings(typed)[0].split())
    if not name or len(name.encode()) > LONGEST_NAME or "\\" in name or not name.isprintable():
        table.complain(
            f"has a name that DICOM cannot hold: 1 to {LONGEST_NAME} bytes, all printable, and no "
            "backslash."
        )
    return name


def _build(table: Table, name: str, names: Names, grid: Grid) -> DerivedStructure | None:
    before = len(table.problems)
    lists = [[names.find(table, typed) for typed in table.texts(key) or ()] for key in _LISTS]
    margin = table.number("margin_mm", -_WIDEST_MARGIN_MM, _WIDEST_MARGIN_MM, open_below=False)
    if "union" not in table and "intersect" not in table:
        table.complain('needs union or intersect to start from, as in union = ["Cord"].')
    if len(table.problems) > before or not all(map(all, lists)):
        return None
    parts = {part.name: part for members in lists for part in members if part}
    union, intersect, subtract = (tuple(part.name for part in members if part) for members in lists)
    structure = derive(name, Recipe(union, intersect, subtract, margin or 0.0), parts, grid)
    if not structure.voxels.size:
        table.complain(f'leaves nothing of "{name}".')
        return None
    return structure


def _is_copy(other: Structure, structure: DerivedStructure, is_exact: bool) -> bool:
    """A set that this protocol produced has the structure already, as contours."""
    a, b = other.mask(structure.grid), structure.mask(structure.grid)
    if is_exact:
        return np.array_equal(a, b)
    return bool((a <= ndimage.binary_dilation(b)).all() and (b <= ndimage.binary_dilation(a)).all())


def read_structures(
    top: Table, names: Names, grid: Grid, is_ct_grid: bool = True
) -> list[DerivedStructure]:
    """Each joins `names`, so that goals and later tables can name it.

    On another grid than the CT's, a copy in the input may differ by a voxel.
    """
    derived: list[DerivedStructure] = []
    for table in top.tables("structure", ("name", *_LISTS, "margin_mm", "optional")):
        parts = (part for key in _LISTS if "optional" in table for part in table.texts(key) or ())
        if (name := _name(table, names)) is None or names.skips(table, parts):
            continue
        structure, namesakes = _build(table, name, names, grid), names.anatomy.find(name)
        if structure is None:
            names.set_aside(name)
        elif not namesakes:
            derived.append(structure)
            names.add(structure)
        elif namesakes[0] in derived or not _is_copy(namesakes[0], structure, is_ct_grid):
            table.complain(f'is named "{name}", as another structure is. Choose another name.')
    return derived
