"""`bed`: accumulate BED from any system's RT Doses."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from dicom_bridge.arrays import Floats
from dicom_bridge.biology import Biology
from dicom_bridge.capacity import MAX_FRACTIONS
from dicom_bridge.case import Anatomy
from dicom_bridge.errors import InputError
from dicom_bridge.grid import Grid
from dicom_bridge.planset import StructureFigures
from exporters.dicom.base import Study
from exporters.dicom.ct import write_ct
from exporters.dicom.dose import write_course
from exporters.nifti import write_volumes
from exporters.staging import check_destination, staged
from exporters.summary import list_files, write_summary
from exporters.tables import structure_rows, write_csv
from importers.anatomy import Choice, join_identities, read_anatomy
from importers.dicom.course import FractionCounts, read_course
from importers.dicom.dose import RtDose
from importers.dicom.file import sort_dicom
from importers.discovery import PathLike, Paths, as_paths, discover
from importers.protocol.resolve import resolve_biology
from importers.protocol.text import ProtocolText, read_protocol_text
from multi_impt.accumulation import accumulate
from multi_impt.run import Progress, Run, hash_files


@dataclass(frozen=True, eq=False)
class BedResult:
    """`plans` pairs each plan's label with its fractions. Volumes are indexed [z, y, x]."""

    plans: tuple[tuple[str, int], ...]
    grid: Grid
    bed: Floats
    eqd2: Floats
    structures: tuple[StructureFigures, ...]
    notices: tuple[str, ...]


def _biology(
    protocol: PathLike | None,
    options: Mapping[str, object],
    anatomy: Anatomy,
    doses: Sequence[RtDose],
    notices: list[str],
) -> tuple[Biology, bool]:
    """The protocol's [biology] under the options, and whether the result is RBE-weighted."""
    biology, has_rbe = Biology(), False
    if protocol is not None:
        biology, has_rbe = resolve_biology(read_protocol_text(Path(protocol)), anatomy)
    table = {key: value for key, value in options.items() if value is not None}
    asked, asks_rbe = resolve_biology(ProtocolText("The options", {"biology": table}), anatomy)
    if asks_rbe:
        biology = replace(biology, rbe=asked.rbe, rbe_quadratic=asked.rbe)
    biology = replace(
        biology,
        alpha_beta=asked.alpha_beta if "alpha_beta" in table else biology.alpha_beta,
        structure_alpha_beta={**biology.structure_alpha_beta, **asked.structure_alpha_beta},
    )
    physical = sum(dose.dose_type == "PHYSICAL" for dose in doses)
    if physical:
        notices.append(
            f"{physical} PHYSICAL dose(s) are multiplied by an RBE of {biology.rbe:g}."
            + ("" if has_rbe or asks_rbe else " If they are proton doses without RBE, give --rbe.")
        )
    if physical < len(doses) and biology.rbe != 1:
        notices.append("EFFECTIVE doses already hold their RBE: it is not applied again.")
    return biology, physical < len(doses) or biology.rbe != 1


def _counts(fractions: int | None, by_name: Mapping[str, int] | None) -> FractionCounts:
    for count in (fractions, *(by_name or {}).values()):
        if count is not None and not (1 <= count <= MAX_FRACTIONS and count % 1 == 0):
            raise InputError(
                f"A number of fractions is whole, from 1 to {MAX_FRACTIONS}, not {count}."
            )
    return FractionCounts(fractions, by_name or {})


def bed(
    inputs: Paths,
    out: PathLike,
    protocol: PathLike | None = None,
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
) -> BedResult:
    """Write the BED and EQD2 of all the input's plans, given one after another, to `out`.

    `fractions` is for doses whose plan is absent; `plan_fractions`, by dose file name or plan
    label, also overrides a plan. `rbe` is applied only to PHYSICAL doses.
    """
    run, notices, paths = Run(progress), list[str](), as_paths(inputs)
    check_destination(Path(out), force, paths)
    run.say("Reading the input")
    dicom = sort_dicom(discover(paths).dicom)
    parts = read_course(dicom, _counts(fractions, plan_fractions), notices)
    doses = [dose for part in parts for dose in part.doses]
    anatomy = read_anatomy(dicom, Choice(ct_series, structure_set), notices, needs_position=False)
    sources = [(str(dose.file.path), dose.file.identity) for dose in doses]
    identity = join_identities([*sources, ("The CT or structure set", anatomy.identity)])
    options = {
        "alpha_beta": alpha_beta,
        "rbe": rbe,
        "structure_alpha_beta": dict(structure_alpha_beta or {}),
    }
    biology, is_effective = _biology(protocol, options, anatomy, doses, notices)

    run.say("Accumulating")
    volumes = accumulate(parts, anatomy, biology, grid, notices)
    course, figures, present = volumes.course_dose, [], []
    for structure in anatomy.structures:
        if (mask := structure.mask(volumes.grid)).any():
            present.append(structure)
            figures.append(
                StructureFigures.of(
                    structure.name, volumes.grid.voxel_cc, course[mask], volumes.bed[mask]
                )
            )

    notices += [
        f'"{structure.name}" reaches beyond the dose grid: its figures are for the part inside.'
        for structure in (anatomy.structure_set.structures if anatomy.structure_set else ())
        if 0 < (structure.share_inside(volumes.grid) or 0) < 1
    ]

    references = list(dict.fromkeys(part.plan for part in parts))
    copies = {
        f"RP_{n:02}.dcm": p.path for n, p in enumerate(dicom.plans, 1) if p.reference in references
    }
    copies |= {"RS.dcm": anatomy.structure_set.path} if anatomy.structure_set else {}
    used = [
        *(dose.file.path for dose in doses),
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
        )
        masks = write_volumes(
            folder / "nifti", volumes, range(1, len(parts) + 1), anatomy.ct, present
        )
        headings, *rows = structure_rows(figures)
        write_csv(folder / "structures.csv", headings, rows)
        content = {
            "plans": [{"label": label, "fractions": count} for label, count in plans],
            "biology": asdict(biology),
            "metrics": {"structures": [asdict(own) for own in figures]},
            "notices": notices,
            "masks": masks,
            "inputs": [asdict(file) for file in hash_files(used)],
            "files": list_files(folder),
        }
        write_summary(folder, "bed", content)
    return BedResult(plans, volumes.grid, volumes.bed, volumes.eqd2, tuple(figures), tuple(notices))
