"""From the bytes of a hand-typed protocol to TOML tables."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

from dicom_bridge.errors import InputError, problems_of
from importers.protocol.code_pages import CodePage, keep_bytes
from importers.protocol.table import plain_key

GivenProtocol = Mapping[str, Any] | str | os.PathLike[str]  # tables, TOML text, or a path

_LARGEST_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BASE = "based_on"
_MOST_BASES = 8

_STRING_OR_COMMENT = r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#[^\n]*)"""
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "has a decimal comma. Write numbers with a point, as in 1.8"),
    (
        r"[\u2018\u2019\u201c\u201d\u201e\x91-\x94]",
        'has curly quotes. Use straight ones, as in "PTV"',
    ),
    (r"=\s*[-+]?\.\d|=\s*\d+\.\s*$", "needs a digit on both sides of the point, as in 0.5"),
    (r"=\s*[\d.]+\s*[A-DF-Za-df-z%]", "has a unit. Give the bare number: Gy, or percent"),
    (r"=\s*[^\W\d]", 'has text without quotes. Write it as "text"'),
)


@dataclass(frozen=True)
class ProtocolText:
    source: str
    tables: dict[str, Any]
    code_page: CodePage = field(default_factory=CodePage)
    files: tuple[Path, ...] = ()  # that it was read from

    @property
    def folder(self) -> Path:
        """That the paths in it start from."""
        return self.files[0].parent if self.files else Path()

    def readings(self, text: str) -> list[str]:
        """A string as it was typed, once `Names` has settled the code page."""
        return [self.code_page.decode(text)]


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw:  # UTF-16 without a mark: every other byte of ASCII is zero
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return keep_bytes(raw)


def _tidy(text: str) -> str:
    """Mend what cannot change the meaning: line ends, odd spaces, and the case of bare words."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    parts = re.split(_STRING_OR_COMMENT, text)
    for k in range(0, len(parts), 2):
        bare = re.sub("[\u00a0\u2007\u202f\u3000\ufeff\u200b]", " ", parts[k])
        parts[k] = re.sub(r"(?i)(=\s*)(true|false)\b", lambda m: m[1] + m[2].lower(), bare)
    return "".join(parts)


def _syntax_problems(text: str, error: tomllib.TOMLDecodeError) -> list[str]:
    """The parser stops at the first fault; the usual slips are looked for on every line."""
    problems: dict[int, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        bare = re.sub(
            r"(=\s*)(true|false|inf|nan)\b", r"\1", re.sub(_STRING_OR_COMMENT, '""', line)
        )
        for pattern, hint in _HINTS:
            if re.search(pattern, bare):
                problems.setdefault(number, f"line {number}, `{line.strip()}`, {hint}.")
    at = re.search(r"line (\d+)", str(error))
    if not at or int(at[1]) not in problems:
        problems[int(at[1]) if at else 0] = f"it is not valid TOML: {error}."
    return [problems[number] for number in sorted(problems)]


def _lower_headers(text: str) -> str:
    """[[Limit]] and [[limit]] must be one list, in the order written."""
    return re.sub(r"(?m)^[ \t]*\[\[?[ \t]*[A-Za-z_]+", lambda match: match[0].lower(), text)


def parse_protocol(text: str, source: str) -> ProtocolText:
    text = _lower_headers(_tidy(text))
    try:
        return ProtocolText(source, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise problems_of(source, _syntax_problems(text, error)) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{source}: it is not valid TOML ({error}).") from error


def _read_one(path: Path) -> ProtocolText:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES + 1)
        if len(raw) > _LARGEST_BYTES:
            raise InputError(f"{path}: it is too large to be a protocol.")
        text = _decode(raw)
    except OSError as error:
        raise InputError(f"{path}: the protocol cannot be read ({error.strerror}).") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: it is not a text file. Save the protocol as UTF-8.") from error
    protocol = parse_protocol(text, str(path))
    if not protocol.tables:
        raise InputError(f"{path}: the protocol is empty. `multi-impt init` prints one to edit.")
    return replace(protocol, files=(path,))


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables are joined key by key; any other value, a list of tables too, is replaced."""
    replaced = {plain_key(key): value for key, value in base.items()}
    merged = {k: v for k, v in base.items() if plain_key(k) not in map(plain_key, changes)}
    for key, value in changes.items():
        old = replaced.get(plain_key(key))
        is_table = isinstance(old, dict) and isinstance(value, dict)
        merged[key] = _merged(cast(dict[str, Any], old), value) if is_table else value
    return merged


def _with_base(protocol: ProtocolText, depth: int = 0) -> ProtocolText:
    """With the keys of the protocol that it is based on, if it names one."""
    key, source = next((k for k in protocol.tables if plain_key(k) == _BASE), None), protocol.source
    if key is None:
        return protocol
    name = protocol.tables.pop(key)
    if not isinstance(name, str) or not name.isprintable():
        raise InputError(f"{source}: {_BASE} must be a file's path, in quotes and in UTF-8.")
    if depth == _MOST_BASES:
        raise InputError(f"{source}: {_BASE} leads round in a circle, or through too many files.")
    base = _with_base(_read_one(protocol.folder / name), depth + 1)
    tables = _merged(base.tables, protocol.tables)
    return ProtocolText(f"{source} on {base.source}", tables, files=(*protocol.files, *base.files))


def _as_toml(value: Any) -> Any:
    """A copy in the types that TOML has. A key whose value is None is left out."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return value.tolist()
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return list(map(_as_toml, value)) if is_list else value


def protocol_text(given: GivenProtocol) -> ProtocolText:
    """A string is TOML if it has a line break or an equals sign, and names no file."""
    if isinstance(given, Mapping):
        return _with_base(ProtocolText("The protocol", _as_toml(given)))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A protocol is a dict, TOML text or a path, not {type(given).__name__}.")
    if isinstance(given, str) and re.search("[\n=]", given) and not os.path.lexists(given):
        return _with_base(parse_protocol(given, "The protocol"))
    return _with_base(_read_one(Path(given)))
