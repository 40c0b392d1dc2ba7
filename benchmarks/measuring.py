"""Running the command as a user would, and printing tables. Peak memory needs Linux."""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# The kernel's count for a child starts from its parent's size, so the command reports its own.
_REPORTING_PEAK = """
import re, sys
from pathlib import Path
from multi_impt.cli import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
sys.exit(status)
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_gb: float
    summary: dict[str, Any]


def run_command(
    command: str, inputs: Sequence[Path], protocol: str, out: Path, options: Sequence[str] = ()
) -> Measured:
    """`protocol` is the text, which is written beside `out`."""
    out.parent.mkdir(parents=True, exist_ok=True)
    (file := out.with_suffix(".toml")).write_text(protocol)
    print(f"Running {command} into {out.name}", file=sys.stderr)
    arguments = [command, *map(str, inputs), "-p", str(file), "-o", str(out), "--force", *options]
    started = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", _REPORTING_PEAK, *arguments], capture_output=True, text=True
    )
    seconds = time.perf_counter() - started
    if run.returncode not in (0, 3):
        sys.exit(run.stderr)
    peak = int(run.stdout.split()[-1]) * 1024 / 1e9
    return Measured(seconds, peak, json.loads((out / "summary.json").read_text()))


def print_table(title: str, rows: Sequence[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
