import codecs
import tomllib

import pytest

import multi_impt
from dicom_bridge.errors import InputError
from dicom_bridge.plan.preparation import prepare
from exporters.protocol_toml import protocol_toml
from importers.anatomy import AnatomyChoice
from importers.inputs import Inputs
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import protocol_text
from tests.support import exports
from tests.support.outside import ROOT

TEXT = (
    exports.PROTOCOL
    + '\n# na\u00efve\n[[limit]]\nstructure = "R\u00fcckenmark"\n'
    + 'kind = "mean"\ndose = 9\nexclude_target = true\n'
)
EXAMPLE_NAMES = ("GTV", "Bladder", "Rectum", "Femoral Head Lt", "Femoral Head RT", "PenileBulb")
EXAMPLE_NAMES += ("Lung L", "Lung R", "Esophagus", "Heart", "Spinal cord", "Brainstem", "Brain")
EXAMPLE_NAMES += ("Oral Cavity", "Oropharynx", "Larynx", "Parotid-L", "Parotid-R")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    content = exports.workspace()
    for name in ("R\u00fcckenmark", "\u041c\u043e\u0437\u0433", *EXAMPLE_NAMES):
        exports.add_structure(content, name, exports.in_structure(content, int(name != "GTV")))
    exports.add_structure(content, "CTV", exports.in_structure(content, 0))
    exports.add_structure(content, "Empty", [])
    return Inputs.read(exports.save(tmp_path_factory.mktemp("case") / "a.mat", content)).case(
        AnatomyChoice()
    )


@pytest.fixture
def resolve(case, tmp_path):
    def read(content):
        path = tmp_path / "p.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        protocol = resolve_protocol(protocol_text(path), case, [])
        prepare(case, protocol, [])
        return protocol

    return read


SPELLINGS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "Windows code page": TEXT.encode("cp1252"),
    "Mac code page": TEXT.encode("mac_roman"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "upper case": TEXT.upper(),
    "title case": TEXT.title(),
    "mixed headers": TEXT.replace("[[limit]]", "[[Limit]]", 1),
    "no-break spaces": TEXT.replace(" = ", "\u00a0=\u00a0"),
    "decomposed accent": TEXT.replace("\u00fc", "u\u0308"),
    "single brackets": TEXT.replace("[[target]]", "[target]"),
    "a whole float": TEXT.replace("fractions = 9", "fractions = 9.0"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_protocol_reads_the_same_however_it_was_saved(resolve, spelling):
    assert resolve(SPELLINGS[spelling]) == resolve(TEXT)


def test_the_case_decides_the_code_page(resolve):
    name = "\u041c\u043e\u0437\u0433"
    text = exports.PROTOCOL.replace("Core", name)
    assert resolve(text.encode("cp1251")).limits[0].structure == name


DERIVED = '[[structure]]\nname = "{}"\nunion = ["{}"]\n'
# A structure and a new name. In the second and third, a character ends in the byte of a backslash.
CODE_PAGES = {
    "cp1251": ("\u041c\u043e\u0437\u0433", "\u0421\u0442\u0432\u043e\u043b"),
    "cp932": ("\u5341\u4e8c\u6307\u8178", "\u4f53\u8868"),
    "cp950": ("\u8166\u5e79", "\u529f\u80fd"),
    "gbk": ("\u810a\u9ad3", "\u8111\u5e72"),
    "cp949": ("\ucc99\uc218", "\ub1cc\uac04"),
    "cp1250": ("P\u0142uco", "Rdze\u0144"),
}


@pytest.mark.parametrize("page", CODE_PAGES)
def test_new_names_in_a_code_page_are_right_or_refused(tmp_path, page):
    (known, new), content = CODE_PAGES[page], exports.workspace((0,))
    exports.add_structure(content, known, exports.in_structure(content, 1))
    case, path = exports.read(exports.save(tmp_path / "a.mat", content)), tmp_path / "p.toml"
    text = exports.PROTOCOL + f'[machine]\nname = "{new}"\n'
    path.write_bytes((text + DERIVED.format(new, known)).encode(page))
    protocol = resolve_protocol(protocol_text(path), case, [])
    assert (protocol.derived[0].name, protocol.machine.name) == (new, new)
    for unclear in text, exports.PROTOCOL + DERIVED.format(new, "Core"):
        path.write_bytes(unclear.encode(page))
        with pytest.raises(InputError, match="Save the protocol as UTF-8"):
            resolve_protocol(protocol_text(path), case, [])


@pytest.mark.parametrize(
    "typed", ["Gr\u00f6\u00dfe", "\u00d6sophagus-B\u00e9b\u00e9-2", "Gr\\u00f6\\u00dfe"]
)
def test_a_new_western_name_needs_no_evidence(resolve, typed):
    text = "# \u00b5\n" + exports.PROTOCOL + DERIVED.format(typed, "Core")
    assert resolve(text.encode("cp1252")).derived[0].name == resolve(text).derived[0].name


def test_a_protocol_may_be_based_on_another(resolve, tmp_path):
    (tmp_path / "base.toml").write_bytes(TEXT.encode("cp1252"))
    changed = resolve('based_on = "base.toml"\nFRACTIONS = 10\n')
    assert changed == resolve(TEXT.replace("fractions = 9", "fractions = 10"))
    for name, words in ('"p.toml"', "circle"), ('"absent"', "cannot be read"), ("3", "path"):
        with pytest.raises(InputError, match=words):
            resolve(f"based_on = {name}")


def test_defaults(resolve):
    protocol = resolve(TEXT)
    assert [(plan.beams, plan.fractions) for plan in protocol.plans] == [
        ((0, 2, 4, 6), 5),
        ((1, 3, 5, 7), 4),
    ]
    assert (protocol.biology.rbe, protocol.biology.rbe_quadratic, protocol.biology.alpha_beta) == (
        1.1,
        1.1,
        2,
    )
    assert protocol.limits[1].bed == pytest.approx(9 * (1 + 1 / 2))
    assert (resolve("[biology]").fractions, resolve("[biology]").targets) == (9, protocol.targets)


def test_plans_without_a_count_share_the_rest(resolve):
    plans = "[[plan]]\ngantry = [-45, 360]\nfractions = 2\n"
    plans += "[[plan]]\ngantry = 90\n[[plan]]\nbeams = [2, 3]\n"
    assert [(p.beams, p.fractions) for p in resolve(plans).plans] == [
        ((7, 0), 2),
        ((2,), 4),
        ((1, 2), 3),
    ]


PROBLEMS = [
    (exports.PROTOCOL, "# nothing", "is empty"),
    ("2.0", "2,0", "decimal comma"),
    ("2.0", '"2,0"', "decimal comma"),
    ("2.0", "2 Gy", "has a unit"),
    ('"Core"', "\u201cCore\u201d", "curly quotes"),
    ('"Core"', "Core", "without quotes"),
    ("2.0", "18", "if it is the course dose, write 2"),
    ("2.0", "200", "if it is cGy, write 2"),
    ("2.0", "nan", "must be a number"),
    ("2.0", "true", "must be a number"),
    ("2.0", "2.0\ncoverage = 0.95", "coverage = 0.95"),
    ("2.0", "2.0\nmax_dose = 1.1", "max_dose = 1.1"),
    ("bed = 12", "bed = 5400", "cGy"),
    ("bed = 12", "bed = -1", "above 0"),
    ("bed = 12", "bed = 12\ndose = 3", "one of bed, eqd2, dose and course_dose"),
    ("bed = 12", "bed = 12\nvolume = 3", "does not use"),
    ('"max"', '"volume"', "needs volume"),
    ('"max"', '"maximum"', '"max", "mean", "volume"'),
    ('"Core"', '"Cor"', 'Did you mean "Core"?'),
    ('"Core"', '"Empty"', "which is empty"),
    ('"Core"', '"Target"\nexclude_target = true', "leaves nothing"),
    ("dose_per_fraction", "dose_per_fracton", 'Did you mean "dose_per_fraction"?'),
    ("fractions = 9", "fractions = 9\nFractions = 8", "twice"),
    ("fractions = 9", "fractions = 100000", "1,000"),
    ("fractions = 9", "format_version = 5", "newer multi-impt"),
    ("5e6", "5", "single protons"),
    ("min_spot_protons = 5e6", "min_spot_mu = 1", "needs [machine] protons_per_mu"),
    ("5e6", "5e6\nmax_spot_protons = 1e6", "above the largest"),
    (
        "bed = 12",
        "bed = 12\n[machine]\nprotons_per_mu = [[100, 1e8], [200, 2e8]]",
        "not extrapolated",
    ),
    ("bed = 12", 'bed = 12\n[machine]\nname = "a name that is too long"', "16 bytes"),
    ("bed = 12", "bed = 12\n[[plan]]\ngantry = [0, 91]", "gantry 91, which the input lacks"),
    ("bed = 12", "bed = 12\n[[plan]]\ngantry = [0]\ncouch = [30]", "couch 30"),
    ("bed = 12", "bed = 12\n[[plan]]\ngantry = [0, 360]", "a beam twice"),
    ("bed = 12", "bed = 12\n[[plan]]\ngantry = [0]\nfractions = 4", "4 fractions in all"),
]


@pytest.mark.parametrize(("old", "new", "words"), PROBLEMS)
def test_a_problem_is_named(resolve, old, new, words):
    with pytest.raises(multi_impt.InputError, match=r"p\.toml") as caught:
        resolve(exports.PROTOCOL.replace(old, new))
    assert words in str(caught.value)


def test_all_problems_come_in_one_message(phantom, tmp_path, refused):
    text = (
        exports.PROTOCOL.replace("Core", "Kore").replace("2.0", "180").replace("kind", "kynd")
        + "[[plan]]\ngantry = 7\n"
    )
    message = refused("plan", phantom, "-p", exports.protocol(tmp_path, text))
    assert all(words in message for words in ('"Core"?', "cGy", '"kind"?', "gantry 7"))


@pytest.mark.parametrize(
    "value",
    ["[]", "{}", '""', "true", "-1", "1e400", "[[1]]", "2020-01-01", "[{a = 1}]", "9" * 400],
)
def test_no_value_of_any_key_crashes(resolve, case, value):
    lines = protocol_toml(resolve(TEXT), case, []).splitlines()
    texts = [
        f"{key} = {value}" for key in ("target", "biology", "plan", "limit", "machine", "delivery")
    ]
    texts += [
        "\n".join([*lines[:k], f"{line.split(' = ')[0]} = {value}", *lines[k + 1 :]])
        for k, line in enumerate(lines)
        if " = " in line
    ]
    refusals = 0
    for text in texts:
        try:
            resolve(text)
        except multi_impt.InputError:
            refusals += 1
    assert refusals >= len(texts) - 6


def test_the_protocol_as_run_reads_back_the_same(resolve, case):
    extras = """
[biology.structure_alpha_beta]
"R\u00fcckenmark" = 3
[machine]
name = "G\\"1"
protons_per_mu = [[10, 1e7], [300, 2e8]]
source_distances_mm = [2000, 2560]
[timing]
energy_up_s = 0
[objective]
conformity = 0
"""
    for text in (TEXT + extras, 'schedule = "Optimize"\nmax_plans = 1\n' + TEXT):
        protocol = resolve(text)
        assert resolve(protocol_toml(protocol, case, ["a\nremark"])) == protocol


@pytest.mark.parametrize(
    ("name", "course", "limits"),
    [("prostate", 45, 7), ("lung", 60, 4), ("brain", 72, 2), ("head_and_neck", 70, 4)],
)
def test_the_papers_protocols_resolve(resolve, name, course, limits):
    protocol = resolve((ROOT / "examples" / f"{name}.toml").read_bytes())
    assert protocol.fractions * protocol.targets[0].dose_per_fraction == pytest.approx(course)
    assert len(protocol.limits) == limits


def test_init_translates_objectives_and_names_the_rest(tmp_path):
    content = exports.workspace()

    def objective(name, *parameters):
        return {
            "className": f"DoseObjectives.matRad_{name}",
            "parameters": exports.cell(*parameters),
        }

    content["cst"][1, 5] = exports.cell(
        objective("MaxDVH", 8.0, 30.0),
        objective("MinMaxMeanDose", 0.0, 7.0),
        objective("EUD", 0.0, 3.5),
    )
    text = multi_impt.init(exports.save(tmp_path / "a.mat", content))
    tables = tomllib.loads(text)
    assert (tables["fractions"], tables["target"][0]["dose_per_fraction"]) == (9, 2)
    assert [(x["kind"], x["dose"], x.get("volume")) for x in tables["limit"]] == [
        ("volume", 8, 30),
        ("mean", 7, None),
    ]
    assert 'Not translated: EUD(0, 3.5) on "Core"' in text


def test_plan_without_a_protocol_runs_what_init_prints(tmp_path, cli):
    phantom = exports.save(tmp_path / "a.mat", exports.easy())
    status, printed, _ = cli("init", phantom)
    assert status == 0
    a = multi_impt.plan(phantom, tmp_path / "a")
    assert (
        a.protocol
        == multi_impt.plan(phantom, tmp_path / "b", exports.protocol(tmp_path, printed)).protocol
    )
    assert a.goals_met


def test_init_says_what_it_assumes(data):
    text = multi_impt.init(data / "matrad" / "prostate")
    assert "no number of fractions: 22 is assumed" in text
    assert tomllib.loads(text)["plan"][1]["gantry"] == [15, 105, 195, 285]
