"""Choosing the CT and the structures, and checking that they are the export's patient."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from dicom_bridge.anatomy.anatomy import Anatomy
from dicom_bridge.anatomy.patient import Ct, Identity, StructureSet
from dicom_bridge.anatomy.structures import Structure, name_key
from dicom_bridge.delivery.frames import PATIENT_POSITIONS
from dicom_bridge.errors import InputError
from dicom_bridge.geometry.grid import Grid, resample_linear
from importers.dicom.ct import describe_series, is_reformat, is_sent_again, other_units, read_ct
from importers.dicom.file import DicomFile, DicomFiles
from importers.dicom.series import Series, drawn_on, images_named_by
from importers.dicom.structures import describe_structure_set, frames_of, read_structure_set

# Two samplings of one CT, or two rasterisations of one structure, agree far better than this.
_LEAST_CORRELATION = 0.9
_LEAST_OVERLAP = 0.5
# What a user may call a CT series or a structure set by, besides its path
_SERIES, _SET = ("SeriesInstanceUID", "SeriesDescription"), ("SOPInstanceUID", "StructureSetLabel")


class AmbiguousInput(InputError):
    """The user must choose among CT series or structure sets."""


@dataclass(frozen=True)
class AnatomyChoice:
    """Which of several to use: a UID, a description or label, or a path."""

    ct_series: str | None = None
    structure_set: str | None = None


def _is_meant(file: DicomFile, name: str, keywords: tuple[str, ...]) -> bool:
    path = file.path.resolve()
    named = name_key(name) in (name_key(file.text(keyword)) for keyword in keywords)
    return named or name == path.name or Path(name).resolve() in (path, path.parent)


def chosen_frame(dicom: DicomFiles, choice: AnatomyChoice) -> list[str]:
    """The frames of reference of what the user chose."""
    if name := choice.ct_series:
        firsts = (series[0] for series in dicom.ct_series.values())
        return [file.identity.frame_uid for file in firsts if _is_meant(file, name, _SERIES)]
    name = choice.structure_set
    sets = (file for file in dicom.structure_sets if name and _is_meant(file, name, _SET))
    return [frame for file in sets for frame in frames_of(file)]


def _choose(
    candidates: list[list[DicomFile]],
    wanted: str | None,
    what: str,
    option: str,
    keywords: tuple[str, ...],
    describe: Callable[[list[DicomFile]], str],
) -> list[DicomFile] | None:
    matching = [
        files for files in candidates if wanted is None or _is_meant(files[0], wanted, keywords)
    ]
    if len(matching) == 1 or (not candidates and wanted is None):
        return matching[0] if matching else None
    listing = "".join(f"\n  {describe(files)}" for files in candidates) or " there is none."
    problem = (
        f'"{wanted}" picks {len(matching)} {what}'
        if wanted
        else f"There are {len(matching)} {what}"
    )
    raise AmbiguousInput(f"{problem}. Choose one with {option}, by UID, name or path:{listing}")


def _extent(grid: Grid) -> str:
    spans = zip("xyz", grid.bounds_mm.T, strict=True)
    return ", ".join(f"{name} {low:.1f} to {high:.1f}" for name, (low, high) in spans) + " mm"


def _coarse(grid: Grid) -> Grid:
    z, y, x = (axis[:: max(1, len(axis) // 64)] for axis in grid.axes)
    return Grid(x, y, z, grid.spacing_mm)


def _check_ct(ct: Ct, planned: Grid, planned_ct: Ct | None) -> None:
    """matRad may resample and crop the CT that it imports, but it never moves it."""
    # The first and last voxel centres, as resampling starts at one and stops short of the other.
    slack = np.maximum(ct.grid.spacing_mm, planned.spacing_mm) * 1.01
    overhang = (planned.bounds_mm - ct.grid.bounds_mm) * [[-1], [1]]
    can_tell = planned_ct is not None and np.ptp(planned_ct.hu) > 0
    if ((overhang if can_tell else np.abs(overhang)) > slack).any():
        raise InputError(
            f"The matrix was not computed on {ct.source}: that spans {_extent(ct.grid)}, "
            f"while the export's CT grid spans {_extent(planned)}."
        )
    if planned_ct is not None and can_tell:
        points = _coarse(planned)
        a, b = (resample_linear(c.hu, c.grid, points, np.nan).ravel() for c in (ct, planned_ct))
        a, b = (np.clip(values[np.isfinite(a)], -1000, 1500) for values in (a, b))
        likeness = np.corrcoef(a, b)[0, 1] if a.size and np.ptp(a) and np.ptp(b) else 0.0
        if likeness < _LEAST_CORRELATION:
            raise InputError(
                f"The matrix was not computed on {ct.source}: its CT numbers differ from those of "
                f"the ct in {planned_ct.source} (correlation {likeness:.2f})."
            )


def _check_contours_inside(supplied: StructureSet, grid: Grid) -> None:
    """A couch or a marker may stick out of the CT, but not the targets, nor most of the set."""
    shares = ((structure, structure.share_inside(grid)) for structure in supplied.structures)
    inside = {structure: share for structure, share in shares if share is not None}
    outside = [structure for structure, share in inside.items() if share < 0.5]
    targets = [structure for structure in inside if structure.role == "target"]
    if len(outside) > len(inside) / 2 or (targets and set(targets) <= set(outside)):
        raise InputError(
            f"{supplied.path} does not fit the CT grid, which spans {_extent(grid)}: "
            f'"{outside[0].name}" lies outside it, as do {len(outside) - 1} other structure(s). '
            "Is it another patient's?"
        )


def _check_contours_agree(
    supplied: StructureSet, planned: tuple[Structure, ...], ct: Ct | None
) -> None:
    """For a set that no UID ties to the export: it must match `cst`, and outline the CT's body."""
    if ct is None:
        return
    points, by_name = _coarse(ct.grid), {name_key(s.name): s for s in planned}
    tissue = resample_linear(ct.hu, ct.grid, points) > -500
    overlaps = []
    for structure in supplied.structures:
        twin = by_name.get(name_key(structure.name))
        if structure.role == "body" and (outline := structure.mask(points)).any():
            slices = outline.any(axis=(1, 2))
            a, b = outline[slices], tissue[slices]
            if b.any() and 2 * (a & b).sum() / (a.sum() + b.sum()) < _LEAST_OVERLAP:
                raise InputError(
                    f'{supplied.path} does not fit {ct.source}: "{structure.name}" does not '
                    "outline the body in it. Is it another patient's?"
                )
        elif twin is not None:
            a, b = structure.mask(points), twin.mask(points)
            if a.any() and b.any():
                overlaps.append((2 * (a & b).sum() / (a.sum() + b.sum()), structure.name))
    if overlaps and np.median([dice for dice, _ in overlaps]) < _LEAST_OVERLAP:
        dice, name = min(overlaps)
        raise InputError(
            f'{supplied.path} does not fit the cst: its "{name}" lies elsewhere (Dice {dice:.2f}). '
            "Is it another patient's?"
        )


def join_identities(sources: list[tuple[str, Identity]]) -> Identity:
    """The first source's, with what that leaves empty taken from others of the same study."""
    for number, (name, identity) in enumerate(sources):
        for other_name, other in sources[:number]:
            if differences := identity.conflicts(other):
                raise InputError(
                    f"{name} does not belong with {other_name}: {'; '.join(differences)}."
                )
    joined = Identity()
    for _, identity in sources:
        stated = asdict(identity)
        if joined.study_uid not in ("", identity.study_uid):
            stated = {"frame_uid": identity.frame_uid}
        joined = replace(joined, **{k: v for k, v in stated.items() if not getattr(joined, k)})
    return joined


def _position(cts: list[Ct], notices: list[str]) -> str:
    stated = {ct.position: ct.source for ct in cts if ct.position}
    if len(stated) > 1:
        listing = ", ".join(f"{position} in {source}" for position, source in stated.items())
        raise InputError(f"The patient position differs: {listing}.")
    for position, source in stated.items():
        if position not in PATIENT_POSITIONS:
            raise InputError(
                f"The patient position of {source} is {position}. Beam angles can be converted "
                f"only for {', '.join(PATIENT_POSITIONS)}."
            )
        return position
    notices.append("No patient position is given: head-first supine is assumed, as in matRad.")
    return "HFS"


def _structure_set(dicom: DicomFiles, wanted: str | None, frame: str) -> DicomFile | None:
    candidates = dicom.structure_sets
    if wanted is None:
        candidates = [file for file in candidates if frame in frames_of(file)] or candidates
    chosen = _choose(
        [[file] for file in candidates],
        wanted,
        *("structure sets", "--structure-set", _SET),
        lambda files: describe_structure_set(files[0]),
    )
    return chosen[0] if chosen else None


def _distinct(candidates: list[Series]) -> list[Series]:
    """Without those that were sent again, or that are density maps beside an ordinary CT."""
    kept: list[Series] = []
    for files in [files for files in candidates if not other_units(files[0])] or candidates:
        if not any(is_sent_again(files, earlier) for earlier in kept):
            kept.append(files)
    return kept


def _series(
    dicom: DicomFiles,
    wanted: str | None,
    contours: DicomFile | None,
    frame: str,
    is_optional: bool,
    notices: list[str],
) -> Series | None:
    """Unless the user says which, the axial series in the frame that the contours were drawn on."""
    candidates = list(dicom.ct_series.values())
    if wanted is None and candidates:
        candidates = [files for files in candidates if not is_reformat(files)] or candidates
        frames = {frame} if frame else set(frames_of(contours) if contours else ())
        placed = [f for f in candidates if not frames or f[0].identity.frame_uid in {"", *frames}]
        fitting = _distinct(drawn_on(placed, contours) if contours else placed)
        if is_optional and len(fitting or placed) != 1:
            doubt = "Several may be" if fitting else "None is"
            role = "the one that the structures were drawn on" if contours else "the doses'"
            notices.append(
                f"No CT is used. {doubt} {role}: {'; '.join(map(describe_series, candidates))}. "
                "--ct-series chooses one."
            )
            return None
        if is_optional and not fitting:
            notices.append(
                f"The only CT, {describe_series(placed[0])}, is not the one that the structures "
                "were drawn on, and is shorter. Their figures are taken beyond its ends too."
            )
        candidates = fitting or placed or candidates
    return _choose(
        candidates,
        wanted,
        *("CT series", "--ct-series", _SERIES, describe_series),
    )


def read_anatomy(
    dicom: DicomFiles,
    choice: AnatomyChoice,
    notices: list[str],
    planned: Grid | None = None,
    planned_ct: Ct | None = None,
    planned_structures: tuple[Structure, ...] = (),
    doses: Identity | None = None,
) -> Anatomy:
    """Join the DICOM CT and structure set with the export's CT grid, `ct` and `cst`.

    For finished `doses`, neither a CT nor the patient's position is needed.
    """
    if unread := dicom.describe_others():
        notices.append(f"DICOM objects of these kinds are not read: {unread}.")
    frame = (doses or (planned_ct.identity if planned_ct else Identity())).frame_uid
    chosen = _structure_set(dicom, choice.structure_set, frame)
    series = _series(dicom, choice.ct_series, chosen, frame, doses is not None, notices)
    ct = read_ct(series, notices, images_named_by(chosen) if chosen else ()) if series else None
    frame = ct.identity.frame_uid if ct else frame
    slices, fallback = ct.grid.z if ct else None, planned.z if planned else None
    supplied = read_structure_set(chosen, slices, fallback, notices, frame) if chosen else None

    sources = [(ct.source, ct.identity)] if ct else []
    sources += [(str(supplied.path), supplied.identity)] if supplied else []
    sources += [(f"the ct in {planned_ct.source}", planned_ct.identity)] if planned_ct else []
    identity = join_identities(sources)
    if ct and planned:
        _check_ct(ct, planned, planned_ct)

    structures = planned_structures
    if supplied:
        # Beside doses, a shared frame of reference shows that a short CT is the patient's.
        is_tied = doses and ct and ct.identity.frame_uid and supplied.identity.frame_uid
        if not is_tied and (grid := (ct.grid if ct else planned)):
            _check_contours_inside(supplied, grid)
        if not ct and not (planned_ct and planned_ct.identity.frame_uid):
            _check_contours_agree(supplied, planned_structures, planned_ct)
        structures = _merge(supplied, planned_structures, notices)
    cts = [scan for scan in (ct, planned_ct) if scan]
    position = _position(cts, notices) if doses is None else ""
    return Anatomy(identity, position, structures, ct or planned_ct, supplied)


def _merge(
    supplied: StructureSet, planned: tuple[Structure, ...], notices: list[str]
) -> tuple[Structure, ...]:
    """Contours replace the `cst` structure of the same name, whose role and objectives stay."""
    left = list(planned)
    merged: list[Structure] = []
    replaced = 0
    for structure in supplied.structures:
        twins = (s for s in left if name_key(s.name) == name_key(structure.name))
        twin = max(twins, key=lambda s: s.name == structure.name, default=None)
        if twin is None:
            merged.append(structure)
        elif structure.planes:
            left.remove(twin)
            merged.append(structure.standing_for(twin))
            replaced += 1
    if replaced:
        notices.append(
            f"{replaced} cst structure(s) are replaced by those in {supplied.path.name}."
        )
    return (*merged, *left)
