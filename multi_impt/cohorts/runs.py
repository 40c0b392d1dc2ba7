"""One patient under one protocol, with a record from which a cohort can go on."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from dicom_bridge.errors import MultiImptError
from dicom_bridge.plan.cohort import CohortRow
from dicom_bridge.version import VERSION
from exporters.comparison import mean_fraction
from multi_impt.api.plan import plan
from multi_impt.run import hash_files
from optimizer.evaluation.organs import OrganBed

RUNS = "runs"
_RECORD_FORMAT = 1


def _folder_name(name: str) -> str:
    """It cannot lead elsewhere, and differs from any other name's on any file system."""
    safe = re.sub(r"[^a-z0-9_-]+", "_", name.lower())[:60]
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return safe if safe == name else f"{safe}.{digest}"


def contents_digest(paths: Iterable[Path]) -> str:
    """Of some files, and of all that some folders hold. What cannot be read has none."""
    with suppress(OSError):
        files = [file for path in paths for file in (path, *sorted(path.rglob("*")))]
        listing = [(Path(f.path).name, f.sha256) for f in hash_files(filter(Path.is_file, files))]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    return ""


@dataclass(frozen=True, kw_only=True)
class CohortRun:
    """All of it is text, so that it can be sent to a worker. Paths are absolute."""

    patient: str
    protocol: str
    inputs: list[str]
    protocol_file: str
    cohort_folder: str
    digest: str  # of all that it reads

    @property
    def _within_cohort(self) -> Path:
        return Path(RUNS, _folder_name(self.patient), _folder_name(self.protocol))

    @property
    def _folder(self) -> Path:
        """It holds the record, and the set in a folder of its own."""
        return self.cohort_folder / self._within_cohort

    @property
    def _stamp(self) -> dict[str, object]:
        return {"format_version": _RECORD_FORMAT, "version": VERSION, "digest": self.digest}

    def finished(self) -> CohortRow | None:
        """Its row, if it has been run to the end on these very inputs."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            record = json.loads((self._folder / "run.json").read_text(encoding="utf-8"))
            is_whole = (self._folder / "set" / "summary.json").is_file()
            if is_whole and all(record[key] == value for key, value in self._stamp.items()):
                return CohortRow(**record["row"])
        return None

    def failed(self, error: str) -> CohortRow:
        return CohortRow(patient=self.patient, protocol=self.protocol, status="error", error=error)

    def _planned(self) -> CohortRow:
        """An earlier set stays until the new one is whole, but its record goes first."""
        record = self._folder / "run.json"
        record.unlink(missing_ok=True)
        for left_by_a_killed_run in self._folder.glob(".multi-impt-*"):
            shutil.rmtree(left_by_a_killed_run, ignore_errors=True)
        plan_set = plan(self.inputs, self._folder / "set", self.protocol_file, force=True)
        row = CohortRow(
            patient=self.patient,
            protocol=self.protocol,
            status="ok" if plan_set.goals_met else "goals_missed",
            organ_bed=OrganBed(plan_set.case, plan_set.protocol)(plan_set.course),
            minutes=mean_fraction(plan_set, "seconds") / 60,
            plans=len(plan_set.plans),
            layers=max(delivery.energy_layers for delivery in plan_set.delivery),
            goals_missed=sum(not goal.met for goal in plan_set.goals),
            risks={risk.name: risk.percent for risk in plan_set.risks},
            report=(self._within_cohort / "set" / "report.html").as_posix(),
        )
        # Half a record is no JSON, so it counts as none.
        record.write_text(json.dumps(self._stamp | {"row": asdict(row)}), encoding="utf-8")
        return row

    def execute(self) -> CohortRow:
        """Whatever goes wrong becomes its row, so that the other runs go on."""
        try:
            return self._planned()
        except (MultiImptError, OSError) as error:
            return self.failed(str(error))
        except Exception as error:
            return self.failed(f"It failed unexpectedly, with {error!r}.")
