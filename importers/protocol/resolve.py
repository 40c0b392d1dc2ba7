"""Checking a protocol against a case, and filling in its defaults."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dicom_bridge.biology import Biology
from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.case import Anatomy, Case
from dicom_bridge.errors import quoted, suggest
from dicom_bridge.protocol import Emphasis, Limit, Protocol, Target, Timing
from dicom_bridge.version import PROTOCOL_FORMAT
from importers.protocol import defaults
from importers.protocol.machine import read_delivery, read_machine
from importers.protocol.plans import read_plans
from importers.protocol.table import Table
from importers.protocol.text import ProtocolText, report

_TOP_KEYS = (
    *("format_version", "fractions", "schedule", "max_plans"),
    *("target", "biology", "delivery", "machine", "timing", "objective", "plan", "limit"),
)
_TARGET_KEYS = ("structure", "dose_per_fraction", "coverage", "max_dose", "min_bed")
_LIMIT_KEYS = ("structure", "kind", "volume", "bed", "dose", "exclude_target")
_BIOLOGY_KEYS = ("alpha_beta", "rbe", "rbe_quadratic", "structure_alpha_beta")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class _Names:
    """Matches typed names to structures."""

    text: ProtocolText
    anatomy: Anatomy

    def find(self, table: Table, typed: str | None) -> str | None:
        if typed is None:
            return None
        readings = self.text.readings(typed)
        found = next(filter(None, map(self.anatomy.find, readings)), [])
        if len(found) == 1:
            return found[0].name
        if found:
            names = quoted(structure.name for structure in found)
            table.complain(f'names "{readings[0]}", which could be any of {names}.')
        else:
            advice = suggest(readings[0], (s.name for s in self.anatomy.structures))
            table.complain(f'names "{readings[0]}", a structure that the input lacks. {advice}')
        return None

    def with_voxels(self, table: Table, case: Case) -> str | None:
        table.require("structure")
        name = self.find(table, table.text("structure"))
        if name is not None and not case.voxels(name).size:
            table.complain(f'names "{name}", which has no voxel on the dose grid.')
            return None
        return name


def _biology(top: Table, names: _Names, default_rbe: float) -> Biology:
    table = top.table("biology", _BIOLOGY_KEYS)
    rbe = table.number("rbe", 0.5, 5, open_below=False) or default_rbe
    overrides: dict[str, float] = {}
    content = table.values.get("structure_alpha_beta", {})
    if not isinstance(content, dict):
        table.complain("has a structure_alpha_beta that is no table, such as { Rectum = 3 }.")
        content = {}
    for typed, value in content.items():
        where = f'[biology.structure_alpha_beta] "{typed}"'
        entry = Table(where, {"alpha_beta": value}, ["alpha_beta"], top.problems)
        name, alpha_beta = names.find(entry, typed), entry.number("alpha_beta", 0, 1e6)
        if name in overrides:
            entry.complain("is given twice.")
        if name and alpha_beta:
            overrides[name] = alpha_beta
    quadratic = table.number("rbe_quadratic", 0.5, 5, open_below=False) or rbe
    return Biology(table.number("alpha_beta", 0, 1e6) or 2.0, rbe, quadratic, overrides)


def _check_prescription(table: Table, dose: float, fractions: int) -> None:
    """No course comes near these figures, so they are a slip of unit."""
    if dose > 100 or (dose > 10 and dose * fractions > 150):
        guesses = [f"if it is cGy, write {dose / 100:g}"] if dose >= 50 else []
        if dose <= 150:
            guesses.append(f"if it is the course dose, write {dose / fractions:.4g}")
        table.complain(
            f"has dose_per_fraction = {dose:g}, which makes {dose * fractions:,g} Gy in "
            f"{fractions} fractions. It is Gy(RBE) in one fraction: {'; '.join(guesses)}."
        )


def _targets(top: Table, names: _Names, case: Case, fractions: int) -> list[Target]:
    targets: list[Target] = []
    for table in top.tables("target", _TARGET_KEYS):
        name, dose = names.with_voxels(table, case), table.number("dose_per_fraction")
        if name and "dose_per_fraction" not in table:
            course = defaults.course_prescription(case.anatomy.find(name)[0])
            dose = course / fractions if course else None
            if dose is None:
                table.complain("needs dose_per_fraction: the input prescribes nothing to it.")
        if dose:
            _check_prescription(table, dose, fractions)
        options = _given(
            coverage=table.number("coverage", 1, 100),
            max_dose=table.number("max_dose", 100, 1000),
            min_bed=table.number("min_bed"),
        )
        if any(target.structure == name for target in targets):
            table.complain(f'names "{name}" again. Give each target one dose level.')
        elif name and dose:
            targets.append(Target(name, dose, **options))
    return targets


def _limit(
    table: Table, name: str | None, fractions: int, biology: Biology, hottest_bed: float
) -> Limit | None:
    table.require("kind")
    kind, volume = table.word("kind", ("max", "mean", "volume")), table.number("volume", 0, 99.999)
    bed, dose, exclude = table.number("bed"), table.number("dose"), table.flag("exclude_target")
    if ("bed" in table) == ("dose" in table):
        table.complain("needs either bed or dose, and not both.")
    if kind == "volume":
        table.require("volume")
    elif kind and "volume" in table:
        table.complain(f'has a volume, which kind = "{kind}" does not use. Use kind = "volume".')
    if (bed or dose or 0) > max(1000, 5 * hottest_bed):
        table.complain(f"has a bound of {bed or dose:g} Gy. If that is cGy, divide it by 100.")
    if name and dose:
        bed = biology.bed_of_course(dose, fractions, name)
    if not (name and kind and bed):
        return None
    return Limit(name, kind, bed, volume or 0.0, bool(exclude), dose)


def _limits(
    top: Table, names: _Names, case: Case, fractions: int, biology: Biology, targets: list[Target]
) -> list[Limit]:
    hottest_bed = max(
        (biology.bed_of_course(t.dose_per_fraction * fractions, fractions, "") for t in targets),
        default=0,
    )
    in_targets = np.concatenate([np.empty(0, int), *(case.voxels(t.structure) for t in targets)])
    limits = []
    for table in top.tables("limit", _LIMIT_KEYS):
        limit = _limit(table, names.with_voxels(table, case), fractions, biology, hottest_bed)
        if (
            limit
            and limit.exclude_target
            and np.isin(case.voxels(limit.structure), in_targets).all()
        ):
            table.complain(f'excludes the targets, which leaves nothing of "{limit.structure}".')
        elif limit:
            limits.append(limit)
    return limits


def _settings(top: Table, key: str, kind: Any, most: float) -> Any:
    """A table of plain numbers. Speeds must be positive; the others may be zero."""
    keys = [field.name for field in fields(kind)]
    table = top.table(key, keys)
    values = {k: table.number(k, 0, most, open_below=k.startswith("gantry")) for k in keys}
    return kind(**_given(**values))


def _top(text: ProtocolText) -> Table:
    top = Table("the protocol", text.tables, _TOP_KEYS, [])
    if (top.count("format_version", 1, 10**6) or 1) > PROTOCOL_FORMAT:
        raise report(text.source, ["it is from a newer multi-impt. Upgrade to read it."])
    return top


def resolve_biology(text: ProtocolText, anatomy: Anatomy) -> tuple[Biology, bool]:
    """Only the [biology] table, and whether it states an RBE."""
    top = _top(text)
    biology = _biology(top, _Names(text, anatomy), 1.0)
    if top.problems:
        raise report(text.source, top.problems)
    return biology, "rbe" in top.table("biology", _BIOLOGY_KEYS)


def resolve_protocol(
    text: ProtocolText, case: Case, notices: list[str], converting: bool = False
) -> Protocol:
    """When `converting`, the stored weights give the plans and only stated goals are judged."""
    top, names = _top(text), _Names(text, case.anatomy)
    stored = [weights.fractions or 0 for weights in case.stored_weights]
    stated = top.count("fractions", 1, MAX_FRACTIONS) or sum(stored) or case.fractions
    if "fractions" not in top and not stated:
        top.complain("needs fractions: the input has no pln.numOfFractions.")
    fractions = stated or 1

    biology = _biology(top, names, case.rbe or 1.0)
    if case.rbe is None and "rbe" not in Table("", top.values.get("biology"), ["rbe"], []):
        notices.append("Neither dij nor the protocol gives an RBE: 1 is used, so dose is physical.")
    targets = _targets(top, names, case, fractions)
    if not top.values.get("target") and not converting:
        targets = defaults.default_targets(case, fractions)
        notices.append("The targets and their doses are those that the input prescribes.")
        if not targets:
            top.complain("needs a [[target]]: the input prescribes a dose to no target.")
    limits = _limits(top, names, case, fractions, biology, targets)
    notices += [
        f'The limit on "{limit.structure}" is for {limit.volume:g}% of it: volumes are percent.'
        for limit in limits
        if 0 < limit.volume < 1
    ]

    schedule: Any = top.word("schedule", ("even", "optimise")) or "even"
    max_plans = top.count("max_plans", 1, MAX_FRACTIONS)
    is_free = schedule == "optimise" or max_plans is not None
    plans = read_plans(top, case, stated, is_free, converting, notices)
    machine = read_machine(top, text, case, notices)
    delivery = read_delivery(top, case, machine)
    timing, emphasis = (
        _settings(top, "timing", Timing, 1e4),
        _settings(top, "objective", Emphasis, 100),
    )
    if top.problems:
        raise report(text.source, top.problems)
    protocol = Protocol(
        fractions,
        tuple(targets),
        tuple(plans),
        tuple(limits),
        biology,
        delivery,
        machine,
        timing,
        emphasis,
    )
    return protocol if converting else replace(protocol, schedule=schedule, max_plans=max_plans)
