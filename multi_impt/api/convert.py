"""`convert`: export weights that already exist."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from dicom_bridge.dose.case import StoredWeights
from dicom_bridge.errors import InputError
from exporters.staging import staged
from importers.anatomy import AnatomyChoice
from importers.discovery import PathLike, Paths
from importers.exported_set import read_summary
from importers.matrad.weights import CarriedWeights
from importers.protocol.text import GivenProtocol
from multi_impt.carried_protocol import carried_protocol
from multi_impt.earlier import Counting
from multi_impt.job import Job, export
from multi_impt.pipeline import converted
from multi_impt.results import PlanSet
from multi_impt.run import Progress, Run
from multi_impt.validation.verdicts import differences


def _changes(stored: StoredWeights, plan_set: PlanSet, has_its_protocol: bool) -> list[str]:
    """How today's verdict differs from that of the set that the weights came with."""
    if stored.goals_met is None:
        return []
    figures = "On this CT, the figures" if isinstance(stored, CarriedWeights) else "Today's figures"
    with suppress(InputError, LookupError, TypeError):  # result.mat may have left its folder
        return list(differences(read_summary(Path(stored.source).parent), plan_set.goals, figures))
    if has_its_protocol and stored.goals_met != plan_set.goals_met:
        then = "all its goals were met" if stored.goals_met else "a goal was missed"
        return [f"{figures} differ from those stored: {stored.source} says that {then}."]
    return []


def convert(
    inputs: Paths,
    out: PathLike,
    protocol: GivenProtocol | None = None,
    *,
    per_fraction: bool = False,
    grid: str = "dose",
    force: bool = False,
    ct_series: str | None = None,
    structure_set: str | None = None,
    progress: Progress | None = None,
    separate_bed: bool = False,
    earlier: Paths | None = None,
    **counting: Unpack[Counting],
) -> PlanSet:
    """Write weights that already exist as a plan set. Goals are judged, and never sought.

    With another CT of its patient, a finished set is recomputed there. If that CT has another frame
    of reference, a rigid Spatial Registration must be among the inputs.

    Parameters
    ----------
    inputs : path or paths
        The patient or export, and the weights: `resultGUI.w`, a result.mat or a set's folder.
    out : path
        The folder to write. It appears whole or not at all.
    protocol : path, TOML text or mapping, optional
        The goals to judge. The default is the protocol that is stored with the weights, if any.
    per_fraction : bool
        Write an RT Ion Plan for each fraction, and not for each plan.
    grid : {"dose", "ct"}
        The voxels of the volumes that are written.
    force : bool
        Replace `out` if it exists.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    progress : callable, optional
        It is called with a line of text at each stage.
    separate_bed : bool
        Put BED and EQD2 in `dicom_bed`, where no folder import takes them for dose.
    earlier : path or paths, optional
        RT Doses with their plans, or a set, that the patient has had. Limits then concern the
        total.
    **counting
        `delivered`, `plan_fractions`, `rbe`, `plan_rbe` and `dose_is` say how `earlier` is counted,
        as for `bed`.

    Returns
    -------
    PlanSet
        The plans, their dose and the verdict. A missed goal is no error: `goals_met` is then false.

    Raises
    ------
    InputError
        If a file, the protocol or an argument cannot be used. The message names the cause.
    OutputError
        If `out` cannot be written. Nothing is changed then.
    """
    run, choice = Run(progress), AnatomyChoice(ct_series, structure_set)
    job = Job.read(
        run, inputs, protocol, out, force, grid, choice, earlier, counting, with_weights=True
    )
    text, stored = job.protocol_text, job.case.stored_weights
    if stored and isinstance(stored[0], CarriedWeights):
        text = carried_protocol(text, stored[0], job.case.beams)
    plan_set = converted(run, job.case, text)
    changes = _changes(stored[0], plan_set, protocol is None)
    plan_set = replace(plan_set, notices=(*plan_set.notices, *changes))
    with staged(Path(out), force) as folder:
        export(run, job, plan_set, folder, per_fraction, separate_bed)
    return plan_set
