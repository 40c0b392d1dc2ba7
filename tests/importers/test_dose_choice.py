"""Which RT Doses `bed` counts, and for how many fractions. Alpha/beta is 2 Gy throughout."""

import shutil

import numpy as np
import pydicom
import pytest
from pydicom import uid

import multi_impt
from importers.dicom.marks import names_other_quantity
from tests.support import dicom
from tests.support.dicom import bed_of, edit, flat, item, says, write_dose, write_plan


@pytest.fixture
def plan(folder):
    return write_plan(folder / "plan", 30)


@pytest.fixture
def dose(folder, plan):
    return write_dose(folder / "dose", flat(60), [plan])


@pytest.mark.parametrize(
    ("gray", "fractions", "course"), [(2, 30, 60), (3, 15, 45), (60, 30, 60), (8, 1, 8)]
)
def test_a_fraction_dose_of_no_group_is_told_by_its_size(folder, bed, gray, fractions, course):
    write_dose(folder / "dose", flat(gray), [write_plan(folder / "plan", fractions)], "FRACTION")
    result = bed()
    assert result.bed == pytest.approx(bed_of(course, fractions))
    assert says(result, "names no fraction group") == (fractions > 1)


@pytest.mark.parametrize(("gray", "fractions"), [(8, 5), (18, 3), (2, 2)])
def test_where_its_size_does_not_tell_the_user_must(folder, bed, refused, gray, fractions):
    write_dose(folder / "dose", flat(gray), [write_plan(folder / "plan", fractions)], "FRACTION")
    assert "--dose-is fraction" in refused("bed", folder)
    assert bed(dose_is="fraction").bed == pytest.approx(bed_of(gray * fractions, fractions))
    assert bed(dose_is="course").bed == pytest.approx(bed_of(gray, fractions))


def test_the_users_word_leaves_a_clear_dose_alone(folder, bed, dose):
    write_dose(folder / "boost", flat(3), [write_plan(folder / "second", 5)], "FRACTION")
    assert bed(dose_is="fraction").bed == pytest.approx(157.5)


@pytest.mark.parametrize(
    ("gray", "fractions", "summation", "words"),
    [
        (60, 30, "FRACTION_SESSION", "1800 Gy in 30 fraction(s), is impossible"),
        (6000, 30, "PLAN", "not cGy"),
        (60, 1, "PLAN", "60 Gy per fraction"),
        (2, 30, "PLAN", "no point gets over 0.067 Gy"),
        (0, 30, "PLAN", "zero everywhere"),
    ],
)
def test_an_impossible_dose_is_refused(folder, refused, gray, fractions, summation, words):
    plans = [write_plan(folder / "plan", fractions)]
    write_dose(folder / "dose", flat(2), plans, summation, DoseGridScaling=gray / 1000)
    edit(folder / "dose", lambda d: gray or setattr(d, "PixelData", bytes(len(d.PixelData))))
    assert words in refused("bed", folder)


def test_a_very_low_dose_counts_once_it_is_known_to_be_the_courses(folder, bed, plan):
    path = write_dose(folder / "dose", flat(2), [plan])
    assert bed(dose_is="course").bed == pytest.approx(bed_of(2, 30))
    edit(path, lambda dose: setattr(dose, "Manufacturer", "multi-impt"))
    assert bed().bed == pytest.approx(bed_of(2, 30))


def test_a_radiosurgery_peak_is_possible(folder, bed):
    plans = [write_plan(folder / "plan", 1)]
    write_dose(folder / "dose", lambda x, y, z: 90.0 * (x**2 + y**2 + z**2 < 20), plans)
    assert bed().bed.max() == pytest.approx(bed_of(90, 1))


@pytest.mark.parametrize(
    "mark",
    [
        {"DoseComment": "BED"},
        {"SeriesDescription": "Plan 2 EQD2"},
        {"ImageComments": "BED3"},
        {"DerivationCodeSequence": [item(CodeValue="121377")]},
    ],
)
def test_a_bed_is_not_added_as_dose(folder, bed, dose, mark):
    write_dose(folder / "other", flat(120), [write_plan(folder / "second", 30)], **mark)
    result = bed()
    assert result.bed == pytest.approx(120)
    assert says(result, "other is left out")


def test_words_that_mark_another_quantity():
    marks = "BED|bed|BED10|BED_beam1|bed (a/b=3)|Total BED|TOTAL BED|Prostate BED|eqd2|EQD\u2082"
    marks += "|sum_EQD2Gy|Biologically effective dose|LETd|LET_beam2|effect|alpha|RBE"
    plain = "Tumour bed|TUMOR BED|PROSTATE_BED 66|Prostate bed 66Gy|Bed boost|EMBEDDED|RBExDose"
    plain += "|physicalDose|effective dose|RBE 1.1|Outlet|"
    assert [words for words in marks.split("|") if not names_other_quantity(words)] == []
    assert [words for words in plain.split("|") if names_other_quantity(words)] == []


def test_a_folder_as_matrad_writes_it(folder, bed, plan):
    cubes = {"physicalDose": 2, "LET": 5, "RBExDose": 2.2, "RBE": 1.1, "effect": 0.4, "BED": 4.6}
    for name, value in cubes.items():
        about = {
            "DoseComment": name,
            "DoseType": "PHYSICAL" if name in ("physicalDose", "LET") else "EFFECTIVE",
            "DoseUnits": "RELATIVE" if name.startswith("RBE") else "GY",
        }
        write_dose(folder / name, flat(value), [plan], "FRACTION", **about)
        write_dose(
            folder / f"{name}_beam1",
            flat(value / 2),
            [plan],
            "BEAM_SESSION",
            **about | {"DoseComment": f"{name}_beam1"},
        )
    assert bed().bed == pytest.approx(bed_of(66, 30))


def test_a_dose_that_only_sounds_like_a_bed_can_be_named(folder, bed, plan, refused):
    write_dose(folder / "dose", flat(60), [plan], SeriesDescription="LIVER BED")
    assert "--fractions dose=N" in refused("bed", folder)
    assert bed(plan_fractions={"dose": 30}).bed == pytest.approx(120)


@pytest.mark.parametrize("groups", [((25, 50), (5, 15)), ((10, 20), (5, 20), (3, 9))])
def test_every_fraction_group_counts_once(folder, bed, refused, groups):
    plans = [write_plan(folder / "plan", [count for count, _ in groups])]
    for number, (_, gray) in enumerate(groups, 1):
        write_dose(folder / f"dose{number}", flat(gray), plans, "FRACTION", group=number)
    edit(folder / "dose2", lambda dose: setattr(dose, "DoseType", "EFFECTIVE"))
    expected = sum(bed_of(gray, count) for count, gray in groups)
    assert bed().bed == pytest.approx(expected)
    write_dose(folder / "whole", flat(sum(gray for _, gray in groups)), plans)
    assert bed().bed == pytest.approx(expected)
    (folder / "dose1").unlink()
    assert "Export a dose for each group" in refused("bed", folder)
    (folder / "whole").unlink()
    assert says(bed(), "Fraction group(s) [1]")


def test_beams_of_differing_dose_type_both_count(folder, bed):
    plans = [write_plan(folder / "plan", 10, beams=(1, 2))]
    write_dose(folder / "a", flat(10), plans, "BEAM", beam=1)
    write_dose(folder / "b", flat(9), plans, "BEAM", beam=2, DoseType="EFFECTIVE")
    assert bed(rbe=1.1).bed == pytest.approx(40)


def test_two_doses_with_one_uid_both_count(folder, bed):
    for name, gray, fractions in (("a", 50, 25), ("b", 15, 5)):
        plans = [write_plan(folder / f"plan_{name}", fractions)]
        write_dose(folder / name, flat(gray), plans, SOPInstanceUID="1.2.9")
    assert bed().bed == pytest.approx(137.5)


def test_two_plans_with_one_uid_are_refused(folder, refused, plan, dose):
    write_plan(folder / "boost", 5, SOPInstanceUID=plan)
    assert "different plans with one SOPInstanceUID" in refused("bed", folder)


def test_a_dose_that_was_exported_twice_is_not_doubled_unseen(folder, bed, plan, dose):
    write_dose(folder / "again", flat(60), [plan])
    assert bed().bed == pytest.approx(120)
    write_dose(folder / "again", flat(60), [write_plan(folder / "copy", 30)])
    assert says(bed(), "hold the same dose, and both are counted")


@pytest.mark.parametrize("bits", [16, 32])
def test_big_endian_pixels(bed, folder, dose, refused, bits):
    dataset = pydicom.dcmread(dose)
    words = dataset.pixel_array.astype(f"<u{bits // 8}").view("<u2")
    swapped = item(**{element.keyword: element.value for element in dataset})
    swapped.update({"BitsAllocated": bits, "BitsStored": bits, "HighBit": bits - 1})
    swapped.add_new("PixelData", "OW", words.astype(">u2").tobytes())
    swapped.file_meta = dataset.file_meta
    swapped.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    swapped.save_as(dose)
    if bits == 16:
        assert bed().bed == pytest.approx(120)
    else:
        assert "big-endian byte order" in refused("bed", folder)


def test_a_dose_weighted_for_the_fractions_delivered_needs_their_number(folder, bed, plan, refused):
    write_dose(folder / "part", flat(20), [plan], DerivationCodeSequence=[item(CodeValue="121378")])
    assert "fractions delivered" in refused("bed", folder)
    assert bed(fractions=10).bed == pytest.approx(40)


def test_a_dose_that_names_no_plan(folder, bed, refused):
    write_dose(folder / "first" / "a", flat(60), [])
    assert bed(fractions=30).bed == pytest.approx(120)
    write_plan(folder / "first" / "plan", 30)
    result = bed()
    assert result.bed == pytest.approx(120)
    assert says(result, "a names no plan")
    write_dose(folder / "second" / "b", flat(15), [])
    write_plan(folder / "second" / "plan", 5)
    assert bed().bed == pytest.approx(157.5)
    write_plan(folder / "second" / "other", 3)
    assert "--fractions b=N" in refused("bed", folder)
    assert bed(plan_fractions={"b": 5}).bed == pytest.approx(157.5)


def test_a_dose_of_no_plan_is_not_added_to_a_plans_own(folder, dose, refused):
    write_dose(folder / "loose", flat(60), [])
    assert "may repeat another dose" in refused("bed", folder)


def test_a_plan_that_was_saved_under_a_new_uid(folder, bed, dose, refused):
    write_plan(folder / "plan", 30)
    message = refused("bed", folder)
    assert all(words in message for words in ("new UID", 'plan ("plan", 30 fractions)'))
    link = item(ReferencedSOPInstanceUID=pydicom.dcmread(dose).SOPInstanceUID)
    write_plan(folder / "plan", 30, ReferencedDoseSequence=[link])
    assert bed().bed == pytest.approx(120)


@pytest.mark.parametrize(
    "extra", [{}, {"Rows": 0, "Columns": 0}, {"DoseSummationType": "MULTI_PLAN"}]
)
def test_histograms_without_a_grid_are_passed_over(folder, bed, dose, extra):
    about = {"DoseSummationType": "PLAN", "DVHSequence": [item(DVHType="CUMULATIVE")]}
    dicom.write(folder / "dvh", uid.RTDoseStorage, **about | extra)
    assert bed().bed == pytest.approx(120)


@pytest.mark.parametrize("name", ["dose", "plan"])
def test_a_file_without_its_class_is_known_by_its_modality(folder, bed, dose, name):
    dataset = pydicom.dcmread(folder / name)
    del dataset.SOPClassUID, dataset.file_meta.MediaStorageSOPClassUID
    dataset.save_as(folder / name)
    assert bed().bed == pytest.approx(120)


def test_a_dose_stored_as_one_file_a_slice(folder, bed, plan):
    path = write_dose(folder / "dose", lambda x, y, z: 40 + x + 2 * z, [plan])
    expected, dataset = bed().bed, pydicom.dcmread(path)
    path.unlink()
    for k, frame in enumerate(dataset.pixel_array):
        dataset.update({"NumberOfFrames": 1, "GridFrameOffsetVector": [0]})
        dataset.ImagePositionPatient, dataset.DoseGridScaling = (
            [-10, -10, 4 * k - 10],
            0.002 * (1 + k % 2),
        )
        dataset.SOPInstanceUID, dataset.PixelData = (
            uid.generate_uid(),
            (frame // (1 + k % 2)).tobytes(),
        )
        dataset.save_as(folder / f"slice{5 * k % 7}")
    assert np.allclose(bed().bed, expected)
    (folder / "slice3").unlink()
    assert says(bed(), "Add any that are missing")


def test_a_coronal_dose_is_called_that(folder, plan, refused):
    write_dose(folder / "dose", flat(60), [plan], ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    assert "slices are coronal" in refused("bed", folder)


@pytest.mark.parametrize("kind", ["zip", "gztar", "tar"])
def test_an_archive_is_called_that(folder, bed, dose, tmp_path, refused, kind):
    archive = shutil.make_archive(tmp_path / "packed" / "boost", kind, folder)
    assert "archive. Unpack it" in refused("bed", archive)
    assert "unpack it" in refused("bed", tmp_path / "packed")
    shutil.move(archive, folder)
    assert says(bed(), "is not opened")


def test_nothing_that_may_be_a_dose_is_passed_over_unseen(folder, bed, dose, refused):
    multi_impt.bed(folder, folder / "earlier")
    assert says(bed(), "earlier is not opened")
    (folder / "boost.dcm").touch()
    assert "boost.dcm: the file is empty" in refused("bed", folder)
