"""Finished doses side by side."""

import json

import pydicom
import pytest

import multi_impt
from tests.support import exports, patients

RISK = '[[ntcp]]\nmodel = "lkb"\nstructure = "Cord"\ntd50 = 8\nm = 0.3\nn = 0.2\nalpha_beta = 3\n'
LIMIT = '[[limit]]\nstructure = "Cord"\nkind = "mean"\nbed = 30\n'
GOALS = patients.TARGET + LIMIT + RISK


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """The same course dose from the front in ten fractions, and through the cord in five."""
    folder, content = tmp_path_factory.mktemp("review"), patients.block(step_mm=4.0)
    x, y, _ = exports.points(content)
    exports.add_structure(content, "Cord", (abs(x - 6) < 9) & (abs(y - 100) < 9))
    patient = exports.save(folder / "patient.mat", content)
    fewer = GOALS.replace("fractions = 10", "fractions = 5").replace("fraction = 2", "fraction = 4")
    protocols = {
        "front": GOALS + "[[plan]]\ngantry = [0]",
        "back": fewer + "[[plan]]\ngantry = [180]",
    }
    return {folder / k: multi_impt.plan(patient, folder / k, text) for k, text in protocols.items()}


def test_each_dose_has_its_own_figures_under_the_first_protocol(sets, tmp_path, cli):
    status, printed, _ = cli("review", *sets, "-o", tmp_path / "out")
    doses = json.loads((tmp_path / "out" / "summary.json").read_text())["doses"]
    for planned, reviewed in zip(sets.values(), doses.values(), strict=True):
        goals = {goal["kind"]: goal for goal in reviewed["goals"]}
        assert (goals["coverage"]["asked"], goals["coverage"]["reached"]) == pytest.approx(
            (20, 20), abs=0.2
        )
        assert goals["mean"]["reached"] == pytest.approx(
            planned.goals[3].reached, rel=0.01, abs=0.01
        )
        assert reviewed["risks"][0]["percent"] == pytest.approx(planned.risks[0].percent, abs=0.5)
    front, back = (dose["risks"][0]["percent"] for dose in doses.values())
    assert (status, f"{back - front:+.1f}" in printed, back > front + 10) == (0, True, True)


def test_a_photon_dose_gets_no_rbe_unless_one_is_given_for_it(data, tmp_path):
    lung = data / "dicom" / "lung"
    files = (pydicom.dcmread(path) for path in lung.rglob("*") if path.is_file())
    (tmp_path / "half").mkdir()
    for file in (file for file in files if file.Modality in ("RTDOSE", "RTPLAN")):
        if file.Modality == "RTDOSE":
            file.DoseGridScaling = f"{file.DoseGridScaling / 2:.8e}"
        file.save_as(tmp_path / "half" / f"{file.SOPInstanceUID}.dcm")
    (halved,) = (p.name for p in (tmp_path / "half").iterdir() if "PixelData" in pydicom.dcmread(p))
    for_protons = {"fractions": 35, "target": [{"structure": "CTV-1", "dose_per_fraction": 2}]}
    doses = multi_impt.review(
        [lung, tmp_path / "half"],
        tmp_path / "out",
        for_protons | {"biology": {"rbe": 1.1}},
        fractions=35,
        plan_rbe={halved: 1.2},
    )
    whole, half = ({row.structure: row.mean_dose for row in d.structures} for d in doses.values())
    summed = {
        row.structure: row.mean_dose
        for row in multi_impt.bed(lung, tmp_path / "bed", fractions=35).structures
    }
    assert whole["CTV-1"] == pytest.approx(summed["CTV-1"], rel=0.003)
    assert half["Heart"] == pytest.approx(1.2 * whole["Heart"] / 2, rel=1e-4)


def test_one_dose_or_another_patients_is_refused(sets, planned, refused):
    first = next(iter(sets))
    assert "needs two doses or more" in refused("review", first)
    assert "names no dose file" in refused("review", *sets, "--fractions", "RD.dcm=3")
    assert "name the dose file" in refused("review", *sets, "--rbe", "1.1")
    assert "does not belong with" in refused("review", first, planned[1])
