"""Where each structure's objectives apply, by matRad's overlap priorities."""

from collections.abc import Iterable, Mapping
from itertools import chain, count
from typing import Any

import numpy as np

from dicom_bridge.anatomy.structures import Structure, union_contains
from dicom_bridge.arrays import Mask
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import quoted
from importers.protocol.defaults import course_prescription
from importers.protocol.structures import LONGEST_NAME


class Regions:
    """A structure gives up its overlap with any that has objectives and a lower priority number.

    Where priorities are not stated, the overlap is the target's. The body owns none.
    """

    def __init__(self, case: Case, doses: Mapping[Structure, float], notices: list[str]) -> None:
        self._case, self._doses = case, doses
        self.tables: list[dict[str, Any]] = []  # a [[structure]] for each that gave up a part
        self.sources: dict[str, Structure] = {}  # what each of those is a part of
        self._ceded: dict[Structure, list[Structure]] = {}
        for target, dose in doses.items():
            # A target's maximum is not judged inside a higher level, which also covers it there.
            owners = [s for s in self.owners(target) if doses.get(s, 0) < dose]
            if owners and self._within(target, owners).all():
                notices.append(
                    f'By the overlap priorities all of "{target.name}" belongs to '
                    f"{quoted(s.name for s in owners)}, so matRad would not treat it. Here it is "
                    "treated whole."
                )
                owners = []
            self._ceded[target] = owners

    def _within(self, structure: Structure, others: Iterable[Structure]) -> Mask:
        return union_contains(others, self._case.points(structure, "patient").mm)

    def _outranks(self, other: Structure, structure: Structure) -> bool:
        is_active = other.objectives and not other.is_ignored and other.role != "body"
        if other not in self._doses and not (is_active and not self.is_dropped_target(other)):
            return False
        if other.overlap_priority is None or structure.overlap_priority is None:
            return self._doses.get(other, 0) > self._doses.get(structure, 0)
        return other.overlap_priority < structure.overlap_priority

    def is_dropped_target(self, structure: Structure) -> bool:
        """The input prescribes to it, but the user has named other targets."""
        is_prescribed = structure.role == "target" and course_prescription(structure) is not None
        return is_prescribed and structure not in self._doses

    def owners(self, structure: Structure) -> list[Structure]:
        rivals = (s for s in self._case.anatomy.structures if self._outranks(s, structure))
        return [other for other in rivals if self._within(structure, [other]).any()]

    def why_empty(self, structure: Structure) -> str | None:
        if not self._case.points(structure, "patient"):
            return "the structure has no voxel on the dose grid"
        owners = self.owners(structure)
        if self._within(structure, owners).all():
            return (
                f"by the overlap priorities all of it belongs to {quoted(s.name for s in owners)}"
            )
        return None

    def surrounds_target(self, structure: Structure) -> bool:
        return any(
            (inside := self._within(target, [structure])).size and inside.mean() > 0.99
            for target in self._doses
        )

    def _new_name(self, structure: Structure, owners: list[str]) -> str:
        short = structure.name.encode()[: LONGEST_NAME - 20].decode(errors="ignore")
        numbered = (f"{short} less overlaps {number}" for number in count(1))
        names = (
            "".join(c if c.isprintable() and c != "\\" else "_" for c in " ".join(name.split()))
            for name in chain([f"{structure.name} less {', '.join(owners)}"], numbered)
        )
        free = (n for n in names if n not in self.sources and not self._case.anatomy.find(n))
        return next(name for name in free if len(name.encode()) <= LONGEST_NAME)

    def _less(self, structure: Structure, owners: list[Structure]) -> str:
        if not owners:
            return structure.name
        recipe = {"union": [structure.name], "subtract": [owner.name for owner in owners]}
        for table in self.tables:
            if recipe.items() <= table.items():
                return str(table["name"])
        name = self._new_name(structure, recipe["subtract"])
        self.tables.append({"name": name, **recipe})
        self.sources[name] = structure
        return name

    def target(self, target: Structure) -> str:
        return self._less(target, self._ceded[target])

    def unshared_part(self, structure: Structure) -> str:
        owners = self.owners(structure)
        return self._less(structure, [] if self._within(structure, owners).all() else owners)

    def limit(self, structure: Structure) -> dict[str, Any]:
        """The keys by which a [[limit]] names the structure's own part."""
        ceded = self._within(structure, self.owners(structure))
        treated = np.zeros_like(ceded)
        for target, owners in self._ceded.items():
            treated |= self._within(structure, [target]) & ~self._within(structure, owners)
        if structure not in self._doses and ceded.any() and np.array_equal(ceded, treated):
            return {"structure": structure.name, "exclude_target": True}
        return {"structure": self.unshared_part(structure), "exclude_target": False}
