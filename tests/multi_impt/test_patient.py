"""Planning with no matrix."""

import json
import re

import nibabel
import numpy as np
import pydicom
import pytest

import multi_impt
from dicom_bridge.errors import InputError
from tests.support import dicom, exports, patients
from tests.support.outside import conformance_errors
from tests.support.patients import TARGET

ONE_BEAM = TARGET + "[[plan]]\ngantry = 0\n"


def saved(folder, content=None):
    return exports.save(folder / "patient.mat", content or patients.block())


def depth_of(inputs, text, point=(6, 60, -3)):
    model, _ = patients.model_of(exports.read(*inputs), text)
    return float(model.beam(0).depths.view(np.array([point], float)).depth_mm[0])


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("patient")
    text = TARGET + "[[plan]]\ngantry = [0, 90]\n[[plan]]\ngantry = 300\ncouch = 20\n"
    text += '[dose]\ngrid_mm = 3\n[biology]\nrbe_model = "wedenberg"\n[robustness]\nsetup_mm = 2\n'
    patient = saved(folder)
    return (
        multi_impt.plan(patient, folder / "out", exports.protocol(folder, text)),
        patient,
        folder / "out",
    )


def test_a_patient_alone_gives_a_sound_set_that_says_its_machine_is_not_real(planned):
    result, patient, out = planned
    summary = json.loads((out / "summary.json").read_text())
    assert result.goals_met
    assert (summary["dose_model"], summary["robustness"]["source"]) == ("built_in", "computed")
    assert [goal.asked for goal in result.goals if goal.kind == "robust_max_outside"] == [115]
    assert multi_impt.validate(out, patient).ok
    assert conformance_errors(out / "dicom") == []
    texts = [(out / name).read_text() for name in ("summary.json", "report.html", "protocol.toml")]
    texts += [path.read_text("latin-1") for path in (out / "dicom").glob("R[PD]_*")]
    texts += [str(nibabel.load(out / "nifti" / "bed.nii.gz").header["descrip"])]
    assert [t[:300] for t in texts if not re.search(r"no[\s#]*real[\s#]*machine", t, re.I)] == []


def test_a_set_converts_again_and_notices_another_ct(planned, tmp_path):
    result, patient, out = planned
    again = multi_impt.convert([patient, out / "result.mat"], tmp_path / "again")
    assert [g.reached for g in again.goals] == pytest.approx(
        [g.reached for g in result.goals], rel=1e-4
    )
    assert not any("differ" in notice for notice in again.notices)
    denser = patients.block()
    patients.set_hu(denser, exports.in_structure(denser, 1), 30)
    checked = multi_impt.validate(out, saved(tmp_path, denser))
    assert "differs from the dose of its spot maps" in str(checked.checks)
    assert "MISSED" in checked.notices[0]


@pytest.mark.parametrize(
    ("position", "towards_source"),
    [
        ("HFS", (0.5, -0.866)),
        ("FFS", (-0.5, -0.866)),
        ("HFP", (-0.5, 0.866)),
        ("FFP", (0.5, 0.866)),
    ],
)
def test_angles_are_the_machines_in_every_position(tmp_path, position, towards_source):
    """Gantry 30 comes from above, and from the right of one who faces the gantry."""
    patient = saved(tmp_path, patients.block(depth_mm=70, position=position))
    text = exports.protocol(tmp_path, TARGET + "[[plan]]\ngantry = 30\n")
    result = multi_impt.plan(patient, tmp_path / "out", text)
    dose = result.plans[0].physical_dose.ravel()
    away = dose @ result.case.dose_grid.all_points_mm() / dose.sum() - (6, 70, -3)
    assert away[:2] / np.linalg.norm(away) == pytest.approx(towards_source, abs=0.06)
    plan = pydicom.dcmread(tmp_path / "out" / "dicom" / "RP_plan_01.dcm")
    assert plan.IonBeamSequence[0].IonControlPointSequence[0].GantryAngle == 30
    assert multi_impt.validate(tmp_path / "out", patient).ok


def test_a_shallow_target_gets_a_range_shifter(tmp_path):
    patient = saved(tmp_path, patients.block(depth_mm=10))
    assert multi_impt.plan(
        patient, tmp_path / "out", exports.protocol(tmp_path, ONE_BEAM)
    ).goals_met
    (beam,) = pydicom.dcmread(tmp_path / "out" / "dicom" / "RP_plan_01.dcm").IonBeamSequence
    (shifter,) = beam.IonControlPointSequence[0].RangeShifterSettingsSequence
    assert shifter.RangeShifterWaterEquivalentThickness == 40
    assert shifter.IsocenterToRangeShifterDistance == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("depth_mm", "more", "words"),
    [(400, "", "as deep as 40"), (10, "[beams]\nrange_shifter_mm = 0", "as shallow as 0 mm")],
)
def test_a_target_out_of_range_is_refused_with_its_depth(tmp_path, refused, depth_mm, more, words):
    patient = saved(tmp_path, patients.block(depth_mm=depth_mm, tall_mm=depth_mm + 30))
    assert words in refused("plan", patient, "-p", exports.protocol(tmp_path, ONE_BEAM + more))


def test_stopping_powers_follow_the_table_and_the_overrides(tmp_path):
    content = patients.block()
    y = exports.points(content)[1]
    slab = (y > 6) & (y < 36) & exports.in_structure(content, 1)
    patients.set_hu(content, slab, 1000)
    inputs = [saved(tmp_path, exports.add_structure(content, "Slab", slab))]
    hlut = tmp_path / "scanner.hlut"
    hlut.write_text("# HU, stopping power\n-1000\t0\n0\t1\n2000\t3 # bone\n")
    assert depth_of(inputs, ONE_BEAM) == pytest.approx(30 + 30 * 1.519, abs=0.1)
    for table in "[[-1000, 0], [0, 1], [2000, 3]]", json.dumps(str(hlut)):
        assert depth_of(inputs, f"{ONE_BEAM}[dose]\nhu_table = {table}") == pytest.approx(
            90, abs=0.1
        )
    assert depth_of(inputs, ONE_BEAM + "[dose.stopping_power]\nslab = 0.5") == pytest.approx(
        45, abs=0.1
    )


@pytest.mark.parametrize(
    ("kind", "stated", "expected_mm"),
    [
        ("BOLUS", None, 69),
        ("SUPPORT", ("REL_ELEC_DENSITY", 0.5), 64.5),
        ("CONTROL", ("REL_STOP_RATIO", 2), 78),
        ("MARKER", None, 60),
    ],
)
def test_a_bolus_and_a_couch_count(planned, tmp_path, kind, stated, expected_mm):
    """A slab of 9 mm, drawn in the air in front of the patient."""
    folder = planned[2] / "dicom"
    structures, item = pydicom.dcmread(folder / "RS.dcm"), dicom.item
    heights = [float(z) for z in planned[0].case.ct_grid.z]
    corners = [(-40, -12), (40, -12), (40, -3), (-40, -3)]
    contours = [
        item(
            ContourGeometricType="CLOSED_PLANAR", ContourData=[v for c in corners for v in (*c, z)]
        )
        for z in heights
    ]
    observation = item(ReferencedROINumber=9, RTROIInterpretedType=kind)
    if stated:
        observation.ROIPhysicalPropertiesSequence = [
            item(ROIPhysicalProperty=stated[0], ROIPhysicalPropertyValue=stated[1])
        ]
    structures.StructureSetROISequence.append(item(ROINumber=9, ROIName="Slab"))
    structures.ROIContourSequence.append(item(ReferencedROINumber=9, ContourSequence=contours))
    structures.RTROIObservationsSequence.append(observation)
    structures.save_as(tmp_path / "RS.dcm")
    inputs = [*folder.glob("CT_*"), tmp_path / "RS.dcm"]
    assert depth_of(inputs, ONE_BEAM) == pytest.approx(expected_mm, abs=0.1)


def test_metal_and_the_cts_cut_end_are_named(tmp_path):
    content = patients.block()
    x, y, z = exports.points(content)
    patients.set_hu(content, np.max(np.abs([x - 6, y - 20, z]), axis=0) < 4, 3071)
    text = TARGET + "[[plan]]\ngantry = [0, 90, 270]\ncouch = [0, 270, 0]\n"
    notices = multi_impt.plan(
        saved(tmp_path, content), tmp_path / "out", exports.protocol(tmp_path, text)
    ).notices
    assert [n.partition("wrong: ")[2] for n in notices if "metal" in n] == ["gantry 0."]
    assert [n.partition("wrong: ")[2] for n in notices if "cuts" in n] == ["gantry 90, couch 270."]


def test_init_and_inspect_need_no_matrix(tmp_path):
    patient = saved(tmp_path)
    assert multi_impt.inspect(patient)["missing"] == []
    text = multi_impt.init(patient, targets="Target=20", fractions=10)
    assert text.count("\n[[plan]]") == 6
    text += "\n[earlier]\nbeyond_grid_bed = 0\n"  # for --earlier, which inspect does not take
    inspection = multi_impt.inspect(patient, protocol=exports.protocol(tmp_path, text))
    assert (len(inspection["beams"]), inspection["missing"]) == (24, [])
    assert "no real machine" in inspection["machine"]


def test_beams_are_chosen_and_compared(tmp_path):
    content = patients.block()
    x, y, z = exports.points(content)
    exports.add_structure(
        content, "Front", (np.abs(x - 6) < 20) & (np.abs(y - 25) < 15) & (np.abs(z) < 20)
    )
    text = 'beam_choice = "optimise"\nbeams_per_plan = 1\n' + TARGET
    text += '[beams]\ngantry = [0, 20, 180]\n[[spare]]\nstructure = "Front"\n'
    arms = multi_impt.compare(
        saved(tmp_path, content), tmp_path / "out", exports.protocol(tmp_path, text)
    )
    assert [len(arm.plans[0].beams) for arm in arms.values()] == [1, 3, 1]
    assert arms["multi-impt"].plans[0].beams == (2,)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[beams]\ngantry = 90", "which [beams] lacks"),
        ("[beams]\nisocentre_mm = [0, 0]", "three numbers"),
        ("[beams]\nisocentre_mm = [0, 0, 5000]", "far from the targets"),
        ("[dose]\nhu_table = [[1, 0], [2, 1000]]", "relative to water"),
        ("[dose]\nhu_table = [[0, 1], [-1000, 0], [90, 1.1]]", "does not ascend"),
        ('[dose]\nhu_table = "absent.hlut"', "cannot be read"),
        ("[dose.stopping_power]\nBodi = 1", 'Did you mean "Body"'),
        ('[robustness]\nsource = "export"', "has no matrix"),
    ],
)
def test_a_problem_is_named(tmp_path, text, words):
    with pytest.raises(InputError) as error:
        patients.model_of(exports.read(saved(tmp_path)), ONE_BEAM + text)
    assert words in str(error.value)


def test_an_export_has_its_own_beams(phantom, tmp_path, refused):
    protocol = exports.protocol(tmp_path, exports.PROTOCOL + "[beams]\n[dose]\ngrid_mm = 2")
    message = refused("plan", phantom, "-p", protocol)
    assert "fixes the beams" in message
    assert "fixes the dose grid" in message


def test_a_machine_with_sharp_peaks_and_four_foci_plans(data, tmp_path):
    inputs = [saved(tmp_path), data / "machines" / "protons_generic_TOPAS.mat"]
    text = TARGET + "max_dose = 115\n[[plan]]\ngantry = [0, 80]\n[beams]\nspot_spacing_mm = 7\n"
    result = multi_impt.plan(inputs, tmp_path / "out", exports.protocol(tmp_path, text))
    assert result.goals_met
    assert set(result.case.spots.focus) == {3}
    assert multi_impt.validate(tmp_path / "out", inputs[0]).ok
