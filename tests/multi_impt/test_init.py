"""What `init` makes of an export's objectives, and of the options that stand in for them."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import multi_impt
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.plan.protocol import Spare, Target
from exporters.protocol_toml import protocol_toml
from importers.protocol.resolve import resolve_protocol
from importers.protocol.suggest import suggest_protocol
from importers.protocol.text import parse_protocol
from tests.support import exports

TARGET, CORE, BODY = range(3)  # the phantom's rows. Its target gets 18 Gy in 9 fractions.


def goal(name, *parameters, **fields):
    package = "DoseConstraints" if name.startswith("MinMax") else "DoseObjectives"
    values = exports.cell(*map(float, parameters))
    return {"className": f"{package}.matRad_{name}", "parameters": values, **fields}


RX = goal("SquaredDeviation", 18)


@pytest.fixture
def content():
    return exports.workspace((0,))


@pytest.fixture
def suggest(content, tmp_path):
    """The protocol, the notices and the case. What `init` prints must read back as the same."""

    def run(**options):
        case, notices = exports.read(exports.save(tmp_path / "a.mat", content)), []
        protocol = suggest_protocol(case, notices, **options)
        text = protocol_toml(protocol, case, notices, commented=True)
        assert resolve_protocol(parse_protocol(text, "init"), case, []) == protocol
        assert not re.search(r"\.\d{5}", text)
        return protocol, "\n".join(notices), case.with_structures(protocol.derived)

    return run


def ask(content, row, *goals, **properties):
    content["cst"][row, 5] = exports.cell(*goals)
    content["cst"][row, 4] = {"Visible": 1.0} | properties


def overlap(content, row=CORE):
    """The structure reaches over the part of the target at positive x."""
    shared = exports.in_structure(content, TARGET) & (exports.points(content)[0] > 6)
    voxels = np.flatnonzero(exports.in_structure(content, row) | shared)
    content["cst"][row, 3] = exports.cell(voxels[:, None] + 1.0)


def limits(protocol):
    return [(x.structure, x.kind, x.dose, x.volume, x.priority) for x in protocol.limits]


@pytest.mark.parametrize(
    ("goals", "expected"),
    [
        ([RX, goal("MinMaxDose", 17.1, 18.9, 1)], {"max_dose": 105, "min_dose": 95}),
        ([goal("MinMaxDose", 17.1, 18.9, 1), RX], {"max_dose": 105, "min_dose": 95}),
        ([RX, goal("MinMaxDose", 16.2, np.inf)], {"min_dose": 90}),
        ([RX, goal("MinMaxDose", 0, 20.7), goal("SquaredOverdosing", 19.26)], {"max_dose": 107}),
        (
            [RX, goal("SquaredUnderdosing", 17.1), goal("MaxDVH", 21.6, 0)],
            {"min_dose": 95, "max_dose": 120},
        ),
        ([goal("MinMaxDose", 18, 20)], {"min_dose": 100, "max_dose": 111.11}),
        ([goal("SquaredUnderdosing", 18)], {}),
        ([goal("MinDVH", 18, 90)], {"coverage": 90}),
        ([RX, goal("MinMaxDVH", 18, 98, 100)], {"coverage": 98}),
        ([RX, goal("MinDVH", 18, 50), goal("MinDVH", 17, 95)], {}),
    ],
)
def test_a_targets_objectives_become_its_keys(content, suggest, goals, expected):
    ask(content, TARGET, *goals)
    protocol, notices, _ = suggest()
    robust = pytest.approx(expected.get("max_dose", 110) + 5)
    assert protocol.targets == (Target("Target", 2, **expected, robust_max_dose=robust),)
    assert '"Target"' not in notices


@pytest.mark.parametrize(
    ("row", "asked", "words"),
    [
        (TARGET, goal("MinDVH", 17, 99), "one coverage"),
        (TARGET, goal("MinMaxDose", 19, 20), "its lower bound, as it asks for more"),
        (TARGET, goal("SquaredOverdosing", 18), "needs room"),
        (TARGET, goal("SquaredDeviation", 20), "the prescription is 18 Gy"),
        (TARGET, goal("MinMaxMeanDose", 18, 19), "its lower bound"),
        (CORE, goal("MinMaxDose", 2, 9), "its lower bound, as only a target"),
        (CORE, goal("MinMaxEUD", 5, 0, 9), "no goal"),
        (CORE, goal("MaxDVH", 9, 120), "out of range"),
        (CORE, goal("SquaredOverdosing", np.nan), "out of range"),
        (CORE, goal("MinMaxDose", 0, np.inf), "bounds nothing"),
        (CORE, goal("MinMaxDose", 0), "no goal"),
        (BODY, goal("MeanDose", 0), "conformity"),
    ],
)
def test_what_cannot_be_said_is_listed(content, suggest, row, asked, words):
    ask(content, row, *[RX] * (row == TARGET), asked)
    kind, name = asked["className"].split("_")[1], content["cst"][row, 1]
    assert re.search(rf'Not translated: {kind}\(.*\) on "{name}": .*{words}', suggest()[1])


def test_constraints_come_before_coverage_and_penalties_after(content, suggest):
    ask(content, TARGET, RX, goal("MaxDVH", 19, 2))
    hard = goal("MinMaxDose", 0, 12), goal("MinMaxDVH", 6, 0, 40), goal("MinMaxEUD", 1, 0, 5)
    ask(content, CORE, *hard, goal("SquaredOverdosing", 9), goal("MeanDose", 0))
    ask(content, BODY, goal("MinMaxDose", 0, 19))
    protocol = suggest()[0]
    assert limits(protocol) == [
        ("Target", "volume", 19, 2, 1),
        ("Core", "max", 12, 0, 0),
        ("Core", "volume", 6, 40, 0),
        ("Core", "mean", 5, 0, 0),
        ("Core", "max", 9, 0, 1),
        ("Body", "max", 19, 0, 0),
    ]
    assert [limit.exclude_target for limit in protocol.limits] == [False] * 5 + [True]
    assert protocol.spares == (Spare("Core"),)


@pytest.mark.parametrize(
    ("target", "core", "in_target", "in_limit"),
    [(2, 1, False, True), (1, 2, True, False), (1, 1, True, True), (None, None, True, False)],
)
def test_the_lower_priority_number_owns_an_overlap(
    content, suggest, target, core, in_target, in_limit
):
    overlap(content)
    ask(content, TARGET, RX, **({"Priority": target} if target else {}))
    ask(content, CORE, goal("MinMaxDose", 0, 12), **({"Priority": core} if core else {}))
    protocol, _, case = suggest()
    whole, organ = (set(case.voxels(name)) for name in ("Target", "Core"))
    (limit,), treated = protocol.limits, set(case.voxels(protocol.targets[0].structure))
    limited = set(case.voxels(limit.structure)) - (treated if limit.exclude_target else set())
    assert whole & organ
    assert treated == (whole if in_target else whole - organ)
    assert limited == (organ if in_limit else organ - whole)


@pytest.mark.parametrize("kind", ["IGNORED", "without objectives"])
def test_a_structure_that_asks_nothing_owns_nothing(content, suggest, kind):
    overlap(content)
    ask(content, TARGET, RX, Priority=2)
    ask(content, CORE, *[goal("MinMaxDose", 0, 12)] * (kind == "IGNORED"), Priority=1)
    content["cst"][CORE, 2] = "IGNORED" if kind == "IGNORED" else "OAR"
    protocol, notices, _ = suggest()
    assert (protocol.targets[0].structure, protocol.limits) == ("Target", ())
    assert ("type is IGNORED" in notices) == (kind == "IGNORED")


def test_organs_share_out_their_overlap_and_keep_their_alpha_beta(content, suggest):
    core = exports.in_structure(content, CORE)
    for name, voxels in ("N" * 60, core & (exports.points(content)[0] > 0)), ("Lost", core):
        exports.add_structure(content, name, voxels)
    ask(content, TARGET, RX, Priority=1, alphaX=0.5, betaX=0.05)
    ask(content, 3, goal("MinMaxDose", 0, 14), Priority=2, alphaX=0.1, betaX=0.03)
    ask(content, CORE, goal("MinMaxDose", 0, 9), Priority=3, alphaX=0.15, betaX=0.05)
    ask(content, 4, goal("MinMaxDose", 0, 5), Priority=4, alphaX=0.1, betaX=0.05)
    protocol, notices, case = suggest()
    rest, inner = (limit.structure for limit in protocol.limits)
    assert (inner, rest) == ("N" * 60, "Core less overlaps 1")
    assert set(case.voxels(rest)) == set(case.voxels("Core")) - set(case.voxels(inner))
    assert protocol.biology.structure_alpha_beta == {"Target": 10, "Core": 3, inner: 3.333, rest: 3}
    assert protocol.limits[0].bed == pytest.approx(9 * (1 + 1 / 3))
    assert 'on "Lost": by the overlap priorities all of it belongs to "Core"' in notices


def test_a_target_that_matrad_would_lose_is_kept(content, suggest):
    exports.add_structure(content, "Lobe", exports.in_structure(content, TARGET))
    ask(content, TARGET, RX, Priority=2)
    ask(content, 3, goal("MeanDose", 19), Priority=1)
    protocol, notices, _ = suggest()
    assert protocol.targets[0].structure == "Target"
    assert "matRad would not treat it" in notices


def test_rows_of_one_name_each_keep_their_limit(content, suggest):
    exports.add_structure(content, "Core", exports.points(content)[1] > 40)
    ask(content, 3, goal("MinMaxDose", 0, 4))
    assert limits(suggest()[0]) == [("Core", "max", 10.8, 0, 1), ("Core (2)", "max", 4, 0, 0)]


def test_objectives_as_matrad_2_stored_them(content, suggest):
    for row, kind, dose in (TARGET, "square deviation", 27.0), (CORE, "max dose constraint", 9.0):
        content["cst"][row, 5] = {"type": kind, "dose": dose, "penalty": 1.0, "volume": np.nan}
    protocol = suggest()[0]
    assert protocol.targets[0].dose_per_fraction == 3
    assert limits(protocol) == [("Core", "max", 9, 0, 0)]


@pytest.mark.parametrize("is_outline", [True, False])
def test_a_penalty_on_the_tissue_round_the_target_is_no_limit(content, suggest, is_outline):
    content["cst"][BODY, 1] = "Zone 1"
    if not is_outline:
        near = np.flatnonzero(np.hypot(*exports.points(content)[:2]) < 42)
        content["cst"][BODY, 3] = exports.cell(near[:, None] + 1.0)
    protocol, notices, _ = suggest()
    assert [limit.structure for limit in protocol.limits] == ["Core"]
    assert 'on "Zone 1": the conformity term does this' in notices


def test_robust_objectives_turn_robustness_on_for_themselves(content, suggest):
    worst = {"robustness": "VWWC"}
    ask(
        content,
        TARGET,
        RX,
        goal("MinDVH", 17.46, 95, **worst),
        goal("MinMaxDose", 9, 20.7, **worst),
    )
    spared = goal("MeanDose", 0, **worst)
    ask(content, CORE, goal("MeanDose", 5, **worst), goal("SquaredOverdosing", 9), spared)
    protocol, notices, _ = suggest()
    assert protocol.robustness == Robustness(scenarios="combined")
    assert (protocol.targets[0].robust_dose, protocol.targets[0].robust_max_dose) == (97, 115)
    assert [limit.robust for limit in protocol.limits] == [True, False]
    assert re.findall(r"robustness of (\w+\(.*\))", notices) == [
        "MinMaxDose(9, 20.7)",
        "MeanDose(0)",
    ]


def test_the_offered_robustness_table_works_once_uncommented(phantom):
    text, case = multi_impt.init(phantom), exports.read(phantom)
    offer = re.search(r"(?s)# \[robustness\].*?\n\n", text)[0]
    plain, robust = (
        resolve_protocol(parse_protocol(version, "init"), case, [])
        for version in (text, text.replace(offer, re.sub("(?m)^# ", "", offer)))
    )
    assert plain.robustness is None
    assert robust == replace(
        plain,
        robustness=Robustness(scenarios="combined"),
        robust_max_dose_outside=115,
        targets=(replace(plain.targets[0], voxelwise_min_dose=94),),
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"targets": "core=20", "fractions": 5}, (5, {"Core": 4})),
        ({"targets": ["Target", "Core=9"]}, (9, {"Target": 2, "Core": 1})),
        ({"targets": {"Target": 27, "Core": None}}, (9, {"Target": 3, "Core": 2})),
        ({"fractions": 7}, (7, {"Target": 2.5714})),
    ],
)
def test_options_replace_the_inputs_prescription(suggest, options, expected):
    protocol, notices, _ = suggest(**options)
    doses = {target.structure: target.dose_per_fraction for target in protocol.targets}
    assert (protocol.fractions, doses) == expected
    assert ("rounded to 2.5714 Gy a fraction, which makes 17.9998 Gy" in notices) == (7 in expected)
    assert ("not among the targets" in notices) == ("Target" not in doses)


def test_with_no_typed_target_the_likely_ones_are_listed(content, tmp_path, cli):
    content["cst"][TARGET, 1:3] = "CTV-1", "OAR"
    ask(content, TARGET)
    path = exports.save(tmp_path / "a.mat", content)
    status, _, errors = cli("init", path)
    assert status == 2
    assert re.search(r'--target NAME=GY.*Likely are "CTV-1" \([\d.]+ cc\)\.$', errors)
    status, printed, _ = cli("init", path, "--target", "ctv_1=60", "--fractions", 30)
    tables = tomllib.loads(printed)
    assert (status, tables["fractions"]) == (0, 30)
    assert tables["target"][0].items() >= {"structure": "CTV-1", "dose_per_fraction": 2}.items()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--target", "Targt=60"], 'Did you mean "Target"?'),
        (["--target", "Target=60Gy"], "without a unit"),
        (["--target", "Target=6000"], "not cGy"),
        (["--target", "Target=nan"], "course dose"),
        (["--target", "Target=2"], "dose of the whole course"),
        (["--target", "Target=0"], "above 0"),
        (["--target", "Target", "--target", "target=9"], "twice"),
        (["--fractions", "0"], "from 1 to"),
    ],
)
def test_a_bad_option_is_named(phantom, refused, options, words):
    assert words in refused("plan", phantom, *options)


def test_the_options_do_not_go_with_a_protocol(phantom, refused, tmp_path):
    message = refused("plan", phantom, "-p", exports.protocol(tmp_path), "--fractions", 5)
    assert "stand in for a protocol" in message


def test_other_fractions_keep_an_organs_bed(tmp_path):
    path = exports.save(tmp_path / "a.mat", exports.workspace((0,)))
    before, after = (tomllib.loads(multi_impt.init(path, fractions=n)) for n in (9, 3))
    dose, alpha_beta = before["limit"][0]["dose"], before["biology"]["alpha_beta"]
    assert after["limit"][0]["bed"] == pytest.approx(dose * (1 + dose / 9 / alpha_beta), abs=1e-4)
    assert "dose" not in after["limit"][0]


@pytest.mark.parametrize(
    ("prescribed", "targets", "is_said"),
    [(60.0, (), True), (60.0, "Target", True), (60.0, "Target=60", False), (54.0, (), False)],
)
def test_pyradplans_default_prescription_is_called_that(tmp_path, prescribed, targets, is_said):
    content = exports.workspace((0,))
    content["cst"][0, 5], content["pln"]["prescribedDose"] = np.empty(0), prescribed
    text = multi_impt.init(exports.save(tmp_path / "a.mat", content), targets=targets)
    assert tomllib.loads(text)["target"][0]["dose_per_fraction"] == round(prescribed / 9, 4)
    assert ("pln.prescribedDose" in text) == is_said
