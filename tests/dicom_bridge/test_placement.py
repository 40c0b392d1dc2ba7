"""Range shifters, boli, the field's size and avoided structures, read from the RT Ion Plans."""

from dataclasses import replace

import numpy as np
import pytest

import multi_impt
from dicom_bridge.delivery.built_in import built_in_machine
from dicom_bridge.delivery.settings import BeamSettings
from dicom_bridge.dose.settings import Robustness
from dicom_bridge.errors import InputError
from dicom_bridge.placement.lattice import cover
from tests.support import dicom, exports, patients, trunk
from tests.support.outside import run
from tests.support.trunk import BODY, SKIN_MM, TARGET, Roi, rectangle

# 6 mm under the skin from gantry 0, 24 mm from gantry 90, and deep from gantry 180
SHALLOW = replace(TARGET, polygons=[dicom.square(10.5, 27, -45)])
SLABS = "[machine.range_shifters]\nThin = 22.8\nThick = 45.6\nThickest = 74\n"


@pytest.fixture(scope="module")
def shallow(tmp_path_factory):
    return trunk.write(tmp_path_factory.mktemp("shallow"), rois=(BODY, SHALLOW))


def shifter(beam):
    """Its ID, its thickness, and its and the snout's distances from the isocentre."""
    first = beam.IonControlPointSequence[0]
    setting = first.RangeShifterSettingsSequence[0]
    return (
        beam.RangeShifterSequence[0].RangeShifterID,
        round(setting.RangeShifterWaterEquivalentThickness, 3),
        setting.IsocenterToRangeShifterDistance,
        first.SnoutPosition,
    )


def test_one_slab_serves_every_beam_that_needs_one_and_sits_at_the_snout(shallow, tmp_path):
    beams = trunk.exported_beams(
        trunk.optimise(shallow, [0, 90], "[[plan]]\ngantry = 180"), tmp_path / "out"
    )
    front, side = map(shifter, beams[:2])
    assert front[:2] == side[:2]
    assert front[2] == front[3] == pytest.approx(SKIN_MM - 45 + 50, abs=2)
    assert side[2] == side[3] == pytest.approx(SKIN_MM - 27 + 50, abs=2)
    assert beams[2].NumberOfRangeShifters == 0


def test_each_beam_gets_the_thinnest_listed_slab_that_is_enough(shallow, tmp_path):
    plan_set = trunk.optimise(shallow, [0, 90], f"[beams]\nair_gap_mm = 120\n{SLABS}")
    front, side = map(shifter, trunk.exported_beams(plan_set, tmp_path / "out"))
    assert (front[:2], side[:2]) == (("Thick", 45.6), ("Thin", 22.8))
    assert front[2] == pytest.approx(SKIN_MM - 45 + 120, abs=2)
    assert [setup.air_gap_mm for setup in plan_set.beam_setups] == pytest.approx([120, 120], abs=2)
    again = multi_impt.convert([shallow, tmp_path / "out" / "result.mat"], tmp_path / "again")
    assert again.beam_setups == plan_set.beam_setups


def test_the_dose_is_that_of_the_air_gap(shallow):
    def width_mm(text):
        model, protocol = patients.model_of(exports.read(shallow), trunk.protocol(more=text))
        spots = model.case.spots
        central = np.flatnonzero((spots.x_mm == 0) & (spots.y_mm == 0))[0]
        course = patients.course_of(model, protocol, np.eye(1, len(spots), central)[0])
        across_mm = np.arange(-30.0, 31)
        dose = course.physical(np.c_[27 + across_mm, np.full(61, -45), np.zeros(61)])[0]
        return np.sqrt(np.average(across_mm**2, weights=dose))

    near, far = (width_mm(f"[beams]\nair_gap_mm = {mm}") for mm in (20, 250))
    assert far > 1.3 * near
    assert width_mm("[machine]\nsnout_position_mm = 266.5") == pytest.approx(far, rel=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[machine]\nrange_shifters = {}", "a thicker slab in range_shifters"),
        (f"[beams]\nrange_shifter_mm = 40\n{SLABS}", "no slab of 40 mm"),
        ("[machine]\nsnout_position_mm = 5", "inside the patient"),
        ("[machine]\nrange_shifters = [40]", "no table of ID"),
        ("[machine.range_shifters]\nA = -1", "above 0"),
        ("[machine]\nmax_field_mm = [15, 400]", "do not fit in the field of 15 x 400"),
        ("[machine]\nmax_field_mm = 300", "two positive numbers"),
        ("[beams]\nisocentre_mm = [190, 0, 0]", "Move the isocentre towards"),
        ("[beams]\nisocentre_mm = [0, 900, 0]", "isocentre is far"),
        ('[beams]\navoid = ["Body"]', 'behind what [beams] is to avoid, "Body"'),
        ('[beams]\navoid = ["Bdy"]', 'Did you mean "Body"'),
    ],
)
def test_what_the_machine_cannot_deliver_is_refused(shallow, tmp_path, refused, text, words):
    goals = exports.protocol(tmp_path, trunk.protocol(more=text))
    assert words in refused("plan", shallow, "-p", goals)


def test_init_prints_a_protocol_that_cannot_be_planned_and_says_why(tmp_path):
    in_air = replace(TARGET, polygons=[dicom.square(9, 80, -80)])
    text = multi_impt.init(trunk.write(tmp_path, rois=(BODY, in_air)))
    assert "cannot be planned as it stands" in text
    assert 'structure = "Target"' in text


def test_spots_stay_inside_the_field(shallow):
    text = trunk.protocol(more="[beams]\nmargin_mm = 12\n[machine]\nmax_field_mm = [24, 400]")
    spots = patients.model_of(exports.read(shallow), text)[0].case.spots
    assert np.abs(spots.x_mm).max() <= 12 < np.abs(spots.y_mm).max()


def test_a_matrix_spot_outside_the_field_gets_no_weight(phantom):
    case = multi_impt.load(phantom)
    widest_mm = np.abs(case.spots.y_mm).max()
    field = f"[machine]\nmax_field_mm = [300, {2 * widest_mm - 1}]\n"
    text = exports.ON_DOSE_GRID + patients.TARGET + "[[plan]]\ngantry = [0, 90]\n"
    plan_set = multi_impt.optimise(case, text + field)
    assert np.abs(plan_set.spots.y_mm).max() < widest_mm
    assert dicom.says(plan_set, "outside max_field_mm")


def test_no_ray_crosses_an_avoided_structure_on_its_way(tmp_path):
    """The implant hides the target's left half from the front, and lies behind it from the back."""
    implant = Roi("Implant", [rectangle(0, 30, -45, -33)])
    patient, avoid = (
        trunk.write(tmp_path, rois=(BODY, TARGET, implant)),
        '[beams]\navoid = "Implant"',
    )
    plan_set = trunk.optimise(patient, [0, 180], avoid)
    spots = plan_set.spots
    assert plan_set.goals_met
    assert spots.x_mm[spots.gantry == 0].max() < 0
    assert np.ptp(spots.x_mm[spots.gantry == 180]) >= 20
    with pytest.raises(InputError, match="Add a beam from another side"):
        trunk.optimise(patient, 0, avoid)


@pytest.mark.parametrize("choice", ['beam_choice = "optimise"\nmax_plans = 1', ""])
def test_a_beam_that_is_wholly_shadowed_is_left_out(tmp_path, choice):
    arm = Roi("Arm", [rectangle(-45, 45, -58, -40)])
    case = multi_impt.load(trunk.write(tmp_path, rois=(BODY, TARGET, arm)))
    beams = '[beams]\ngantry = [0, 90, 180]\navoid = ["Arm"]'
    plan_set = multi_impt.optimise(case, f"{choice}\n{patients.TARGET}{beams}")
    assert plan_set.goals_met
    assert 0 not in plan_set.beams.gantry


def test_only_a_beam_through_a_bolus_refers_to_it(tmp_path):
    bolus = Roi("Wax", [rectangle(-30, 30, -70.5, -61.5)], "BOLUS")
    patient = trunk.write(tmp_path, rois=(BODY, TARGET, bolus))
    assert trunk.depth_mm(patient) == pytest.approx(SKIN_MM + 9, abs=0.6)
    front, side = trunk.exported_beams(trunk.optimise(patient, [0, 90]), tmp_path / "out")
    assert (front.NumberOfBoli, side.NumberOfBoli) == (1, 0)
    assert front.ReferencedBolusSequence[0].ReferencedROINumber == 3
    assert "Error" not in run("dciodvfy", tmp_path / "out" / "dicom" / "RP_plan_01.dcm").stderr


@pytest.mark.parametrize(("half_mm", "is_wider"), [(8, True), (40, False)])
def test_only_a_small_field_gets_spots_beyond_one_sigma(half_mm, is_wider):
    machine, settings = built_in_machine(), BeamSettings(gantry=(0,), couch=(0,))
    axis = np.linspace(-half_mm, half_mm, 21)
    cube = np.stack(np.meshgrid(axis, axis, 100 + axis), axis=-1).reshape(-1, 3)
    lattice = cover(cube, 0, machine, settings, Robustness(setup_mm=0, range_percent=0))
    middle = min(machine.energies, key=lambda energy: abs(energy.peak_mm - 100))
    sigma_mm = middle.sigma_in_air(int(lattice.focus[0]), machine.source_distance_mm)
    beyond_mm = np.abs(lattice.positions_mm).max() - half_mm
    one_sigma_mm = max(sigma_mm, settings.spot_spacing_mm)
    assert (beyond_mm > one_sigma_mm) == is_wider
    assert beyond_mm <= one_sigma_mm + sigma_mm
    assert np.sum(lattice.positions_mm, axis=0) == pytest.approx(0, abs=1e-6)
