"""A protocol as TOML: the record of a run, and the commented starting point from `init`."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.built_in import CAVEAT
from dicom_bridge.delivery.settings import Machine
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.errors import printable
from dicom_bridge.goals.limits import LIMIT_KINDS
from dicom_bridge.plan.protocol import (
    COURSE_KEYS,
    ROBUST_HEADROOM,
    Limit,
    PlanSpec,
    Protocol,
    Target,
)
from dicom_bridge.version import PROTOCOL_FORMAT

_OFFER = "[robustness]  # uncomment this table for plans that withstand set-up and range error"
_COMMENTS = {
    "judge_on": 'the structures as contoured; "dose_grid" judges only that grid\'s points',
    "max_dose_outside": "hottest point outside the targets, percent of the highest prescription",
    "robust_max_dose_outside": "the same in any scenario",
    "spot_spacing_mm": "at the isocentre",
    "tolerance": "of the relative duality gap of the last convex problem",
    "beam_choice": '"optimise" chooses the beams and the plans: delete the [[plan]] tables',
    "schedule": '"optimise" chooses how often each plan is given',
    "fraction_spread": "percent by which one fraction may leave the targets' band; 0 for even ones",
    "dose_per_fraction": "Gy(RBE), in one fraction",
    "coverage": "percent of the volume that gets it, in every plan",
    "max_dose": "hottest point, percent of the prescription",
    "min_dose": "coldest point, percent of the prescription",
    "near_min_dose": "percent of the prescription that all but 0.03 cc get; 0 for no such goal",
    "alpha_beta": "Gy, for all tissue not listed under structure_alpha_beta",
    "rbe": "BED = sum of rbe*d + (rbe_quadratic*d)^2 / alpha_beta",
    "min_spot_protons": "a spot has none, or at least this many in a fraction",
    "volume": "percent of the structure that may exceed the bound",
    "dose": "Gy(RBE) over the course, as if in equal fractions; or give bed or course_dose",
    "bed": "Gy over the course",
    "priority": "in a conflict the higher number is violated; 0 comes before coverage",
    "rbe_model": 'for organs; "constant", or from LET: "mcnamara" or "wedenberg"',
    "weight": "a factor on the cost of its mean BED, which has no bound",
    "setup_mm": "the length of the shifts that the plans must withstand",
    "range_percent": "error in stopping power",
    "source": 'the export\'s scenarios if it has them; or "export", or "estimate"',
    "optimise": "false only reports",
    "scenarios": '14 shifts, each with both range errors; "separate" has one error at a time',
    "voxelwise_min_dose": "percent, for D98 of the course's lowest dose over the scenarios",
    "courses": "how many whole courses to simulate, with these standard deviations:",
    "systematic_mm": "of the shift that lasts, along each axis",
    "random_mm": "of each day's shift",
    "range_sd_percent": "of the range error, which lasts",
    "[earlier.recovery]": "percent of a structure's earlier BED that no longer counts: Cord = 25",
    "conformity": "factors on the built-in terms; 0 turns one off",
}


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_value(key)} = {_value(item)}' for key, item in value.items())}}}"
    if isinstance(value, float):
        return str(int(value)) if value % 1 == 0 and value < 1e15 else repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _table(heading: str, values: dict[str, Any], commented: bool) -> str:
    lines = [heading] if heading else []
    if commented and heading in _COMMENTS:
        lines[0] += f"  # {_COMMENTS[heading]}"
    for key, value in values.items():
        if value not in (None, "", ()):
            note = f"  # {_COMMENTS[key]}" if commented and key in _COMMENTS else ""
            lines.append(f"{key} = {_value(value)}{note}")
    text = "\n".join(lines)
    return textwrap.indent(text, "# ") if heading == _OFFER else text


def _plan(plan: PlanSpec, candidates: Sequence[Beam], is_free: bool) -> dict[str, Any]:
    """By angle, unless an angle would also mean a beam at another isocentre."""
    used = [candidates[k] for k in plan.beams]
    meant = [k for beam in used for k, b in enumerate(candidates) if b.has_angles(*beam.angles)]
    beams: dict[str, Any] = {
        key: [round(beam.angles[k], 4) for beam in used]
        for k, key in enumerate(("gantry", "couch"))
    }
    if meant != list(plan.beams):
        beams = {"beams": [k + 1 for k in plan.beams]}
    return beams | {"fractions": None if is_free else plan.fractions}


def _target(target: Target, is_robust: bool) -> dict[str, Any]:
    """Without [robustness], its keys are written only where they are not the defaults."""
    usual = {
        "robust_dose": Target.robust_dose,
        "robust_max_dose": round(target.max_dose + ROBUST_HEADROOM, 9),
    }
    return {k: value for k, value in asdict(target).items() if is_robust or usual.get(k) != value}


def _limit(limit: Limit, is_robust: bool) -> dict[str, Any]:
    """The bound is written as the user gave it."""
    kind, values = LIMIT_KINDS[limit.kind], asdict(limit)
    is_usual = limit.robust == kind.is_robust_by_default
    return {
        "structure": limit.structure,
        "kind": limit.kind,
        **{key: values[key] or None for key in kind.keys},
        "bed": None if limit.dose or limit.eqd2 else limit.bed,
        "eqd2": limit.eqd2,
        "dose": limit.dose,
        "course_dose": limit.course_dose,
        "exclude_target": limit.exclude_target,
        "priority": limit.priority,
        "robust": limit.robust if is_robust or not is_usual else None,
    }


def _changed(settings: Any) -> dict[str, Any]:
    """The values of a record that are not its defaults."""
    defaults = asdict(type(settings)())
    return {key: value for key, value in asdict(settings).items() if value != defaults[key]}


def _machine_tables(machine: Machine) -> Iterator[tuple[str, dict[str, Any]]]:
    values = _changed(machine)
    slabs = values.pop("range_shifters", None)
    yield "[machine]", values
    if slabs is not None:
        yield "[machine.range_shifters]", {_value(name): mm for name, mm in slabs}


def _dose_tables(protocol: Protocol) -> Iterator[tuple[str, dict[str, Any]]]:
    """The candidate beams are written only where the plans do not name them all."""
    if protocol.beams:
        are_named = len(protocol.usable_beams or ()) == len(protocol.beams.gantry)
        yield "[beams]", asdict(protocol.beams) | dict.fromkeys(("gantry", "couch") * are_named)
    dose = _changed(protocol.dose)
    overrides = dose.pop("stopping_power", ())
    if dose:
        yield "[dose]", dose
    if overrides:
        yield "[dose.stopping_power]", {_value(name): value for name, value in overrides}


def _tables(protocol: Protocol, case: Case, is_draft: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    course = {name: getattr(protocol, name) for name in COURSE_KEYS}
    # Only version 2 can say that a robust plan has a maximum outside, but none in the scenarios.
    is_older = protocol.robustness and protocol.max_dose_outside
    version = 2 if is_older and protocol.robust_max_dose_outside is None else PROTOCOL_FORMAT
    yield "", {"format_version": version, **course}
    for structure in protocol.derived:
        recipe = {key: value for key, value in asdict(structure.recipe).items() if value}
        yield "[[structure]]", {"name": structure.name, **recipe}
    is_robust = protocol.robustness is not None
    yield from (("[[target]]", _target(target, is_robust)) for target in protocol.targets)
    if protocol.robustness:
        yield "[robustness]", asdict(protocol.robustness)
    elif is_draft:
        yield _OFFER, asdict(Robustness(scenarios="combined"))
    biology = asdict(protocol.biology)
    overrides = biology.pop("structure_alpha_beta")
    yield "[biology]", biology
    if overrides:
        yield "[biology.structure_alpha_beta]", {_value(name): v for name, v in overrides.items()}
    delivery = asdict(protocol.delivery)
    if is_draft:  # a bound is the export's, which holds unwritten as well
        delivery = {key: v for key, v in delivery.items() if v is not None and v == round(v, 4)}
    yield "[delivery]", delivery
    yield from _dose_tables(protocol)
    if protocol.beam_choice == "dealt":
        is_free = protocol.schedule == "optimise" or protocol.max_plans is not None
        candidates = protocol.beams.candidates if protocol.beams else case.beams
        yield from (("[[plan]]", _plan(plan, candidates, is_free)) for plan in protocol.plans)
    yield from (("[[limit]]", _limit(limit, is_robust)) for limit in protocol.limits)
    yield from (("[[spare]]", asdict(spare)) for spare in protocol.spares)
    yield from (("[[ntcp]]", dict(model.table)) for model in protocol.risks)
    if earlier := protocol.earlier:
        yield "[earlier]", {"beyond_grid_bed": earlier.beyond_grid_bed}
        yield "[earlier.recovery]", {_value(name): v for name, v in earlier.recovery.items()}
    if protocol.monte_carlo:
        yield "[monte_carlo]", asdict(protocol.monte_carlo)
    for name in ("objective", "solver", "timing"):
        yield f"[{name}]", asdict(getattr(protocol, name))
    yield from _machine_tables(protocol.machine)


def protocol_toml(
    protocol: Protocol, case: Case, remarks: Sequence[str], commented: bool = False
) -> str:
    """`remarks` open the file as comments. They may hold names from files, so they are tamed."""
    earlier = [str(case.earlier_dose)] if case.earlier_dose else []
    tamed = map(printable, [*remarks, *([CAVEAT] if case.has_built_in_machine else []), *earlier])
    opening = [f"# {line}" for remark in tamed for line in textwrap.wrap(remark, 96) or [""]]
    tables = (
        _table(heading, values, commented) for heading, values in _tables(protocol, case, commented)
    )
    return "\n\n".join(["\n".join(opening), *tables]) + "\n"
