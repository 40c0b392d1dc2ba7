"""Telling from an RT Dose's free text that it holds something other than dose.

Most programs that write a BED, an EQD2 or an LET as an RT Dose say so only in words.
"""

import re
import unicodedata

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
    r"|^(alpha|beta|effect|RBE)( beam ?\d+)?$|^(alpha|sqrtBeta)DoseCube",  # matRad's cubes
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


def names_other_quantity(words: str) -> bool:
    """In "tumour bed" and "TUMOUR BED" the word is a place; in "Tumour BED" it is the quantity."""
    words = re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", words)).strip()
    if _PLAIN.search(words) or _BARE_BED.search(words):
        return True
    return bool(_ACRONYM.search(words)) and not (words.isupper() and _ANATOMICAL_BED.search(words))


def other_quantity(file: DicomFile) -> str:
    """The attribute that names another quantity, with its words; "" if none does."""
    found = ((keyword, file.text(keyword)) for keyword in _KEYWORDS)
    return next(
        (f'{key} is "{words[:64]}"' for key, words in found if names_other_quantity(words)), ""
    )
