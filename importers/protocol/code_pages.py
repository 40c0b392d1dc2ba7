"""Protocols in a legacy code page, which a file does not name.

Their strings keep their bytes until the patient's structures show which page is meant.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from dicom_bridge.errors import InputError

_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp850", "cp866", "mac_roman", "cp932", "gbk", "cp949", "cp950"),
)
# In Chinese and Japanese, a character's second byte may be that of a backslash.
_STRING_OR_COMMENT = re.compile(rb""""(?:[\x81-\xfe]\\|[^"\\\r\n]|\\.)*+"|'[^'\r\n]*'|#[^\r\n]*""")
_KEPT_BYTE = re.compile("[\udc80-\udcff]")
# An accent or two within a word of Latin letters
_ACCENTS = re.compile(
    "(?<=[A-Za-z])[^\0-\x7f]{1,2}(?=[a-z])|(?<=[a-z])[^\0-\x7f](?![@-~])"
    "|(?<![^ _])[^\0-\x7f](?=[a-z]{2})"
)


def keep_bytes(raw: bytes) -> str:
    """TOML whose strings hold each byte above ASCII as a lone surrogate. The rest is Latin-1."""
    parts, end = list[str](), 0
    for match in _STRING_OR_COMMENT.finditer(raw):
        token = match[0]
        if token.startswith(b'"'):
            token = re.sub(rb"(?<=[\x81-\xfe])\\", rb"\\\\", token)
        parts += (
            raw[end : match.start()].decode("latin-1"),
            token.decode("ascii", "surrogateescape"),
        )
        end = match.end()
    return "".join(parts) + raw[end:].decode("latin-1")


def _undecoded(tables: dict[str, Any]) -> Iterator[str]:
    left: list[Any] = [tables]
    while left:
        value = left.pop()
        if isinstance(value, dict):
            left += [*value, *value.values()]
        elif isinstance(value, list):
            left += value
        elif isinstance(value, str) and _KEPT_BYTE.search(value):
            yield value


def _read(text: str, page: str) -> str:
    """Characters that were typed as escapes are in no code page."""
    return re.sub(
        "[\0-\x7f\udc80-\udcff]+",
        lambda run: run[0].encode("ascii", "surrogateescape").decode(page),
        text,
    )


def _is_western(western: str, central: str) -> bool:
    """Whether it is in Latin letters, with accents on which Europe's two main pages agree."""
    is_lettered = all(c.isascii() or c.isalpha() for c in western)
    return western == central and is_lettered and _ACCENTS.sub("", western).isascii()


class CodePage:
    def __init__(self) -> None:
        self._page = _PAGES[0]

    def decode(self, text: str) -> str:
        return _read(text, self._page)

    def settle(self, source: str, tables: dict[str, Any], is_known: Callable[[str], bool]) -> None:
        """Take the page in which most strings are known names. If that leaves a string with
        several readings, the protocol is refused."""
        strings, readings = sorted(set(_undecoded(tables))), {}
        for page in _PAGES:
            with suppress(UnicodeDecodeError):
                readings[page] = [_read(text, page) for text in strings]
        scores = {page: sum(map(is_known, names)) for page, names in readings.items()}
        likely = [page for page, score in scores.items() if score == max(scores.values())]
        for number, text in enumerate(strings):
            if len({readings[page][number] for page in likely}) > 1 and not (
                {"cp1252", "cp1250"} <= set(likely)
                and _is_western(readings["cp1252"][number], readings["cp1250"][number])
            ):
                raise InputError(
                    f"{source}: it is not in UTF-8, and the names of the structures do not show in "
                    f'which code page "{_KEPT_BYTE.sub("?", text)}" is written. Save the protocol '
                    "as UTF-8."
                )
        self._page = likely[0]
