"""Folders that hold more than one CT, odd structures, and objects that are not read."""

import tracemalloc

import numpy as np
import pytest
from pydicom import uid

import multi_impt
from multi_impt import accumulation
from tests.support import dicom
from tests.support.dicom import edit, flat, item, says, square, write_dose, write_plan

AXIS = np.arange(-9.0, 10, 2)
PLANES = np.arange(-8.0, 9, 2)


def rod(half, planes=PLANES):
    return [(z, square(half)) for z in planes]


def scan(folder, z=PLANES, **attributes):
    return dicom.write_ct(folder, np.zeros((len(z), 10, 10)), AXIS, AXIS, z, **attributes)


def naming(series):
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
    return {"ReferencedFrameOfReferenceSequence": [item(RTReferencedStudySequence=[study])]}


@pytest.fixture(autouse=True)
def _course(folder):
    plans = [write_plan(folder / "plan", 30)]
    write_dose(folder / "dose", lambda x, y, z: 40 + 2 * z, plans, step=2.0)


@pytest.mark.parametrize(
    ("other", "link"),
    [
        ({}, naming("1.2.5")),
        ({"FrameOfReferenceUID": "1.9"}, {}),
        ({"z": PLANES[3:6]}, naming("1.2.404")),
    ],
)
def test_the_ct_is_the_one_that_the_structures_were_drawn_on(folder, bed, other, link):
    scan(folder / "a", **other)
    scan(folder / "b", SeriesInstanceUID="1.2.5", PatientPosition="FFS")
    dicom.write_structures(folder / "rs", {"Cord": rod(4)}, **link)
    assert multi_impt.inspect(folder)["patient_position"] == "FFS"
    assert bed(grid="ct").bed.shape == (9, 10, 10)


@pytest.mark.parametrize(
    "scans",
    [
        [{"z": PLANES[3:6]}],
        [{"z": PLANES[:2], "SeriesInstanceUID": "1.2.5"}],
        [{"FrameOfReferenceUID": "1.9"}],
        [{}, {}],
    ],
)
def test_no_series_stops_bed_or_cuts_a_structure_off(folder, bed, tmp_path, scans):
    for number, options in enumerate(scans):
        scan(folder / str(number), **options)
    dicom.write_structures(folder / "rs", {"Cord": rod(4)}, **naming("1.2.5"))
    (tmp_path / "p.toml").write_text('[[structure]]\nname = "Copy"\nunion = ["Cord"]')
    cord, copy = bed(protocol=tmp_path / "p.toml").structures
    for figures in cord, copy:
        assert figures.volume_cc == pytest.approx(8 * 8 * 18 / 1000, rel=0.01)  # by random points
        assert figures.mean_dose == pytest.approx(40, abs=0.01)
        assert figures.max_dose >= 55.99


def test_a_phantom_for_qa_does_not_get_in_the_way(folder, bed):
    dicom.write_structures(folder / "rs", {"Cord": rod(4)})
    plans = [write_plan(folder / "qa" / "plan", 1, PlanIntent="VERIFICATION")]
    write_dose(folder / "qa" / "dose", flat(2), plans, FrameOfReferenceUID="1.9")
    dicom.write_structures(folder / "qa" / "rs", {"Chamber": rod(2)}, frame="1.9")
    scan(folder / "qa", FrameOfReferenceUID="1.9")
    assert [figures.structure for figures in bed().structures] == ["Cord"]


def test_the_structure_set_is_the_one_that_the_plan_names(folder, bed):
    dicom.write_structures(folder / "a", {"Old": rod(4)})
    dicom.write_structures(folder / "b", {"New": rod(4)}, SOPInstanceUID="1.2.6")
    links = [item(ReferencedSOPInstanceUID="1.2.6")]
    edit(folder / "plan", lambda plan: setattr(plan, "ReferencedStructureSetSequence", links))
    assert [figures.structure for figures in bed().structures] == ["New"]


@pytest.mark.parametrize("point", ["PTV 1", "ptv 1", "PTV_1"])
def test_a_point_is_no_rival_of_a_volume(folder, bed, point):
    path = dicom.write_structures(folder / "rs", {"point": [(0, [(0, 0)])], "PTV 1": rod(4, [0])})
    edit(path, lambda rs: setattr(rs.StructureSetROISequence[0], "ROIName", point))
    (figures,) = bed(structure_alpha_beta={point: 10}).structures
    assert figures.mean_bed == pytest.approx(40 * (1 + 40 / 30 / 10), rel=1e-3)


def tilt(rs):
    rs.ROIContourSequence[-1].ContourSequence[0].ContourData[2] += 1


def move(rs):
    rs.StructureSetROISequence[0].ReferencedFrameOfReferenceUID = "1.9"


@pytest.mark.parametrize(("change", "cause"), [(tilt, "tilted"), (move, "in another frame")])
def test_one_odd_structure_is_left_out_by_name(folder, bed, change, cause):
    edit(dicom.write_structures(folder / "rs", {"GTV_MR": rod(2), "CTV": rod(4)}), change)
    result = bed()
    assert [figures.structure for figures in result.structures] == ["CTV"]
    assert says(result, f'"GTV_MR": {cause}')


def test_objects_that_are_not_read_are_named(folder, bed):
    dicom.write(folder / "image", uid.EnhancedCTImageStorage, Modality="CT")
    dicom.write(folder / "masks", uid.SegmentationStorage, Modality="SEG")
    for notices in bed().notices, multi_impt.inspect(folder)["notices"]:
        assert "not read: Enhanced CT Image (image); Segmentation (masks)" in " ".join(notices)


def test_a_pattern_is_expanded(folder, tmp_path, refused):
    folder = folder.rename(tmp_path / "patient [1]")
    assert multi_impt.bed(folder / "*", tmp_path / "out").plans == (("plan", 30),)
    assert "no such file" in refused("bed", folder / "*.dcm")


def test_a_fine_boost_in_a_wide_grid(folder, bed, monkeypatch):
    monkeypatch.setattr(accumulation, "_MOST_COMMON_VOXELS", 300_000)
    write_dose(folder / "dose", flat(30), [write_plan(folder / "plan", 10)], start=-110.0)

    def peak(x, y, z):
        return 20 * np.exp(-((x - 0.5) ** 2 + (y + 1.5) ** 2 + z**2) / 50)

    write_dose(folder / "boost", peak, [write_plan(folder / "srs", 1)], step=0.5)
    bed()  # so that compiling is not measured
    tracemalloc.start()
    result = bed()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.bed.max() == pytest.approx(295, abs=0.01)
    assert most < 4 * 241**3  # one volume of the fine voxels
