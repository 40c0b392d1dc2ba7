"""One change to one field of a valid dose folder gives the same result, or a clean refusal."""

import copy
import random
import shutil
import warnings
from dataclasses import astuple

import numpy as np
import pydicom
import pytest
from pydicom import uid

import multi_impt
from tests.support import dicom

CHANGES_PER_FILE = 30
# With fewer items in these, a structure set is still valid, and rightly gives other figures.
DRAWINGS = {"ContourSequence", "ROIContourSequence", "StructureSetROISequence"}


def absent(dataset, element):
    del dataset[element.tag]


def empty(dataset, element):
    element.clear()


def as_text(dataset, element):
    dataset.add_new(element.tag, "LO", "t\u00e9xt")


def as_bytes(dataset, element):
    dataset.add_new(element.tag, "OB", b"\xff\xfe\x00\x81")


def as_sequence(dataset, element):
    dataset.add_new(element.tag, "SQ", [dicom.item(CodeValue="1")])


def as_nan(dataset, element):
    dataset.add_new(element.tag, "FD", float("nan"))


def _values(element):
    is_many = element.VR == "SQ" or element.VM > 1 or element.keyword == "PixelData"
    return element.value[:] if is_many else [element.value]


def longer(dataset, element):
    values = _values(element)
    element.value = (
        values * 2 if isinstance(values, bytes) else [*values, copy.deepcopy(values[-1])]
    )


def shorter(dataset, element):
    element.value = _values(element)[:-2]


CHANGES = absent, empty, as_text, as_bytes, as_sequence, as_nan, longer, shorter


def fields(dataset, route=()):
    """The way to each field, through the first item of each sequence."""
    for element in dataset:
        yield (*route, element.keyword)
        if element.VR == "SQ" and element.value:
            yield from fields(element.value[0], (*route, element.keyword))


def write_changed(source, path, route, change):
    dataset = owner = pydicom.dcmread(source)
    list(dataset.iterall())  # decoded, to be written with explicit types
    for keyword in route[:-1]:
        owner = owner[keyword].value[0]
    change(owner, owner[route[-1]])
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.save_as(path)


def outcome(folder):
    result = multi_impt.bed(folder, folder.with_name("out"), force=True)
    return result, [astuple(figures)[1:] for figures in result.structures]


@pytest.fixture(scope="module")
def valid(tmp_path_factory):
    """Two plans, so that a dose which is dropped shows as a wrong result."""
    folder, axis = tmp_path_factory.mktemp("valid") / "in", np.array([-4.0, 0, 4])
    plan = dicom.write_plan(folder / "plan", 25)
    dicom.write_dose(
        folder / "dose",
        lambda x, y, z: 50 + x + y / 2 - z,
        [plan],
        "BEAM",
        beam=1,
        SliceThickness=4,
    )
    dicom.write_dose(folder / "boost", dicom.flat(15), [dicom.write_plan(folder / "second", 5)])
    dicom.write_structures(folder / "rs", {"Box": [(z, dicom.square(3)) for z in axis]})
    dicom.write_ct(folder, np.zeros((3, 3, 3)), axis, axis, axis, SliceThickness=4)
    (folder / "0").rename(folder / "ct")
    return folder, outcome(folder)


@pytest.mark.parametrize("name", ["dose", "plan", "rs", "ct"])
def test_one_change_gives_the_same_result_or_a_refusal(valid, tmp_path, name):
    source, (expected, expected_figures) = valid
    folder = shutil.copytree(source, tmp_path / "in")
    cases = [(route, c) for route in fields(pydicom.dcmread(source / name)) for c in CHANGES]
    random.Random(name).shuffle(cases)
    wrong, refusals = [], 0
    for route, change in cases[:CHANGES_PER_FILE]:
        with warnings.catch_warnings(action="ignore"):
            write_changed(source / name, folder / name, route, change)
        try:
            result, figures = outcome(folder)
        except multi_impt.InputError as error:
            refusals += 1
            assert str(folder) in str(error), (route, change)
            continue
        is_same = result.grid.matches(expected.grid) and np.array_equal(result.bed, expected.bed)
        is_redrawn = route[-1] in DRAWINGS and change in (absent, empty, shorter, as_sequence)
        if not (is_same and (is_redrawn or figures == expected_figures)):
            wrong.append((route, change.__name__))
    assert wrong == []
    assert 0 < refusals < CHANGES_PER_FILE
