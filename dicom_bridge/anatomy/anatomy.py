"""A patient's CT and structures."""

from dataclasses import dataclass, field
from functools import cached_property

from dicom_bridge.anatomy.body import Body, find_body
from dicom_bridge.anatomy.derived import DerivedStructure
from dicom_bridge.anatomy.patient import Ct, Identity, StructureSet
from dicom_bridge.anatomy.structures import Structure, name_key


@dataclass(frozen=True, eq=False)
class Anatomy:
    identity: Identity
    position: str
    structures: tuple[Structure, ...]
    ct: Ct | None = None
    structure_set: StructureSet | None = None
    # An anatomy shares these with those that are made from it.
    _known_bodies: dict[object, Body] = field(default_factory=dict, repr=False)

    def find(self, name: str) -> list[Structure]:
        """The structures that a name may mean. An exact match rules out the others."""
        exact = [s for s in self.structures if s.name == name]
        return exact or [s for s in self.structures if name_key(s.name) == name_key(name)]

    @property
    def drawn(self) -> list[Structure]:
        """Those of the input, without a protocol's."""
        return [s for s in self.structures if not isinstance(s, DerivedStructure)]

    @cached_property
    def body_outlines(self) -> list[Structure]:
        return [s for s in self.drawn if s.role == "body" and s.bounds_mm() is not None]

    @property
    def body(self) -> Body:
        if (key := (self.ct, *self.body_outlines)) not in self._known_bodies:
            self._known_bodies[key] = find_body(self.ct, self.body_outlines)
        return self._known_bodies[key]

    @cached_property
    def tissue(self) -> list[Structure]:
        """The body, and any target or organ that sticks out of it. Empty if there is no body."""
        inner = (s for s in self.drawn if s.role in ("target", "organ"))
        return [*self.body.parts, *inner] if self.body.parts else []
