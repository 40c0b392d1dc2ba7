"""`install-mcsquare`: get the Monte Carlo code from PyPI."""

from pathlib import Path

from multi_impt.monte_carlo.program import install
from multi_impt.run import Progress, Run


def install_mcsquare(*, progress: Progress | None = None) -> Path:
    """Get the Monte Carlo code MCsquare into the user's data folder, unless it is there.

    Parameters
    ----------
    progress : callable, optional
        It is called with a line of text at each stage.

    Returns
    -------
    Path
        The program.

    Raises
    ------
    MultiImptError
        If it cannot be downloaded, or there is none for this computer.
    """
    Run(progress).say("Getting MCsquare")
    return install()
