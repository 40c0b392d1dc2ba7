"""An HU table's file: matRad's .hlut, or two columns as a spreadsheet saves them."""

import csv
import re
from pathlib import Path

from dicom_bridge.errors import InputError

_LARGEST_BYTES = 1_000_000
_ZIP_OR_OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d?[.,]\d{3}")
_HU_HEADING = re.compile(r"\bhu\b|hounsfield|\bct\b", re.IGNORECASE)
_DENSITY_HEADING = re.compile(r"densit|dichte|g/c|\bred\b", re.IGNORECASE)
_POWER_HEADING = re.compile(r"stopping|\b(rsp|spr|rlsp)\b", re.IGNORECASE)


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)}).") from None
    if raw.startswith(_ZIP_OR_OLE):
        raise InputError("is a spreadsheet's own file. Save it as CSV.")
    is_utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    return raw.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").replace("\u2212", "-")


def _cells(line: str) -> list[str]:
    """A semicolon or a tab separates before a comma does, which may be a decimal one."""
    line = re.split(r'(?:^|(?<=[\s\d;,"]))[#%]', line)[0].strip()
    words = line.split()
    if not re.search("[;\t]", line) and len(words) > 1 and all(map(_NUMBER.fullmatch, words)):
        return [word.rstrip(",") for word in words]
    delimiter = next((mark for mark in ";\t," if mark in line), " ")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [re.sub(r"(?<=\d)[\s'](?=\d{3})", "", cell.strip()) for cell in cells if cell.strip()]


def _value(cell: str) -> float:
    return float(cell.replace(",", "."))


def _hu_values(cells: list[str]) -> list[float]:
    """Every table reaches down to air. If one seems not to, "-1,000" has a thousands mark."""
    if min(map(_value, cells)) >= -999 and any(re.fullmatch(r"-1[.,]0\d\d", c) for c in cells):
        cells = [re.sub("[.,]", "", cell) if _THOUSANDS.fullmatch(cell) else cell for cell in cells]
    return list(map(_value, cells))


def read_hu_rows(path: Path) -> list[tuple[float, float]]:
    """The rows of HU and stopping power. An error's text continues "a hu_table that".

    Headings, comments after # or %, and cells of text such as an insert's name are passed over.
    """
    rows: list[list[str]] = []
    headings: list[str] = []
    for number, line in enumerate(_text(path).splitlines(), 1):
        try:
            cells = _cells(line)
        except csv.Error:
            raise InputError(f"is not text in line {number}.") from None
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        if len(numbers) == 2:
            rows.append(numbers)
        elif not rows and cells and len(numbers) < min(2, len(cells)) and numbers != cells[:1]:
            headings = cells
        elif cells:
            raise InputError(f"has a line {number} that is not two numbers: HU and stopping power.")
    if not rows:
        raise InputError("has no row of two numbers: HU and stopping power.")
    if (
        len(headings) > 1
        and _HU_HEADING.search(headings[-1])
        and not _HU_HEADING.search(headings[-2])
    ):
        rows, headings = [row[::-1] for row in rows], headings[-2:][::-1]
    if (
        headings[1:]
        and _DENSITY_HEADING.search(headings[-1])
        and not _POWER_HEADING.search(headings[-1])
    ):
        raise InputError(
            f'has the column "{headings[-1]}". A density is no stopping power: give the scanner\'s '
            "table of stopping powers relative to water."
        )
    hu, powers = _hu_values([row[0] for row in rows]), [_value(row[1]) for row in rows]
    return list(dict.fromkeys(zip(hu, powers, strict=True)))
