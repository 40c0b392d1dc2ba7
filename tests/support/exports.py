"""Small matRad exports and protocols, to be changed as a test needs."""

import copy
import re
from functools import cache

import numpy as np
import scipy.io

from importers.anatomy import AnatomyChoice
from importers.inputs import Inputs
from multi_impt.phantom import cell
from tests.support.phantom import ExportedPhantom

# The phantom's voxels are so large that, taken whole, they leave no gap between target and core.
ON_DOSE_GRID = 'judge_on = "dose_grid"\n'

IN_PATIENT = """\
fractions = 9

[[target]]
structure = "Target"
dose_per_fraction = 2.0

[delivery]
min_spot_protons = 5e6

[[limit]]
structure = "Core"
kind = "max"
bed = 12
"""
PROTOCOL = ON_DOSE_GRID + IN_PATIENT


@cache
def _workspace(angles):
    return ExportedPhantom(angles, voxel_mm=6, spot_mm=8, half_length_mm=6, fractions=9).workspace()


def workspace(angles=tuple(range(0, 360, 45))):
    return copy.deepcopy(_workspace(angles))


def easy(angles=(0, 90, 180, 270)):
    """Voxels and spots so fine that the goals can be met in all of each structure."""
    return ExportedPhantom(angles, voxel_mm=3, spot_mm=6, half_length_mm=3, fractions=9).workspace()


def weighted(angles=(0, 90), seed=0):
    """With a `resultGUI` whose weights are random, and a third of them zero."""
    content = workspace(angles)
    random = np.random.default_rng(seed).uniform(-5, 10, matrix(content).shape[1])
    return content | {"resultGUI": {"w": np.maximum(random, 0)}}


def matrix(content):
    return content["dij"]["physicalDose"][0, 0]


def save(path, content, **options):
    scipy.io.savemat(path, content, **options)
    return path


def read(*paths, with_weights=False):
    return Inputs.read(paths).case(AnatomyChoice(), with_weights)


def protocol(folder, text=PROTOCOL):
    path = folder / "protocol.toml"
    path.write_text(text, encoding="utf-8")
    return path


def on_dose_grid(text):
    """For a protocol that `init` wrote."""
    return ON_DOSE_GRID + re.sub(r"(?m)^judge_on = .*", "", text)


def with_field(structs, name, values):
    names = [*structs.dtype.names, name]
    extended = np.empty(structs.shape, [(field, object) for field in names])
    for place, value in enumerate(values):
        extended[0, place] = (*structs[0, place], value)
    return extended


def add_range_shifter(content, below_mev=90):
    """The first beam's low energies pass through 40 mm of water."""
    rays = content["stf"]["ray"][0, 0]
    fields = [("ID", object), ("eqThickness", object), ("sourceRashiDistance", object)]
    shifters = (
        np.array(
            [
                [
                    (1.0, 40.0, 9700.0) if energy < below_mev else (0.0, 0.0, 0.0)
                    for energy in energies
                ]
            ],
            fields,
        )
        for energies in rays["energy"].ravel()
    )
    content["stf"]["ray"][0, 0] = with_field(rays, "rangeShifter", shifters)
    return content


def add_structure(content, name, voxels, kind="OAR"):
    """`voxels` is a mask in matRad's order."""
    row = cell(
        float(len(content["cst"])),
        name,
        kind,
        cell(np.flatnonzero(voxels)[:, None] + 1.0),
        np.empty(0),
        np.empty(0),
    )
    content["cst"] = np.concatenate([content["cst"], row])
    return content


def points(content):
    """x, y and z of every voxel, in matRad's order."""
    return [cube.ravel("F") for cube in np.meshgrid(*(content["ct"][axis] for axis in "xyz"))]


def in_structure(content, row):
    return np.isin(np.arange(content["ct"]["cubeHU"][0, 0].size), content["cst"][row, 3][0, 0] - 1)


def as_volume(content, vector):
    """From matRad's order to [z, y, x]."""
    return vector.reshape(content["ct"]["cubeHU"][0, 0].shape, order="F").transpose(2, 0, 1)


def cropped(content, ny):
    """Without the voxels beyond the first `ny` along y, so that slices are not square."""
    ct, dij = content["ct"], content["dij"]
    kept = points(content)[1] <= ct["y"][ny - 1]
    for row in content["cst"]:
        row[3] = cell(np.cumsum(kept)[np.intersect1d(row[3][0, 0] - 1, kept.nonzero()).astype(int)])
    dij["physicalDose"] = cell(matrix(content)[kept])
    ct["cubeHU"] = cell(ct["cubeHU"][0, 0][:ny])
    ct["cubeDim"] = np.array(ct["cubeHU"][0, 0].shape, float)
    for grid in dij["doseGrid"], dij["ctGrid"]:
        grid |= {"y": ct["y"][:ny], "dimensions": ct["cubeDim"]}
    ct["y"] = ct["y"][:ny]
    return content


def as_pyradplan(content, mended=False):
    """As pyRadPlan 0.5 saves it; `mended` keeps the rows in matRad's layout."""
    ct, dij = content["ct"], content["dij"]
    ny, nx, nz = ct["cubeHU"][0, 0].shape
    rows = np.arange(nx * ny * nz)
    if not mended:
        rows = as_volume(content, rows).reshape(nz, nx, ny).transpose(0, 2, 1).ravel()
    for name in {"physicalDose", "mLETDose"} & set(dij):
        dij[name] = cell(dij[name][0, 0][rows].astype(np.float32))
    ct["cubeDim"] = np.array([nx, ny, nz], float)
    dij["doseGrid"]["dimensions"] = dij["ctGrid"]["dimensions"] = ct["cubeDim"]
    dij |= {name: dij[name] - 1 for name in ("beamNum", "rayNum", "bixelNum")}
    del dij["RBE"]
    return content


def with_scenarios(content, errors, described=True):
    """`errors` maps a cell (CT, shift, range) to the isocentre's shift x, y, z and the absolute and
    relative range error. The nth cell's dose is n times the phantom's, and its LET n + 1."""
    nominal, dij = matrix(content), content["dij"]
    for name in "physicalDose", "mLETDose":
        dij[name] = np.empty(np.max(list(errors), axis=0), object)
        dij[name].fill(np.empty((0, 0)))
    for number, place in enumerate(errors, 1):
        place = tuple(np.subtract(place, 1))
        dij["physicalDose"][place] = number * nominal
        dij["mLETDose"][place] = (number + 1) * number * nominal
    if described:
        content["pln"]["multScen"] = {
            "linearMask": np.array(list(errors), float),
            "scenForProb": np.array([(place[0], *row) for place, row in errors.items()], float),
        }
    return content


def with_let(content):
    """LET rises towards each spot's peak, from 2 keV/um to 8."""
    let_dose = matrix(content).copy()
    peaks = let_dose.max(axis=0).toarray().ravel().repeat(np.diff(let_dose.indptr))
    let_dose.data *= 2 + 6 * let_dose.data / peaks
    content["dij"]["mLETDose"] = cell(let_dose)
    return content


def with_fine_ct(content):
    """The CT and the structures on voxels of half the size. The dose grid stays."""
    ct, coarse = content["ct"], content["ct"]["cubeHU"][0, 0].shape
    ct |= {axis: np.linspace(ct[axis][0], ct[axis][-1], 2 * len(ct[axis]) - 1) for axis in "xyz"}
    ct["resolution"] = {axis: step / 2 for axis, step in ct["resolution"].items()}
    ct["cubeDim"] = ct["dimensions"] = 2 * np.array(coarse, float) - 1
    content["dij"]["ctGrid"] = {key: ct[key] for key in ("x", "y", "z", "resolution", "dimensions")}
    x, y, z = points(content)
    radius = np.hypot(x, y)
    target = (radius >= 17) & (radius <= 32) & (y < 7) & (np.abs(z) <= 6)
    masks = target, (radius <= 9) & (np.abs(z) <= 14), radius <= 70
    ct["cubeHU"] = cell(np.where(masks[2], 0.0, -1000).reshape(2 * np.array(coarse) - 1, order="F"))
    for row, mask in zip(content["cst"], masks, strict=True):
        row[3] = cell(np.flatnonzero(mask)[:, None] + 1.0)
    return content
