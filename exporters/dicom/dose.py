"""RT Dose files: dose, BED and EQD2."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.tag import Tag

from dicom_bridge.anatomy.patient import Reference
from dicom_bridge.arrays import Floats
from dicom_bridge.dose.biology import Biology
from dicom_bridge.geometry.grid import Grid
from dicom_bridge.plan.volumes import VOXELWISE_CODE, CourseVolumes, file_stem
from exporters.dicom.base import Study, item, new_uid, referring_to, save

# 16 bits resolve 0.002% of the maximum, and some readers cannot open 32.
_LEVELS = 65535
# matRad takes any effective dose for RBE-weighted dose, unless its whole DoseComment is the name
# of another of its quantities. It has none for EQD2.
_MATRAD_NAMES = {"BED": "BED", "EQD2": "effect"}
_BIOLOGICAL = "121377", "DCM", "Composed with radiobiological effects"
_AS_DELIVERED = "121378", "DCM", "Composed with weighting for fractions delivered"
_RBE_MODELS = {"constant": (), "mcnamara": ("McNamara",), "wedenberg": ("Wedenberg",)}


def quantise(values: Floats) -> tuple[str, bytes]:
    """DoseGridScaling, rounded up so that the maximum fits, and the pixels for it."""
    scaling = f"{max(float(values.max()), 1e-6) / _LEVELS * (1 + 1e-6):.7e}"
    return scaling, np.rint(values / np.float32(scaling)).astype("<u2").tobytes()


def write_dose(
    path: Path,
    values: Floats,
    grid: Grid,
    study: Study,
    plans: Sequence[Reference],
    series_number: int,
    description: str,
    comment: str,
    *,
    is_effective: bool,
    matrad_name: str = "",
    derivation: tuple[str, str, str] | None = None,
) -> Reference:
    """Each volume is a series of its own, so that a viewer lists it under its description.

    Only BED and EQD2 have a `matrad_name`. `derivation` is a code, its scheme and its meaning.
    """
    scaling, pixels = quantise(values)
    dx, dy, dz = grid.spacing_mm
    dataset = study.new_object(
        uid.RTDoseStorage,
        new_uid(),
        Modality="RTDOSE",
        **study.series(series_number),
        SeriesDescription=description,
        OperatorsName="",
        InstanceNumber=1,
        ContentDate=study.date,
        ContentTime=study.time,
        ImagePositionPatient=[grid.x[0], grid.y[0], grid.z[0]],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[dy, dx],
        SliceThickness=dz,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=len(grid.y),
        Columns=len(grid.x),
        NumberOfFrames=len(grid.z),
        FrameIncrementPointer=Tag("GridFrameOffsetVector"),
        GridFrameOffsetVector=np.round(grid.z - grid.z[0], 6),
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        DoseUnits="GY",
        DoseType="EFFECTIVE" if is_effective else "PHYSICAL",
        DoseComment=matrad_name or comment,
        DoseSummationType="MULTI_PLAN" if len(plans) > 1 else "PLAN",
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=[referring_to(plan) for plan in plans],
    )
    if comments := ([comment] if matrad_name else []) + ([study.caveat] if study.caveat else []):
        dataset.ImageComments = ". ".join(comments)
    if derivation := _BIOLOGICAL if matrad_name else derivation:
        code, scheme, meaning = derivation
        dataset.DerivationCodeSequence = [
            item(CodeValue=code, CodingSchemeDesignator=scheme, CodeMeaning=meaning)
        ]
    dataset.add_new("PixelData", "OW", pixels)
    return save(dataset, path)


def write_course(
    folder: Path,
    volumes: CourseVolumes,
    biology: Biology,
    study: Study,
    plans: Sequence[Reference],
    *,
    is_effective: bool,
    with_dose: bool,
    bed_folder: Path | None = None,
    is_as_delivered: bool = False,
) -> None:
    """The whole course's BED and EQD2, into `bed_folder` if there is one, and, `with_dose`, its
    summed dose."""
    where, course = (volumes.grid, study, plans), f"{sum(volumes.counts)} fractions"
    if with_dose:
        write_dose(
            folder / "RD_course.dcm",
            volumes.course_dose,
            *where,
            4,
            study.series_description("Course dose", course),
            f"Sum of all plans, in {'Gy(RBE)' if is_effective else 'Gy'}",
            is_effective=is_effective,
            derivation=_AS_DELIVERED if is_as_delivered else None,
        )
    bed_folder = bed_folder or folder
    bed_folder.mkdir(exist_ok=True)
    model = *_RBE_MODELS[biology.rbe_model], biology.describe_alpha_beta()
    for number, name, values in ((5, "BED", volumes.bed), (6, "EQD2", volumes.eqd2)):
        write_dose(
            bed_folder / f"RD_{name.lower()}.dcm",
            values,
            *where,
            number,
            study.series_description(name, *model, course),
            ", ".join([f"{name} in Gy, not dose", *model, course]),
            is_effective=True,
            matrad_name=_MATRAD_NAMES[name],
        )
    for number, (title, values) in enumerate(volumes.with_earlier().items(), 7):
        write_dose(
            bed_folder / f"RD_{file_stem(title)}.dcm",
            values,
            *where,
            number,
            study.series_description(title, volumes.recovery_assumed, *model),
            ", ".join([f"{title} in Gy, not dose", volumes.recovery_assumed, *model]),
            is_effective=True,
            matrad_name=_MATRAD_NAMES[title.split()[1]],
        )


def write_voxelwise(
    folder: Path,
    volumes: CourseVolumes,
    study: Study,
    plans: Sequence[Reference],
    *,
    is_effective: bool,
) -> None:
    """The course's lowest and highest dose over the scenarios. No patient gets either."""
    extremes = (1000, "min", volumes.lowest_dose), (1001, "max", volumes.highest_dose)
    for number, end, values in extremes:
        assert values is not None
        title = f"Voxel-wise {end}imum"
        write_dose(
            folder / f"RD_voxelwise_{end}.dcm",
            values,
            *(volumes.grid, study, plans, number),
            study.series_description(title, "not a delivered dose"),
            f"{title} over error scenarios, not a delivered dose",
            is_effective=is_effective,
            derivation=VOXELWISE_CODE,
        )
