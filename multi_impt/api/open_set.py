"""`open_set`: a stored set as a `PlanSet`."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, replace
from typing import Any, TypeVar

from dicom_bridge.delivery.beams import PROTONS_PER_WEIGHT
from dicom_bridge.delivery.timing import DeliveryFigures
from dicom_bridge.dose.complications import Risk
from dicom_bridge.dose.medium import Assumption
from dicom_bridge.dose.stored import StoredCourse
from dicom_bridge.file_state import folder_states
from dicom_bridge.plan import planset
from dicom_bridge.plan.courses import CourseFigures, GoalInCourses, TargetInCourses
from dicom_bridge.plan.setup import BeamSetup
from dicom_bridge.plan.unevenness import PlanBand, StoppedCourse, Unevenness
from importers.decoding import reading
from importers.discovery import PathLike
from importers.planned_set import read_planned_set
from multi_impt.results import PlanSet
from multi_impt.validation.stored_set import StoredSet, stored_set
from multi_impt.validation.volumes import fraction_volumes
from optimizer.evaluation.histograms import histograms

Figures = TypeVar("Figures")


def _all(kind: type[Figures], records: list[Mapping[str, Any]]) -> tuple[Figures, ...]:
    """What an earlier format lacks has its default, or else is None."""

    def values(record: Mapping[str, Any]) -> dict[str, Any]:
        names = (f.name for f in fields(kind) if f.name in record or f.default is MISSING)  # type: ignore[arg-type]
        stored = {name: record.get(name) for name in names}
        return {name: tuple(v) if isinstance(v, list) else v for name, v in stored.items()}

    return tuple(kind(**values(record)) for record in records)


def _stored_figures(stored: StoredSet) -> dict[str, Any]:
    summary = stored.summary
    with reading(stored.folder / "summary.json"):
        metrics, robust = summary["metrics"], summary.get("robustness")
        if robust:
            worst = _all(planset.WorstCoverage, robust["targets"])
            robust = planset.RobustFigures(robust["source"], tuple(robust["scenarios"]), worst)
        if uneven := summary.get("uneven_fractions"):
            bands, stops = (
                _all(PlanBand, uneven["plans"]),
                _all(StoppedCourse, uneven["if_stopped"]),
            )
            uneven = Unevenness(plans=bands, if_stopped=stops)
        if courses := summary.get("courses"):
            courses = CourseFigures(
                count=courses["count"],
                targets=_all(TargetInCourses, courses["targets"]),
                goals=_all(GoalInCourses, courses["goals"]),
            )
        return {
            "courses": courses,
            "risks": _all(Risk, summary.get("risks", [])),
            "days": tuple(stored.result.plan_numbers.index(plan) for plan, _ in stored.schedule),
            "unevenness": uneven,
            "goals": _all(planset.Goal, summary["goals"]),
            "targets": _all(planset.TargetFigures, metrics["targets"]),
            "structures": _all(planset.StructureFigures, metrics["structures"]),
            "let": _all(planset.LetFigures, metrics.get("let", [])),
            "totals": _all(planset.TotalFigures, metrics.get("totals", [])),
            "delivery": _all(DeliveryFigures, summary["plans"]),
            "integral_dose_gy_l": metrics["integral_dose_gy_l"],
            "robustness": robust,
            "assumptions": tuple(
                Assumption(*item) for item in summary.get("assumptions", {}).items()
            ),
            "beam_setups": _all(BeamSetup, summary.get("beams", [])),
            "notices": tuple(summary["notices"]),
            "conflicts": tuple(summary.get("conflicts", ())),
        }


def open_set(out: PathLike) -> PlanSet:
    """Read a stored plan set of any release, with no other input.

    Its verdict and figures are those that were stored. Its histograms are nominal, and taken from
    its volumes. To check the files, use `validate`.

    Parameters
    ----------
    out : path
        The folder of a plan set.

    Returns
    -------
    PlanSet
        It has no dose model, and so no scenarios.

    Raises
    ------
    InputError
        If the folder is no plan set, or a file of it cannot be read.
    """
    stored = stored_set(out, "open")
    figures, result = _stored_figures(stored), stored.result
    planned = read_planned_set(stored.folder, stored.dicom, to_compute=False)
    case = replace(planned.case, file_states=folder_states(stored.folder))
    protocol = planned.protocol
    volumes = [fraction_volumes(stored, stored.file_of(n)) for n in result.plan_numbers]
    each = zip(result.plan_numbers, protocol.plans, result.weights, volumes, strict=True)
    plans = tuple(
        planset.Plan(
            number, spec.beams, spec.fractions, weights * PROTONS_PER_WEIGHT, *plan_volumes
        )
        for number, spec, weights, plan_volumes in each
    )
    course = StoredCourse(case, protocol.biology, volumes, result.fractions.tolist())
    curves = tuple(histograms(protocol, course, plans))
    return PlanSet(
        case, protocol, plans, course=course, histograms=curves, folder=stored.folder, **figures
    )
