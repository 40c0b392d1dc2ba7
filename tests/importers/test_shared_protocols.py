"""One protocol for patients that differ: `optional`, `[names]`, and the models of `[[ntcp]]`."""

import tomllib

import numpy as np
import pytest

import multi_impt
from dicom_bridge.dose.biology import Biology
from dicom_bridge.dose.course import Course
from exporters.protocol_toml import protocol_toml
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import protocol_text
from optimizer.evaluation.figures import risks
from tests.support import patients
from tests.support.outside import ROOT

SLICES = {"Target": 0, "Lt Parotid": 1, "RightParotid": 2, "Glands": 3, "Rectum": 4}


@pytest.fixture(scope="module")
def case():
    """Each structure is a slice of 10 mm."""
    ct = np.pad(np.zeros((5, 4, 4)), [(0, 0), (2, 2), (2, 2)], constant_values=-1000)
    masks = {name: (ct == 0) & (np.arange(5) == k)[:, None, None] for name, k in SLICES.items()}
    return multi_impt.Case.from_arrays(ct, (5, 5, 10), masks | {"Empty": ct > 0})


def resolved(case, text, notices=None):
    return resolve_protocol(
        protocol_text(patients.TARGET + text), case, [] if notices is None else notices
    )


def test_optional_tables_are_skipped_with_one_notice(case):
    text = """
        [[target]]
        structure = "Boost"
        dose_per_fraction = 3
        optional = true
        [[structure]]
        name = "Cord + 3"
        union = ["Cord"]
        optional = true
        [[limit]]
        structure = "Cord + 3"
        kind = "max"
        dose = 45
        optional = true
        [[spare]]
        structure = "Empty"
        optional = true
        [[spare]]
        structure = "Rectum"
        optional = true
        [biology.structure_alpha_beta]
        Boost = 10
    """
    protocol = resolved(case, text, notices := [])
    assert protocol.structures == ["Target", "Rectum"]
    (notice,) = (notice for notice in notices if "Optional" in notice)
    assert all(f'"{name}"' in notice for name in ("Boost", "Cord", "Cord + 3", "Empty"))
    with pytest.raises(multi_impt.InputError, match='"Boost", a structure that the input lacks'):
        resolved(case, text + '[[spare]]\nstructure = "Boost"')


def test_a_protocol_whose_targets_are_all_absent_is_refused(case):
    tables = {"fractions": 5, "target": [{"structure": "PTV", "optional": True}]}
    with pytest.raises(multi_impt.InputError, match=r'only optional targets.*lacks "PTV"'):
        multi_impt.optimise(case, tables)


def test_other_spellings_are_found_and_two_matches_are_an_error(case):
    text = '[[spare]]\nstructure = "Parotid_L"\noptional = true\n[names]\nParotid_L = '
    assert (
        resolved(case, text + '["LeftParotid", "lt_parotid"]').spares[0].structure == "Lt Parotid"
    )
    for spellings, message in (
        ('["Lt Parotid", "Glands"]', 'could be any of "Lt Parotid", "Glands"'),
        ('["Glands"]\nOther = ["glands"]', "belongs to another name too"),
        ("3", "a list of names"),
    ):
        with pytest.raises(multi_impt.InputError, match=message):
            resolved(case, text + spellings)


def test_the_example_protocols_fit_all_eight_public_patients(data):
    for path in sorted(data.glob("open_kbp/*.mat")):
        ours = resolve_protocol(
            protocol_text(ROOT / "examples/open_kbp/arc.toml"), multi_impt.load(path), []
        )
        theirs = tomllib.loads(path.with_suffix(".toml").read_text())
        tables = (table for key in ("target", "limit", "spare") for table in theirs.get(key, []))
        assert set(ours.structures) == {table["structure"] for table in tables}


class SliceDoses(Course):
    """Each plan gives each slice one dose."""

    has_let, volumes = False, None

    def __init__(self, case, counts, doses):
        super().__init__(case, Biology(), counts, (), "computed")
        self.by_slice = np.array(doses, float)

    def physical(self, where, scenario=None, of_let=False):
        return self.by_slice[:, np.rint(where.mm[:, 2] / 10).astype(int)]


def percent(case, table, counts, *doses):
    (risk,) = risks(resolved(case, f"[[ntcp]]\n{table}"), SliceDoses(case, counts, doses))
    return risk.percent


RECTUM = 'structure = "Rectum"\nmodel = '
WIJSMAN = RECTUM + '"oesophagitis"\nfemale = false\nt3_or_t4 = false\nconcurrent_chemotherapy = '
DUTCH = 'model = "xerostomia"\nparotids = ["Lt Parotid", "RightParotid"]\n'
LKB = RECTUM + '"lkb"\ntd50 = 76.9\nm = 0.13\nn = 0.09\n'
LOGISTIC = RECTUM + '"logistic"\nintercept = -3\nper_gy = 0.05\nfactors = { "a smoker" = 0.5 }'


def test_the_published_models_give_their_test_values(case):
    assert percent(case, RECTUM + '"rectal_bleeding"', [5], [7] * 5) == pytest.approx(
        24.503, abs=1e-3
    )
    dose = np.roots([1 / 12, 10 / 12, -54.8547 / 30]).max()  # whose EQD2 in 30 fractions is that
    assert percent(case, WIJSMAN + "false", [30], [dose] * 5) == pytest.approx(50, abs=1e-3)
    assert percent(case, WIJSMAN + "true", [30], [dose] * 5) == pytest.approx(93.370, abs=1e-3)
    for glands in 'submandibulars = ["Glands"]', "submandibular_dose = 40":
        assert percent(case, DUTCH + glands, [10], [0, 2.5, 1.6, 4, 0]) == pytest.approx(
            33.834, abs=1e-3
        )


def test_eqd2_is_from_each_fractions_dose_and_plain_dose_is_not(case):
    uneven, even = ([2, 2], [12] * 5, [4] * 5), ([4], [8] * 5)
    eqd2 = (2 * 12 * 15 + 2 * 4 * 7) / 5
    assert percent(case, LKB + "alpha_beta = 3", *uneven) == pytest.approx(
        percent(case, LKB, [1], [eqd2] * 5)
    )
    assert percent(case, LKB, *uneven) == pytest.approx(percent(case, LKB, *even))
    assert percent(case, LOGISTIC, [25], [2] * 5) == pytest.approx(50)


@pytest.mark.parametrize(
    "table", [WIJSMAN + "true", DUTCH + "submandibular_dose = 0", LKB, LOGISTIC]
)
def test_a_model_is_written_as_it_was_read(case, table):
    protocol = resolved(case, f"[[ntcp]]\n{table}")
    again = resolve_protocol(protocol_text(protocol_toml(protocol, case, [])), case, [])
    assert again.risks == protocol.risks


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (RECTUM + '"oesophagitis"', "needs female"),
        (DUTCH, "needs either submandibulars"),
        (DUTCH.replace(', "RightParotid"', "") + "submandibular_dose = 9", "needs 2 structure"),
        (RECTUM + '"rectal_bleeding"\ntd50 = 70', "td50, which model"),
        (RECTUM + '"other"', "one of"),
        (LKB + "[[ntcp]]\n" + LKB, "as another one is"),
        (LKB.replace("Rectum", "Empty"), "which is empty"),
    ],
)
def test_a_faulty_model_is_refused(case, table, message):
    with pytest.raises(multi_impt.InputError, match=message):
        resolved(case, f"[[ntcp]]\n{table}")
