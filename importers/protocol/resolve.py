"""Checking a protocol against a case, and filling in its defaults."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.delivery.settings import Timing
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.errors import problems_of, quoted
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.protocol import (
    COURSE_KEYS,
    ROBUST_HEADROOM,
    Emphasis,
    Protocol,
    Stopping,
    Target,
)
from dicom_bridge.version import PROTOCOL_FORMAT
from importers.protocol import defaults
from importers.protocol.beams import read_beams
from importers.protocol.biology import biology_table, read_biology, read_case_biology
from importers.protocol.dose import read_dose
from importers.protocol.earlier import read_earlier
from importers.protocol.goals import GoalReader
from importers.protocol.machine import read_delivery, read_machine
from importers.protocol.monte_carlo import read_monte_carlo
from importers.protocol.names import Names
from importers.protocol.plans import read_choices, read_plans
from importers.protocol.risks import read_risks
from importers.protocol.robustness import read_robustness
from importers.protocol.structures import read_structures
from importers.protocol.table import Table, given
from importers.protocol.text import ProtocolText

_WIDEST_SPREAD = 75.0  # percent; every plan must still reach all of the targets
_TOP_KEYS = (
    *("format_version", *COURSE_KEYS, "structure", "target", "limit", "spare", "plan"),
    *("biology", "robustness", "delivery", "machine", "timing", "objective"),
    *("beams", "dose", "solver", "monte_carlo", "earlier", "names", "ntcp"),
)


def _settings(top: Table, key: str, kind: Any, most: float) -> Any:
    """A table of plain numbers. Speeds must be positive; the others may be zero."""
    keys = [field.name for field in fields(kind)]
    table = top.table(key, keys)
    values = {k: table.number(k, 0, most, open_below=k.startswith("gantry")) for k in keys}
    return kind(**given(**values))


def _top(text: ProtocolText) -> tuple[Table, int]:
    """The file's top level, and its version."""
    top = Table("the protocol", text.tables, _TOP_KEYS, [])
    version = top.count("format_version", 1, 10**6) or PROTOCOL_FORMAT
    if version > PROTOCOL_FORMAT:
        raise problems_of(text.source, ["it is from a newer multi-impt. Upgrade to read it."])
    return top, version


def _names(top: Table, text: ProtocolText, anatomy: Anatomy) -> Names:
    names = Names(text, anatomy)
    names.read_spellings(top)
    return names


def _judge_on(top: Table, version: int, notices: list[str]) -> JudgeOn:
    if version == 1 and "judge_on" not in top:
        notices.append(
            "The protocol states format_version = 1, so goals are judged at the dose grid's "
            'points and may not hold between them. Set judge_on = "patient" to judge the '
            "structures as contoured."
        )
        return "dose_grid"
    judge_on: JudgeOn = top.word("judge_on", ("patient", "dose_grid")) or "patient"
    return judge_on


def _max_dose_outside(top: Table, targets: Sequence[Target], judge_on: JudgeOn) -> float | None:
    if "max_dose_outside" in top:
        if not targets and "target" not in top:
            top.complain("has max_dose_outside, but no [[target]] that it is a percentage of.")
        return top.number("max_dose_outside", 10, 1000)
    if judge_on == "dose_grid" or not targets:
        return None
    return max(targets, key=lambda target: (target.dose_per_fraction, target.max_dose)).max_dose


def _robust_max_dose_outside(top: Table, nominal: float | None, version: int) -> float | None:
    """Protocols before version 3 have no such goal unless they state it."""
    if "robust_max_dose_outside" in top:
        if "target" not in top:
            top.complain(
                "has robust_max_dose_outside, but no [[target]] that it is a percentage of."
            )
        return top.number("robust_max_dose_outside", 10, 1000 + ROBUST_HEADROOM)
    is_default = nominal is not None and "robustness" in top and version >= 3
    return round(nominal + ROBUST_HEADROOM, 9) if nominal and is_default else None


def _fraction_spread(top: Table) -> float:
    percent = top.number("fraction_spread", 0, _WIDEST_SPREAD, open_below=False) or 0.0
    if 0 < percent < 1:
        top.complain(
            f"has fraction_spread = {percent:g}. That is percent: for a share of {percent:g}, "
            f"write {100 * percent:g}."
        )
    return percent


def _stopping(top: Table) -> Stopping:
    table = top.table("solver", [field.name for field in fields(Stopping)])
    tolerance, seconds = table.number("tolerance", 0, 0.5), table.number("time_limit_s")
    return Stopping(**given(tolerance=tolerance, time_limit_s=seconds))


def resolve_for_doses(
    text: ProtocolText, anatomy: Anatomy, grid: Grid
) -> tuple[Biology, bool, JudgeOn, tuple[Structure, ...]]:
    """What applies to finished doses: the biology, whether it states an RBE, where structures
    are judged, and the derived structures. These are built on the CT, or without one on `grid`."""
    top, version = _top(text)
    judge_on, table = _judge_on(top, version, []), biology_table(top)
    names = _names(top, text, anatomy)
    derived = read_structures(top, names, anatomy.ct.grid if anatomy.ct else grid, bool(anatomy.ct))
    biology = read_biology(table, names)
    if top.problems:
        raise problems_of(text.source, top.problems)
    return biology, "rbe" in table, judge_on, tuple(derived)


def match_names(text: ProtocolText, anatomy: Anatomy, ct_grid: Grid) -> tuple[Names, JudgeOn]:
    """What each name in a protocol means here, even where the protocol does not fit."""
    top, version = _top(text)
    names = _names(top, text, anatomy)
    read_structures(top, names, ct_grid)
    for key in ("target", "limit", "spare"):
        for table in top.tables(key, ["structure"]):
            names.find(table, table.text("structure"))
    read_biology(biology_table(top), names)
    return names, _judge_on(top, version, [])


def resolve_biology(text: ProtocolText, anatomy: Anatomy) -> tuple[Biology, bool]:
    """Only the [biology] table, and whether it states an RBE."""
    top, _ = _top(text)
    table = biology_table(top)
    biology = read_biology(table, _names(top, text, anatomy))
    if top.problems:
        raise problems_of(text.source, top.problems)
    return biology, "rbe" in table


def resolve_protocol(
    text: ProtocolText, case: Case, notices: list[str], converting: bool = False
) -> Protocol:
    """When `converting`, the stored weights give the plans and only stated goals are judged."""
    (top, version), said = _top(text), list[str]()
    names = _names(top, text, case.anatomy)
    stored = [weights.fractions or 0 for weights in case.stored_weights]
    stated = top.count("fractions", 1, MAX_FRACTIONS) or sum(stored) or case.fractions
    if "fractions" not in top and not stated:
        top.complain("needs fractions: the input has no pln.numOfFractions.")
    fractions, judge_on = stated or 1, _judge_on(top, version, said)

    derived = read_structures(top, names, case.sampling(judge_on).ct_grid)
    dose = read_dose(top, text, names, case)
    case = case.with_structures(derived).with_dose(dose)
    biology = read_case_biology(top, names, case, version == 1, said)
    if not top.values.get("target") and not converting:
        top.values["target"] = defaults.target_tables(case, fractions, judge_on)
        said.append("The targets and their doses are those that the input prescribes.")
        if not top.values["target"]:
            top.complain("needs a [[target]]: the input prescribes a dose to no target.")
    robustness = read_robustness(top, case, said)
    goals = GoalReader(top, names, case, judge_on, fractions, version, robustness, said)
    targets = goals.targets()
    if not (targets or converting or top.problems):
        top.complain(f"has only optional targets, and the patient lacks {quoted(names.skipped)}.")
    treated = {target.structure for target in targets}
    limits, spares = tuple(goals.limits(biology, targets)), tuple(goals.spares())
    choices, beams = read_choices(top), read_beams(top, names, case)
    if beams and converting:
        gantry, couch = zip(*(beam.angles for beam in case.beams), strict=True)
        beams = replace(beams, gantry=gantry, couch=couch)
    elif beams:
        case = replace(case, beams=beams.candidates)
    plans = tuple(read_plans(top, case, stated, choices, converting, said)) if case.beams else ()
    machine, outside = read_machine(top, text), _max_dose_outside(top, targets, judge_on)
    parts: dict[str, Any] = {
        "targets": tuple(targets),
        "derived": tuple(replace(s, role="target") if s.name in treated else s for s in derived),
        "max_dose_outside": outside,
        "robust_max_dose_outside": _robust_max_dose_outside(top, outside, version),
        "fraction_spread": _fraction_spread(top),
        "limits": limits,
        "spares": spares,
        "risks": tuple(read_risks(top, names)),
        "robustness": robustness,
        "plans": plans,
        "solver": _stopping(top),
        "monte_carlo": read_monte_carlo(top, text),
        "earlier": read_earlier(top, names, case, said),
        "dose": dose,
        "beams": beams,
        "source": text.source,
        "format_version": version,
        "delivery": read_delivery(top, case.spots, machine),
        "timing": _settings(top, "timing", Timing, 1e4),
        "objective": _settings(top, "objective", Emphasis, 100),
    }
    if top.problems:
        raise problems_of(text.source, top.problems)
    if names.skipped:
        skipped = (f'"{name}" ({", ".join(tables)})' for name, tables in names.skipped.items())
        said.append(f"Optional tables are skipped, for the patient lacks {'; '.join(skipped)}.")
    notices += dict.fromkeys(said)
    protocol = Protocol(
        fractions, judge_on=judge_on, biology=biology, machine=machine, **parts, **vars(choices)
    )
    return protocol.with_plans(plans) if converting else protocol
