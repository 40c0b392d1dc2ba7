"""An exported set, read back a part at a time."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats
from dicom_bridge.delivery.beams import Beam
from dicom_bridge.delivery.frames import machine_angles, spot_sign
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.earlier import Earlier
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.geometry.matching import match_rows
from importers import exported_set
from importers.dicom.dose import RtDose, read_dose
from importers.dicom.file import DicomFile, DicomFiles, sort_dicom
from importers.dicom.plan import ScannedBeam, fraction_groups, read_spot_maps
from importers.discovery import PathLike
from importers.matrad.export import open_workspace
from importers.matrad.stored_volumes import stored_earlier
from importers.matrad.weights import SavedResult


@dataclass(frozen=True, eq=False)
class StoredPlan:
    file: DicomFile
    fractions: int
    position: str
    beams: list[ScannedBeam]

    @property
    def name(self) -> str:
        return f"dicom/{self.file.path.name}"

    def metersets(self, spots: Floats) -> Floats:
        """The meterset of each row of a `spot_table`."""
        spots = spots.copy()
        pairs, which = np.unique(spots[:, :2], axis=0, return_inverse=True)
        angles = [machine_angles(Beam(g, c, (0, 0, 0), 1), self.position) for g, c in pairs]
        spots[:, :2] = np.array(angles)[which.ravel()]
        spots[:, 5:7] *= spot_sign(self.position)
        written = np.concatenate(
            [
                np.column_stack(
                    [
                        np.tile([b.gantry, b.couch, *b.isocentre_mm], (len(b.meterset), 1)),
                        *(b.x_mm, b.y_mm, b.energy_mev, b.shifter_thickness_mm, b.meterset),
                    ]
                )
                for b in self.beams
            ]
        )
        place = match_rows(written[:, :-1], spots)
        if (place < 0).any():
            raise InputError(
                f"{self.name}: {np.sum(place < 0)} of its spots are not spots of the matrix."
            )
        return np.bincount(place, written[:, -1], len(spots)).astype(float)


class StoredSet:
    """A part that cannot be read raises an `InputError` each time it is asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @cached_property
    def summary(self) -> dict[str, Any]:
        return exported_set.read_summary(self.folder)

    @cached_property
    def biology(self) -> Biology:
        return Biology(**self.summary["biology"])

    @property
    def judge_on(self) -> JudgeOn:
        """Format 1 knew only the dose grid."""
        return "patient" if self.summary.get("judge_on") == "patient" else "dose_grid"

    @property
    def is_simulated(self) -> bool:
        try:
            return bool(self.summary.get("monte_carlo"))
        except InputError:
            return False

    @property
    def is_uneven(self) -> bool:
        with suppress(InputError):
            return bool(self.summary.get("uneven_fractions"))
        return False

    @property
    def has_earlier(self) -> bool:
        with suppress(InputError):
            return bool(self.summary.get("earlier"))
        return False

    @cached_property
    def earlier(self) -> Earlier:
        path, assumed = exported_set.member(self.folder, "result.mat"), self.summary["earlier"]
        if (courses := stored_earlier({path: open_workspace(path)})) is None:
            raise InputError("result.mat lacks the earlier doses that summary.json names.")
        return Earlier(courses.given, assumed["recovery"], assumed["beyond_grid_bed"])

    @cached_property
    def result(self) -> SavedResult:
        return exported_set.read_result(self.folder)

    @cached_property
    def schedule(self) -> list[tuple[int, str]]:
        return exported_set.read_schedule(self.folder)

    @cached_property
    def dicom_paths(self) -> list[Path]:
        paths = (
            path for name in ("dicom", "dicom_bed") for path in (self.folder / name).rglob("*")
        )
        return sorted(path for path in paths if path.is_file() and not path.name.startswith("."))

    @cached_property
    def dicom(self) -> DicomFiles:
        return sort_dicom(self.dicom_paths)

    @cached_property
    def plans(self) -> list[StoredPlan]:
        plans = []
        for file in self.dicom.plans:
            beams = read_spot_maps(file)
            with file.reading() as dataset:
                position = str(dataset.PatientSetupSequence[0].PatientPosition)
            plans.append(StoredPlan(file, fraction_groups(file)[0].fractions or 0, position, beams))
        if not plans:
            raise InputError("The set has no RT Ion Plan.")
        return plans

    def number_of(self, plan: StoredPlan) -> int:
        for number, name in self.schedule:
            if name == plan.name:
                return number
        raise InputError(f"{plan.name} is in no fraction of schedule.csv.")

    def file_of(self, number: int) -> StoredPlan:
        """The first of that plan's."""
        for plan in self.plans:
            if self.number_of(plan) == number:
                return plan
        raise InputError(f"{self.folder} has no file of plan {number}. `validate` says more.")

    @cached_property
    def doses(self) -> list[RtDose]:
        return [read_dose(file) for file in self.dicom.doses]

    def _one(self, what: str, doses: list[RtDose]) -> RtDose:
        if len(doses) != 1:
            raise InputError(f"The set has {len(doses)} volumes for {what}, not one.")
        return doses[0]

    def dose_of(self, plan: StoredPlan) -> RtDose:
        doses = [d for d in self.doses if d.plans == (plan.file.reference,) and not d.is_derived]
        return self._one(f"the dose of {plan.name}", doses)

    @cached_property
    def course(self) -> RtDose:
        if len(self.plans) == 1:
            return self.dose_of(self.plans[0])
        doses = [d for d in self.doses if d.summation == "MULTI_PLAN" and not d.is_derived]
        return self._one("the course dose", doses)

    def biological(self, name: str) -> RtDose:
        return self._one(
            name, [d for d in self.doses if d.file.text("SeriesDescription").startswith(name)]
        )

    @cached_property
    def grid(self) -> Grid:
        return self.result.grid

    @cached_property
    def alpha_beta(self) -> Floats | float:
        if self.biology.structure_alpha_beta:
            return exported_set.read_nifti(self.folder, "nifti/alpha_beta.nii.gz")[1]
        return self.biology.alpha_beta


def stored_set(out: PathLike, verb: str) -> StoredSet:
    stored = StoredSet(Path(out))
    if not any(
        (stored.folder / name).exists() for name in ("summary.json", "result.mat", "schedule.csv")
    ):
        raise InputError(
            f"{out} is not a plan set: give the folder that `plan` or `convert` wrote."
        )
    try:
        kind = stored.summary.get("kind")
    except InputError:
        return stored  # a fault of the set, which the checks will name
    if kind == "comparison":
        raise InputError(
            f"{out} is a comparison. {verb.title()} its sets, such as {Path(out, 'multi-impt')}."
        )
    if kind in ("bed", "review", "verification"):
        command = "verify" if kind == "verification" else kind
        raise InputError(f"{out} was written by `{command}`, and has no plans of ours to {verb}.")
    return stored
