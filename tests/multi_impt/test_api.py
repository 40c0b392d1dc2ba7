"""Planning in memory, and what a result offers."""

import json
import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pytest
from matplotlib.figure import Figure

import multi_impt
from tests.support import dicom, exports, patients
from tests.support.outside import ROOT, load_nifti, run

TABLES = {
    "judge_on": "dose_grid",
    "fractions": np.int64(9),
    "target": ({"structure": "Target", "dose_per_fraction": 2},),
    "delivery": {"min_spot_protons": 5e6, "max_spot_protons": None},
    "limit": [{"structure": "Core", "kind": "max", "bed": 12}],
}


def test_a_dict_a_text_and_a_path_give_what_plan_gives(planned, phantom, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, path = multi_impt.load(phantom), phantom.with_name("protocol.toml")
    results = [multi_impt.optimise(case, form) for form in (TABLES, exports.PROTOCOL, path)]
    for result in results:
        assert np.array_equal(result.spots, planned[0].spots)
    assert list(tmp_path.iterdir()) == []
    assert results[0].course.model.beam(0) is results[2].course.model.beam(0)
    assert isinstance(results[0].case, multi_impt.Case)
    assert (
        multi_impt.optimise(case, exports.on_dose_grid(multi_impt.init(phantom))).protocol.fractions
        == 9
    )
    assert repr(case) == '<Case: a matrix of 8 beams; "Target", "Core", "Body">'
    with pytest.raises(multi_impt.InputError, match='Did you mean "fractions"'):
        multi_impt.optimise(case, TABLES | {"fraction": 3})


def test_a_case_keeps_nothing_that_the_next_protocol_changes(tmp_path):
    patient = exports.save(tmp_path / "a.mat", patients.block())
    text = patients.TARGET + "[[plan]]\ngantry = 0\n[dose.stopping_power]\nRound = 1.5\n"
    text += '[[structure]]\nname = "Round"\nunion = "Target"\nmargin_mm = {}\n'
    case = multi_impt.load(patient)
    multi_impt.optimise(case, text.format(3))
    again, fresh = (
        multi_impt.optimise(its_case, text.format(12))
        for its_case in (case, multi_impt.load(patient))
    )
    assert np.array_equal(again.spots, fresh.spots)


def test_the_arrays_are_what_the_files_hold(planned):
    result, out = planned
    for name in "dose", "bed", "eqd2":
        values, axes = load_nifti(out / "nifti" / f"{name}.nii.gz")
        assert np.array_equal(getattr(result, name), values)
    assert axes[1] == pytest.approx(result.grid.y)
    assert np.array_equal(result.masks["Core"], load_nifti(next(out.rglob("*Core.nii.gz")))[0])
    written = [
        (float(first.GantryAngle), x, y, protons)
        for _, first, _, x, y, protons in dicom.spots(out / "dicom" / "RP_plan_02.dcm")
        if protons
    ]
    ours = result.spots[result.spots.plan == 2][["gantry", "x_mm", "y_mm", "protons"]].tolist()
    assert np.sort(ours, axis=0) == pytest.approx(np.sort(written, axis=0), rel=1e-5)
    assert result.beams.gantry.tolist() == [0, 90, 180, 270, 45, 135, 225, 315]
    assert result.beams.spots.sum() == sum(delivery.spots for delivery in result.delivery)
    assert repr(result) == "<PlanSet: 2 plan(s) in 9 fractions, 5 of 5 goals met>"


def test_names_stay_text_in_a_notebook(tmp_path):
    name, content = "_<b>$\\x$", exports.weighted()
    exports.add_structure(content, name, exports.in_structure(content, 1))
    result = multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out")
    assert "&lt;b&gt;" in result._repr_html_()
    ax = result.plot_dvh(Figure().subplots(), structures=[name])
    ax.figure.savefig(tmp_path / "plot.png")
    assert len(ax.get_legend().get_texts()) == 1


def test_plots_show_the_patient_the_right_way_round(planned):
    """The C opens towards the back, and so downwards."""
    result, (left, right) = planned[0], Figure().subplots(1, 2)
    for label in "first", "second":
        result.plot_dvh(left, quantity="bed", structures=["Core"], label=label)
    assert [line.get_linestyle() for line in left.lines] == ["-", "--"]
    level, percent = left.lines[0].get_xydata()[150]
    assert percent == pytest.approx(100 * np.mean(result.bed[result.masks["Core"]] >= level))
    result.plot_slice(right, at_mm=0)
    wash = right.images[-1]
    assert right.yaxis_inverted()
    assert (wash.origin, wash.get_extent()[2]) == ("lower", result.grid.y[0] - 3)
    assert wash.get_array().data == pytest.approx(result.dose[len(result.grid.z) // 2])
    with pytest.raises(multi_impt.InputError, match='Did you mean "Core"'):
        result.plot_slice(right, plane="sagittal", structures=["core"])


def test_a_saved_set_opens_as_it_was(planned, phantom, tmp_path):
    result = planned[0]
    result.save(tmp_path / "a", per_fraction=True)
    assert multi_impt.validate(tmp_path / "a", phantom).ok
    opened = multi_impt.open_set(tmp_path / "a")
    assert isinstance(opened, multi_impt.PlanSet)
    assert (opened.goals, opened.structures) == (result.goals, result.structures)
    assert opened.bed == pytest.approx(result.bed, abs=0.01)
    assert np.array(opened.spots.tolist()) == pytest.approx(np.array(result.spots.tolist()))
    assert np.array_equal(opened.masks["Target"], result.masks["Target"])
    opened.save(tmp_path / "b")
    assert multi_impt.validate(tmp_path / "b").ok
    with pytest.raises(multi_impt.InputError, match="exists"):
        result.save(tmp_path / "b")


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "released").iterdir()), ids=lambda p: p.name
)
def test_released_sets_open(folder):
    opened = multi_impt.open_set(folder / "out")
    assert opened.verdict == json.loads((folder / "out" / "summary.json").read_text())["verdict"]
    stored = load_nifti(folder / "out" / "nifti" / "bed.nii.gz")[0]
    assert opened.bed == pytest.approx(stored, abs=1e-4 * float(stored.max()))
    assert opened.plot_dvh(Figure().subplots()).lines
    assert len(opened.spots) == sum(delivery.spots for delivery in opened.delivery)


def test_a_set_without_a_ct_opens(tmp_path):
    content = {name: variable for name, variable in exports.weighted().items() if name != "ct"}
    result = multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out")
    opened = multi_impt.open_set(tmp_path / "out")
    assert np.array_equal(opened.masks["Core"], result.masks["Core"])
    assert len(opened.plot_slice(Figure().subplots()).images) == 1


@pytest.mark.parametrize("name", ["optimizer", "dicom_bridge"])
def test_a_users_module_of_the_same_name_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").touch()
    done = run(sys.executable, "-c", "from multi_impt import load", cwd=tmp_path, check=False)
    assert f'{name}.py hides multi-impt\'s own package "{name}"' in done.stderr


def test_a_terminal_gets_one_bar_with_the_stage_and_the_time(phantom, tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = [sys.executable, "-m", "multi_impt", "plan", phantom, "-o", tmp_path / "out"]
    command += ["-p", exports.protocol(tmp_path)]
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL) as process:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):
            while True:
                shown += os.read(ours, 4096)
    assert process.returncode in (0, 3)
    assert b"\n" not in shown
    assert any(line[:3] == "00:" and "| Optimising" in line for line in shown.decode().split("\r"))


def test_the_curve_shows_that_single_beams_gain_by_alternating(tmp_path):
    """BED is convex, so tissue that is entered every day gets more than when days differ."""
    patient = exports.save(tmp_path / "a.mat", patients.block(depth_mm=70))
    text = patients.TARGET + "[beams]\ngantry = [0, 90, 180]\nspot_spacing_mm = 7\n"
    text += '[[structure]]\nname = "Near"\nunion = "Target"\nmargin_mm = 20\n'
    text += '[[structure]]\nname = "Far"\nunion = "Body"\nsubtract = "Near"\n'
    text += '[[limit]]\nstructure = "Far"\nkind = "max"\nbed = 10\n'
    arms = multi_impt.compare(patient, tmp_path / "out", text, curve=True)
    points = {(point.delivered, point.beams_a_day): point for point in arms.curve}
    one, several = points["one plan", 1], points["alternating", 1]
    assert (one.goals_missed > 0, several.goals_missed, several.plans > 1) == (True, 0, True)
    assert several.hot_tissue_bed < 10 < one.hot_tissue_bed
    assert several.minutes < points["ARC", 3].minutes / 2
    assert (tmp_path / "out" / "report.html").read_text().count("<circle cx") == 2 * len(arms.curve)
    assert len((tmp_path / "out" / "curve.csv").read_text().splitlines()) == 1 + len(arms.curve)
