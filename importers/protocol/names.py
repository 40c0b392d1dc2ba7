"""From the names that a protocol types to the input's structures."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from itertools import chain

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.structures import Structure, name_key
from dicom_bridge.errors import quoted, suggest
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText


def loose_key(name: str) -> str:
    """Without `_`, `-` and spaces, except between digits: PTV_5_4 is not PTV54."""
    plain = name_key(unicodedata.normalize("NFKC", name))
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"[\s_-]+", " ", plain))


@dataclass
class Names:
    """`matched` records each typed name's structure, or None where there was not just one."""

    text: ProtocolText
    anatomy: Anatomy
    matched: dict[str, str | None] = field(default_factory=dict)
    _set_aside: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        known = {loose_key(structure.name) for structure in self.anatomy.structures}
        text = self.text
        text.code_page.settle(text.source, text.tables, lambda name: loose_key(name) in known)

    def add(self, structure: Structure) -> None:
        self.anatomy = replace(self.anatomy, structures=(*self.anatomy.structures, structure))

    def set_aside(self, name: str) -> None:
        """A derived structure that could not be built: its uses are no further problems."""
        self._set_aside.add(loose_key(name))

    def _loosely(self, name: str) -> list[Structure]:
        return [s for s in self.anatomy.structures if loose_key(s.name) == loose_key(name)]

    def find(self, table: Table, typed: str | None) -> Structure | None:
        """The closest kind of match rules out the looser ones, and a volume rules out a point."""
        if typed is None:
            return None
        name = self.text.readings(typed)[0]
        attempts = [match(name) for match in (self.anatomy.find, self._loosely)]
        volumes = ([s for s in own if s.bounds_mm() is not None] for own in attempts)
        found: list[Structure] = next(filter(None, chain(volumes, attempts)), [])
        self.matched[name] = found[0].name if len(found) == 1 else None
        if len(found) == 1:
            return found[0]
        if found:
            rivals = quoted(structure.name for structure in found)
            table.complain(f'names "{name}", which could be any of {rivals}.')
        elif loose_key(name) not in self._set_aside:
            advice = suggest(name, (s.name for s in self.anatomy.structures))
            table.complain(f'names "{name}", a structure that the input lacks. {advice}')
        return None
