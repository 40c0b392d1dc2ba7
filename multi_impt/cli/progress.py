"""How the command line shows that work goes on."""

import sys
import threading
import time

from tqdm import tqdm

from dicom_bridge.errors import printable

_LOG_EVERY_S = 5
# The stretch of the bar that each phase gets. Its length is not known, so the bar creeps along it.
_STRETCHES = {
    "read": (0.0, 0.1),
    "setup": (0.1, 0.2),
    "iterations": (0.2, 0.75),
    "judge": (0.75, 0.87),
    "export": (0.87, 0.95),
    "report": (0.95, 1.0),
}
_HALF_WAY_S = 15


class ProgressLog:
    """A line for each stage, and one now and then."""

    def __init__(self) -> None:
        self._stage, self._when = "", 0.0

    def __call__(self, message: str) -> None:
        stage, now = message.partition(":")[0], time.monotonic()
        if stage != self._stage or now - self._when > _LOG_EVERY_S:
            print(message, file=sys.stderr, flush=True)
            self._stage, self._when = stage, now

    def close(self) -> None:
        pass


class ProgressBar:
    """One line, with the time so far and the stage. It is gone when the work is done."""

    def __init__(self) -> None:
        layout = "{elapsed} |{bar:20}| {desc}"
        self._bar = tqdm(total=1.0, leave=False, dynamic_ncols=True, bar_format=layout)
        self._phase, self._since, self._is_done = "", time.monotonic(), threading.Event()
        self._ticking = threading.Thread(target=self._tick, daemon=True)
        self._ticking.start()

    def _draw(self) -> None:
        start, end = _STRETCHES.get(self._phase, (self._bar.n, 0.95))
        seconds = time.monotonic() - self._since
        if self._phase in _STRETCHES:
            self._bar.n = start + (end - start) * seconds / (seconds + _HALF_WAY_S)
        else:
            self._bar.n = max(start, end * seconds / (seconds + _HALF_WAY_S))
        self._bar.refresh()

    def _tick(self) -> None:
        while not self._is_done.wait(0.5):
            self._draw()

    def __call__(self, message: str) -> None:
        if (phase := getattr(message, "phase", "")) != self._phase:
            self._phase, self._since = phase, time.monotonic()
        self._bar.set_description_str(printable(message), refresh=False)
        self._draw()

    def close(self) -> None:
        self._is_done.set()
        self._ticking.join()
        self._bar.close()


def progress_display() -> ProgressBar | ProgressLog:
    return ProgressBar() if sys.stderr.isatty() else ProgressLog()
