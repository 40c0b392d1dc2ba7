"""What the protons pass through. The expected depths are thickness times stopping power."""

import json
import resource
from dataclasses import replace

import numpy as np
import pytest

import multi_impt
from dicom_bridge.anatomy.structures import Density
from dicom_bridge.dose.materials import stopping_power_of
from dicom_bridge.errors import InputError
from tests.support import dicom, exports, patients, trunk
from tests.support.trunk import BODY, SKIN_MM, SLICES, TARGET, WATER, Roi, X, Y, rectangle

LUNG = np.where((abs(X) < 31) & (Y > -46) & (Y < -17), -700, WATER)  # 30 mm thick
THROUGH_LUNG_MM = SKIN_MM - 30 * (1 - 0.313)
COUCH = np.where((Y > 67) & (Y < 80), 0, WATER)  # 12 mm thick
PLATE = [rectangle(-31.5, 31.5, -43.5, -31.5)]  # 12 mm thick


def assumed(plan_set):
    return {assumption.topic: assumption.statement for assumption in plan_set.assumptions}


@pytest.mark.parametrize(
    "body",
    [
        BODY,
        replace(BODY, polygons=[*BODY.polygons, rectangle(-31.5, 31.5, -46.5, -16.5)]),
        replace(BODY, polygons=[*BODY.polygons, dicom.square(SKIN_MM - 1)]),
        replace(BODY, slices=SLICES[abs(SLICES) > 7]),
        replace(BODY, slices=SLICES[:5]),
        replace(BODY, kind=""),
    ],
    ids=["solid", "hole", "rind", "gap", "ends early", "no type"],
)
def test_the_body_is_all_inside_its_outline_on_every_slice(tmp_path, body):
    patient = trunk.write(tmp_path, LUNG, (body, TARGET))
    assert trunk.depth_mm(patient) == pytest.approx(THROUGH_LUNG_MM, abs=0.6)


def test_slices_without_an_outline_do_not_take_in_the_couch(tmp_path):
    patient = trunk.write(tmp_path, COUCH, (replace(BODY, slices=SLICES[:5]), TARGET))
    assert trunk.depth_mm(patient, 180) == pytest.approx(SKIN_MM, abs=0.6)


def test_a_couch_counts_if_asked_or_drawn_as_one_and_never_through_a_helper_contour(tmp_path):
    over_couch = [rectangle(-90, 90, 40, 90)]
    helper = trunk.write(tmp_path / "a", COUCH, (BODY, TARGET, Roi("z", over_couch, "CONTROL")))
    drawn = trunk.write(tmp_path / "b", COUCH, (BODY, TARGET, Roi("Couch", over_couch, "SUPPORT")))
    assert trunk.depth_mm(helper, 180) == pytest.approx(SKIN_MM, abs=0.6)
    counted_mm = trunk.depth_mm(helper, 180, '[dose]\noutside_body = "ct"')
    assert counted_mm == pytest.approx(SKIN_MM + 12, abs=0.6)
    assert trunk.depth_mm(drawn, 180) == pytest.approx(SKIN_MM + 12, abs=0.6)


def test_every_output_says_how_much_water_each_beam_misses(tmp_path, cli):
    patient, out = trunk.write(tmp_path, COUCH), tmp_path / "out"
    goals = exports.protocol(tmp_path, trunk.protocol([0, 150]))
    _, printed, _ = cli("plan", patient, "-p", goals, "-o", out)
    summary = json.loads((out / "summary.json").read_text())
    front, oblique = summary["beams"]
    assert front["water_left_out_mm"] < 0.3
    assert oblique["water_left_out_mm"] == pytest.approx(12 / np.cos(np.radians(30)), abs=0.7)
    (notice,) = (notice for notice in summary["notices"] if "left out" in notice)
    assert "gantry 150, 14 mm" in notice
    assert "gantry 0" not in notice
    assert summary["assumptions"].keys() == {"hu_table", "body", "outside_body", "overrides"}
    for text in printed, (out / "report.html").read_text():
        assert "Outside the body is air." in text
    opened = multi_impt.open_set(out)
    assert assumed(opened) == summary["assumptions"]
    assert opened.beam_setups[1].water_left_out_mm == oblique["water_left_out_mm"]


@pytest.mark.parametrize(
    ("density", "measured"),
    [
        (Density("mass density", 4.54), 3.21),  # titanium and iron in MCsquare's tables
        (Density("mass density", 7.87), 5.44),
        (Density("electron density", 3.76), 3.21),
        (Density("mass density", 0.3), 0.3),
        (Density("stopping power", 4.54), 4.54),
    ],
)
def test_a_density_becomes_a_stopping_power(density, measured):
    assert stopping_power_of(density) == pytest.approx(measured, rel=0.02)


def test_blanket_densities_are_not_used_but_an_implant_among_them_is(tmp_path):
    rois = [replace(roi, density=("REL_ELEC_DENSITY", 1.0)) for roi in (BODY, TARGET)]
    patient = trunk.write(tmp_path / "a", LUNG, rois)
    assert trunk.depth_mm(patient) == pytest.approx(THROUGH_LUNG_MM, abs=0.6)
    assert trunk.depth_mm(patient, more='[dose]\noverrides = "all"') == pytest.approx(SKIN_MM, 0.01)
    assert dicom.says(trunk.optimise(patient), '"Body", "Target" look like defaults')
    plate = Roi("Plate", PLATE, density=("REL_STOP_RATIO", 3))
    patient = trunk.write(tmp_path / "b", WATER, [*rois, plate])
    assert trunk.depth_mm(patient) == pytest.approx(SKIN_MM + 24, abs=0.6)
    assert trunk.depth_mm(patient, more='[dose]\noverrides = "none"') == pytest.approx(
        SKIN_MM, 0.01
    )


def test_a_density_that_someone_meant_is_used_and_named(tmp_path):
    gas = Roi("Gas", [rectangle(-31.5, 31.5, -46.5, -16.5)], density=("REL_MASS_DENSITY", 1))
    patient = trunk.write(tmp_path, LUNG, (BODY, TARGET, gas))
    assert trunk.depth_mm(patient) == pytest.approx(SKIN_MM, abs=0.6)
    assert '"Gas" 1 ' in assumed(trunk.optimise(patient))["overrides"]


@pytest.mark.parametrize("order", [1, -1])
def test_the_inner_override_wins_in_any_order(tmp_path, order):
    patient = trunk.write(tmp_path, rois=(BODY, TARGET, Roi("Plate", PLATE))[::order])
    lines = "\n".join(["Plate = 2", "Body = 1.1"][::order])
    depth_mm = trunk.depth_mm(patient, more=f"[dose.stopping_power]\n{lines}")
    assert depth_mm == pytest.approx(1.1 * (SKIN_MM - 12) + 24, abs=0.6)


@pytest.mark.parametrize("padding", [-3024, -1024])
@pytest.mark.parametrize(("gantry", "is_cut"), [(40, True), (63, True), (90, True), (250, False)])
def test_a_cut_by_the_field_of_view_is_noticed_from_every_angle(tmp_path, padding, gantry, is_cut):
    hu = np.where(np.hypot(X, Y) > 97, padding, np.where(np.hypot(X - 45, Y + 25) < 90, 0, -1000))
    plan_set = trunk.optimise(trunk.write(tmp_path, hu, [TARGET]), gantry)
    assert dicom.says(plan_set, "cuts the patient off") == is_cut


def test_padding_that_masks_all_but_the_patient_is_no_cut(tmp_path):
    plan_set = trunk.optimise(trunk.write(tmp_path, np.where(trunk.IN_TRUNK, 0, -3024)))
    assert not dicom.says(plan_set, "cuts the patient off")


@pytest.mark.parametrize(
    ("name", "is_body"),
    [("Vertebral body", False), ("Brain_contour", False), ("Body contour 2", True), ("Skin", True)],
)
def test_an_organ_is_not_the_patient_for_a_word_in_its_name(tmp_path, name, is_body):
    content = patients.block()
    content["cst"] = content["cst"][:1]
    x, y, z = exports.points(content)
    exports.add_structure(content, name, np.max(np.abs([x - 6, y - 60, z + 3]), axis=0) <= 18)
    case = exports.read(exports.save(tmp_path / "patient.mat", content))
    assert bool(case.anatomy.body_outlines) == is_body


def test_a_target_outside_the_patient_is_refused_with_the_likely_cause(tmp_path):
    in_air = replace(TARGET, polygons=[dicom.square(9, 80, -80)])
    with pytest.raises(InputError, match=r'"Target" lies outside the patient.*its contours'):
        trunk.depth_mm(trunk.write(tmp_path / "a", rois=(BODY, in_air)))
    half = replace(BODY, polygons=[rectangle(-SKIN_MM, -20, -SKIN_MM, SKIN_MM)])
    with pytest.raises(InputError, match='matter there, outside "Body"'):
        trunk.depth_mm(trunk.write(tmp_path / "b", rois=(half, TARGET)))


def test_a_grid_beyond_the_memory_is_refused_with_one_that_fits(tmp_path, monkeypatch, refused):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (200_000_000, -1))
    patient = trunk.write(tmp_path)
    goals = exports.protocol(tmp_path, trunk.protocol(more="[dose]\ngrid_mm = 0.5"))
    message = refused("plan", patient, "-p", goals)
    assert "GB of memory" in message
    advised = message.partition("[dose] to ")[2].partition(" mm")[0]
    assert trunk.depth_mm(patient, more=f"[dose]\ngrid_mm = {advised}") == pytest.approx(
        SKIN_MM, 0.01
    )


def test_an_older_protocol_is_told_why_its_dose_differs(tmp_path):
    body = replace(BODY, slices=SLICES[:5], density=("REL_ELEC_DENSITY", 1.0))
    case = multi_impt.load(trunk.write(tmp_path, LUNG, (body, TARGET)))
    older = multi_impt.optimise(case, "format_version = 3\n" + trunk.protocol())
    (notice,) = (notice for notice in older.notices if "release 0.3" in notice)
    assert "no longer used" in notice
    assert "slices that lack its contour" in notice
    assert not dicom.says(multi_impt.optimise(case, trunk.protocol()), "release 0.3")
