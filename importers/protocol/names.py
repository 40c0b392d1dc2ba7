"""From the names that a protocol types to the input's structures."""

import re
import unicodedata
from collections.abc import Iterable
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
    skipped: dict[str, list[str]] = field(
        default_factory=dict
    )  # optional tables, by what is absent
    _spellings: dict[str, list[str]] = field(default_factory=dict)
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

    def read_spellings(self, top: Table) -> None:
        """The [names] table: each key, and the other names that it may have in a patient."""
        content = top.values.get("names", {})
        if not isinstance(content, dict):
            top.complain('has names that are no table, such as { Parotid_L = ["Lt Parotid"] }.')
            return
        for typed, others in content.items():
            entry = Table(f'[names] "{typed}"', {"spellings": others}, ["spellings"], top.problems)
            spellings = [
                self.text.readings(s)[0] for s in (typed, *(entry.texts("spellings") or ()))
            ]
            for spelling in spellings:
                if self._spellings.setdefault(loose_key(spelling), spellings) is not spellings:
                    entry.complain(f'has "{spelling}", which belongs to another name too.')

    def _spelt(self, name: str) -> list[Structure]:
        """The closest kind of match rules out the looser ones, and a volume rules out a point."""
        attempts = [match(name) for match in (self.anatomy.find, self._loosely)]
        volumes = ([s for s in matches if s.bounds_mm() is not None] for matches in attempts)
        return next(filter(None, chain(volumes, attempts)), [])

    def _candidates(self, name: str) -> list[Structure]:
        """Under any of its spellings."""
        spellings = self._spellings.get(loose_key(name), [name])
        matches = list(dict.fromkeys(chain.from_iterable(map(self._spelt, spellings))))
        return [s for s in matches if s.bounds_mm() is not None] or matches

    def skips(self, table: Table, typed: Iterable[str | None]) -> bool:
        """Whether a table is `optional`, and the patient lacks a structure that it names."""
        names = [self.text.readings(name)[0] for name in typed if name and table.flag("optional")]
        absent = [n for n in names if all(s.bounds_mm() is None for s in self._candidates(n))]
        for name in absent:
            self.matched[name] = None
            self.skipped.setdefault(name, []).append(table.where)
        return bool(absent)

    def is_lacking(self, typed: str) -> bool:
        """Whether the patient lacks it, and an optional table allows for that."""
        tables = (
            t for value in self.text.tables.values() if isinstance(value, list) for t in value
        )
        optional = (t for t in tables if isinstance(t, dict) and t.get("optional") is True)
        named = {loose_key(str(table.get("structure", table.get("name")))) for table in optional}
        return loose_key(typed) in named and not self._candidates(typed)

    def find(self, table: Table, typed: str | None) -> Structure | None:
        if typed is None:
            return None
        name = self.text.readings(typed)[0]
        matches = self._candidates(name)
        self.matched[name] = matches[0].name if len(matches) == 1 else None
        if len(matches) == 1:
            return matches[0]
        if matches:
            rivals = quoted(structure.name for structure in matches)
            table.complain(f'names "{name}", which could be any of {rivals}.')
        elif loose_key(name) not in self._set_aside:
            advice = suggest(name, (s.name for s in self.anatomy.structures))
            table.complain(f'names "{name}", a structure that the input lacks. {advice}')
        return None
