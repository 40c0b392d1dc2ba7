"""`bed`: accumulate BED from any system's RT Doses."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.patient import Identity
from dicom_bridge.anatomy.sampling import JudgeOn
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.planset import StructureFigures
from exporters.dicom.base import Study
from exporters.dicom.ct import write_ct
from exporters.dicom.dose import write_course
from exporters.nifti import write_volumes
from exporters.staging import check_destination, staged
from exporters.summary import list_files, write_summary
from exporters.tables import structure_rows, write_csv
from importers.anatomy import AnatomyChoice, chosen_frame, join_identities, read_anatomy
from importers.dicom.course import Part, read_course, registered
from importers.dicom.dose_frames import registered_in_frame
from importers.dicom.file import DicomFiles, sort_dicom
from importers.dicom.fractions import DoseIs
from importers.dicom.options import CourseOptions
from importers.dicom.plan import structure_sets_named_by
from importers.dicom.registration import Registrations, is_registration
from importers.dicom.structures import frames_of
from importers.dicom.weighting import with_rbe
from importers.discovery import PathLike, Paths, discover, expanded
from importers.exported_set import delivered_by_file
from importers.protocol.resolve import resolve_biology, resolve_for_doses
from importers.protocol.text import GivenProtocol, ProtocolText, protocol_text
from multi_impt.accumulation import Accumulation, common_grid, sample_grid
from multi_impt.run import Progress, Run, hash_files


@dataclass(frozen=True, eq=False)
class BedResult:
    """What `bed` added up.

    Attributes
    ----------
    plans : tuple
        Each plan's label and its number of fractions.
    grid : Grid
        Its axes `x`, `y` and `z` are in mm.
    bed, eqd2 : ndarray
        In Gy, indexed [z, y, x].
    structures : tuple of StructureFigures
        Of the sum.
    notices : tuple of str
        What was assumed or left out.
    """

    plans: tuple[tuple[str, int], ...]
    grid: Grid
    bed: Floats
    eqd2: Floats
    structures: tuple[StructureFigures, ...]
    notices: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Settings:
    anatomy: Anatomy  # with the protocol's derived structures
    biology: Biology
    has_rbe: bool = False
    judge_on: JudgeOn = "patient"


def _from_protocol(protocol: GivenProtocol | None, anatomy: Anatomy, grid: Grid) -> _Settings:
    if protocol is None:
        return _Settings(anatomy, Biology())
    text = protocol_text(protocol)
    grid = sample_grid(anatomy, grid)
    whole = anatomy if anatomy.ct and anatomy.ct.grid is grid else replace(anatomy, ct=None)
    biology, has_rbe, judge_on, derived = resolve_for_doses(text, whole, grid)
    if biology.rbe_model != "constant":
        raise InputError(
            f'{text.source}: rbe_model = "{biology.rbe_model}" needs the LET, which RT Doses do '
            "not hold. Remove it: EFFECTIVE doses keep the RBE that they were computed with."
        )
    anatomy = replace(anatomy, structures=(*anatomy.structures, *derived))
    return _Settings(anatomy, biology, has_rbe, judge_on)


def _biology(settings: _Settings, options: Mapping[str, object]) -> tuple[Biology, bool]:
    """The protocol's [biology] under the options, and whether either states an RBE."""
    anatomy, biology, has_rbe = settings.anatomy, settings.biology, settings.has_rbe
    table = {key: value for key, value in options.items() if value is not None}
    asked, asks_rbe = resolve_biology(ProtocolText("The options", {"biology": table}), anatomy)
    if asks_rbe:
        biology = replace(biology, rbe=asked.rbe, rbe_quadratic=asked.rbe)
    biology = replace(
        biology,
        alpha_beta=asked.alpha_beta if "alpha_beta" in table else biology.alpha_beta,
        structure_alpha_beta={**biology.structure_alpha_beta, **asked.structure_alpha_beta},
    )
    return biology, has_rbe or asks_rbe


def _planned_on(parts: Sequence[Part], dicom: DicomFiles) -> str | None:
    """The path of the only structure set in the input that the plans name. Our own sets of one
    patient each have one, of which the last given is taken."""
    named = {u for p in parts if p.plan_file for u in structure_sets_named_by(p.plan_file)}
    named_sets = [file for file in dicom.structure_sets if file.reference.instance_uid in named]
    are_ours = {file.text("Manufacturer") for file in named_sets} == {"multi-impt"}
    return str(named_sets[-1].path.resolve()) if len(named_sets) == 1 or are_ours else None


def _frame(
    parts: Sequence[Part], dicom: DicomFiles, choice: AnatomyChoice, joins: Registrations
) -> str:
    """The frame of reference of the result: the doses' own, unless a registration leads from them
    to the anatomy. Of several with anatomy, the one that the others were registered to."""
    dose_frames = list(dict.fromkeys(part.frame for part in parts if part.frame))
    drawn = [frame for file in dicom.structure_sets for frame in frames_of(file)]
    scanned = [series[0].identity.frame_uid for series in dicom.ct_series.values()]
    for frames in chosen_frame(dicom, choice), drawn, scanned, dose_frames:
        if len(dose_frames) == 1 and dose_frames[0] in frames:
            return dose_frames[0]
        if joined := [frame for frame in frames if all(joins.join(frame, f) for f in dose_frames)]:
            return (
                min(joined, key=lambda frame: frame not in joins.fixed_frames)
                if dose_frames
                else ""
            )
    return next(iter(dose_frames), "")


def _identities(parts: Sequence[Part], frame: str) -> list[tuple[str, Identity]]:
    """Of a dose that is moved, only the patient holds."""
    identities = []
    for part in sorted(parts, key=lambda part: part.to_its_frame is not None):
        for file in (file for dose in part.doses for file in dose.files):
            moved = Identity(patient_id=file.identity.patient_id, frame_uid=frame)
            identities.append((str(file.path), moved if part.to_its_frame else file.identity))
    return identities


def _copies(parts: Sequence[Part], anatomy: Anatomy) -> dict[str, Path]:
    """The plans and the structure set, by their names in the output."""
    plans = dict.fromkeys(part.plan_file.path for part in parts if part.plan_file)
    copies = {f"RP_{number:02}.dcm": path for number, path in enumerate(plans, 1)}
    return copies | ({"RS.dcm": anatomy.structure_set.path} if anatomy.structure_set else {})


def bed(
    inputs: Paths,
    out: PathLike,
    protocol: GivenProtocol | None = None,
    *,
    fractions: int | None = None,
    plan_fractions: Mapping[str, int] | None = None,
    alpha_beta: float | None = None,
    structure_alpha_beta: Mapping[str, float] | None = None,
    rbe: float | None = None,
    grid: str = "dose",
    force: bool = False,
    ct_series: str | None = None,
    structure_set: str | None = None,
    progress: Progress | None = None,
    dose_is: DoseIs | None = None,
    separate_bed: bool = False,
    delivered: Mapping[str, int] | None = None,
    plan_rbe: Mapping[str, float] | None = None,
) -> BedResult:
    """Add up the BED and EQD2 of any system's plans, given one after another.

    Parameters
    ----------
    inputs : path or paths
        RT Doses with their plans, and any CT, structure set and registrations.
    out : path
        The folder to write. It appears whole or not at all.
    protocol : path, TOML text or mapping, optional
        Its [biology] and derived structures are used. The other arguments override it.
    fractions : int, optional
        For doses whose plan is absent.
    plan_fractions : mapping, optional
        By a dose's file name or a plan's label, its number of fractions, whatever the plan says.
    alpha_beta : float, optional
        For all tissue, in Gy. The default is 2.
    structure_alpha_beta : mapping, optional
        The same, by structure.
    rbe : float, optional
        For PHYSICAL doses, but not for photons or electrons beside other radiation.
    grid : {"dose", "ct"}
        The voxels of the volumes that are written.
    force : bool
        Replace `out` if it exists.
    ct_series : str, optional
        Which CT to use if there are several: its UID, description or folder.
    structure_set : str, optional
        Which structure set to use if there are several: its UID, label or file.
    progress : callable, optional
        It is called with a line of text at each stage.
    dose_is : {"fraction", "course"}, optional
        What a dose holds, where its file leaves that in doubt.
    separate_bed : bool
        Put BED and EQD2 in `dicom_bed`, where no folder import takes them for dose.
    delivered : mapping, optional
        By a plan's name, how many of its fractions were given.
    plan_rbe : mapping, optional
        By a plan's name, its RBE.

    Returns
    -------
    BedResult
        The volumes, and each structure's figures.

    Raises
    ------
    InputError
        If a dose cannot be counted truly. The message names the argument that settles it.
    OutputError
        If `out` cannot be written. Nothing is changed then.
    """
    run, notices, paths = Run(progress), list[str](), expanded(inputs)
    check_destination(Path(out), force, paths)
    course = CourseOptions(
        fractions=fractions,
        plan_fractions=plan_fractions or {},
        delivered=delivered_by_file(delivered or {}, paths),
        plan_rbe=plan_rbe or {},
        dose_is=dose_is,
    )
    run.say("Reading the input")
    files = discover(paths)
    notices += [
        f"{path} is not opened: it is {what}."
        for path, what in files.unopened.items()
        if path.resolve() != Path(out).resolve()
    ]
    dicom = sort_dicom(files.dicom)
    parts, joins = read_course(dicom, course, notices), Registrations(dicom)
    frame = _frame(parts, dicom, AnatomyChoice(ct_series, structure_set), joins)
    parts = registered(parts, frame, joins)
    dicom.others = [file for file in dicom.others if not is_registration(file)]
    doses = [dose for part in parts for dose in part.doses]
    dose_files = [file for dose in doses for file in dose.files]
    sources = _identities(parts, frame)
    unmoved = [part for part in parts if not part.to_its_frame]
    choice = AnatomyChoice(ct_series, structure_set or _planned_on(unmoved, dicom))
    anatomy = read_anatomy(dicom, choice, notices, doses=join_identities(sources))
    sources.insert(len(sources) * bool(unmoved), ("The CT or structure set", anatomy.identity))
    identity = join_identities(sources)
    parts = registered_in_frame(parts, frame, anatomy, joins, notices)
    notices += joins.unused()
    dose_grid = common_grid(parts, notices)
    settings = _from_protocol(protocol, anatomy, dose_grid)
    options = {
        "alpha_beta": alpha_beta,
        "rbe": rbe,
        "structure_alpha_beta": dict(structure_alpha_beta or {}),
    }
    biology, has_rbe = _biology(settings, options)
    parts = with_rbe(parts, biology, has_rbe, notices)
    is_effective = any(part.rbe != 1 for part in parts)
    is_effective |= any(dose.dose_type == "EFFECTIVE" for dose in doses)

    run.say("Accumulating")
    total = Accumulation(parts, dose_grid, settings.anatomy, biology, settings.judge_on, notices)
    volumes, figures = total.volumes(grid), tuple(map(total.figures, total.measured))
    notices += [
        f"{plan} is moved to the frame {frame}." for plan in total.plans if plan.to_its_frame
    ]

    references = list(dict.fromkeys(part.plan for part in parts if part.plan))
    copies = _copies(parts, anatomy)
    used = [
        *(file.path for file in dose_files),
        *(file.path for file in joins.used),
        *copies.values(),
        *(anatomy.ct.files if anatomy.ct else ()),
    ]
    check_destination(Path(out), force, used)
    study = Study.of(identity, anatomy.position, doses[0].file.reference.instance_uid)
    plans = tuple((part.label, part.fractions) for part in parts)
    run.say("Writing")
    with staged(Path(out), force) as folder:
        (folder / "dicom").mkdir()
        for name, path in copies.items():
            shutil.copyfile(path, folder / "dicom" / name)
        if anatomy.ct:
            write_ct(anatomy.ct, study, folder / "dicom")
        write_course(
            folder / "dicom",
            volumes,
            biology,
            study,
            references,
            is_effective=is_effective,
            with_dose=True,
            bed_folder=folder / "dicom_bed" if separate_bed else None,
            is_as_delivered=any(part.is_as_delivered for part in parts),
        )
        masks = write_volumes(
            folder / "nifti", volumes, range(1, len(parts) + 1), anatomy.ct, total.measured
        )
        headings, *rows = structure_rows(figures)
        write_csv(folder / "structures.csv", headings, rows)
        content = {
            "plans": [
                {
                    "label": p.label,
                    "fractions": p.fractions,
                    "rbe": p.rbe if p.is_physical else None,
                }
                for p in parts
            ],
            "biology": asdict(biology),
            "judge_on": settings.judge_on,
            "metrics": {"structures": [asdict(of_structure) for of_structure in figures]},
            "notices": notices,
            "masks": masks,
            "inputs": [asdict(file) for file in hash_files(used)],
            "files": list_files(folder),
        }
        write_summary(folder, "bed", content)
    return BedResult(plans, volumes.grid, volumes.bed, volumes.eqd2, figures, tuple(notices))
