"""An export's error scenarios, LET, RBE model and machine."""

import numpy as np
import pytest
import scipy.io

from benchmarks.mat73 import MatlabObject, save_v73
from dicom_bridge.anatomy.structures import MatradObjective
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.errors import InputError
from tests.support import exports
from tests.support.exports import read

NO_ERROR = (0, 0, 0, 0, 0)
GRID = {
    (1, 1, 1): NO_ERROR,
    (1, 2, 1): (-3, 0, 0, 0, 0),
    (1, 3, 1): (0, 0, 2, 0, 0),
    (1, 1, 2): (0, 0, 0, -1, -0.035),
    (1, 1, 3): (0, 0, 0, 1, 0.035),
}
RANDOM = {(1, 1, 1): (1, 2, 3, 0, 0.01), (1, 2, 2): NO_ERROR, (1, 3, 3): (0, 1, 0, 0, 0)}


def total(case, influence):
    return influence.dose(np.ones(len(case.spots))).sum()


def saved(folder, content, version="v5"):
    path = exports.save(folder / "a.mat", content, do_compression=version == "v7")
    return save_v73(path, scipy.io.loadmat(path)) if version == "v7.3" else path


def with_object(folder, content, field, class_name):
    content["pln"][field] = 0
    content = scipy.io.loadmat(saved(folder, content))
    content["pln"][field][0, 0] = MatlabObject(class_name)
    return save_v73(folder / "a.mat", content)


def test_matrads_scenarios_equal_a_plain_product_and_move_the_patient(data):
    path = data / "matrad" / "oblique_scenarios.mat"
    case, cells = read(path), scipy.io.loadmat(path)["dij"]["physicalDose"][0, 0]
    weights = np.random.default_rng(0).random(len(case.spots))
    points = case.dose_grid.points_mm(np.arange(case.dose_grid.size))
    nominal = case.influence.dose(weights).ravel()
    matrices = [*cells[0, 1:, 0], *cells[0, 0, 1:]]
    for exported, matrix in zip(case.scenarios, matrices, strict=True):
        dose = exported.influence.dose(weights)
        assert np.allclose(dose.transpose(1, 2, 0).ravel("F"), matrix @ weights, rtol=1e-12)
        if any(shift := exported.scenario.shift_mm):
            moved = (dose.ravel() / dose.sum() - nominal / nominal.sum()) @ points
            assert -1.1 < moved @ shift / 9 < -0.3  # the dose stays behind, across each beam
        else:
            reaches_further = dose.sum() > nominal.sum()
            assert reaches_further == (exported.scenario.range_percent == -3.5)


def test_matrads_random_scenarios_are_refused(data, refused):
    assert "no nominal scenario" in refused("plan", data / "matrad" / "oblique_random.mat")


def test_let_equals_a_plain_product(data):
    path = data / "matrad" / "oblique_mcn.mat"
    case, matrix = read(path), scipy.io.loadmat(path)["dij"]["mLETDose"][0, 0][0, 0]
    weights = np.random.default_rng(0).random(len(case.spots))
    let_dose = case.let_influence.dose(weights).transpose(1, 2, 0).ravel("F")
    assert np.allclose(let_dose, matrix @ weights, rtol=1e-12)
    assert (case.rbe, case.rbe_model) == (1.1, "mcnamara")


@pytest.mark.parametrize("version", ["v5", "v7", "v7.3"])
def test_each_scenario_has_its_own_dose_and_let(tmp_path, version):
    case = read(saved(tmp_path, exports.with_scenarios(exports.workspace((0,)), GRID), version))
    assert [exported.scenario for exported in case.scenarios] == [
        Scenario((3, 0, 0)),
        Scenario((0, 0, -2)),
        Scenario(range_percent=-3.5, range_mm=-1),
        Scenario(range_percent=3.5, range_mm=1),
    ]
    nominal = total(case, case.influence)
    for n, holder in enumerate([case, *case.scenarios], 1):
        assert total(case, holder.influence) == pytest.approx(n * nominal)
        assert total(case, holder.let_influence) == pytest.approx((n + 1) * n * nominal)
    assert not case.notices


def test_the_nominal_scenario_need_not_be_first(tmp_path):
    content = exports.workspace((0,))
    unit = exports.matrix(content).sum()
    case = read(saved(tmp_path, exports.with_scenarios(content, RANDOM)))
    assert total(case, case.influence) == pytest.approx(2 * unit)
    assert len(case.scenarios) == 2


def test_undescribed_scenarios_on_a_grid_give_the_first_and_a_notice(tmp_path):
    content = exports.workspace((0,))
    unit = exports.matrix(content).sum()
    exports.with_scenarios(content, GRID)
    case = read(with_object(tmp_path, content, "multScen", "matRad_WorstCaseScenarios"))
    assert total(case, case.influence) == pytest.approx(unit)
    assert not case.scenarios
    assert "5 scenarios" in case.notices[0]


@pytest.mark.parametrize(
    ("cells", "class_name"),
    [(RANDOM, "Unknown"), ([(1, 1, 1)], "matRad_RandomScenarios"), ([(1, 1, 1), (1, 2, 1)], "Any")],
)
def test_undescribed_scenarios_that_may_lack_the_nominal_are_refused(tmp_path, cells, class_name):
    content = exports.with_scenarios(exports.workspace((0,)), dict.fromkeys(cells, NO_ERROR))
    with pytest.raises(InputError, match="known to be the nominal"):
        read(with_object(tmp_path, content, "multScen", class_name))


def test_the_objects_that_octave_saves_are_read(tmp_path):
    def as_object(fields, class_name):
        record = np.array([tuple(fields.values())], [(name, object) for name in fields])
        return scipy.io.matlab.MatlabObject(record, class_name)

    content = exports.with_scenarios(exports.workspace((0,)), GRID)
    content["pln"]["multScen"] = as_object(content["pln"]["multScen"], "matRad_WorstCaseScenarios")
    content["cst"][1, 5] = as_object({"parameters": 7.0}, "DoseObjectives.matRad_MeanDose")
    case = read(saved(tmp_path, content))
    assert len(case.scenarios) == 4
    assert case.anatomy.structures[1].objectives == (MatradObjective("MeanDose", (7,)),)


def test_other_ct_phases_are_left_out_with_a_notice(tmp_path):
    phases = {(1, 1, 1): NO_ERROR, (2, 1, 1): NO_ERROR}
    case = read(saved(tmp_path, exports.with_scenarios(exports.workspace((0,)), phases)))
    assert not case.scenarios
    assert "2 CT phases" in case.notices[0]


def test_scenarios_and_let_are_used_only_if_every_file_has_them(tmp_path):
    def two_files(errors):
        first = exports.with_scenarios(exports.workspace((0,)), GRID)
        second = exports.workspace((90,))
        if errors:
            exports.with_scenarios(second, errors)
        return read(saved(tmp_path, first), exports.save(tmp_path / "b.mat", second))

    reordered = two_files(dict(reversed(GRID.items())))
    assert len(reordered.scenarios) == 4
    assert not reordered.notices
    other = two_files(GRID | {(1, 2, 1): (-5, 0, 0, 0, 0)})
    assert other.let_influence
    assert not other.scenarios
    assert "differ" in other.notices[0]
    plain = two_files(None)
    assert plain.let_influence is None
    assert "no dij.mLETDose" in plain.notices[1]


def test_pyradplans_let_has_the_layout_of_its_dose(tmp_path):
    content = exports.cropped(exports.workspace((0,)), 20)
    exports.with_scenarios(content, {(1, 1, 1): NO_ERROR})
    for name in "physicalDose", "mLETDose":
        content["dij"][name] = content["dij"][name][0]
    case = read(saved(tmp_path, exports.as_pyradplan(content)))
    weights = np.ones(len(case.spots))
    assert np.allclose(case.let_influence.dose(weights), 2 * case.influence.dose(weights))


@pytest.mark.parametrize(
    ("pln", "fields", "rbe", "model", "words"),
    [
        ({"bioModel": "WED"}, ["mLETDose"], 1.1, "wedenberg", "1.1"),
        ({"bioModel": {"model": "MCN"}}, ["mLETDose"], 1.1, "mcnamara", "1.1"),
        ({"propOpt": {"bioOptimization": "MCN_RBExD"}}, ["mLETDose"], 1.1, "mcnamara", "1.1"),
        ({"bioModel": "MCN"}, [], 1.1, "constant", "needs dij.mLETDose"),
        ({"bioModel": "CAR"}, ["mLETDose"], 1.1, "constant", "(CAR) is not used"),
        ({}, ["mLETDose", "mAlphaDose"], 1.1, "constant", "is not used"),
        ({"bioModel": {"model": "constRBE", "RBE": 1.2}}, [], 1.2, "constant", None),
        ({"bioModel": "none"}, ["mLETDose"], None, "constant", None),
    ],
)
def test_the_rbe_of_an_export_without_dij_rbe(tmp_path, pln, fields, rbe, model, words):
    content = exports.workspace((0,))
    content["pln"] |= pln
    content["dij"] |= dict.fromkeys(fields, content["dij"]["physicalDose"])
    del content["dij"]["RBE"]
    case = read(saved(tmp_path, content))
    assert (case.rbe, case.rbe_model) == (rbe, model)
    assert [words in notice for notice in case.notices] == [True] * bool(words)


def test_a_model_that_is_an_object_is_known_by_its_class(tmp_path):
    content = exports.with_scenarios(exports.workspace((0,)), {(1, 1, 1): NO_ERROR})
    assert (
        read(with_object(tmp_path, content, "bioModel", "matRad_MCNamara")).rbe_model == "mcnamara"
    )


def test_spot_sizes_nozzle_and_stopping_powers(tmp_path):
    content = exports.workspace((0,))
    bare = read(saved(tmp_path, content))
    assert np.isnan(bare.spots.fwhm_mm).all()
    assert (bare.beams[0].nozzle_distance_mm, bare.anatomy.ct.hu_table) == (None, ())
    layers = [
        {"energy": energy, "initFocus": {"SisFWHMAtIso": np.array([1000 / energy, 30])}}
        for energy in np.unique(bare.spots.energy_mev)
    ]
    content["machine"] = {"meta": {"BAMStoIsoDist": 420.0}, "data": exports.cell(*layers)}
    content["ct"]["hlut"] = np.array([[-1000, 0.001], [0, 1], [2000, 2.1]])
    case = read(saved(tmp_path, content))
    assert case.spots.fwhm_mm == pytest.approx(1000 / case.spots.energy_mev)
    assert case.beams[0].nozzle_distance_mm == 420
    assert case.anatomy.ct.hu_table == ((-1000, 0.001), (0, 1), (2000, 2.1))


@pytest.mark.parametrize("fault", [None, "several for an energy", "surplus", "between files"])
def test_a_calibration_that_cannot_be_right_is_not_used(tmp_path, fault):
    contents = [exports.workspace((angle,)) for angle in (0, 180)]
    for content in contents:
        rays = content["stf"]["ray"][0, 0]
        energies = rays["energy"].ravel()
        content["dij"] |= {"numParticlesPerMU": 1e6 * np.concatenate(energies), "minMU": 1.0}
    if fault == "surplus":
        longer = (1e6 * np.r_[50, energy] for energy in energies)
        content["stf"]["ray"][0, 0] = exports.with_field(rays, "numParticlesPerMU", longer)
    elif fault:
        factor = content["dij"]["rayNum"] % 2 if fault == "several for an energy" else 1
        content["dij"]["numParticlesPerMU"] *= 1 + 0.07 * factor
    case = read(*(exports.save(tmp_path / f"{k}.mat", c) for k, c in enumerate(contents)))
    if fault:
        assert np.isnan(case.spots.protons_per_mu).all()
        assert not case.spots.min_protons.any()
        assert "calibration is not used" in case.notices[0]
    else:
        assert case.spots.min_protons == pytest.approx(1e6 * case.spots.energy_mev)
