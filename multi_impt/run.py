"""What every command keeps track of: its progress, its time, and the files that it read."""

import hashlib
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dicom_bridge.parallel import thread_map
from exporters.summary import InputFile

Progress = Callable[[str], None]

# After each part a thread waits for the interpreter lock, so `file_digest` is slow beside others.
_HASHED_AT_ONCE = 1 << 24


class Message(str):
    """What a `Progress` is told. `phase` is as in a summary's `seconds`."""

    phase = ""


@dataclass
class Run:
    """One command's voice and stopwatch."""

    progress: Progress | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    prefix: str = ""
    _phase: str = ""

    def say(self, text: str) -> None:
        if self.progress:
            message = Message(self.prefix + text)
            message.phase = self._phase
            self.progress(message)

    def add(self, phase: str, seconds: float) -> None:
        self.seconds[phase] = round(self.seconds.get(phase, 0) + seconds, 3)

    @contextmanager
    def phase(self, name: str, message: str) -> Iterator[None]:
        self._phase = name
        self.say(message)
        started = time.perf_counter()
        yield
        self.add(name, time.perf_counter() - started)


def hash_files(paths: Iterable[Path], relative_to: Path | None = None) -> list[InputFile]:
    def hashed(path: Path) -> InputFile:
        digest = hashlib.sha256()
        with path.open("rb") as file:
            while part := file.read(_HASHED_AT_ONCE):
                digest.update(part)
        name = path.relative_to(relative_to) if relative_to else path
        return InputFile(str(name), path.stat().st_size, digest.hexdigest())

    return thread_map(hashed, paths)
