"""The set's CT: a supplied one copied unchanged, or one written from matRad's `ct` or arrays."""

import shutil
from dataclasses import astuple, replace
from pathlib import Path

from pydicom import uid

from dicom_bridge.anatomy.patient import Ct
from dicom_bridge.version import VERSION
from exporters.dicom.base import Study, digest, new_uid, save


def write_ct(ct: Ct, study: Study, folder: Path) -> Ct:
    """Returns the CT with the UIDs that it has in the set."""
    if ct.files:
        for number, path in enumerate(ct.files, 1):
            shutil.copyfile(path, folder / f"CT_{number:04}.dcm")
        return ct
    grid = ct.grid
    dx, dy, dz = grid.spacing_mm
    series = new_uid(
        VERSION, str(astuple(study.identity)), study.position, str(grid), digest(ct.hu.tobytes())
    )
    images = []
    for number, (z, image) in enumerate(zip(grid.z, ct.hu, strict=True), 1):
        dataset = study.new_object(
            uid.CTImageStorage,
            new_uid(series, str(number)),
            Modality="CT",
            SeriesInstanceUID=series,
            SeriesNumber=1,
            SeriesDescription="CT made from arrays"
            if ct.is_from_arrays
            else "CT from the matRad export",
            PatientPosition=study.position,
            Laterality="",
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            InstanceNumber=number,
            AcquisitionNumber=None,
            KVP=None,
            ImagePositionPatient=[grid.x[0], grid.y[0], z],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            PixelSpacing=[dy, dx],
            SliceThickness=dz,
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            Rows=len(grid.y),
            Columns=len(grid.x),
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=1,
            RescaleIntercept=0,
            RescaleSlope=1,
            RescaleType="HU",
            WindowCenter=40,
            WindowWidth=600,
        )
        dataset.add_new("PixelData", "OW", image.astype("<i2").tobytes())
        images.append(save(dataset, folder / f"CT_{number:04}.dcm"))
    return replace(ct, series_uid=series, images=tuple(images))
