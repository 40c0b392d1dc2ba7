"""Real DICOM patients with no matrix, and other systems' plans as earlier dose."""

import numpy as np
import pydicom
import pytest

import multi_impt
from tests.support import dicom, exports


def test_the_head_phantom_plans_robustly(shared, data):
    text = (shared / "protocols" / "head.toml").read_text().replace("format_version = 1\n", "")
    case = multi_impt.load(data / "dicom" / "head_phantom")
    assert multi_impt.optimise(case, text + "\n[robustness]\n").goals_met


def test_a_breast_boost_follows_its_photon_plan(data, tmp_path):
    """The plan comes without its dose, so it gets an even one, of 2 Gy a fraction."""
    folder = data / "dicom" / "breast"
    with pytest.raises(multi_impt.InputError, match="no RT Dose"):
        multi_impt.load(folder, earlier=folder)
    plan = pydicom.dcmread(path := next(folder.glob("1.2.246.352.71.5.*")))
    count = plan.FractionGroupSequence[0].NumberOfFractionsPlanned
    attributes = {"PatientID": plan.PatientID, "FrameOfReferenceUID": plan.FrameOfReferenceUID}
    attributes |= {"start": -450, "end": 300, "step": 15}
    dose = dicom.write_dose(
        tmp_path / "RD", dicom.flat(2 * count), [plan.SOPInstanceUID], **attributes
    )
    protocol = {
        "fractions": 5,
        "target": {"structure": "Tumor Bed Block", "dose_per_fraction": 2},
        "limit": {"structure": "Heart", "kind": "max", "eqd2": 2 * count + 1},
        "plan": {"gantry": [20, 70]},
    }
    result = multi_impt.optimise(multi_impt.load(folder, earlier=[path, dose]), protocol)
    assert result.goals_met
    assert result.spots.range_shifter_mm.any()
    assert [g.earlier_bed for g in result.goals if g.kind == "max"] == pytest.approx([4 * count])


def test_vendors_files_count_as_in_bed(data, tmp_path):
    folder = data / "dicom" / "raystation_plan"
    export = exports.save(tmp_path / "a.mat", exports.weighted())
    result = multi_impt.convert(export, tmp_path / "out", earlier=folder)
    alone = multi_impt.bed(folder, tmp_path / "bed")
    voxels = np.flatnonzero(alone.bed)[::50]
    earlier = result.case.earlier_dose.bed(
        alone.grid.points_mm(voxels), "", result.protocol.biology
    )
    assert earlier == pytest.approx(alone.bed.ravel()[voxels], rel=1e-4, abs=1e-4)
    assert dicom.says(result, "states no frame of reference")
    with pytest.raises(multi_impt.InputError, match="no RT Dose"):
        multi_impt.load(export, earlier=data / "dicom" / "eclipse_plan")
