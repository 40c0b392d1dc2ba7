"""An RT Structure Set, written from voxel structures."""

import colorsys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from dicom_bridge.anatomy.patient import Ct, Reference
from dicom_bridge.anatomy.structures import Structure, VoxelStructure, name_key
from dicom_bridge.geometry.grid import Grid
from exporters.dicom.base import Study, item, new_uid, referring_to, save
from exporters.outlines import outlines

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"
_TYPES = {"target": "PTV", "organ": "ORGAN", "body": "EXTERNAL", "other": ""}
_GOLDEN_TURN = 0.381966
_CONTOUR_DATA = Tag("ContourData")


def _contours(structure: Structure, grid: Grid, ct: Ct | None) -> list[Dataset]:
    """Outlines on the structure's own pixels, at the z of the CT's slices."""
    grid = structure.grid if isinstance(structure, VoxelStructure) else grid
    sampled = Grid(grid.x, grid.y, ct.grid.z if ct else grid.z, grid.spacing_mm)
    contours = []
    for k, mask in enumerate(structure.mask(sampled)):
        for polygon in outlines(mask):
            xy = polygon * grid.spacing_mm[:2] + [grid.x[0], grid.y[0]]
            points = np.c_[xy, np.full(len(xy), sampled.z[k])].round(5)
            contour = item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(points))
            # Encoded here: pydicom takes many times longer over an object for each number.
            data = "\\".join(f"{value:.10g}" for value in points.ravel().tolist()).encode()
            data += b" " * (len(data) % 2)
            contour[_CONTOUR_DATA] = RawDataElement(
                _CONTOUR_DATA, "DS", len(data), data, 0, True, True
            )
            contour.set_original_encoding(True, True, contour._character_set)
            if ct:
                contour.ContourImageSequence = [referring_to(ct.images[k])]
            contours.append(contour)
    return contours


def _interpreted_type(structure: Structure) -> str:
    named = (kind for kind in ("CTV", "GTV") if kind.lower() in name_key(structure.name))
    return next(named, "PTV") if structure.role == "target" else _TYPES[structure.role]


def _colours(structures: Sequence[Structure]) -> list[list[int]]:
    """The input's colours, unless they are all alike. Ours step round the hues from red."""
    given = [structure.colour for structure in structures]
    if len(given) > 1 and len(set(given)) == 1:
        given = [None] * len(given)
    hues = (colorsys.hsv_to_rgb(k * _GOLDEN_TURN % 1, 0.8, 1) for k in range(len(given)))
    return [
        list(colour or (round(255 * v) for v in hue))
        for colour, hue in zip(given, hues, strict=True)
    ]


def referenced_frame(study: Study, ct: Ct | None) -> Dataset:
    frame = item(FrameOfReferenceUID=study.identity.frame_uid)
    if ct:
        images = [referring_to(image) for image in ct.images]
        series = item(SeriesInstanceUID=ct.series_uid, ContourImageSequence=images)
        owner = Reference(_STUDY_CLASS, study.identity.study_uid)
        frame.RTReferencedStudySequence = [referring_to(owner, RTReferencedSeriesSequence=[series])]
    return frame


def write_structure_set(
    structures: Sequence[Structure], grid: Grid, ct: Ct | None, study: Study, path: Path
) -> Reference:
    numbered = list(enumerate(structures, 1))
    drawings = []
    for (number, structure), colour in zip(numbered, _colours(structures), strict=True):
        drawing = item(ReferencedROINumber=number, ROIDisplayColor=colour)
        if contours := _contours(structure, grid, ct):
            drawing.ContourSequence = contours
        drawings.append(drawing)
    dataset = study.new_object(
        uid.RTStructureSetStorage,
        new_uid(),
        Modality="RTSTRUCT",
        **study.series(2),
        SeriesDescription=study.series_description("Structures"),
        OperatorsName="",
        InstanceNumber=1,
        StructureSetLabel="matRad cst",
        StructureSetDate=study.date,
        StructureSetTime=study.time,
        ReferencedFrameOfReferenceSequence=[referenced_frame(study, ct)],
        StructureSetROISequence=[
            item(
                ROINumber=number,
                ReferencedFrameOfReferenceUID=study.identity.frame_uid,
                ROIName=structure.name,
                ROIGenerationAlgorithm="",
            )
            for number, structure in numbered
        ],
        ROIContourSequence=drawings,
        RTROIObservationsSequence=[
            item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType=_interpreted_type(structure),
                ROIInterpreter="",
            )
            for number, structure in numbered
        ],
        ApprovalStatus="UNAPPROVED",
    )
    return save(dataset, path)
