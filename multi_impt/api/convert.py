"""`convert`: export weights that already exist."""

from pathlib import Path

import numpy as np

from dicom_bridge.errors import InputError
from dicom_bridge.plan.planset import PlanSet
from exporters.staging import staged
from importers.anatomy import Choice
from importers.discovery import PathLike, Paths
from importers.matrad.weights import for_one_fraction
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import parse_protocol
from multi_impt.pipeline import Job, assemble, export, uncertainty_of
from multi_impt.run import Progress, Run


def convert(
    inputs: Paths,
    out: PathLike,
    protocol: PathLike | None = None,
    *,
    per_fraction: bool = False,
    grid: str = "dose",
    force: bool = False,
    ct_series: str | None = None,
    structure_set: str | None = None,
    progress: Progress | None = None,
    separate_bed: bool = False,
) -> PlanSet:
    """Write `resultGUI.w` or a result.mat to `out`. Stated goals are judged, never sought."""
    run, notices = Run(progress), list[str]()
    choice = Choice(ct_series, structure_set)
    job = Job.read(run, inputs, protocol, out, force, grid, choice, with_weights=True)
    case, stored = job.case, job.case.stored_weights
    if not stored:
        raise InputError(
            "The input has no weights. Save resultGUI with it, add a result.mat, or use `plan`."
        )
    source = stored[0].source if stored[0].protocol_text else "With no protocol given"
    text = job.protocol_text or parse_protocol(stored[0].protocol_text, source)
    resolved = resolve_protocol(text, case, notices, converting=True)
    if len(stored) > 1 and stored[0].fractions is None:
        notices.append(
            f"Each of the {len(stored)} files with weights is taken as a plan of its own."
        )
    with run.phase("read", "Computing the dose"):
        case.influence.check(np.arange(len(case.spots)))
        vectors = [for_one_fraction(own, case, resolved, notices) for own in stored]
        weighted = []
        for k, spec in enumerate(resolved.plans):
            own, vector = stored[k % len(stored)], vectors[k % len(stored)]
            # A chosen schedule leaves gaps in the numbers. A plan keeps its own unless split.
            number = own.number if own.number and len(stored) == len(resolved.plans) else k + 1
            weighted.append((number, spec, vector * np.isin(case.spots.beam, spec.beams)))
        plan_set = assemble(uncertainty_of(case, resolved), resolved, weighted, notices)
    with staged(Path(out), force) as folder:
        export(run, job, plan_set, folder, per_fraction, separate_bed)
    return plan_set
