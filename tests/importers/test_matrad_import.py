import numpy as np
import pytest
import scipy.io
from scipy.sparse import csc_array

import multi_impt
from importers.matrad import influence
from tests.support import dicom, exports
from tests.support.exports import read


def test_dose_and_structures_equal_matrads_own(data):
    case = read(data / "matrad" / "oblique.mat")
    expected = scipy.io.loadmat(data / "matrad" / "oblique_expected.mat", simplify_cells=True)[
        "expected"
    ]
    dose = case.influence.dose(expected["w"]).transpose(1, 2, 0)
    assert dose == pytest.approx(expected["physicalDoseOnDoseGrid"], rel=1e-12)
    for name, voxels in zip(expected["structureNames"], expected["voxelsOnDoseGrid"], strict=True):
        assert np.array_equal(
            np.flatnonzero(case.mask(name).transpose(1, 2, 0).ravel("F")) + 1, voxels
        )


def test_a_file_saved_by_matlab_converts_to_its_own_cube(data, tmp_path):
    path = data / "matrad" / "protons_testData.mat"
    (plan,) = multi_impt.convert(path, tmp_path / "out").plans
    expected = scipy.io.loadmat(path, simplify_cells=True)["resultGUI"]["physicalDose"]
    assert plan.physical_dose.transpose(1, 2, 0) == pytest.approx(expected, rel=1e-6)


def test_pieces_equal_the_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr(influence, "_PIECE_ENTRIES", 1000)
    content = exports.cropped(exports.workspace((0, 90)), 20)
    case, matrix = read(exports.save(tmp_path / "a.mat", content)), exports.matrix(content)
    columns = np.flatnonzero(np.random.default_rng(0).random(matrix.shape[1]) < 0.3)
    groups, pieces = zip(*case.influence.pieces(columns), strict=True)
    rows = exports.as_volume(content, np.arange(matrix.shape[0])).ravel()
    assert len(pieces) > 3
    assert np.array_equal(np.concatenate(groups), columns)
    assert np.array_equal(
        np.hstack([piece.toarray() for piece in pieces]),
        matrix[:, columns].toarray()[rows].astype(np.float32),
    )


def test_a_file_for_each_angle_equals_one_file(tmp_path):
    whole = exports.workspace((0, 90))
    (tmp_path / "parts").mkdir()
    for angle in (0, 90):
        of_angle = exports.workspace((angle,))
        exports.save(tmp_path / "parts" / f"{angle}.mat", {k: of_angle[k] for k in ("stf", "dij")})
    exports.save(
        tmp_path / "parts" / "patient", {k: whole[k] for k in ("ct", "cst")}, appendmat=False
    )
    (tmp_path / "parts" / "notes.txt").write_text("not an export")
    a, b = read(exports.save(tmp_path / "whole.mat", whole)), read(tmp_path / "parts")
    weights = np.arange(len(a.spots), dtype=float)
    assert a.beams == b.beams
    assert np.allclose(a.influence.dose(weights), b.influence.dose(weights))
    assert np.array_equal(a.voxels("Core"), b.voxels("Core"))


@pytest.mark.parametrize("mended", [False, True])
@pytest.mark.parametrize(("ny", "angles"), [(24, (0,)), (20, (90,)), (19, (45, 180))])
def test_pyradplans_oblong_grids_give_the_same_dose(tmp_path, ny, angles, mended):
    content = exports.cropped(exports.workspace(angles), ny)
    weights = np.random.default_rng(ny).random(exports.matrix(content).shape[1])
    expected = exports.as_volume(content, exports.matrix(content) @ weights)
    core = exports.as_volume(content, exports.in_structure(content, 1))
    case = read(exports.save(tmp_path / "a.mat", exports.as_pyradplan(content, mended)))
    assert np.allclose(case.influence.dose(weights), expected, rtol=1e-6, atol=0)
    assert np.array_equal(case.mask("Core"), core)
    assert not case.notices


@pytest.mark.parametrize("order", ["x fastest", "y mirrored", "shuffled"])
def test_rows_in_neither_layout_are_refused(tmp_path, refused, order):
    content = exports.cropped(exports.workspace((0, 90)), 20)
    rows = exports.as_volume(content, np.arange(exports.matrix(content).shape[0]))
    rows = {
        "x fastest": rows.ravel(),
        "y mirrored": rows[:, ::-1].transpose(0, 2, 1).ravel(),
        "shuffled": np.random.default_rng(0).permutation(rows.size),
    }[order]
    content["dij"]["physicalDose"] = exports.cell(exports.matrix(content)[rows])
    path = exports.save(tmp_path / "a.mat", exports.as_pyradplan(content, mended=True))
    assert "in matRad's layout or in pyRadPlan 0.5's" in refused("plan", path)


def test_a_single_spot_converts(tmp_path):
    content = exports.workspace((90,))
    ray = content["stf"]["ray"][0, 0] = content["stf"]["ray"][0, 0][:, :1]
    ray["energy"][0, 0] = ray["energy"][0, 0][:1]
    content["dij"] |= dict.fromkeys(("beamNum", "rayNum", "bixelNum"), 1.0)
    content["dij"]["physicalDose"] = exports.matrix(content)[:, [0]]
    path = exports.save(tmp_path / "a.mat", content | {"resultGUI": {"w": 7.0}})
    multi_impt.convert(path, tmp_path / "out")
    ((*_, x, y, protons),) = dicom.spots(tmp_path / "out" / "dicom" / "RP_plan_01.dcm")
    assert [x, 0, y, protons] == [*ray["rayPos_bev"][0, 0], 7e6]
    assert multi_impt.validate(tmp_path / "out", path).ok


@pytest.mark.parametrize("keeps_marker", [False, True])
def test_matrad_2_isocentres_are_measured_from_the_corner(tmp_path, keeps_marker):
    content = exports.workspace((0, 90))
    for beam in content["stf"].ravel():
        beam["isoCenter"] = np.array([6 - content["ct"][axis][0] for axis in "xyz"])
    if not keeps_marker:
        del content["dij"]["doseGrid"]["cubeCoordOffset"]
    content["dij"] |= {"numOfParticlesPerMU": 2e7, "minMU": 0.5}
    case = read(exports.save(tmp_path / "a.mat", content))
    assert [beam.isocentre_mm for beam in case.beams] == [(0, 0, 0)] * 2
    assert set(case.spots.min_protons) == {1e7}


def test_an_early_export_without_axes_or_grids(tmp_path):
    content = exports.workspace((0, 90))
    ct, dij = content["ct"], content["dij"]
    for beam in content["stf"].ravel():
        beam["isoCenter"] = np.array([6 - ct[axis][0] for axis in "xyz"])
    ct["cube"] = exports.cell(1 + ct.pop("cubeHU")[0, 0] / 1000)
    dij |= {"dimensions": ct["cubeDim"], "resolution": ct["resolution"]}
    del ct["x"], ct["y"], ct["z"], dij["doseGrid"], dij["ctGrid"]
    case = read(exports.save(tmp_path / "a.mat", content))
    centre = case.dose_grid.points_mm(case.voxels("Core")).mean(axis=0)
    assert case.beams[1].isocentre_mm == pytest.approx(centre)
    assert set(np.unique(case.anatomy.ct.hu)) == {-1000, 0}


def set_entry(value):
    def change(content):
        exports.matrix(content).data[-5] = value

    return change


def set_field(*keys, to):
    def change(content):
        for key in keys[:-1]:
            content = content[key]
        content[keys[-1]] = to(content[keys[-1]]) if callable(to) else to

    return change


FAULTS = {
    "NaN": (set_entry(np.nan), "a NaN or infinite entry"),
    "infinite": (set_entry(np.inf), "a NaN or infinite entry"),
    "negative": (set_entry(-1e-4), "a negative entry"),
    "beyond float32": (set_entry(1e300), "a NaN or infinite entry"),
    "fewer beams": (set_field("stf", to=lambda stf: stf[:, :-1]), "does not fit its stf"),
    "a ray too far": (set_field("dij", "rayNum", to=lambda n: n + 1), "does not fit its stf"),
    "a spot twice": (
        set_field("dij", "bixelNum", to=lambda n: n * 0 + 1),
        "two columns name one spot",
    ),
    "other angles": (
        set_field("stf", "gantryAngle", to=lambda angles: angles + 180),
        "mm from where stf aims",
    ),
    "other rows": (set_field("dij", "physicalDose", to=lambda cell: cell[0, 0][:-1]), "rows"),
    "no matrix": (set_field("dij", "physicalDose", to=0), "no physicalDose"),
    "no stf": (lambda content: content.pop("stf"), "no stf"),
    "no dij or ct": (
        lambda content: [content.pop(name) for name in ("dij", "ct", "cst")],
        "no dose-influence matrix",
    ),
    "unreadable shifter": (
        lambda content: set_field("stf", "ray", (0, 0), "rangeShifter", (0, 0), to="40 mm")(
            exports.add_range_shifter(content)
        ),
        "rangeShifter must be a struct",
    ),
    "unreadable minimum": (
        lambda content: content["dij"].update(minMU="0.5"),
        "dij.minMU must hold a number",
    ),
    "helium": (set_field("pln", "radiationMode", to="helium"), '"helium"'),
    "shifted ct": (set_field("ct", "x", to=lambda x: x + 3), "differs from dij's"),
    "mirrored axis": (set_field("dij", "doseGrid", "y", to=lambda y: y[::-1]), "does not ascend"),
    "flipped direction": (
        set_field("dij", "doseGrid", "direction", to=np.diag([-1.0, 1, 1])),
        "flipped",
    ),
    "another ct's cst": (
        set_field("cst", (0, 3), to=exports.cell(np.array([1e7]))),
        "do not fit the CT grid",
    ),
    "decubitus": (set_field("ct", "dicomInfo", "PatientPosition", to="HFDL"), "HFDL"),
    "huge grid": (
        set_field("dij", "doseGrid", "dimensions", to=np.full(3, 4000.0)),
        "above the limit",
    ),
    "huge course": (set_field("pln", "numOfFractions", to=1e9), "above the limit of 1,000"),
    "too many spots": (
        set_field("dij", "physicalDose", to=csc_array((9, 5_000_001))),
        "above the limit",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_export_is_refused_by_name(tmp_path, refused, fault):
    change, words = FAULTS[fault]
    content = exports.workspace()
    change(content)
    assert words in refused("plan", exports.save(tmp_path / "a.mat", content, do_compression=True))


@pytest.mark.parametrize("modality", ["photons", "carbon"])
def test_other_modalities_are_refused(data, refused, modality):
    assert f'"{modality}"' in refused("plan", data / "matrad" / f"{modality}_testData.mat")


@pytest.mark.parametrize(
    ("angle", "change", "words"),
    [
        (0, lambda content: None, "repeats the beam at gantry 0"),
        (90, set_field("dij", "doseGrid", "z", to=lambda z: z + 1), "dose grid"),
        (90, set_field("dij", "RBE", to=1.0), "dij.RBE"),
        (90, set_field("ct", "cubeHU", to=lambda cell: cell + 1), "its ct differs"),
        (90, set_field("cst", to=lambda cst: cst[:2]), "its cst differs"),
    ],
)
def test_files_that_disagree_are_refused(tmp_path, refused, angle, change, words):
    second = exports.workspace((angle,))
    change(second)
    first = exports.save(tmp_path / "a.mat", exports.workspace((0,)))
    assert words in refused("plan", first, exports.save(tmp_path / "b.mat", second))


def test_inspect_says_what_is_there_and_what_is_missing(data, cli):
    inspection = multi_impt.inspect(data / "pyradplan" / "head.mat")
    assert [beam["gantry"] for beam in inspection["beams"]] == [0, 60, 120, 180, 240, 300]
    assert (inspection["spots"], inspection["non_zeros"], inspection["rbe"]) == (
        9548,
        8731171,
        None,
    )
    assert len(inspection["missing"]) == 2
    status, printed, _ = cli(
        "inspect", data / "matrad" / "oblique.mat", data / "dicom" / "oblique_ct"
    )
    assert status == 0
    assert "40 x 25 x 21 voxels of 4 x 5 x 4 mm" in printed
    assert "Nothing is missing" in printed
