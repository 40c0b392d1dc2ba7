"""The errors that users see, and help in wording them."""

import difflib
from collections.abc import Iterable, Sequence


class MultiImptError(Exception):
    """A failure whose message tells the user the cause."""


class InputError(MultiImptError):
    """A file, protocol or option that cannot be used."""


class OutputError(MultiImptError):
    """The output could not be written. Nothing partial is left."""


class SendError(MultiImptError):
    """No association could be made with a DICOM node."""


def problems_of(source: str, problems: Sequence[str]) -> InputError:
    """One error for all that is wrong with a file."""
    if len(problems) == 1:
        return InputError(f"{source}: {problems[0]}")
    lines = "".join(f"\n  {problem}" for problem in problems)
    return InputError(f"{source} has {len(problems)} problems:{lines}")


def printable(text: str) -> str:
    """Text from a file must not steer the terminal that shows it."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def broken_library(name: str | None, error: BaseException) -> str:
    library = f"the library {name.partition('.')[0]}" if name else "a library"
    return f"{library} does not work in this installation ({error}). Install it again with pip."


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def some(items: Sequence[str], most: int = 3) -> str:
    """The first few, so that a notice stays short."""
    return "; ".join(items[:most]) + (
        f"; and {len(items) - most} more" if len(items) > most else ""
    )


def some_names(names: Sequence[str], most: int = 3) -> str:
    """The first few, in quotes."""
    return quoted(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them all."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    if close:
        return f'Did you mean "{by_folded[close[0]]}"?'
    return f"Choose from {quoted(by_folded.values())}." if by_folded else "There is none."


def counted(count: int, noun: str) -> str:
    """As in "1 fraction" and "2 fractions"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
