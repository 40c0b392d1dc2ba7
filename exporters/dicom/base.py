"""What every DICOM object that we write has in common."""

import hashlib
import io
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from pydicom import config, uid
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset, FileMetaDataset

from dicom_bridge.anatomy.patient import Identity, Reference
from dicom_bridge.version import VERSION
from exporters.dicom.identity import add_identity, without_controls

_LONGEST = {"SH": 16, "LO": 64, "ST": 1024}


def new_uid(*content: str) -> str:
    """A random UID, or one that is the same for the same `content`."""
    value = uuid.uuid5(uuid.NAMESPACE_OID, "\n".join(content)) if content else uuid.uuid4()
    return f"2.25.{value.int}"


def digest(*parts: bytes) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()


def decimal(value: float) -> str:
    """A decimal string, which DICOM limits to 16 characters."""
    return next(t for n in range(12, 0, -1) if len(t := f"{value + 0.0:.{n}g}") <= 16)


def fit(text: str, representation: str) -> str:
    """Text within its length in bytes, without control characters or the value separator."""
    encoded = without_controls(text).encode()
    return encoded[: _LONGEST[representation]].decode(errors="ignore").strip()


def item(**attributes: Any) -> Dataset:
    """A dataset from keywords. Numbers for DS, and all text, are made to fit."""
    dataset = Dataset()
    for keyword, value in attributes.items():
        tag = tag_for_keyword(keyword)
        assert tag is not None, keyword
        representation = dictionary_VR(tag)
        if representation == "DS" and value is not None and not isinstance(value, str):
            value = [decimal(v) for v in value] if isinstance(value, Iterable) else decimal(value)
        elif representation in _LONGEST:
            value = fit(value, representation)
        # Others' UIDs must be repeated to the letter, even where they break the rules.
        mode = config.IGNORE if representation == "UI" else config.RAISE
        dataset.add(DataElement(tag, representation, value, validation_mode=mode))
    return dataset


def referring_to(reference: Reference, **attributes: Any) -> Dataset:
    return item(
        ReferencedSOPClassUID=reference.class_uid,
        ReferencedSOPInstanceUID=reference.instance_uid,
        **attributes,
    )


@dataclass(frozen=True)
class Study:
    """The patient and study that objects join. The arms of a comparison share one."""

    identity: Identity
    position: str
    arm: str = ""
    caveat: str = ""  # for every plan and dose to carry
    created: datetime = field(default_factory=datetime.now)
    run: uuid.UUID = field(default_factory=uuid.uuid4)

    @staticmethod
    def of(
        identity: Identity,
        position: str,
        fingerprint: str,
        day: datetime | None = None,
        arm: str = "",
    ) -> "Study":
        """What is unknown is derived from `fingerprint`, so runs on one case share a study.
        `day` dates a study that has to be created."""
        if not identity.study_uid:
            label = f"MI-{fingerprint[:10].upper()}"
            identity = replace(
                identity,
                study_uid=new_uid("study", fingerprint),
                study_date=identity.study_date or f"{day or datetime.now():%Y%m%d}",
                study_description=identity.study_description or "multi-IMPT research",
                patient_id=identity.patient_id or label,
                patient_name=identity.patient_name or f"Unidentified^{label}",
            )
        frame = identity.frame_uid or new_uid("frame", fingerprint)
        return Study(replace(identity, frame_uid=frame), position, arm)

    @property
    def date(self) -> str:
        return self.created.strftime("%Y%m%d")

    @property
    def time(self) -> str:
        return self.created.strftime("%H%M%S")

    def series_description(self, name: str, *details: str) -> str:
        """The arm comes early, since viewers cut long lines. Details go if they do not fit."""
        parts = [f"{name} ({self.arm})" if self.arm else name, *details]
        while len(parts) > 1 and len(", ".join(parts).encode()) > _LONGEST["LO"]:
            parts.pop()
        return ", ".join(parts)

    def series(self, number: int) -> dict[str, Any]:
        """What places one of this run's series. Most viewers list by number, but OHIF lists RT
        objects by time and then by descending UID, so the UIDs fall as the numbers rise."""
        return {
            "SeriesInstanceUID": f"2.25.{(self.run.int | 0xFFFF) - number}",
            "SeriesNumber": number,
            "SeriesDate": self.date,
            "SeriesTime": self.time,
        }

    def new_object(self, class_uid: str, instance_uid: str, **attributes: Any) -> Dataset:
        dataset = item(
            SOPClassUID=class_uid,
            SOPInstanceUID=instance_uid,
            Manufacturer="multi-impt",
            ManufacturerModelName="multi-impt (research, not a medical device)",
            SoftwareVersions=VERSION,
            **attributes,
        )
        add_identity(dataset, self.identity)
        return dataset


def save(dataset: Dataset, path: Path, syntax: uid.UID = uid.ImplicitVRLittleEndian) -> Reference:
    """Implicit VR: an explicit length field holds only 8,191 spots of a layer."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    encoded = io.BytesIO()  # pydicom would bury a disk error in its own
    dataset.save_as(encoded, enforce_file_format=True)
    path.write_bytes(encoded.getbuffer())
    return Reference(str(dataset.SOPClassUID), str(dataset.SOPInstanceUID))
