"""Which RBE each plan of a course gets."""

from collections.abc import Sequence
from dataclasses import replace

from dicom_bridge.dose.biology import Biology
from dicom_bridge.errors import InputError, quoted
from importers.dicom.course import Part
from importers.dicom.radiation import ELECTRONS, PHOTONS, PROTONS


def _is_reference_radiation(part: Part) -> bool:
    return bool(part.radiation) and part.radiation <= {PHOTONS, ELECTRONS}


def _check_heavy_particles(part: Part, notices: list[str]) -> None:
    if not (heavy := " and ".join(sorted(part.radiation - {PROTONS, PHOTONS, ELECTRONS}))):
        return
    if part.is_physical and part.rbe is None:
        raise InputError(
            f'{part.doses[0].file.path} is the PHYSICAL dose of {heavy} ("{part.label}"), whose '
            "RBE varies too much for one factor. Export the RBE-weighted dose as EFFECTIVE, or "
            f'accept one factor with --rbe "{part.label}=R".'
        )
    notices.append(
        f'"{part.label}" is a plan of {heavy}. Its RBE-weighted dose counts as a photon dose of '
        "the same size, which holds only for the tissue that its RBE was computed for."
    )


def with_rbe(
    parts: Sequence[Part],
    biology: Biology,
    is_stated: bool,
    notices: list[str],
    beside_protons: bool = False,
) -> list[Part]:
    """Each part with an `rbe`: its own, or the biology's, which the user may have stated. Beside
    other radiation, photons and electrons get none."""
    is_mixed = beside_protons or not all(map(_is_reference_radiation, parts))
    weighted, shared, spared = [], [], []
    for part in parts:
        _check_heavy_particles(part, notices)
        if part.rbe is not None:
            if not part.is_physical:
                raise InputError(
                    f'--rbe names "{part.label}", whose dose is EFFECTIVE and so holds its RBE.'
                )
            weighted.append(part)
        elif is_mixed and _is_reference_radiation(part):
            spared.append(part.label)
            weighted.append(replace(part, rbe=1.0))
        else:
            shared.append(part)
            ratio = biology.rbe_quadratic / biology.rbe
            weighted.append(replace(part, rbe=biology.rbe, quadratic_ratio=ratio))
    physical = sum(dose.dose_type == "PHYSICAL" for part in shared for dose in part.doses)
    if physical and (is_mixed or biology.rbe != 1):
        protons = [p.label for p in shared if p.is_physical and PROTONS in p.radiation]
        if is_stated:
            rest = f" Photons and electrons are not: {quoted(spared)}." if spared else ""
        elif protons:
            rest = f" {quoted(protons)}: protons. If their RBE is not in the dose, give --rbe."
        else:
            rest = " If they are proton doses without RBE, give --rbe."
        notices.append(
            f"{physical} PHYSICAL dose(s) are multiplied by an RBE of {biology.rbe:g}.{rest}"
        )
    if physical < sum(len(part.doses) for part in shared) and biology.rbe != 1:
        notices.append("EFFECTIVE doses already hold their RBE: it is not applied again.")
    return weighted
