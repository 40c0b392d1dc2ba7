"""One change at a time to a valid export gives the same dose, or a refusal that names a cause."""

import copy
import random

import numpy as np
import pytest
from scipy.sparse import issparse

import multi_impt
from dicom_bridge.errors import InputError
from tests.support import exports

SAMPLED = 80
ABSENT = object()
CHANGES = {
    "absent": lambda value: ABSENT,
    "empty": lambda value: np.empty((0, 0)),
    "empty cell": lambda value: np.empty((0, 0), object),
    "text": lambda value: "words",
    "struct": lambda value: {"field": 1.0},
    "NaN": lambda value: np.nan,
    "in a cell": exports.cell,
    "transposed": lambda value: value.T if issparse(value) else np.atleast_2d(value).T,
    "twice": lambda value: exports.cell(value, value),
    "cube": lambda value: np.full((2, 2, 2), np.inf),
}


def valid_export():
    content = exports.add_range_shifter(exports.cropped(exports.weighted((30,)), 23))
    exports.with_scenarios(content, {(1, 1, 1): (0, 0, 0, 0, 0), (1, 2, 1): (3, 0, 0, 0, 0)})
    content["pln"]["bioModel"] = "constRBE"
    content["ct"]["hlut"] = np.array([[-1000.0, 0], [1000, 2]])
    content["cst"][1, 4] |= {"Priority": 2.0, "alphaX": 0.1, "betaX": 0.05}
    content["dij"] |= {"minMU": 0.0, "maxMU": np.inf, "numParticlesPerMU": 1e6}
    return content


def places(value, path=()):
    """The keys that lead to each field and cell. Of a struct array, only to the first's fields."""
    if isinstance(value, dict):
        steps = [(key,) for key in value]
    elif isinstance(value, np.ndarray) and value.dtype.names:
        steps = [(name, (0, 0)) for name in value.dtype.names]
    elif isinstance(value, np.ndarray) and value.dtype == object:
        steps = [(index,) for index in np.ndindex(value.shape)]
    else:
        steps = []
    for step in steps:
        yield path + step
        yield from places(at(value, step), path + step)


def at(value, path):
    for key in path:
        value = value[key]
    return value


def changed(content, path, change):
    content = copy.deepcopy(content)
    parent = at(content, path[:-1])
    parent[path[-1]] = value = CHANGES[change](parent[path[-1]])
    if value is ABSENT:
        if isinstance(parent, dict):
            del parent[path[-1]]
        else:
            parent[path[-1]] = np.empty(0)
    return content


def outcome(path):
    multi_impt.init(path)
    case = exports.read(path, with_weights=True)
    doses = [case.influence.dose(stored.weights) for stored in case.stored_weights]
    return case.beams, case.spots.energy_mev, case.spots.x_mm, doses


def test_one_change_gives_the_same_dose_or_a_refusal(tmp_path):
    content = valid_export()
    beams, energies, positions, (dose,) = outcome(exports.save(tmp_path / "a.mat", content))
    trials = [(path, change) for path in places(content) for change in CHANGES]
    refusals = 0
    for path, change in random.Random(0).sample(trials, SAMPLED):
        file = exports.save(tmp_path / "a.mat", changed(content, path, change))
        try:
            changed_outcome = outcome(file)
        except InputError as error:
            refusals += 1
            if "damaged" in str(error):  # the last resort, for an exception that nothing foresaw
                pytest.fail(f"{path} {change}: {error}")
            continue
        assert [beam.isocentre_mm for beam in changed_outcome[0]] == [beams[0].isocentre_mm], (
            path,
            change,
        )
        assert np.array_equal(changed_outcome[1], energies), (path, change)
        assert np.array_equal(changed_outcome[2], positions), (path, change)
        assert all(np.array_equal(other_dose, dose) for other_dose in changed_outcome[3]), (
            path,
            change,
        )
    assert 0.1 < refusals / SAMPLED < 0.9
