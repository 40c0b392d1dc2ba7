"""`validate`: check an exported set from its files."""

import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

from dicom_bridge.errors import InputError
from dicom_bridge.plan.planset import StructureFigures
from importers import exported_set
from importers.anatomy import AnatomyChoice
from importers.discovery import PathLike, Paths
from importers.inputs import Inputs
from multi_impt.changes import reasons_for_another_dose
from multi_impt.pipeline import converted
from multi_impt.run import Progress, Run
from multi_impt.validation import objects, volumes
from multi_impt.validation.stored_set import StoredSet, stored_set
from multi_impt.validation.verdicts import differences

Check = Callable[[StoredSet], Iterable[str]]

_CHECKS: dict[str, Check] = {
    "all files are there": objects.files_are_there,
    "one study, and references resolve": objects.references_resolve,
    "fractions agree": objects.fractions_agree,
    "each plan says if it is no whole treatment": objects.partial_plans_say_so,
    "spot maps and metersets equal the weights": objects.spot_maps_agree,
    "spots keep their minimum and maximum": objects.spots_are_deliverable,
    "every volume lies on the set's grid": volumes.grids_agree,
    "course dose, BED and EQD2 follow from the plans' doses": volumes.bed_follows_from_doses,
    "NIfTI equals DICOM": volumes.nifti_equals_dicom,
}


@dataclass(frozen=True)
class Validation:
    """What `validate` found.

    Attributes
    ----------
    ok : bool
        Whether no check found a fault.
    checks : dict
        Each check's faults, by its name.
    skipped : tuple of str
        What could not be checked, and why.
    structures : tuple of StructureFigures
        From the DICOM volumes themselves.
    verdict : str
        The set's own word on its goals.
    notices : tuple of str
        Such as where today's figures differ from the stored ones.
    """

    checks: dict[str, tuple[str, ...]]
    skipped: tuple[str, ...]
    structures: tuple[StructureFigures, ...]
    verdict: str
    notices: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not any(self.checks.values())


def _faults(check: Check, stored: StoredSet) -> tuple[str, ...]:
    faults: list[str] = []
    try:
        faults.extend(check(stored))
    except InputError as error:
        faults.append(str(error))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        faults.append(f"The set's files do not fit together ({error!r}).")
    return tuple(faults)


def validate(
    out: PathLike,
    against: Paths | None = None,
    *,
    ct_series: str | None = None,
    structure_set: str | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Check an exported plan set from its files.

    Parameters
    ----------
    out : path
        The folder of a plan set.
    against : path or paths, optional
        The inputs that the set was planned from. Its dose and goals are then computed again.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    progress : callable, optional
        It is called with a line of text at each stage.

    Returns
    -------
    Validation
        A fault of the set is listed there, and is no error.

    Raises
    ------
    InputError
        If the folder is no plan set, or `against` cannot be read.
    """
    run, stored, checks, skipped = Run(progress), stored_set(out, "validate"), dict(_CHECKS), []
    notices: list[str] = []
    if stored.is_uneven:
        notices.append(
            "The fractions are uneven: no plan covers the targets by itself. Compare the course's "
            "dose with the prescription, and give the plans in the order of schedule.csv."
        )
    if stored.has_earlier:
        checks["total BED is the earlier plus the new"] = volumes.total_follows_from_parts
    if shutil.which("dciodvfy"):
        checks["dciodvfy finds no error"] = objects.dciodvfy_finds_no_error
    else:
        skipped.append("DICOM conformance: dciodvfy is not installed")
    if against and stored.is_simulated:
        skipped.append("dose from the spot maps: it is a simulation's, which `verify` repeats")
    elif against:
        inputs, choice = Inputs.read(against), AnatomyChoice(ct_series, structure_set)
        inputs.case(choice)  # a fault here is the input's, and not the set's

        def recompute(stored: StoredSet) -> Iterable[str]:
            result = exported_set.member(stored.folder, "result.mat")
            today = converted(Run(), inputs.adding(result).case(choice, with_weights=True), None)
            notices.extend(differences(stored.summary, today.goals))
            as_written = replace(today.protocol, format_version=stored.summary["format_version"])
            notices.extend(reasons_for_another_dose(today.case, as_written))
            return volumes.dose_follows_from_spots(stored, today.computed.model)

        checks["dose follows from the spot maps and the matrix"] = recompute
    else:
        skipped.append("dose from the spot maps: give the inputs with --against")
        with suppress(InputError):
            if not stored.result.dose_model and stored.judge_on == "patient":
                notices.append(
                    "The verdict is that of an earlier release, which could understate maxima and "
                    "worst cases. With --against, the goals are judged again."
                )

    with suppress(InputError):  # a fault of the set, which the checks will name
        skipped += objects.absent_images(stored)

    figures: list[StructureFigures] = []
    verdicts: list[str] = []

    def read_figures(stored: StoredSet) -> Iterable[str]:
        verdicts.append(str(stored.summary["verdict"]))
        figures.extend(volumes.viewer_figures(stored))
        return ()

    checks["masks lie on the set's grid"] = read_figures
    faults = {}
    for name, check in checks.items():
        run.say(f"Checking: {name}")
        faults[name] = _faults(check, stored)
    return Validation(faults, tuple(skipped), tuple(figures), "".join(verdicts), tuple(notices))
