"""The keys for goals in the patient, robustness, biology, beam choice and derived structures."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import multi_impt
from dicom_bridge.dose.case import ExportedScenario, StoredWeights
from dicom_bridge.dose.scenarios import Scenario
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.geometry.grid import Grid
from exporters.protocol_toml import protocol_toml
from importers.anatomy import AnatomyChoice
from importers.inputs import Inputs
from importers.protocol.resolve import resolve_for_doses, resolve_protocol
from importers.protocol.text import parse_protocol
from tests.support import exports
from tests.support.outside import load_nifti

PLAIN = exports.IN_PATIENT
EVERYTHING = """\
fractions = 9
max_dose_outside = 104.5
beams_per_plan = 3

[[structure]]
name = "Core +\u00a06"
union = ["Core"]
margin_mm = 6

[[structure]]
name = "Rind"
union = ["core +6", "Far_Away"]
intersect = "Body"
subtract = ["\uff23ore"]

[[structure]]
name = "Inner"
intersect = ["Target", "Body"]
margin_mm = -3

[[target]]
structure = "Inner"
dose_per_fraction = 2
max_dose = 107.3
min_dose = 92
robust_dose = 97

[robustness]
setup_mm = 2
optimize = false

[biology.structure_alpha_beta]
Rind = 3

[[limit]]
structure = "Core + 6"
kind = "volume"
volume_cc = 0.03
dose = 12
priority = 0
robust = true

[[limit]]
structure = "Core"
kind = "max"
bed = 12
robust = false

[[spare]]
structure = "Rind"
weight = 0.5
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    content = exports.workspace()
    x, y, _ = exports.points(content)
    target, body = (exports.in_structure(content, row) for row in (0, 2))
    gap = np.hypot(x[:, None] - x[target], y[:, None] - y[target]).min(axis=1)
    exports.add_structure(content, "Beside", body & (gap < 13))
    exports.add_structure(content, "Far away", body & (gap > 18))
    for name in "PTV 5_4", "Eye_L", "Eye-L":
        exports.add_structure(content, name, target)
    return exports.save(tmp_path_factory.mktemp("goals") / "a.mat", content)


@pytest.fixture(scope="module")
def case(path):
    return exports.read(path)


def resolve(text, case, **options):
    notices = []
    protocol = resolve_protocol(parse_protocol(text, "p.toml"), case, notices, **options)
    return protocol, " ".join(notices)


def problem(text, case):
    with pytest.raises(multi_impt.InputError) as caught:
        resolve(text, case)
    return str(caught.value)


def test_defaults_follow_the_version(case):
    variable = replace(case, rbe_model="mcnamara", let_influence=case.influence)
    versions = [resolve(line + PLAIN, variable) for line in ("", "format_version = 1\n")]
    assert [(p.judge_on, p.max_dose_outside, p.biology.rbe_model) for p, _ in versions] == [
        ("patient", 110, "mcnamara"),
        ("dose_grid", None, "constant"),
    ]
    assert ["format_version = 1" in notices for _, notices in versions] == [False, True]
    assert (versions[0][0].limits[0].robust, versions[0][0].robustness) == (True, None)


def test_every_key_reaches_its_field(case):
    protocol, notices = resolve(EVERYTHING, case)
    (target,), (first, second) = protocol.targets, protocol.limits
    assert (target.min_dose, target.robust_dose, target.robust_max_dose) == (92, 97, 112.3)
    assert (first.volume_cc, first.priority, first.robust) == (0.03, 0, True)
    assert (second.volume_cc, second.priority, second.robust) == (None, 1, False)
    assert protocol.robustness == Robustness(2, 3.5, "auto", False)
    assert (protocol.max_dose_outside, protocol.spares[0].weight) == (104.5, 0.5)
    assert "no effect" not in notices
    assert [len(plan.beams) for plan in protocol.plans] == [3, 3, 2]
    assert [s.role for s in protocol.derived] == ["organ", "organ", "target"]
    assert protocol.derived[1].recipe.union == ("Core + 6", "Far away")


@pytest.mark.parametrize(
    "text",
    [
        EVERYTHING,
        re.sub(r"(?s)\[robustness\].*?\n\n", "", EVERYTHING),
        'beam_choice = "optimise"\nmax_plans = 2\n' + EVERYTHING,
        "format_version = 1\n" + PLAIN,
    ],
    ids=["robust", "nominal", "chosen beams", "version 1"],
)
def test_the_written_protocol_reads_back_the_same(case, text):
    protocol = resolve(text, case)[0]
    assert resolve(protocol_toml(protocol, case, []), case)[0] == protocol


def test_a_robust_key_without_the_table_gets_a_notice(case):
    assert (
        "Without a [robustness] table, robust has no" in resolve(PLAIN + "robust = true", case)[1]
    )


def test_chosen_plans_are_converted_as_they_were_stored(case):
    protocol = resolve('beam_choice = "optimise"\n' + EVERYTHING, case)[0]
    stored = tuple(
        StoredWeights("result.mat", np.isin(case.spots.beam, beams) * 1.0, beams, count)
        for beams, count in (((1, 4), 7), ((0, 4, 5), 2))
    )
    text = protocol_toml(protocol, case, [])
    resolved = resolve(text, replace(case, stored_weights=stored), converting=True)[0]
    assert [(plan.beams, plan.fractions) for plan in resolved.plans] == [
        ((1, 4), 7),
        ((0, 4, 5), 2),
    ]
    assert replace(resolved, plans=protocol.plans, beam_choice="optimise") == protocol


@pytest.mark.parametrize(
    ("top", "level", "expected"),
    [
        ("", '"Beside"', 137.5),
        ("", '"Beside"\nmax_dose = 120', 120),
        ("", '"Far away"', 110),
        ("format_version = 1\n", '"Beside"', 110),
    ],
)
def test_a_lower_level_gets_room_beside_a_higher_one(case, top, level, expected):
    text = f"{top}{PLAIN}[[target]]\ndose_per_fraction = 1.6\nstructure = {level}"
    protocol = resolve(text, case)[0]
    assert [(t.max_dose, t.robust_max_dose) for t in protocol.targets] == [
        (110, 115),
        (expected, expected + 5),
    ]
    assert protocol.max_dose_outside == (None if top else 110)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("min_dose = 92", "min_dose = 0.92", "min_dose = 0.92"),
        ("min_dose = 92", 'judge_on = "patient"', "belongs at the top"),
        ("setup_mm = 2", "range_percent = 0.035", "write 3.5"),
        ("setup_mm = 2", "setup_mm = 0\nrange_percent = 0", "has no error"),
        ("setup_mm = 2", 'source = "export"', "only the nominal scenario"),
        ("volume_cc = 0.03", "volume_cc = 5000", "bounds nothing"),
        ("volume_cc = 0.03", "volume_cc = 1\nvolume = 1", "and not both"),
        ("priority = 0", "priority = -1", "whole number from 0"),
        ("weight = 0.5", '[[spare]]\nstructure = "rind"', "again"),
        ("weight = 0.5", '[biology]\nrbe_model = "McNamara"', "calcLET = true in matRad"),
        ("beams_per_plan = 3", 'beam_choice = "optimise"\n[[plan]]\ngantry = 0', "is to choose"),
        ("margin_mm = -3", "margin_mm = -30", 'leaves nothing of "Inner"'),
        ("margin_mm = 6", "margin_mm = 600", "up to 100"),
        ('union = ["Core"]', "", "needs union or intersect"),
        ('union = ["Core"]', "union = []", "a list of names"),
        ('union = ["Core"]', 'union = ["Rind"]', '"Rind", a structure that the input lacks'),
        ("weight = 0.5", '[[structure]]\nname = "core"\nunion = "Body"', "Choose another name"),
        ("weight = 0.5", '[[structure]]\nname = "Rind"\nunion = "Rind"', "Choose another name"),
        ("weight = 0.5", '[[structure]]\nname = " "\nunion = "Body"', "DICOM cannot hold"),
        ('"Far_Away"', '"Eye L"', 'could be any of "Eye_L", "Eye-L"'),
        ('"Far_Away"', '"PTV54"', "the input lacks"),
    ],
)
def test_a_problem_is_named_and_has_no_echoes(case, old, new, words):
    message = problem(EVERYTHING.replace(old, new), case)
    assert words in message
    assert "\n" not in message


@pytest.mark.parametrize("value", ["{}", '""', '["a", 1]', "1e-300"])
def test_no_value_of_any_key_crashes(case, value):
    lines = protocol_toml(resolve(EVERYTHING, case)[0], case, []).splitlines()
    texts = [f"{key} = {value}" for key in ("structure", "spare", "robustness")]
    firsts = {line.partition(" = ")[0]: k for k, line in enumerate(lines) if " = " in line}
    texts += [
        "\n".join([*lines[:k], f"{key} = {value}", *lines[k + 1 :]]) for key, k in firsts.items()
    ]
    refusals = 0
    for text in texts:
        try:
            resolve(text, case)
        except multi_impt.InputError:
            refusals += 1
    assert refusals > len(texts) / 2


def test_an_estimate_needs_a_ct_and_the_exports_scenarios_do_not(case):
    bare = replace(case, anatomy=replace(case.anatomy, ct=None))
    assert "needs a CT" in problem(EVERYTHING, bare)
    exported = replace(bare, scenarios=(ExportedScenario(Scenario((3, 0, 0)), case.influence),))
    assert "those of the export's scenarios" in resolve(EVERYTHING, exported)[1]
    assert "needs a CT" in problem(PLAIN + '[robustness]\nsource = "estimate"', exported)


def test_a_dose_grid_that_cuts_a_target_is_refused_and_an_organ_noted(path):
    case = exports.read(path)
    grid = case.dose_grid
    cut = replace(case, dose_grid=Grid(grid.x[grid.x < 36], grid.y, grid.z), _samplings={})
    assert re.search(r'% of "Body" lies beyond', resolve(PLAIN.replace("Core", "Body"), cut)[1])
    wide = PLAIN.replace("Target", "Body")
    assert "lies beyond the dose grid" in problem(wide, cut)
    assert resolve('judge_on = "dose_grid"\n' + wide, cut)[0].targets[0].structure == "Body"


def test_finished_doses_get_the_biology_and_the_derived_structures(case):
    text = parse_protocol(EVERYTHING, "p.toml")
    biology, has_rbe, judge_on, derived = resolve_for_doses(text, case.anatomy, case.dose_grid)
    assert (biology.structure_alpha_beta, has_rbe, judge_on) == ({"Rind": 3}, False, "patient")
    assert derived == resolve(EVERYTHING, case)[0].derived


@pytest.mark.parametrize("has_ct", [True, False])
def test_derived_structures_are_exported_and_known_again(tmp_path, has_ct):
    content = exports.weighted()
    inside = exports.as_volume(content, exports.in_structure(content, 1))
    if not has_ct:
        del content["ct"]
    text = '[[structure]]\nname = "PRV"\nunion = "Core"\nmargin_mm = 3\n'
    out = tmp_path / "out"
    source = exports.save(tmp_path / "a.mat", content)
    first = multi_impt.convert(source, out, exports.protocol(tmp_path, text))
    (file,) = (out / "nifti" / "masks").glob("*PRV*")
    assert np.array_equal(load_nifti(file)[0], ndimage.binary_dilation(inside))
    again = multi_impt.convert([source, out / "result.mat"], tmp_path / "again")
    assert again.protocol == first.protocol

    anatomy = Inputs.read(out / "dicom").anatomy(AnatomyChoice())
    grid = first.case.dose_grid
    finer = Grid(*(np.arange(axis[0] + 0.1, axis[-1], 4) for axis in grid.axes[::-1]))
    assert np.array_equal(anatomy.find("PRV")[0].mask(grid), ndimage.binary_dilation(inside))
    assert resolve_for_doses(parse_protocol(text, "p"), anatomy, finer)[3] == ()
    with pytest.raises(multi_impt.InputError, match="Choose another name"):
        resolve_for_doses(parse_protocol(text.replace("3", "15"), "p"), anatomy, finer)


def test_inspect_shows_what_a_protocol_matches(path, tmp_path, cli):
    file = exports.protocol(tmp_path, EVERYTHING + '[[spare]]\nstructure = "Liver"')
    inspection = multi_impt.inspect(path, protocol=file)
    assert inspection["matches"].items() >= {"Far_Away": "Far away", "Liver": None}.items()
    assert (inspection["rbe_model"], inspection["has_let"], inspection["scenarios"]) == (
        "constant",
        False,
        [],
    )
    core = next(s for s in inspection["structures"] if s["name"] == "Core")
    assert core["volume_cc"] == pytest.approx(
        exports.in_structure(exports.workspace(), 1).sum() * 0.216
    )
    status, printed, _ = cli("inspect", path, "-p", file)
    assert status == 0
    assert re.search(
        r"(?s)\nRind +organ.*\nFar_Away +Far away\n.*Missing: a protocol.*Liver", printed
    )
