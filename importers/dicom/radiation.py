"""A plan's radiation, and whether the linear-quadratic model of whole fractions holds for it."""

from collections.abc import Iterator

from pydicom.dataset import Dataset

from importers.dicom.file import DicomFile, text, whole
from importers.dicom.plan import treatment_beams

PROTONS, PHOTONS, ELECTRONS = "protons", "photons", "electrons"

_TYPES = {"PROTON": PROTONS, "PHOTON": PHOTONS, "ELECTRON": ELECTRONS, "NEUTRON": "neutrons"}
_ELEMENTS = {2: "helium", 3: "lithium", 6: "carbon", 8: "oxygen", 10: "neon"}
_PROTRACTED = {
    "PDR": "pulsed-dose-rate",
    "LDR": "low-dose-rate",
    "MDR": "medium-dose-rate",
    "MANUAL": "manually loaded",
}


def _species(beam: Dataset) -> Iterator[str]:
    kind = text(beam, "RadiationType").upper()
    if kind not in ("ION", "MIXED_ION"):
        yield _TYPES.get(kind, "")
        return
    # A beam of mixed ions states them at its control points.
    owners = [beam, *(beam.get("IonControlPointSequence") or [])]
    ions = {(whole(o, "RadiationAtomicNumber"), whole(o, "RadiationMassNumber")) for o in owners}
    for number, mass in ions - {(None, None)} or ions:
        if number == 1 and mass in (1, None):
            yield PROTONS
        elif number in _ELEMENTS:
            yield f"{_ELEMENTS[number]} ions"
        else:
            yield f"ions of atomic number {number}" if number else "ions"


def radiation(plan: DicomFile) -> frozenset[str]:
    """What its treatment beams or sources give, in words. Empty if it does not say."""
    with plan.reading() as dataset:
        species = {name for beam in treatment_beams(dataset) for name in _species(beam)}
        if text(dataset, "BrachyTreatmentType"):
            species.add(PHOTONS)
        return frozenset(species - {""})


def protracted_brachytherapy(plan: DicomFile) -> str:
    """The kind, in words, if tissue repairs while one of the plan's fractions is given."""
    with plan.reading() as dataset:
        setups = dataset.get("ApplicationSetupSequence") or []
        channels = (channel for setup in setups for channel in setup.get("ChannelSequence") or [])
        kind = text(dataset, "BrachyTreatmentType").upper()
        if text(dataset, "BrachyTreatmentTechnique").upper() == "PERMANENT":
            return "low-dose-rate brachytherapy (a permanent implant)"
        if any((whole(channel, "NumberOfPulses") or 0) > 1 for channel in channels):
            kind = "PDR"
        return f"{_PROTRACTED[kind]} brachytherapy ({kind})" if kind in _PROTRACTED else ""
