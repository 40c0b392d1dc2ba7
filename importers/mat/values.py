"""What a MAT file of any version is read into.

struct -> `Record`; struct array -> list of them; cell -> object array; numbers -> array in
MATLAB's shape; text -> str; sparse -> `SparseColumns`; MATLAB object -> `Opaque`;
Octave object -> `Record`, with a field `className`.
"""

import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.arrays import Floats, Indices
from dicom_bridge.errors import InputError

# No one array of a matRad workspace, sparse matrices aside, comes near this.
MAX_ELEMENTS = 600_000_000
MAX_CELLS = 20_000_000


@dataclass(frozen=True)
class Opaque:
    """A MATLAB object, which only MATLAB can decode."""

    class_name: str


class Vector(typing.Protocol):
    """A long vector that may stay on disk."""

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """A compressed-column matrix whose entries are read in pieces."""

    shape: tuple[int, int]
    starts: Indices
    rows: Vector
    values: Vector

    def __post_init__(self) -> None:
        object.__setattr__(self, "starts", self.starts.astype(np.int64))


class Record(Mapping[str, Any]):
    """A struct whose fields are decoded on first use, so that unused ones cannot get in the way."""

    def __init__(self, names: Iterable[str], decode: Callable[[str], Any]) -> None:
        self._names = tuple(names)
        self._decode = decode
        self._decoded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._decoded:
            if name not in self._names:
                raise KeyError(name)
            self._decoded[name] = self._decode(name)
        return self._decoded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def first(value: Any) -> Any:
    """The content of a cell's first entry."""
    while is_cell(value) and value.size:
        value = value.flat[0]
    return value


def is_blank(value: Any) -> bool:
    """Whether a value is absent, empty, or the 0 that pyRadPlan writes for what it lacks."""
    value = first(value)
    if isinstance(value, np.ndarray):
        return not value.size or (value.size == 1 and value.item() == 0)
    return not value


def records(value: Any) -> list[Mapping[str, Any]]:
    """A struct, a struct array or a cell of structs, as a list."""
    if isinstance(value, Mapping):
        return [value]
    if isinstance(value, list):
        return value
    if is_cell(value):
        return [record for entry in value.ravel("F") for record in records(entry)]
    return []


def child(parent: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """A nested struct, or an empty one if it is absent or an object."""
    children = records(parent.get(name))
    return children[0] if children else {}


def numbers(value: Any) -> Floats:
    """All the real numbers in a value, in MATLAB's order. Anything else gives none."""
    if is_cell(value):
        return np.concatenate([np.empty(0), *(numbers(entry) for entry in value.ravel("F"))])
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value.ravel("F").astype(float)
    return np.empty(0)


def scalar(parent: Mapping[str, Any], name: str) -> float | None:
    values = numbers(parent.get(name))
    return float(values[0]) if values.size else None


def text(value: Any) -> str:
    value = first(value)
    return value.strip("\0 ") if isinstance(value, str) else ""


def required(parent: Mapping[str, Any], name: str, where: str, size: int | None = None) -> Floats:
    """A field that must hold finite numbers: `size` of them, or else at least one."""
    if name not in parent:
        raise InputError(f"{where} has no field {name}.")
    values = numbers(parent[name])
    if (values.size != size if size else not values.size) or not np.isfinite(values).all():
        raise InputError(f"{where}.{name} must hold {size or 'some'} finite number(s).")
    return values
