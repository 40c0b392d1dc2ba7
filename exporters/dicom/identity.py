"""The patient and study in an object, as the input has them. Receivers match them to the letter."""

import re
import warnings
from collections.abc import Iterator

from pydicom import charset, config
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.sequence import Sequence
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR, TEXT_VR_DELIMS

from dicom_bridge.anatomy.patient import IDENTITY_KEYWORDS, Identity

_UTF_8 = "ISO_IR 192"
_OPTIONAL = ("StudyDescription", "IssuerOfPatientID", "PatientBirthTime")
_FORMS = {
    "DA": r"\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])",
    "TM": r"([01]\d|2[0-3])([0-5]\d([0-6]\d(\.\d{1,6})?)?)?",
    "CS": r"[MFO]",
}


def without_controls(text: str) -> str:
    """Text without control characters or the value separator."""
    return re.sub(r"[\x00-\x1f\x7f\\]", " ", text).encode(errors="replace").decode().strip()


def _texts(dataset: Dataset) -> Iterator[str]:
    for element in dataset.elements():
        if isinstance(element.value, Sequence):
            for entry in element.value:
                yield from _texts(entry)
        elif element.VR in CUSTOMIZABLE_CHARSET_VR:
            yield str(element.value)


def _can_hold(terms: list[str], text: str) -> bool:
    try:
        with warnings.catch_warnings(action="error"):
            encodings = charset.convert_encodings(terms)
            encoded = charset.encode_string(text, encodings)
            return charset.decode_bytes(encoded, encodings, TEXT_VR_DELIMS) == text
    except (Warning, ValueError, LookupError):
        return False


def _character_set(dataset: Dataset, identity: Identity) -> list[str]:
    """The input's, if its names need one: in UTF-8 they would be other and more bytes."""
    terms = re.findall(r"ISO[ _][\w ]*\d|GB18030|GBK", identity.character_set)
    if not terms or all(getattr(identity, name).isascii() for name in IDENTITY_KEYWORDS):
        return [_UTF_8]
    if re.match(r"\\|\['',", identity.character_set):  # the first of several may be left empty
        terms.insert(0, "")
    foreign = {text for text in _texts(dataset) if not text.isascii()}
    return terms if all(_can_hold(terms, text) for text in foreign) else [_UTF_8]


def add_identity(dataset: Dataset, identity: Identity) -> None:
    """Nothing is shortened, but a date, time or sex that cannot be one is left empty."""
    for name, keyword in IDENTITY_KEYWORDS.items():
        value, representation = without_controls(getattr(identity, name)), dictionary_VR(keyword)
        if not re.fullmatch(_FORMS.get(representation, ".*"), value):
            value = ""
        if value or keyword not in _OPTIONAL:
            dataset.add(DataElement(keyword, representation, value, validation_mode=config.IGNORE))
    dataset.SpecificCharacterSet = _character_set(dataset, identity)
