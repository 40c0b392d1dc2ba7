"""matRad's machine files: the forms that they come in, their monitor units, and their faults."""

import numpy as np
import pydicom
import pytest
import scipy.io

import multi_impt
from dicom_bridge.delivery.base_data import GY_MM2_PER_UNIT_Z
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.meterset import protons_per_meterset, spot_bounds
from dicom_bridge.dose.kernels import Layer, MachineKernels
from dicom_bridge.errors import InputError
from exporters.machine_mat import machine_record
from importers.matrad.export import read_export
from tests.support import exports, patients

ENERGIES = built_in_machine().energies[:48:3]
SOURCE_MM = 2500.0
PROTOCOL = patients.TARGET + "[[plan]]\ngantry = [0]\n"


def entry_of(energy):
    return {
        "energy": energy.mev,
        "depths": energy.depths_mm,
        "offset": 0.0,
        "Z": energy.dose / GY_MM2_PER_UNIT_Z,
        "LET": energy.let,
        "sigma": energy.sigma_mm,
        "initFocus": {"dist": energy.air_distances_mm, "sigma": energy.air_sigmas_mm},
    }


def machine_file(folder, entries=None, **changes):
    """Each change makes a field from an energy's entry."""
    entries = entries or map(entry_of, ENERGIES)
    entries = [entry | {name: make(entry) for name, make in changes.items()} for entry in entries]
    meta = {"machine": "Test", "radiationMode": "protons", "SAD": SOURCE_MM, "BAMStoIsoDist": 500.0}
    path = folder / "machine.mat"
    machine = {"meta": meta, "data": exports.cell(*entries)}
    scipy.io.savemat(path, {"machine": machine}, oned_as="column")
    return path


def read(path):
    export = read_export([path])
    return export.base_data, export.notices


def mu_data(entry):
    return {"numParticlesPerMU": 1e6 * entry["energy"], "minMU": 0.1, "maxMU": 1.5}


def three_gaussians(entry):
    return entry["sigma"][:, None] + [0, 5, 15]


def two_weights(entry):
    return np.tile([0.2, 0.05], (len(entry["depths"]), 1))


def focus(distances, sigmas):
    return lambda _: {"dist": np.array([distances], float), "sigma": np.array([sigmas], float)}


def resolved(folder, text="", **changes):
    patient = exports.save(folder / "patient.mat", patients.block())
    case = exports.read(patient, machine_file(folder, **changes))
    model, protocol = patients.model_of(case, PROTOCOL + text)
    return model.case.spots, protocol


def test_a_plan_is_in_mu_and_keeps_each_energys_bounds(tmp_path, cli):
    patient = exports.save(tmp_path / "patient.mat", patients.block())
    machine, out = machine_file(tmp_path, MUdata=mu_data), tmp_path / "out"
    multi_impt.plan([patient, machine], out, exports.protocol(tmp_path, PROTOCOL))
    assert cli("validate", out)[0] == 0
    assert cli("convert", patient, out / "result.mat", "-o", tmp_path / "again")[0] == 0
    for folder in out, tmp_path / "again":
        datasets = map(pydicom.dcmread, (folder / "dicom").glob("*.dcm"))
        (plan,) = (dataset for dataset in datasets if dataset.Modality == "RTPLAN")
        (beam,) = plan.IonBeamSequence
        meterset = plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamMeterset
        layers = beam.IonControlPointSequence[::2]
        weights = np.hstack([layer.ScanSpotMetersetWeights for layer in layers])
        mu = weights * meterset / beam.FinalCumulativeMetersetWeight
        assert beam.PrimaryDosimeterUnit == "MU"
        assert 0.1 * (1 - 1e-6) <= mu.min() <= mu.max() <= 1.5 * (1 + 1e-6)


@pytest.mark.parametrize(
    ("text", "least_mu", "most_mu"),
    [
        ("", 0.1, 1.5),
        ("[delivery]\nmin_spot_mu = 0.3", 0.3, 1.5),
        ("[delivery]\nmax_spot_mu = 1", 0.1, 1),
        ("[machine]\nprotons_per_mu = [[50, 1e7], [250, 3e7]]", 0.1, 1.5),
    ],
)
@pytest.mark.parametrize("calibration", [{}, {"numParticlesPerMU": 1e8}])
def test_a_protocol_replaces_only_what_it_states(tmp_path, text, least_mu, most_mu, calibration):
    spots, protocol = resolved(tmp_path, text, MUdata=lambda entry: mu_data(entry) | calibration)
    unit, per_mu = protons_per_meterset(spots, protocol.machine)
    least, most = spot_bounds(spots, protocol.delivery, protocol.machine)
    assert unit == "MU"
    assert (per_mu.max() < 3e7) == ("protons_per_mu" in text)
    assert least / per_mu == pytest.approx(least_mu)
    assert most / per_mu == pytest.approx(most_mu)


@pytest.mark.parametrize(
    ("bound", "loosened"),
    [("min_spot_protons = 0", "minMU"), ("max_spot_mu = 9", "maxMU"), ("min_spot_mu = 0.1", None)],
)
def test_a_bound_that_is_looser_than_the_machines_is_noticed(tmp_path, cli, bound, loosened):
    patient = exports.save(tmp_path / "patient.mat", patients.block())
    protocol = exports.protocol(tmp_path, f"{PROTOCOL}[delivery]\n{bound}\n")
    _, *printed = cli("inspect", patient, machine_file(tmp_path, MUdata=mu_data), "-p", protocol)
    said = " ".join("".join(printed).split())
    named = [name for name in ("minMU", "maxMU") if f"than the machine's {name}" in said]
    assert named == ([loosened] if loosened else [])


def test_bounds_without_a_calibration_count_millions_of_protons(tmp_path):
    machine, notices = read(machine_file(tmp_path, MUdata=lambda _: {"minMU": 2.0}))
    per_mu, least, most = machine.metersets(np.array([ENERGIES[0].mev]))[:, 0]
    assert np.isnan(per_mu) and (least, most) == (2e6, np.inf)
    assert "millions of protons" in notices[0]


@pytest.mark.parametrize("export_per_mu", [1e6, 4e7])
def test_an_export_takes_the_machines_calibration_unless_it_has_one(tmp_path, export_per_mu):
    content = exports.workspace((0,))
    content["dij"]["numParticlesPerMU"] = export_per_mu
    export = exports.save(tmp_path / "export.mat", content)
    energies_mev = np.unique(read_export([export]).spots().energy_mev)
    entries = [entry_of(ENERGIES[0]) | {"energy": mev} for mev in energies_mev]
    both = read_export([export, machine_file(tmp_path, entries, MUdata=mu_data)])
    spots = both.spots()
    if export_per_mu == 1e6:
        assert spots.protons_per_mu == pytest.approx(1e6 * spots.energy_mev)
        assert spots.min_protons == pytest.approx(1e5 * spots.energy_mev)
    else:
        assert set(spots.protons_per_mu) == {4e7}
        assert "another calibration" in both.notices[-1]


@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_let_may_be_undefined_where_there_is_no_dose(tmp_path, undefined):
    def let(entry):
        return np.where(entry["Z"] < 0.005 * entry["Z"].max(), undefined, entry["LET"])

    machine, notices = read(machine_file(tmp_path, LET=let))
    energy, true_energy = machine.energies[5], ENERGIES[5]
    assert not notices and np.isfinite(energy.let).all()
    assert energy.let @ energy.dose == pytest.approx(true_energy.let @ true_energy.dose, rel=1e-3)


def test_let_that_is_undefined_in_the_peak_is_dropped_with_a_notice(tmp_path):
    def let(entry):
        return np.where(entry["Z"] == entry["Z"].max(), np.nan, entry["LET"])

    machine, notices = read(machine_file(tmp_path, LET=let))
    assert not machine.has_let
    assert "machine.data(1).LET is NaN" in notices[0]


@pytest.mark.parametrize("table", ["profileORG", "doseORG", None])
def test_a_depth_dose_may_be_a_struct_of_gaussians(tmp_path, table):
    def fit(entry):
        means = np.arange(-5, entry["depths"][-1], 0.25)
        weights = 0.25 * np.interp(means, entry["depths"], entry["Z"])
        gaussians = {"mean": means, "width": np.full(len(means), 0.3), "weight": weights}
        return gaussians | ({table: entry["Z"]} if table else {})

    dose = read(machine_file(tmp_path, Z=fit))[0].energies[5].dose
    assert dose == pytest.approx(ENERGIES[5].dose, abs=(1e-9 if table else 0.01) * dose.max())


def test_several_gaussians_give_matrads_lateral_profile(tmp_path):
    path = machine_file(tmp_path, sigmaMulti=three_gaussians, weightMulti=two_weights)
    machine, energy, at = read(path)[0], ENERGIES[5], 10
    assert machine.laterals == ["multi", "single"]
    kernel = MachineKernels(machine, "multi").kernel(Layer(energy.mev, 1, 0, 0), SOURCE_MM)
    radii = np.array([0.0, 8, 30])
    in_air = np.interp(SOURCE_MM, energy.air_distances_mm[0], energy.air_sigmas_mm[0])
    variances = (energy.sigma_mm[at] + np.array([0, 5, 15])) ** 2 + in_air**2
    gaussians = np.exp(-(radii[:, None] ** 2) / (2 * variances)) / (2 * np.pi * variances)
    expected = energy.dose[at] * gaussians @ [0.75, 0.2, 0.05]
    assert kernel.dose_at(radii**2, np.full(3, kernel.depths_mm[at])) == pytest.approx(expected)


def test_a_machine_of_several_gaussians_alone_is_planned_with(tmp_path):
    patient = exports.save(tmp_path / "patient.mat", patients.block())
    changes = {"sigmaMulti": three_gaussians, "weightMulti": two_weights, "sigma": lambda _: []}
    protocol = exports.protocol(tmp_path, PROTOCOL + '[dose]\nlateral = "multi"\n')
    inputs = [patient, machine_file(tmp_path, **changes)]
    assert multi_impt.plan(inputs, tmp_path / "out", protocol).goals_met


def test_a_stored_machine_keeps_its_gaussians_and_monitor_units(tmp_path):
    changes = {"sigmaMulti": three_gaussians, "weightMulti": two_weights, "MUdata": mu_data}
    machine = read(machine_file(tmp_path, **changes))[0]
    mev = np.array([ENERGIES[2].mev, ENERGIES[7].mev])
    path = tmp_path / "stored.mat"
    scipy.io.savemat(path, {"machine": machine_record(machine, mev)}, oned_as="column")
    stored = read(path)[0]
    assert np.array_equal(stored.metersets(mev), machine.metersets(mev))
    assert np.allclose(stored.energies[1].multi, machine.energies[7].multi)


def mu_data_from_80_mev(entry):
    return mu_data(entry) if entry["energy"] > 80 else []


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Z": lambda entry: 100 * entry["Z"] / entry["Z"].max()}, r"\.Z does not conserve"),
        ({"Z": lambda entry: entry["Z"] / entry["Z"].max()}, r"\.Z does not conserve"),
        ({"Z": lambda entry: 1.602 * entry["Z"]}, r"\.Z does not conserve"),
        ({"Z": lambda entry: entry["Z"] / (1 + (entry["energy"] > 90))}, r"\.Z does not conserve"),
        ({"depths": lambda entry: entry["depths"] / 10}, "depths in mm"),
        ({"Z": lambda entry: {"table": entry["Z"]}}, r"\.Z is a struct with neither"),
        ({"Z": lambda entry: entry["Z"][1:]}, r"\.Z has \d+ values for"),
        ({"Z": lambda entry: np.r_[np.nan, entry["Z"][1:]]}, r"\.Z must hold a finite"),
        ({"sigma": lambda entry: np.r_[np.nan, entry["sigma"][1:]]}, r"\.sigma is NaN"),
        ({"initFocus": focus([-400, 0, 200], [3, 4, 5])}, "initFocus.dist runs from -400"),
        ({"initFocus": focus([200, 300], [4, 4])}, "does not span the patient"),
        ({"initFocus": focus([2800, 3000], [3, 5])}, "does not span the patient"),
        ({"initFocus": focus([2500], [4])}, "two or more distances"),
        ({"initFocus": lambda _: []}, "has no initFocus"),
        ({"sigmaMulti": three_gaussians, "weightMulti": three_gaussians}, "all but the first"),
        (
            {"sigmaMulti": three_gaussians, "weightMulti": lambda entry: 100 * two_weights(entry)},
            "add up to more than 1",
        ),
        ({"MUdata": lambda _: {"numParticlesPerMU": 0.0}}, "must be positive"),
        ({"MUdata": lambda _: {"minMU": 2.0, "maxMU": 1.0}}, "minMU from 0 to maxMU"),
        ({"MUdata": lambda _: {"minMU": "low"}}, "MUdata.minMU must be one number"),
        ({"MUdata": lambda _: 1e8}, "MUdata must be a struct"),
        ({"MUdata": mu_data_from_80_mev}, "Calibrate every energy"),
    ],
)
def test_a_faulty_machine_is_refused_by_name(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"machine\.mat: machine\.data\(\d+\).*{cause}"):
        read(machine_file(tmp_path, **changes))


def test_a_focus_table_must_reach_the_skin(tmp_path, refused):
    patient = exports.save(tmp_path / "patient.mat", patients.block())
    machine = machine_file(tmp_path, initFocus=focus([2490, 2600], [4, 6]))
    message = refused("plan", patient, machine, "-p", exports.protocol(tmp_path, PROTOCOL))
    assert "initFocus.dist" in message and "meets the skin" in message


def test_a_faulty_machine_in_a_stored_set_opens_with_a_notice(tmp_path):
    path = machine_file(tmp_path, Z=lambda entry: 3 * entry["Z"])
    machine = scipy.io.loadmat(path)["machine"]
    scipy.io.savemat(path, {"machine": machine, "multiImpt": {"formatVersion": 3.0}})
    stored, notices = read(path)
    assert stored.energies[0].dose == pytest.approx(3 * ENERGIES[0].dose)
    assert "does not conserve energy" in notices[0]


def test_the_earliest_base_data_is_not_passed_over(tmp_path):
    scipy.io.savemat(path := tmp_path / "early.mat", {"baseData": {"energy": 70.0}})
    with pytest.raises(InputError, match="baseData of an early matRad"):
        read(path)
