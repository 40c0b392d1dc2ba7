"""What `cst` says: objectives, properties, names, and which structure is the body."""

from math import inf

import numpy as np
import pytest

from dicom_bridge.anatomy.structures import MatradObjective
from tests.support import exports
from tests.support.exports import cell


@pytest.fixture
def content():
    return exports.workspace((0,))


@pytest.fixture
def structures(content, tmp_path):
    return lambda: exports.read(exports.save(tmp_path / "a.mat", content)).anatomy.structures


def matrad_2(*rows):
    names = "type", "dose", "EUD", "volume", "penalty"
    return np.array([(*row, 100.0) for row in rows], [(name, object) for name in names])


def matrad_3(name, parameters, **more):
    return {"className": f"DoseObjectives.matRad_{name}", "parameters": parameters} | more


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        (
            matrad_2(
                ("square overdosing", 25.0, np.nan, np.nan),
                ("mean", np.nan, np.nan, np.nan),
                ("max DVH constraint", 30.0, np.nan, 20.0),
                ("min EUD constraint", 50.0, 3.5, np.nan),
                ("min max dose constraint", np.array([57.0, 63.0]), np.nan, np.nan),
                ("something else", 9.0, np.nan, np.nan),
            ),
            [
                ("SquaredOverdosing", (25,)),
                ("MeanDose", (0,)),
                ("MinMaxDVH", (30, 0, 20)),
                ("MinMaxEUD", (3.5, 50, inf)),
                ("MinMaxDose", (57, 63)),
                ("something else", (9,)),
            ],
        ),
        ([matrad_3("MeanDose", [12.5, "quadratic"])], [("MeanDose", (12.5, 2))]),  # pyRadPlan
        ([matrad_3("MaxDVH", [30.0, 10.0])], [("MaxDVH", (30, 10))]),
        (cell(matrad_3("EUD", cell(20.0, 3.5), robustness="none")), [("EUD", (20, 3.5))]),
        (matrad_3("MeanDose", cell(5.0), penalty=0.0), [("zero-penalty MeanDose", (5,))]),
        (matrad_3("MeanDose", cell(5.0), quantity="LETd"), [("LETd MeanDose", (5,))]),
        (
            matrad_3("MeanDose", cell(5.0), robustness="COWC"),
            [("MeanDose", (5,)), ("COWC robustness of MeanDose", (5,))],
        ),
        (cell(7.0, {"other": 1}), [("unreadable objective", ())] * 2),
        (cell(np.empty(0), {}), []),
    ],
)
def test_objectives_in_matrad_3s_terms(content, structures, saved, expected):
    content["cst"][1, 5] = saved
    assert structures()[1].objectives == tuple(MatradObjective(*entry) for entry in expected)


def test_a_missing_parameter_keeps_its_place(content, structures):
    content["cst"][1, 5] = cell(matrad_3("MaxDVH", cell(np.empty(0), 20.0)))
    assert np.array_equal(structures()[1].objectives[0].parameters, [np.nan, 20], equal_nan=True)


def test_priority_tissue_and_type(content, structures):
    content["cst"][1, 4] |= {"Priority": 2.0, "alphaX": 0.3, "betaX": 0.1}
    content["cst"][2, 4] |= {"alphaX": 0.3, "betaX": 0.0}
    content["cst"][2, 2] = "IGNORED"
    properties = [(s.overlap_priority, s.alpha_beta, s.is_ignored) for s in structures()]
    assert properties == [(None, None, False), (2, 3, False), (None, None, True)]


def test_repeated_names_are_kept_apart(content, structures):
    for name in "Core", "Core (2)", "Core":
        exports.add_structure(content, name, exports.in_structure(content, 1))
    assert [s.name for s in structures()[3:]] == ["Core (3)", "Core (2)", "Core (4)"]


@pytest.mark.parametrize("has_ct", [True, False])
@pytest.mark.parametrize("name", ["contour", "Corps entier", "SKIN"])
def test_the_body_is_known_by_its_shape(content, structures, name, has_ct):
    content["cst"][2, 1] = name
    if not has_ct:
        del content["ct"]
    assert [s.role for s in structures()] == ["target", "organ", "body"]


@pytest.mark.parametrize(("name", "inner", "outer"), [("Skin", 60, 70), ("Brain", 0, 56)])
def test_a_rind_and_a_large_organ_are_not_the_body(content, structures, name, inner, outer):
    radius = np.hypot(*exports.points(content)[:2])
    content["cst"] = content["cst"][:2]
    exports.add_structure(content, name, (radius >= inner) & (radius <= outer))
    assert structures()[2].role == "organ"


def test_a_pyradplan_objective_that_looks_like_one_fractions_dose_is_pointed_out(content, tmp_path):
    content["cst"][0, 5] = [matrad_3("SquaredDeviation", [3.0])]
    case = exports.read(exports.save(tmp_path / "a.mat", exports.as_pyradplan(content)))
    assert "3 Gy, which is read as the dose of all 9 fractions" in case.notices[0]
