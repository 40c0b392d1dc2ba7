"""`demo`: make a phantom and plan it with the built-in machine."""

from dataclasses import replace
from pathlib import Path

import scipy.io

from exporters.staging import check_destination, staged
from importers.anatomy import AnatomyChoice
from importers.discovery import PathLike
from multi_impt.api.plan import planning_protocol
from multi_impt.job import Job, export
from multi_impt.phantom import Phantom
from multi_impt.pipeline import optimise
from multi_impt.results import PlanSet
from multi_impt.run import Progress, Run

_PROTOCOL = """\
fractions = 30

[[target]]
structure = "Target"
dose_per_fraction = 2.0

[delivery]
min_spot_protons = 5e6

[[limit]]
structure = "Core"
kind = "max"
bed = 55

[[limit]]
structure = "Core"
kind = "mean"
bed = 14

[robustness]
"""


def demo(out: PathLike, *, force: bool = False, progress: Progress | None = None) -> PlanSet:
    """Plan a built-in phantom. It and its protocol are kept in the folder `input` of `out`.

    Parameters
    ----------
    out : path
        The folder to write. It appears whole or not at all.
    force : bool
        Replace `out` if it exists.
    progress : callable, optional
        It is called with a line of text at each stage.

    Returns
    -------
    PlanSet
        The plans, their dose and the verdict. A missed goal is no error: `goals_met` is then false.

    Raises
    ------
    InputError
        If `out` exists, and `force` is not given.
    OutputError
        If `out` cannot be written. Nothing is changed then.
    """
    run, notices = Run(progress), list[str]()
    check_destination(Path(out), force)
    with staged(Path(out), force) as folder:
        patient, protocol = folder / "input" / "phantom.mat", folder / "input" / "protocol.toml"
        patient.parent.mkdir()
        scipy.io.savemat(patient, Phantom().workspace(), do_compression=True)
        protocol.write_text(_PROTOCOL, encoding="utf-8")
        job = Job.read(run, patient, protocol, out, force, "dose", AnatomyChoice(), None, {})
        plan_set = optimise(
            run, job.case, planning_protocol(job.case, job.protocol_text, notices), notices
        )
        export(run, replace(job, relative_to=folder), plan_set, folder, per_fraction=False)
    return plan_set
