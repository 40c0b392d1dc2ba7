"""What we write, as other programs read it; and what vendors write, as we read it."""

import json
import re
import shutil

import numpy as np
import pydicom
import pytest
import scipy.io

import multi_impt
from importers.dicom.file import open_dicom
from importers.dicom.plan import read_spot_maps
from tests.support import dicom, exports
from tests.support.outside import ROOT, conformance_errors, load_nifti, plastimatch_dose, run

READERS = ROOT / ".venv-dicompyler" / "bin" / "python"
MACHINE = """
[machine]
name = "Gantry 2"
tune_id = "4.0"
snout_id = "S1"
spot_size_mm = 7.5
snout_position_mm = 300
range_shifter_id = "RS_4CM"
source_distances_mm = [2000, 2560]
"""


def dumped(path, keyword):
    """Each occurrence of an attribute, as dcmdump prints it."""
    lines = run("dcmdump", "+L", "+P", keyword, path).stdout.splitlines()
    return [np.array(re.split(r"\s+", line)[2].strip("[]").split("\\"), float) for line in lines]


@pytest.mark.parametrize(
    ("grid", "cube"), [("dose", "physicalDoseOnDoseGrid"), ("ct", "physicalDoseOnCt")]
)
def test_plastimatch_reads_matrads_cubes_from_our_files(data, tmp_path, grid, cube):
    export, out = data / "matrad" / "oblique.mat", tmp_path / "out"
    expected = scipy.io.loadmat(data / "matrad" / "oblique_expected.mat", simplify_cells=True)[
        "expected"
    ]
    axes = scipy.io.loadmat(export, simplify_cells=True)["dij"][f"{grid}Grid"]
    weights = exports.save(tmp_path / "w.mat", {"resultGUI": {"w": expected["w"]}})
    # matRad interpolates linearly, as we do only when the dose grid is judged.
    protocol = exports.protocol(tmp_path, 'judge_on = "dose_grid"')
    multi_impt.convert([export, weights], out, protocol, grid=grid)
    fraction = 1.1 * expected[cube].transpose(2, 0, 1)
    for name, stem, volume in (
        ("RD_plan_01", "dose", 30 * fraction),
        ("RD_bed", "bed", 30 * fraction * (1 + fraction / 2)),
    ):
        for values, places in (
            plastimatch_dose(out / "dicom" / f"{name}.dcm", tmp_path),
            load_nifti(out / "nifti" / f"{stem}.nii.gz"),
        ):
            assert np.abs(values - volume).max() <= 1e-5 * volume.max()
            assert all(
                np.allclose(place, axes[axis], atol=1e-3)
                for place, axis in zip(places, "xyz", strict=True)
            )
    assert multi_impt.validate(out, export).ok


def test_plastimatch_reads_matrads_ct_and_structures_from_our_files(data, tmp_path):
    export = data / "matrad" / "oblique.mat"
    multi_impt.convert([export, data / "matrad" / "oblique_expected.mat"], tmp_path / "out")
    options = (
        "--output-img",
        tmp_path / "ct.nii.gz",
        "--output-prefix",
        tmp_path,
        "--prefix-format",
        "nii.gz",
    )
    run("plastimatch", "convert", "--input", tmp_path / "out" / "dicom", *options)
    content = scipy.io.loadmat(export, simplify_cells=True)
    for path in (tmp_path / "ct.nii.gz", tmp_path / "out" / "nifti" / "ct.nii.gz"):
        hu, places = load_nifti(path)
        assert np.array_equal(hu.transpose(1, 2, 0), np.rint(content["ct"]["cubeHU"]))
        assert all(
            np.allclose(place, content["ct"][axis])
            for place, axis in zip(places, "xyz", strict=True)
        )
    for _, name, _, voxels, *_ in content["cst"]:  # "Ring" has a hole
        mask = load_nifti(tmp_path / f"{name}.nii.gz")[0].transpose(1, 2, 0)
        assert np.array_equal(np.flatnonzero(mask.ravel("F")) + 1, voxels), name


@pytest.mark.parametrize("unit", ["NP", "MU"])
@pytest.mark.parametrize("has_shifter", [False, True])
def test_plans_conform_and_dcmdump_reads_the_weights(tmp_path, unit, has_shifter):
    content = exports.add_range_shifter(exports.weighted()) if has_shifter else exports.weighted()
    text = MACHINE + "protons_per_mu = [[10, 2e7], [300, 2e7]]\n" * (unit == "MU")
    export, out = exports.save(tmp_path / "a.mat", content), tmp_path / "out"
    multi_impt.convert(export, out, exports.protocol(tmp_path, text))
    assert conformance_errors(out / "dicom") == []
    assert multi_impt.validate(out, export).ok

    path = out / "dicom" / "RP_plan_01.dcm"
    layers = zip(
        *(
            dumped(path, key)
            for key in ("NominalBeamEnergy", "ScanSpotPositionMap", "ScanSpotMetersetWeights")
        ),
        strict=True,
    )
    from_dump = [
        (w, e[0], x, y)
        for e, places, ws in layers
        for (x, y), w in zip(places.reshape(-1, 2), ws, strict=True)
        if w
    ]
    rays = [ray for beam in content["stf"].ravel() for ray in beam["ray"].ravel()]
    spots = [(energy, *ray["rayPos_bev"][[0, 2]]) for ray in rays for energy in ray["energy"]]
    metersets = content["resultGUI"]["w"] * 1e6 / (2e7 if unit == "MU" else 1)
    expected = [(w, *spot) for w, spot in zip(metersets, spots, strict=True) if w]
    assert np.array(sorted(from_dump)) == pytest.approx(np.array(sorted(expected)), rel=1e-6)

    for beam, first, point, *_ in dicom.spots(path):
        assert (beam.PrimaryDosimeterUnit, beam.TreatmentMachineName, point.ScanSpotTuneID) == (
            unit,
            "Gantry 2",
            "4.0",
        )
        assert (
            beam.SnoutSequence[0].SnoutID,
            first.SnoutPosition,
            beam.VirtualSourceAxisDistances,
        ) == ("S1", 300, [2000, 2560])
        magnets = first.LateralSpreadingDeviceSettingsSequence
        assert [m.IsocenterToLateralSpreadingDeviceDistance for m in magnets] == [2000, 2560]
        assert point.ScanningSpotSize == [7.5, 7.5]
        assert beam.NumberOfRangeShifters == (has_shifter and first.GantryAngle == 0)
        if beam.NumberOfRangeShifters:
            (setting,) = point.RangeShifterSettingsSequence
            state = setting.RangeShifterSetting, setting.RangeShifterWaterEquivalentThickness
            assert state == (("IN", 40) if point.NominalBeamEnergy < 90 else ("OUT", 0))
            assert beam.RangeShifterSequence[0].RangeShifterID == "RS_4CM"
            assert setting.IsocenterToRangeShifterDistance > 0  # matRad needs it when out, too


def test_a_set_of_several_plans_conforms(planned):
    assert conformance_errors(planned[1] / "dicom") == []


DICOMPYLER = """
import json, sys
from dicompylercore import dicomparser, dvhcalc
structures, dose = sys.argv[1:]
rois = dicomparser.DicomParser(structures).GetStructures()
print(json.dumps({s["name"]: dvhcalc.get_dvh(structures, dose, k).mean for k, s in rois.items()}))
"""


@pytest.mark.parametrize(("name", "export"), [("prostate", "prostate"), ("oblique", "oblique.mat")])
def test_dicompyler_finds_our_mean_bed(shared, data, tmp_path, name, export):
    out = tmp_path / "out"
    multi_impt.plan(data / "matrad" / export, out, shared / "protocols" / f"{name}.toml", grid="ct")
    files = out / "dicom" / "RS.dcm", out / "dicom" / "RD_bed.dcm"
    theirs = json.loads(run(READERS, "-c", DICOMPYLER, *files).stdout)
    figures = multi_impt.validate(out).structures
    ours = {s.structure: s.mean_bed for s in figures}
    print({name: (round(ours[name], 4), round(theirs[name], 4)) for name in ours})
    assert theirs == pytest.approx(ours, rel=0.02)


FREDTOOLS = """
import sys, unittest.mock
for unused in ("itk", "SimpleITK", "numba"):
    sys.modules[unused] = unittest.mock.MagicMock()
import fredtools
spots = fredtools.getRNSpots(sys.argv[1]).query("PBMU > 0")
columns = ["PBMU", "FGantryAngle", "FCouchAngle", "PBnomEnergy", "PBPosX", "PBPosY"]
print([fredtools.getRNInfo(sys.argv[1])["fractionNo"], spots[columns].values.tolist()])
"""


def test_fredtools_reads_matrads_spots_from_a_default_export(data, tmp_path):
    export, weights = data / "matrad" / "oblique.mat", np.arange(1.0, 794)
    saved = exports.save(tmp_path / "w.mat", {"resultGUI": {"w": weights}})
    multi_impt.convert([export, saved], tmp_path / "out")
    plan = tmp_path / "out" / "dicom" / "RP_plan_01.dcm"
    fractions, spots = json.loads(run(READERS, "-c", FREDTOOLS, plan).stdout)

    content, expected = scipy.io.loadmat(export, simplify_cells=True), []
    numbers = np.column_stack([content["dij"][f"{key}Num"] for key in ("beam", "ray", "bixel")])
    for weight, (b, r, s) in zip(weights, numbers.astype(int) - 1, strict=True):
        beam = content["stf"][b]
        ray = beam["ray"][r]
        spot = np.atleast_1d(ray["energy"])[s], *ray["rayPos_bev"][[0, 2]]
        expected.append([weight * 1e6, beam["gantryAngle"], beam["couchAngle"], *spot])
    assert fractions == 30
    assert np.array(sorted(spots)) == pytest.approx(np.array(expected), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("folder", ["eclipse_plan", "raystation_plan", "head_phantom"])
def test_vendors_spot_maps_are_read_as_dcmdump_reads_them(data, folder):
    (path,) = (p for p in (data / "dicom" / folder).iterdir() if p.name.startswith(("RN", "RP")))
    beams = read_spot_maps(open_dicom(path))
    weights = np.concatenate(dumped(path, "ScanSpotMetersetWeights"))
    places = np.concatenate(dumped(path, "ScanSpotPositionMap")).reshape(-1, 2)[weights > 0]
    assert np.concatenate([np.c_[b.x_mm, b.y_mm] for b in beams]) == pytest.approx(places, abs=1e-4)
    assert [b.meterset.sum() for b in beams] == pytest.approx(
        np.concatenate(dumped(path, "BeamMeterset")), rel=1e-5
    )
    parts = np.split(weights[weights > 0], np.cumsum([len(b.meterset) for b in beams])[:-1])
    for beam, part_of_dump in zip(beams, parts, strict=True):
        assert beam.meterset / beam.meterset.sum() == pytest.approx(
            part_of_dump / part_of_dump.sum(), rel=1e-5
        )
        assert (beam.unit, beam.weights_add_up) == ("MU", True)
    if folder == "raystation_plan":
        assert (beams[0].energy_mev[0], beams[0].shifter_thickness_mm[-1]) == pytest.approx(
            (125.9, 34.3)
        )


def test_beams_are_paired_with_metersets_by_number(planned, tmp_path):
    path = shutil.copy(planned[1] / "dicom" / "RP_plan_01.dcm", tmp_path / "plan.dcm")
    dicom.edit(path, lambda plan: plan.FractionGroupSequence[0].ReferencedBeamSequence.reverse())
    expected = {
        beam.BeamNumber: beam.FinalCumulativeMetersetWeight
        for beam in pydicom.dcmread(path).IonBeamSequence
    }
    assert {
        beam.number: beam.meterset.sum() for beam in read_spot_maps(open_dicom(path))
    } == pytest.approx(expected)
