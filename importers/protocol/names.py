"""From the names that a protocol types to the input's structures."""

import re
import unicodedata
from dataclasses import dataclass, field, replace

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

    def add(self, structure: Structure) -> None:
        self.anatomy = replace(self.anatomy, structures=(*self.anatomy.structures, structure))

    def set_aside(self, name: str) -> None:
        """A derived structure that could not be built: its uses are no further problems."""
        self._set_aside.add(loose_key(name))

    def _loosely(self, name: str) -> list[Structure]:
        return [s for s in self.anatomy.structures if loose_key(s.name) == loose_key(name)]

    def find(self, table: Table, typed: str | None) -> Structure | None:
        """The closest kind of match rules out the looser ones."""
        if typed is None:
            return None
        readings = self.text.readings(typed)
        attempts = (match(r) for match in (self.anatomy.find, self._loosely) for r in readings)
        found: list[Structure] = next(filter(None, attempts), [])
        self.matched[readings[0]] = found[0].name if len(found) == 1 else None
        if len(found) == 1:
            return found[0]
        if found:
            names = quoted(structure.name for structure in found)
            table.complain(f'names "{readings[0]}", which could be any of {names}.')
        elif loose_key(readings[0]) not in self._set_aside:
            advice = suggest(readings[0], (s.name for s in self.anatomy.structures))
            table.complain(f'names "{readings[0]}", a structure that the input lacks. {advice}')
        return None
