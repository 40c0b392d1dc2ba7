"""The patient and CT that a stored result was planned on."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dicom_bridge.anatomy.patient import Identity
from dicom_bridge.anatomy.planning_scan import CtSketch, PlanningScan
from dicom_bridge.delivery.frames import PATIENT_POSITIONS
from dicom_bridge.errors import InputError
from importers.decoding import reading
from importers.dicom.ct import read_ct
from importers.dicom.file import sort_dicom
from importers.discovery import is_plan_set
from importers.mat.values import child, numbers, required, text
from importers.matrad.stored_volumes import stored_cube, stored_grid

_VARIABLE = "plannedOn"
_MADE_UP_ID, _MADE_UP_NAME = "MI-", "Unidentified^"  # how a set labels an unknown patient


def _from_record(record: Mapping[str, Any]) -> PlanningScan:
    def stated(name: str) -> str:
        return numbers(record[f"{name}Utf8"]).astype(np.uint8).tobytes().decode()

    sketch = None
    if ct := child(record, "ct"):
        where = f"{_VARIABLE}.ct"
        grid = stored_grid(ct, "grid", where)
        sketch = CtSketch(
            digest=text(ct["sha256"]),
            bounds_mm=required(ct, "bounds", where, 6).reshape(2, 3),
            grid=grid,
            hu=stored_cube(ct, "sampleHU", where, grid),
        )
    if (position := text(record["position"])) not in PATIENT_POSITIONS:
        raise InputError(f'{_VARIABLE}.position is "{position}", which is no patient position.')
    return PlanningScan(
        identity=Identity(
            patient_name=stated("patientName"),
            patient_id=stated("patientId"),
            birth_date=stated("birthDate"),
            frame_uid=stated("frame"),
        ),
        set_frame=stated("setFrame"),
        position=position,
        images=frozenset(stated("images").split()),
        ct=sketch,
    )


def as_stated(identity: Identity) -> Identity:
    """Without the label that a set's files bear in place of an unknown ID or name."""
    if identity.patient_name.startswith(_MADE_UP_NAME + _MADE_UP_ID):
        identity = replace(identity, patient_name="")
    if identity.patient_id.startswith(_MADE_UP_ID) and identity.study_uid.startswith("2.25."):
        identity = replace(identity, patient_id="")
    return identity


def _from_folder(folder: Path) -> PlanningScan | None:
    """Results of releases 0.1 to 0.3 do not say, but their set's DICOM files do."""
    paths = sorted((folder / "dicom").glob("*.dcm"))
    dicom = sort_dicom([path for path in paths if path.name.startswith(("CT_", "RP_"))])
    if not dicom.plans:
        return None
    written = dicom.plans[0].identity
    with dicom.plans[0].reading() as dataset:
        position = str(dataset.PatientSetupSequence[0].PatientPosition)
    ct, series = None, next(iter(dicom.ct_series.values()), [])
    with suppress(InputError):  # the plans' identity is enough for most inputs
        ct = read_ct(series, []) if series else None
    identity = as_stated(written)
    if identity != written and (not series or series[0].text("Manufacturer") == "multi-impt"):
        identity = replace(identity, frame_uid="")
    return PlanningScan(
        identity=identity,
        set_frame=written.frame_uid,
        position=position,
        images=frozenset(file.reference.instance_uid for file in series),
        ct=CtSketch.of(ct) if ct else None,
    )


def read_planning_scan(path: Path, content: Mapping[str, Any]) -> PlanningScan | None:
    """None for a result of releases 0.1 to 0.3 that has left its folder."""
    if _VARIABLE in content:
        with reading(path):
            return _from_record(child(content, _VARIABLE))
    return _from_folder(path.parent) if is_plan_set(path.parent) else None
