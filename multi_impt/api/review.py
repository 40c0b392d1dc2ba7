"""`review`: finished sets and other systems' doses for one patient, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from dicom_bridge.dose.case import Case
from dicom_bridge.dose.earlier import GivenPlan
from dicom_bridge.dose.stored import GivenCourse
from dicom_bridge.errors import InputError, quoted, suggest
from dicom_bridge.plan.planset import Plan
from dicom_bridge.plan.preparation import apply_protocol
from dicom_bridge.plan.protocol import PlanSpec, Protocol
from exporters.comparison import dose_rows
from exporters.report import write_review_report
from exporters.staging import check_destination, staged
from exporters.summary import describe_dose, write_summary
from importers.anatomy import AnatomyChoice
from importers.dicom.file import sort_dicom
from importers.dicom.options import CourseOptions
from importers.discovery import PathLike, Paths, discover, distinct_names, expanded, is_plan_set
from importers.inputs import Inputs
from importers.protocol.resolve import resolve_protocol
from importers.protocol.table import plain_key
from importers.protocol.text import GivenProtocol, protocol_text
from multi_impt.earlier import read_given_courses
from multi_impt.results import PlanSet
from multi_impt.run import Progress, Run, hash_files
from optimizer.evaluation import figures, verdict
from optimizer.evaluation.histograms import histograms

# What a protocol says of a finished dose. The rest is about making one.
_JUDGING_KEYS = (
    *("format_version", "fractions", "max_dose_outside", "names"),
    *("structure", "target", "limit", "spare", "ntcp", "biology"),
)


def _patient(paths: Sequence[Path]) -> Inputs:
    """The first input that has a CT. Of a set, only the DICOM is read."""
    for path in paths:
        inputs = Inputs.read(path / "dicom" if is_plan_set(path) else path)
        if inputs.export.ct or inputs.dicom.ct_series or inputs.arrays:
            return inputs
    raise InputError("None of the inputs has the patient's CT. Add it, with its structures.")


def _protocol(given: GivenProtocol | None, case: Case, notices: list[str]) -> Protocol:
    if given is None:
        return Protocol(fractions=1, targets=(), plans=(PlanSpec((), 1),), judge_on="patient")
    text = protocol_text(given)
    tables = {key: value for key, value in text.tables.items() if plain_key(key) in _JUDGING_KEYS}
    if "earlier" in map(plain_key, text.tables):
        notices.append(f"{text.source} is for a course after others. Here each dose stands alone.")
    said: list[str] = []
    protocol = resolve_protocol(replace(text, tables=tables | {"judge_on": "patient"}), case, said)
    notices += [notice for notice in said if "[robustness]" not in notice]
    if protocol.biology.needs_let or protocol.biology.rbe_quadratic != protocol.biology.rbe:
        notices.append("BED is that of each weighted dose, with no rbe_model or rbe_quadratic.")
    return protocol


def _for_doses(protocol: Protocol, plans: Sequence[GivenPlan]) -> Protocol:
    """The targets keep their course doses and the limits their bounds, whatever the fractions."""
    fractions = sum(plan.fractions for plan in plans)
    targets = (
        replace(target, dose_per_fraction=target.dose_per_fraction * protocol.fractions / fractions)
        for target in protocol.targets
    )
    return replace(
        protocol,
        fractions=fractions,
        plans=tuple(PlanSpec((), plan.fractions) for plan in plans),
        targets=tuple(targets),
        biology=replace(protocol.biology, rbe=1.0, rbe_quadratic=1.0, rbe_model="constant"),
        is_for_finished_doses=True,
    )


def _check_covered(name: str, case: Case, protocol: Protocol, plans: Sequence[GivenPlan]) -> None:
    """A dose that is not known must not pass for none."""
    beyond = [
        structure
        for structure in protocol.structures
        if case.anatomy.find(structure)[0].role != "body"
        and any(
            np.mean(plan.covers(case.points(structure, "patient").mm)) < 0.99
            and plan.at(case.points(structure, "patient").mm).any()
            for plan in plans
        )
    ]
    if beyond:
        raise InputError(
            f"The dose grid of {name} ends within {quoted(beyond)}, so their figures are unknown. "
            "Export that dose on a larger grid, or leave them out of the protocol."
        )


def _judged(
    case: Case, protocol: Protocol, given: Sequence[GivenPlan], notices: Sequence[str]
) -> PlanSet:
    protocol = _for_doses(protocol, given)
    course = GivenCourse(case, protocol.biology, given)
    plans = tuple(
        Plan(number, (), plan.fractions, np.empty(0), volume)
        for number, (plan, volume) in enumerate(
            zip(given, course.volumes(case.dose_grid), strict=True), 1
        )
    )
    return PlanSet(
        case=case,
        protocol=protocol,
        plans=plans,
        goals=verdict.judge(protocol, course, plans),
        targets=tuple(figures.target_figures(protocol, course, t) for t in protocol.targets),
        structures=figures.structure_figures(protocol, course),
        delivery=(),
        integral_dose_gy_l=figures.integral_dose(course),
        course=course,
        notices=tuple(dict.fromkeys(notices)),
        histograms=tuple(
            h for h in histograms(protocol, course, plans) if h.quantity != "fraction"
        ),
        risks=figures.risks(protocol, course),
        days=tuple(k for k, plan in enumerate(plans) for _ in range(plan.fractions)),
    )


def review(
    inputs: Paths,
    out: PathLike,
    protocol: GivenProtocol | None = None,
    *,
    force: bool = False,
    ct_series: str | None = None,
    structure_set: str | None = None,
    progress: Progress | None = None,
    fractions: int | None = None,
    plan_fractions: Mapping[str, int] | None = None,
    plan_rbe: Mapping[str, float] | None = None,
) -> dict[str, PlanSet]:
    """Judge several doses of one patient by one protocol, and write them into one report.

    Parameters
    ----------
    inputs : paths
        Each one that holds RT Doses is a column: a set of ours, a folder, or a file. The others,
        such as a plan or a registration, serve all. The first that has a CT is the patient.
    out : path
        The folder for report.html and summary.json.
    protocol : path, TOML text or mapping, optional
        Its goals and risks. The default is that of the first set; with no set, there are no goals.
    force : bool
        Replace `out` if it exists.
    ct_series, structure_set : str, optional
        Which to use, if there are several.
    progress : callable, optional
        It is told each stage.
    fractions : int, optional
        For a dose whose plan is absent.
    plan_fractions : mapping, optional
        By a dose's file name, its number of fractions, whatever its plan says.
    plan_rbe : mapping, optional
        By a PHYSICAL dose's file name, its RBE. Otherwise only protons get one: the protocol's.

    Returns
    -------
    dict of PlanSet
        The figures of each column, by its name. They have no spots, and cannot be saved.

    Raises
    ------
    InputError
        If there are fewer than two doses, they are of different patients, or one cannot be counted.
    """
    run, paths, choice = Run(progress), expanded(inputs), AnatomyChoice(ct_series, structure_set)
    check_destination(Path(out), force, paths)
    run.say("Reading the input")
    files = {path: sort_dicom(discover(path).dicom) for path in paths}
    dosed = [path for path in files if files[path].doses]
    if len(dosed) < 2:
        raise InputError(
            f"A review needs two doses or more, and {len(dosed)} of the inputs hold one. Give each "
            "as a set, a folder or a file of its own."
        )
    stated = CourseOptions(
        fractions=fractions, plan_fractions=plan_fractions or {}, plan_rbe=plan_rbe or {}
    )
    dose_names = [file.path.name for path in dosed for file in files[path].doses]
    for name, option in stated.names.items():
        if name not in dose_names:
            raise InputError(f"{option} names no dose file. {suggest(name, dose_names)}")
    patient, notices = _patient(paths), list[str]()
    case = patient.case(choice)
    protocol = protocol or next((p / "protocol.toml" for p in paths if is_plan_set(p)), None)
    goals = _protocol(protocol, case, notices)
    case, columns, read = apply_protocol(case, goals, notices), {}, list(case.files)
    shared = [
        path for path in files if path not in dosed and (files[path].plans or files[path].others)
    ]
    for name, path in zip(distinct_names(dosed), dosed, strict=True):
        run.say(f"Judging {name}")
        said = list(notices)
        names = {file.path.name for file in files[path].doses}
        options = replace(
            stated,
            plan_fractions={k: count for k, count in stated.plan_fractions.items() if k in names},
            plan_rbe={k: rbe for k, rbe in stated.plan_rbe.items() if k in names},
        )
        courses, dose_files = read_given_courses(case, patient, [path, *shared], options, said)
        plans = courses.plans(goals.biology, protocol is not None, said)
        _check_covered(name, case, goals, plans)
        said.append(f"The dose is that of {'; '.join(map(str, plans))}.")
        columns[name] = _judged(case, goals, plans, said)
        read += dose_files
    run.say("Writing the report")
    hashes = hash_files(dict.fromkeys(read))
    with staged(Path(out), force) as folder:
        write_review_report(folder / "report.html", columns, hashes)
        content = {
            "table": [asdict(row) for row in dose_rows(columns)],
            "doses": {name: describe_dose(column) for name, column in columns.items()},
            "inputs": [asdict(file) for file in hashes],
        }
        write_summary(folder, "review", content)
    return columns
