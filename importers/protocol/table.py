"""Typed access to a protocol's tables. Problems are collected, so that all are told at once."""

import math
from collections.abc import Collection
from typing import Any

from dicom_bridge.errors import quoted, suggest
from dicom_bridge.plan.protocol import COURSE_KEYS


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, int | float) and not isinstance(value, bool)
    return is_real and abs(value) < 1e300 and math.isfinite(value)


def plain_key(typed: str) -> str:
    key = typed.strip().lower().replace("-", "_").replace(" ", "_")
    return "optimise" if key == "optimize" else key


def given(**values: Any) -> dict[str, Any]:
    """Without those that are None, so that a record's own defaults hold."""
    return {name: value for name, value in values.items() if value is not None}


class Table:
    """A getter returns None for a key that is absent, and for one whose problem it has noted."""

    def __init__(
        self, where: str, content: Any, keys: Collection[str], problems: list[str]
    ) -> None:
        self.where, self.problems = where, problems
        self.values: dict[str, Any] = {}
        if not isinstance(content, dict):
            self.complain("must be a table.")
            return
        for typed, value in content.items():
            key = plain_key(typed)
            if key in self.values:
                self.complain(f"sets {key} twice.")
            elif key in keys:
                self.values[key] = value
            elif key in COURSE_KEYS:
                self.complain(f"has {key}, which belongs at the top, before the first table.")
            else:
                self.complain(f'has the unknown key "{typed}". {suggest(key, keys)}')

    def complain(self, problem: str) -> None:
        self.problems.append(f"{self.where} {problem}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def require(self, key: str) -> None:
        if key not in self:
            self.complain(f"needs {key}.")

    def _wrong(self, key: str, rule: str) -> None:
        self.complain(f"has {key} = {self.values[key]!r}, which must be {rule}.")

    def number(
        self, key: str, least: float = 0, most: float = math.inf, *, open_below: bool = True
    ) -> float | None:
        value = self.values.get(key)
        if value is None:
            return None
        if (
            _is_number(value)
            and (least < value if open_below else least <= value)
            and value <= most
        ):
            return float(value)
        rule = f"a number {'above' if open_below else 'from'} {least:g}"
        rule += f" up to {most:,g}" if most < math.inf else ""
        if isinstance(value, str):
            rule += ", without quotes" + (" or a decimal comma" if "," in value else "")
        self._wrong(key, rule)
        return None

    def count(self, key: str, least: int, most: int) -> int | None:
        value = self.values.get(key)
        if value is None:
            return None
        if _is_number(value) and value % 1 == 0 and least <= value <= most:
            return int(value)
        self._wrong(key, f"a whole number from {least} to {most:,}")
        return None

    def numbers(self, key: str) -> list[float] | None:
        """A list, or one number that stands for a list of one."""
        if key not in self:
            return None
        values = self.values[key] if isinstance(self.values[key], list) else [self.values[key]]
        if values and all(map(_is_number, values)):
            return [float(value) for value in values]
        self._wrong(key, "a list of numbers")
        return None

    def pairs(
        self, key: str, example: str, positive: bool = True
    ) -> list[tuple[float, float]] | None:
        if key not in self:
            return None
        rows = self.values[key]
        if (
            isinstance(rows, list)
            and rows
            and all(
                isinstance(row, list)
                and len(row) == 2
                and all(_is_number(v) and (v > 0 or not positive) for v in row)
                for row in rows
            )
        ):
            return [(float(a), float(b)) for a, b in rows]
        numbers = "positive numbers" if positive else "numbers"
        self._wrong(key, f"a list of pairs of {numbers}, as in {example}")
        return None

    def text(self, key: str) -> str | None:
        if key in self and not isinstance(self.values[key], str):
            self._wrong(key, "text in quotes")
            return None
        return self.values.get(key)

    def texts(self, key: str) -> list[str] | None:
        """A list, or one text that stands for a list of one."""
        if key not in self:
            return None
        values = self.values[key] if isinstance(self.values[key], list) else [self.values[key]]
        if values and all(isinstance(value, str) for value in values):
            return values
        self._wrong(key, 'a list of names, as in ["Lung L", "Lung R"]')
        return None

    def flag(self, key: str) -> bool | None:
        if key in self and not isinstance(self.values[key], bool):
            self._wrong(key, "true or false")
            return None
        return self.values.get(key)

    def word(self, key: str, choices: tuple[str, ...]) -> Any:
        value = self.text(key)
        word = None if value is None else value.strip().lower().replace("optimize", "optimise")
        if word is not None and word not in choices:
            self._wrong(key, f"one of {quoted(choices)}")
            return None
        return word

    def table(self, key: str, keys: Collection[str]) -> "Table":
        return Table(f"[{key}]", self.values.get(key, {}), keys, self.problems)

    def tables(self, key: str, keys: Collection[str]) -> list["Table"]:
        entries = self.values.get(key, [])
        entries = entries if isinstance(entries, list) else [entries]
        return [
            Table(f"{key} {n}", entry, keys, self.problems) for n, entry in enumerate(entries, 1)
        ]
