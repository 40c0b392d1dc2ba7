"""Telling from an RT Dose's free text that it holds something other than one plan's dose.

Most programs that write a BED, an EQD2 or an LET as an RT Dose say so only in words.
"""

import re
import unicodedata
from collections.abc import Callable

from importers.dicom.file import DicomFile

_KEYWORDS = (
    "DoseComment",
    "SeriesDescription",
    "ContentLabel",
    "ContentDescription",
    "DerivationDescription",
    "ImageComments",
)
_PLAIN = re.compile(
    r"EQD ?2|\bEQD\b|\bbiol\w*\.? (effective|equivalent) dose|\bequivalent dose (in|at) 2 ?Gy"
    r"|\b2 ?Gy equivalent|\bLET ?[dt]\b|^LET\b|\blinear energy transfer"
    r"|^(alpha|sqrtBeta)DoseCube|\b(voxel ?wise|vw) ?(min|max)",
    re.IGNORECASE,
)
# Alone, or with an alpha/beta, the word is the quantity in any case of letters.
_BARE_BED = re.compile(r"^BED$|(?<![a-z] )\bBED ?(\d|\(|Gy|a/?b|alpha|α|beam|dose$)", re.IGNORECASE)  # noqa: RUF001
_ACRONYM = re.compile(r"(?<![A-Z])BED(?![A-Z])")
_ANATOMICAL_BED = re.compile(
    r"(TUMOU?R|PROST\w*|SURG\w*|OP\w*|RESECTION|\w+ECTOMY|THYROID|BREAST|NODAL|SCAR|CAVITY) ?BED"
    r"|BED BOOST",
    re.IGNORECASE,
)
_SUM = re.compile(
    r"(?<![a-z])((plan|dose) ?)?(sum|summation|summed|summe|composite|accumulated|cumulative)"
    r"( ?(plan|dose)s?)?(?![a-z])",
    re.IGNORECASE,
)
_SUM_WITHIN_A_PLAN = re.compile(r"beam|field|\barcs?\b", re.IGNORECASE)
# What a file's name has besides words: its ending, a modality in front, and UIDs or hashes
_NO_WORDS = re.compile(r"\.dcm$|^(RD|RT ?_?DOSE)(?![a-z])|[0-9a-f]{8}[0-9a-f-]*", re.IGNORECASE)
_MATRAD_CUBE = re.compile(r"(alpha|beta|effect|RBE)( beam ?\d+)?", re.IGNORECASE)


def _spaced(words: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", words)).strip()


def _names_bed_or_let(words: str) -> bool:
    """In "tumour bed" and "TUMOUR BED" the word is a place; in "Tumour BED" it is the quantity."""
    words = _spaced(words)
    if _PLAIN.search(words) or _BARE_BED.search(words):
        return True
    return bool(_ACRONYM.search(words)) and not (words.isupper() and _ANATOMICAL_BED.search(words))


def names_other_quantity(words: str) -> bool:
    return _names_bed_or_let(words) or bool(_MATRAD_CUBE.fullmatch(_spaced(words)))


def _names_sum(words: str) -> bool:
    return bool(_SUM.search(_spaced(words)) and not _SUM_WITHIN_A_PLAN.search(words))


def _marked(file: DicomFile, in_text: Callable[[str], bool], in_name: Callable[[str], bool]) -> str:
    for keyword in _KEYWORDS:
        if in_text(words := file.text(keyword)):
            return f'{keyword} is "{words[:64]}"'
    name = _NO_WORDS.sub(" ", file.path.name).replace(".", " ")
    return f'name is "{file.path.name}"' if in_name(name) else ""


def other_quantity(file: DicomFile) -> str:
    """The attribute or file name that names another quantity, with its words; "" if none does.
    A file that is just called "RBE" may well be the RBE-weighted dose."""
    return _marked(file, names_other_quantity, _names_bed_or_let)


def called_a_sum(file: DicomFile) -> str:
    """The attribute or file name that calls it a sum, other than of beams; "" if none does."""
    return _marked(file, _names_sum, _names_sum)
