"""The protocol that an export asks for, which `init` prints and `plan` uses if given none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dicom_bridge.anatomy.structures import Structure
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.case import Case
from dicom_bridge.dose.earlier import EarlierSettings
from dicom_bridge.errors import quoted
from dicom_bridge.plan.protocol import Limit, Protocol
from importers.protocol.resolve import resolve_protocol
from importers.protocol.suggest.course import DECIMALS, Targets, choose_course
from importers.protocol.suggest.objectives import Translation
from importers.protocol.suggest.regions import Regions
from importers.protocol.text import ProtocolText

__all__ = ["Targets", "suggest_protocol"]


def _biology(structures: Sequence[Structure], regions: Regions) -> dict[str, Any]:
    """The export's alpha/beta for each structure. The body's stands for all other tissue."""
    stated = {s: float(f"{s.alpha_beta:.4g}") for s in structures if s.alpha_beta}
    usual = next((v for s, v in stated.items() if s.role == "body"), Biology.alpha_beta)
    by_name = {s.name: value for s, value in stated.items()}
    by_name |= {name: stated[s] for name, s in regions.sources.items() if s in stated}
    differing = {name: value for name, value in by_name.items() if value != usual}
    return {"alpha_beta": usual, "structure_alpha_beta": differing}


def _with_same_bed(
    protocol: Protocol, asked_for: int, targets: set[str], notices: list[str]
) -> Protocol:
    """An organ's dose limit was meant for `asked_for` fractions, and keeps the BED that it had
    there. A target's stays a dose, as its prescription does."""
    changed = []

    def kept(limit: Limit) -> Limit:
        if limit.dose is None or limit.structure in targets:
            return limit
        bed = protocol.biology.bed_of_course(limit.dose, asked_for, limit.structure)
        changed.append(limit.structure)
        return replace(limit, bed=round(bed, DECIMALS), dose=None)

    protocol = replace(protocol, limits=tuple(map(kept, protocol.limits)))
    if changed:
        notices.append(
            f"The limits on {quoted(dict.fromkeys(changed))} keep the BED that their doses have in "
            f"the input's {asked_for} fractions. A target's dose is not converted."
        )
    return protocol


def _on_top_of_earlier_dose(protocol: Protocol, notices: list[str]) -> Protocol:
    if protocol.limits:
        notices.append(
            "The input's limits were meant for one course. They are taken as BED, for the total."
        )
    limits = tuple(
        replace(limit, bed=round(limit.bound, DECIMALS), dose=None) for limit in protocol.limits
    )
    return replace(
        protocol, limits=limits, earlier=EarlierSettings(biology=protocol.biology, has_rbe=True)
    )


def suggest_protocol(
    case: Case, notices: list[str], targets: Targets = (), fractions: int | None = None
) -> Protocol:
    """`targets` and `fractions` replace the input's. What is assumed or left out gets a notice."""
    course = choose_course(case, targets, fractions, notices)
    structures = [s for s in case.anatomy.structures if not s.is_ignored or s in course.doses]
    regions = Regions(case, course.doses, notices)
    translation = Translation(course, regions, bool(case.scenarios or case.anatomy.ct))
    for structure in case.anatomy.structures:
        translation.add(structure)
    if "robustness" in translation.tables:
        notices.append(
            "The input has robust objectives. They become goals for the worst scenario, and every "
            "target gets robust_dose and robust_max_dose."
        )
        if not case.scenarios:
            translation.tables["robustness"] = {"scenarios": "combined"}
        for limit in translation.tables["limit"]:
            limit.setdefault("robust", False)
    tables = {
        "fractions": course.fractions,
        "structure": regions.tables,
        "biology": _biology(structures, regions),
        **translation.tables,
    }
    source = "The prescription" if targets or fractions else "The input's own prescription"
    protocol = resolve_protocol(ProtocolText(source, tables), replace(case, earlier=None), notices)
    if case.fractions and case.fractions != course.fractions:
        treated = {s.name for s in course.doses}
        treated |= {name for name, source in regions.sources.items() if source in course.doses}
        protocol = _with_same_bed(protocol, case.fractions, treated, notices)
    if case.earlier:
        protocol = _on_top_of_earlier_dose(protocol, notices)
    notices += [f"Not translated: {objective}" for objective in translation.left_out]
    return protocol
