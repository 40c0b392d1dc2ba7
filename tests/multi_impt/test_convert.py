from pathlib import Path

import numpy as np
import pytest
import scipy.io

import multi_impt
from tests.support import dicom, exports


def test_one_file_for_each_plan(tmp_path):
    parts = [exports.weighted(angles, seed) for seed, angles in enumerate([(0, 90), (45,)])]
    paths = [exports.save(tmp_path / f"{n}.mat", part) for n, part in enumerate(parts)]
    result = multi_impt.convert(paths, tmp_path / "out")
    assert [plan.fractions for plan in result.plans] == [5, 4]
    for plan, part in zip(result.plans, parts, strict=True):
        expected = (
            plan.fractions
            * 1.1
            * exports.as_volume(part, exports.matrix(part) @ part["resultGUI"]["w"])
        )
        written = dicom.dose_values(tmp_path / "out" / "dicom" / f"RD_plan_0{plan.number}.dcm")
        assert np.allclose(written, expected, atol=1e-5 * expected.max())

    again = multi_impt.convert(
        [tmp_path / "out" / "result.mat", *paths[::-1]], tmp_path / "again", per_fraction=True
    )
    assert len(list((tmp_path / "again" / "dicom").glob("RP_*"))) == 9
    for a, b in zip(result.plans, again.plans, strict=True):
        assert np.allclose(a.physical_dose, b.physical_dose, rtol=1e-12)


def test_a_result_brings_its_protocol(planned, phantom, tmp_path):
    again = multi_impt.convert([phantom, planned[1] / "result.mat"], tmp_path / "out")
    assert again.protocol == planned[0].protocol
    assert again.goals == planned[0].goals


def test_weights_are_judged_but_never_changed(tmp_path, cli):
    content = exports.weighted()
    path = exports.save(tmp_path / "a.mat", content)
    status, printed, _ = cli(
        "convert", path, "-p", exports.protocol(tmp_path), "-o", tmp_path / "out"
    )
    assert status == 3
    assert "Spots smallest by" in printed
    written = sorted(
        spot[-1] for spot in dicom.spots(tmp_path / "out" / "dicom" / "RP_plan_01.dcm")
    )
    weights = content["resultGUI"]["w"]
    assert written == pytest.approx(np.sort(weights[weights > 0]) * 1e6, rel=1e-7)
    assert not (tmp_path / "out" / "dicom" / "RD_course.dcm").exists()
    assert "below the minimum" in cli("validate", tmp_path / "out")[1]


def test_a_calibration_in_the_export_gives_mu(tmp_path):
    content = exports.weighted()
    weights = content["resultGUI"]["w"]
    energies = np.concatenate(
        [e for rays in content["stf"]["ray"].flat for e in rays["energy"].flat]
    )
    per_mu = content["dij"]["numParticlesPerMU"] = 7e5 * energies
    multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out")
    spots = list(dicom.spots(tmp_path / "out" / "dicom" / "RP_plan_01.dcm"))
    assert spots[0][0].PrimaryDosimeterUnit == "MU"
    assert sorted(spot[-1] for spot in spots) == pytest.approx(
        np.sort((weights * 1e6 / per_mu)[weights > 0])
    )


def giving(content, gray):
    """Even weights whose hottest voxel gets that physical dose."""
    matrix = exports.matrix(content)
    return np.full(matrix.shape[1], gray / matrix.sum(axis=1).max())


@pytest.mark.parametrize(
    ("beside", "apart", "protocol", "gray", "per_fraction"),
    [
        ("resultGUI", None, None, 18, 2),
        (None, "fluence", "fractions = 6", 18, 3),
        (None, "w", exports.PROTOCOL, 19.8, 2.2),
        (None, "w", exports.PROTOCOL, 2.2, 2.2),
    ],
)
def test_pyradplans_weights_are_for_the_course_unless_they_give_a_fractions_dose(
    tmp_path, beside, apart, protocol, gray, per_fraction
):
    content = exports.workspace((0,))
    weights = giving(content, gray)
    exports.as_pyradplan(content).update({beside: {"w": weights}} if beside else {})
    paths = [exports.save(tmp_path / "a.mat", content)]
    paths += [exports.save(tmp_path / "b.mat", {apart: weights})] if apart else []
    result = multi_impt.convert(
        paths, tmp_path / "out", protocol and exports.protocol(tmp_path, protocol)
    )
    assert result.plans[0].physical_dose.max() == pytest.approx(per_fraction, rel=1e-5)
    assert any(f"give up to {gray} Gy" in notice for notice in result.notices)


def test_a_courses_dose_in_each_of_matrads_fractions_is_pointed_out(tmp_path):
    content = exports.workspace((0,))
    path = exports.save(tmp_path / "a.mat", content | {"w": giving(content, 60)})
    assert "66 Gy in EACH of 9" in " ".join(multi_impt.convert(path, tmp_path / "out").notices)


def test_a_matrix_alone_converts(tmp_path):
    content = exports.weighted()
    del content["ct"], content["cst"]
    assert "no CT" in " ".join(
        multi_impt.convert(exports.save(tmp_path / "a.mat", content), tmp_path / "out").notices
    )
    assert multi_impt.validate(tmp_path / "out").ok


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda w: w[:-1], "weights, but the matrix has"),
        (lambda w: w - 1, "negative"),
        (lambda w: 0 * w, "zero throughout"),
    ],
)
def test_bad_weights_are_refused(tmp_path, refused, change, words):
    content = exports.weighted()
    content["resultGUI"]["w"] = change(content["resultGUI"]["w"])
    assert words in refused("convert", exports.save(tmp_path / "a.mat", content))


def test_weights_that_do_not_belong_are_refused(planned, phantom, tmp_path, refused):
    other = exports.save(tmp_path / "a.mat", exports.weighted())
    assert "no weights" in refused("convert", phantom)
    assert "not those of the export" in refused("convert", other, planned[1] / "result.mat")
    protocol = exports.protocol(tmp_path, "[[plan]]\ngantry = [0]\n")
    assert "leaves out the beam at gantry 90" in refused("convert", other, "-p", protocol)


def test_a_hot_spot_outside_the_target_is_pointed_out(tmp_path):
    content = exports.weighted()
    content["resultGUI"]["w"][0] = 1e4  # a spot at the field's corner
    export = exports.save(tmp_path / "a.mat", content)
    protocol = exports.protocol(tmp_path, exports.IN_PATIENT)
    result = multi_impt.convert(export, tmp_path / "out", protocol)
    assert [goal.met for goal in result.goals if goal.kind == "max_outside"] == [False]
    protocol = exports.protocol(tmp_path, "format_version = 1\n" + exports.PROTOCOL)
    notices = multi_impt.convert(export, tmp_path / "old", protocol).notices
    assert any("outside the targets" in notice for notice in notices)


@pytest.mark.parametrize("numbers", [[1, 1], [0, 1]])
def test_a_result_whose_plans_would_share_or_lack_a_number_is_refused(tmp_path, cli, numbers):
    released = Path(__file__).parents[1] / "released" / "format-1"
    record = scipy.io.loadmat(released / "out" / "result.mat")["multiImpt"]
    record["planNumbers"][0, 0] = np.array(numbers, float)
    result = exports.save(tmp_path / "result.mat", {"multiImpt": record})
    status, _, message = cli("convert", released / "export.mat", result, "-o", tmp_path / "out")
    assert status == 2
    assert "planNumbers must be positive and ascend" in message
