"""`bed` adds what a patient had, and nothing else. Alpha/beta is 2 Gy throughout."""

import pydicom
import pytest
from pydicom import uid

import multi_impt
from tests.support.dicom import bed_of, edit, flat, item, says, write_dose, write_plan


@pytest.fixture
def course(folder):
    """Writes a plan and its uniform dose, `<name>_dose`, and returns the plan's UID."""

    def write(name, gray, fractions, dose=None, **attributes):
        plan = write_plan(folder / name, fractions, **attributes)
        write_dose(folder / f"{name}_dose", flat(gray), [plan], **dose or {})
        return plan

    return write


def related(plan, relationship):
    link = item(ReferencedSOPInstanceUID=plan, RTPlanRelationship=relationship)
    return {"ReferencedRTPlanSequence": [link]}


def beams(kind, **attributes):
    setup = item(BeamNumber=2, RadiationType="PHOTON", TreatmentDeliveryType="SETUP")
    return {"BeamSequence": [item(BeamNumber=1, RadiationType=kind, **attributes), setup]}


def code(value, **attributes):
    return [item(CodeValue=value, **attributes)]


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("trial", {"ApprovalStatus": "REJECTED"}),
        ("check", {"PlanIntent": "VERIFICATION"}),
        ("daily", {"PlanIntent": "MACHINE_QA"}),
        ("copy", related("1.2.3", "VERIFIED_PLAN")),
        ("Lung_QA", {}),
    ],
)
def test_a_plan_that_was_not_given_counts_only_by_name(folder, course, bed, refused, name, mark):
    course(name, 4, 2, **mark)
    assert "no dose that was given" in refused("bed", folder)
    course("Aqaba", 60, 30)
    result = bed()
    assert result.bed == pytest.approx(120)
    assert says(result, f'"{name}", 2 fractions) is left out')
    assert bed(delivered={name: 1}).bed == pytest.approx(124)
    assert bed(plan_fractions={f"{name}_dose": 2}).bed == pytest.approx(128)


def test_a_shared_label_does_not_bring_a_rejected_plan_back(folder, course, bed):
    course("given", 60, 30)
    course("trial", 59, 30, ApprovalStatus="REJECTED")
    edit(folder / "trial", lambda plan: setattr(plan, "RTPlanLabel", "given"))
    assert bed(delivered={"given": 12}).bed == pytest.approx(48)


def test_a_course_that_stopped_early(folder, course, bed, cli, tmp_path):
    course("Replan", 36, 18, **related(course("First", 60, 30), "PREDECESSOR"))
    assert says(bed(), '--delivered "First=N"')
    result = bed(delivered={"First": 12})
    assert result.bed == pytest.approx(120)
    assert result.plans == (("First", 12), ("Replan", 18))
    assert not says(result, "--delivered")
    result = bed(plan_fractions={"First": 12})
    assert result.bed == pytest.approx(282)
    assert says(result, "5 Gy a fraction at its peak, not 2")
    _, printed, _ = cli("bed", folder, "--delivered", "First=0", "-o", tmp_path / "cli")
    assert "Highest BED 72.00" in printed


def test_a_written_part_of_a_course_is_not_read_as_the_whole(course, bed, refused, tmp_path):
    course("First", 60, 30)
    bed(delivered={"First": 12})
    assert "fractions delivered" in refused("bed", tmp_path / "out")
    again = multi_impt.bed(tmp_path / "out", tmp_path / "again", delivered={"First": 12})
    assert again.bed == pytest.approx(48, rel=1e-4)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--delivered=First=31", "but it has 30"),
        ("--delivered=First=-1", "from 0 to"),
        ("--delivered=12", "name the plan"),
        ("--delivered=Frist=12", "no dose file or plan label"),
        ("--delivered=First=0", "no fraction to accumulate"),
        ("--rbe=First=nan", "from 0.5 to 5"),
        ("--rbe=First=1.1", "holds its RBE"),
    ],
)
def test_options_that_cannot_hold(folder, course, refused, option, words):
    course("First", 60, 30, dose={"DoseType": "EFFECTIVE"})
    assert words in refused("bed", folder, option)


def test_delivered_names_one_fraction_group(folder, bed, refused):
    plans = [write_plan(folder / "plan", [25, 5])]
    for number, gray in (1, 50), (2, 15):
        write_dose(folder / f"dose{number}", flat(gray), plans, "FRACTION", group=number)
    assert "2 fraction groups" in refused("bed", folder, "--delivered", "plan=3")
    assert bed(delivered={"dose2": 2}).bed == pytest.approx(100 + bed_of(6, 2))


def made_from(*instances):
    links = [
        item(ReferencedSOPClassUID=uid.RTDoseStorage, ReferencedSOPInstanceUID=instance)
        for instance in instances
    ]
    return {"ReferencedInstanceSequence": links}


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("both", {"DoseComment": "DIRECT SUMMATION"}),
        ("both", {"SeriesDescription": "PlanSum1"}),
        ("both", made_from("1.2.8", "1.2.9")),
        ("both", {"DerivationCodeSequence": code("121371")}),
        ("RD_sum.dcm", {}),
    ],
)
def test_a_sum_is_not_taken_for_one_plans_dose(folder, course, bed, refused, name, mark):
    course("boost", 15, 5, dose={"SOPInstanceUID": "1.2.9"})
    plans = [write_plan(folder / "first", 25)]
    write_dose(folder / name, flat(65), plans, **mark)
    assert "Give each plan's own dose" in refused("bed", folder)
    write_dose(folder / "own", flat(50), plans, SOPInstanceUID="1.2.8")
    assert bed().bed == pytest.approx(137.5)


def test_a_sum_of_beams_is_one_plans_dose(course, bed):
    course("a", 60, 30, dose={"DoseComment": "Sum of beams"})
    course("b", 2, 1, dose={"DoseComment": "Sum"})
    assert bed(plan_fractions={"b_dose": 1}).bed == pytest.approx(124)


@pytest.mark.parametrize(
    ("name", "is_dose"),
    [
        *((name, False) for name in ("RD_PyEQD2.dcm", "RD_bed.dcm", "RD.1.2.BED3.dcm", "LETd")),
        *((name, True) for name in ("RD_tumour_bed.dcm", "RD_RBE.dcm", "7F3BED21A0.dcm")),
    ],
)
def test_a_bed_is_known_by_its_file_name(folder, course, bed, name, is_dose):
    course("given", 60, 30)
    write_dose(folder / name, flat(10), [write_plan(folder / "other", 5)])
    assert bed().bed == pytest.approx(120 + 20 * is_dose)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
@pytest.mark.parametrize(
    ("category", "method", "is_dose"), [("130127", "130130", False), ("130126", "130128", True)]
)
def test_a_bed_is_known_by_its_interpretation(
    folder, course, bed, syntax, category, method, is_dose
):
    course("given", 60, 30)
    course("other", 10, 5, dose={"DoseType": "EFFECTIVE"})
    dataset = pydicom.dcmread(folder / "other_dose")
    methods = code(category, EffectiveDoseCalculationMethodCodeSequence=code(method))
    about = item(EffectiveDoseCalculationMethodCategoryCodeSequence=methods)
    dataset.add_new(0x30040023, "SQ", [about])
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(folder / "other_dose")
    assert bed().bed == pytest.approx(120 + 20 * is_dose)


@pytest.mark.parametrize(
    "other", [beams("PHOTON"), beams("ELECTRON"), {"BrachyTreatmentType": "HDR"}]
)
def test_the_rbe_is_the_protons(course, bed, tmp_path, other):
    course("other", 50, 25, **other)
    assert bed(rbe=1.1).bed == pytest.approx(bed_of(55, 25))
    course("protons", 20, 10, **beams("PROTON"))
    assert bed(rbe=1.1).bed == pytest.approx(100 + bed_of(22, 10))
    both = bed(rbe=1.1, plan_rbe={"other": 1.2})
    assert both.bed == pytest.approx(bed_of(60, 25) + bed_of(22, 10))
    (tmp_path / "p.toml").write_text("[biology]\nrbe = 1.1\nrbe_quadratic = 1")
    assert bed(protocol=tmp_path / "p.toml").bed == pytest.approx(100 + 22 + 20)


@pytest.mark.parametrize(("number", "words"), [(6, "carbon ions"), (2, "helium ions")])
def test_heavier_ions_are_named(folder, course, bed, refused, number, words):
    ions = beams("ION", RadiationAtomicNumber=number, RadiationMassNumber=2 * number)
    course("ions", 22, 16, **ions)
    assert words in refused("bed", folder, "--rbe", "1.1")
    assert bed(plan_rbe={"ions": 3}).bed == pytest.approx(bed_of(66, 16))
    course("ions", 66, 16, dose={"DoseType": "EFFECTIVE"}, **ions)
    assert says(bed(), words)


@pytest.mark.parametrize(
    ("mark", "words"),
    [
        ({"BrachyTreatmentType": "PDR"}, "pulsed"),
        ({"BrachyTreatmentType": "LDR"}, "low-dose-rate"),
        ({"BrachyTreatmentTechnique": "PERMANENT"}, "permanent implant"),
        ({"ApplicationSetupSequence": [item(ChannelSequence=[item(NumberOfPulses=43)])]}, "pulsed"),
    ],
)
def test_protracted_brachytherapy_is_refused(folder, course, bed, refused, mark, words):
    course("beams", 60, 30)
    course("implant", 30, 1, **mark)
    assert words in refused("bed", folder)
    assert bed(delivered={"implant": 0}).bed == pytest.approx(120)
