"""DICOM files as other systems write them, made with pydicom alone."""

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

PATIENT = {"PatientID": "P1", "PatientName": "Test^Phantom", "StudyInstanceUID": "1.2.3.1"}
FRAME = "1.2.3.2"


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def write(path, class_uid, **attributes):
    defaults = {"SOPInstanceUID": uid.generate_uid(), "SeriesInstanceUID": uid.generate_uid()}
    dataset = item(**{"SOPClassUID": class_uid, **defaults, **PATIENT, **attributes})
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return dataset


def edit(path, change):
    dataset = pydicom.dcmread(path)
    change(dataset)
    dataset.save_as(path)


def _image(pixels):
    return {
        "Rows": pixels.shape[-2],
        "Columns": pixels.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": pixels.astype("<u2").tobytes(),
    }


def write_ct(folder, hu, x, y, z, signs=(1, 1), **attributes):
    """`hu` is [z, y, x]. With `signs`, rows and columns are stored in the opposite directions."""
    (sx, sy), series = signs, uid.generate_uid()
    for k in np.random.default_rng(0).permutation(len(z)):
        attributes_of_ct = {
            "Modality": "CT",
            "SeriesInstanceUID": series,
            "FrameOfReferenceUID": FRAME,
            "PatientPosition": "HFS",
            "ImagePositionPatient": [float(x[::sx][0]), float(y[::sy][0]), float(z[k])],
            "ImageOrientationPatient": [sx, 0, 0, 0, sy, 0],
            "PixelSpacing": [float(y[1] - y[0]), float(x[1] - x[0])],
            "RescaleIntercept": -1024,
            "RescaleSlope": 1,
        }
        write(
            folder / f"{(k * 7) % 101}",
            uid.CTImageStorage,
            **attributes_of_ct | _image(hu[k, ::sy, ::sx] + 1024) | attributes,
        )
    return folder


def write_ct_of(folder, content, **options):
    ct = content["ct"]
    return write_ct(
        folder, ct["cubeHU"][0, 0].transpose(2, 0, 1), ct["x"], ct["y"], ct["z"], **options
    )


def square(half, x=0, y=0):
    return np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * half + [x, y]


def write_structures(path, structures, frame=FRAME, kind="CLOSED_PLANAR", **attributes):
    """`structures` gives each name a list of (z, polygon)."""

    def contour(z, polygon):
        points = [round(float(v), 4) for point in polygon for v in (*point, z)]
        return item(
            ContourGeometricType=kind, NumberOfContourPoints=len(polygon), ContourData=points
        )

    numbered = list(enumerate(structures.items(), 1))
    write(
        path,
        uid.RTStructureSetStorage,
        **{"Modality": "RTSTRUCT", "StructureSetLabel": path.stem} | attributes,
        StructureSetROISequence=[
            item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame)
            for n, (name, _) in numbered
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=n, ContourSequence=[contour(*entry) for entry in entries])
            for n, (_, entries) in reversed(numbered)
        ],
    )
    return path


def write_plan(path, fractions, beams=(1,), **attributes):
    """`fractions` is a number, or a list with one for each fraction group."""
    references = [item(ReferencedBeamNumber=number, BeamMeterset=100) for number in beams]
    groups = [
        item(
            FractionGroupNumber=n, NumberOfFractionsPlanned=count, ReferencedBeamSequence=references
        )
        for n, count in enumerate(np.atleast_1d(fractions).tolist(), 1)
    ]
    return write(
        path,
        uid.RTPlanStorage,
        Modality="RTPLAN",
        RTPlanLabel=path.stem,
        FractionGroupSequence=groups,
        **attributes,
    ).SOPInstanceUID


def flat(gray):
    return lambda x, y, z: gray


def write_dose(
    path,
    dose,
    plans,
    summation="PLAN",
    beam=None,
    step=4.0,
    start=-10.0,
    group=None,
    end=10.0,
    **attributes,
):
    """`dose` is a function of x, y and z, sampled in a cube from `start` to `end`."""
    axis = np.arange(start, end + 0.001, step)
    z, y, x = np.meshgrid(axis, axis, axis, indexing="ij")
    references = [
        item(ReferencedSOPClassUID=uid.RTPlanStorage, ReferencedSOPInstanceUID=p) for p in plans
    ]
    if beam or group:
        link = item(ReferencedFractionGroupNumber=group or 1)
        link.ReferencedBeamSequence = [item(ReferencedBeamNumber=beam)] if beam else []
        references[0].ReferencedFractionGroupSequence = [link]
    attributes_of_dose = {
        "Modality": "RTDOSE",
        "FrameOfReferenceUID": FRAME,
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": summation,
        "DoseGridScaling": 0.002,
        "NumberOfFrames": len(axis),
        "ImagePositionPatient": [start] * 3,
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [step, step],
        "GridFrameOffsetVector": (axis - start).tolist(),
        "ReferencedRTPlanSequence": references,
    }
    write(
        path,
        uid.RTDoseStorage,
        **attributes_of_dose | _image(np.rint((dose(x, y, z) + 0 * x) / 0.002)) | attributes,
    )
    return path


def write_registration(path, source, to, *matrices):
    """The matrices lead from the frame `source` to the frame `to`, the first one first."""

    def entry(frame, steps):
        sequence = [
            item(
                FrameOfReferenceTransformationMatrixType="RIGID",
                FrameOfReferenceTransformationMatrix=np.round(step, 8).ravel().tolist(),
            )
            for step in steps
        ]
        return item(
            FrameOfReferenceUID=frame, MatrixRegistrationSequence=[item(MatrixSequence=sequence)]
        )

    entries = [entry(to, [np.eye(4)]), entry(source, matrices)]
    attributes_of_registration = {
        "Modality": "REG",
        "FrameOfReferenceUID": to,
        "RegistrationSequence": entries,
    }
    write(path, uid.SpatialRegistrationStorage, **attributes_of_registration)


def dose_values(path):
    dataset = pydicom.dcmread(path)
    return dataset.pixel_array * float(dataset.DoseGridScaling)


def spots(path):
    """Yields beam, first control point, control point, X, Y and meterset of each spot."""
    plan = pydicom.dcmread(path)
    metersets = {
        r.ReferencedBeamNumber: r.BeamMeterset
        for r in plan.FractionGroupSequence[0].ReferencedBeamSequence
    }
    for beam in plan.IonBeamSequence:
        factor = metersets[beam.BeamNumber] / beam.FinalCumulativeMetersetWeight
        for point in beam.IonControlPointSequence:
            places = np.reshape(point.ScanSpotPositionMap, (-1, 2))
            for (x, y), weight in zip(
                places, np.atleast_1d(point.ScanSpotMetersetWeights), strict=True
            ):
                if weight:
                    yield beam, beam.IonControlPointSequence[0], point, x, y, weight * factor


def bed_of(gray, fractions):
    """With an alpha/beta of 2 Gy."""
    return gray * (1 + gray / fractions / 2)


def says(result, words):
    return any(words in notice for notice in result.notices)
