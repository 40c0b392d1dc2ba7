"""Running the command as a user would, and printing tables. Peak memory needs Linux."""

import json
import resource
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
    processor_s: float
    peak_gb: float
    summary: dict[str, Any]


def _children_processor_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_command(
    command: str, inputs: Sequence[Path], protocol: str, out: Path, options: Sequence[str] = ()
) -> Measured:
    """`protocol` is the text, which is written beside `out`."""
    out.parent.mkdir(parents=True, exist_ok=True)
    (file := out.with_suffix(".toml")).write_text(protocol)
    print(f"Running {command} into {out.name}", file=sys.stderr)
    arguments = [command, *map(str, inputs), "-p", str(file), "-o", str(out), "--force", *options]
    started, processor_before = time.perf_counter(), _children_processor_s()
    run = subprocess.run(
        [sys.executable, "-c", _REPORTING_PEAK, *arguments], capture_output=True, text=True
    )
    seconds = time.perf_counter() - started
    if run.returncode not in (0, 3):
        sys.exit(run.stderr)
    peak = int(run.stdout.split()[-1]) * 1024 / 1e9
    summary = json.loads((out / "summary.json").read_text())
    return Measured(seconds, _children_processor_s() - processor_before, peak, summary)


def print_table(title: str, rows: Sequence[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
