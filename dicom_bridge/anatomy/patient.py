"""Who and what a set belongs to: DICOM identity, the CT, and a supplied structure set."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_bridge.anatomy.structures import ContourStructure
from dicom_bridge.arrays import Floats
from dicom_bridge.geometry.grid import Grid

# Identity field: DICOM keyword
IDENTITY_KEYWORDS = {
    "patient_name": "PatientName",
    "patient_id": "PatientID",
    "birth_date": "PatientBirthDate",
    "sex": "PatientSex",
    "study_uid": "StudyInstanceUID",
    "study_id": "StudyID",
    "study_date": "StudyDate",
    "study_time": "StudyTime",
    "study_description": "StudyDescription",
    "accession_number": "AccessionNumber",
    "referring_physician": "ReferringPhysicianName",
    "frame_uid": "FrameOfReferenceUID",
    "position_reference": "PositionReferenceIndicator",
    "id_issuer": "IssuerOfPatientID",
    "birth_time": "PatientBirthTime",
    "character_set": "SpecificCharacterSet",
}


@dataclass(frozen=True)
class Identity:
    """Patient, study and frame of reference. What is not known is empty."""

    patient_name: str = ""
    patient_id: str = ""
    birth_date: str = ""
    sex: str = ""
    study_uid: str = ""
    study_id: str = ""
    study_date: str = ""
    study_time: str = ""
    study_description: str = ""
    accession_number: str = ""
    referring_physician: str = ""
    frame_uid: str = ""
    position_reference: str = ""
    # UIDs are derived from the repr, and must stay those of sets that users have stored.
    id_issuer: str = field(default="", repr=False)
    birth_time: str = field(default="", repr=False)
    character_set: str = field(default="", repr=False)

    def conflicts(self, other: "Identity") -> list[str]:
        """What shows that the two are not one patient in one frame of reference."""
        pairs = (
            ("patient ID", self.patient_id, other.patient_id),
            ("frame of reference", self.frame_uid, other.frame_uid),
        )
        return [f'{what} "{a}" against "{b}"' for what, a, b in pairs if a and b and a != b]


@dataclass(frozen=True)
class Reference:
    class_uid: str
    instance_uid: str


@dataclass(frozen=True, eq=False)
class Ct:
    """A CT. One that came as DICOM has its files and their UIDs, in z order."""

    grid: Grid
    hu: NDArray[np.int16]
    identity: Identity
    source: str
    position: str = ""
    files: tuple[Path, ...] = ()
    series_uid: str = ""
    images: tuple[Reference, ...] = ()
    # What an export holds beside the HU, whether or not its matrix was computed with it
    hu_table: tuple[tuple[float, float], ...] = ()  # rows of HU and stopping power, ascending
    given_stopping_power: Floats | None = None
    prefers_given: bool = False  # as `pln` says
    other_units: str = ""  # how the image says that it is not in Hounsfield units, if it does
    is_from_arrays: bool = False

    def __post_init__(self) -> None:
        if self.hu.shape != self.grid.shape:
            raise ValueError("the CT does not fit its grid")


@dataclass(frozen=True, eq=False)
class StructureSet:
    """An RT Structure Set that the user supplied."""

    path: Path
    reference: Reference
    identity: Identity
    structures: tuple[ContourStructure, ...]
