"""`install-mcsquare`: get the Monte Carlo code from PyPI."""

from pathlib import Path

from multi_impt.monte_carlo.program import install
from multi_impt.run import Progress, Run


def install_mcsquare(*, progress: Progress | None = None) -> Path:
    """Put MCsquare into the user's data folder, unless it is there. Returns its path."""
    Run(progress).say("Getting MCsquare")
    return install()
