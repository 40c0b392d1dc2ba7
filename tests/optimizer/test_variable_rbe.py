"""LET, and BED under the models that depend on it."""

import numpy as np
import pytest
import scipy.io
from scipy.interpolate import RegularGridInterpolator

import multi_impt
from tests.support import exports
from tests.support.outside import load_nifti


def test_let_weighted_dose_and_bed_equal_matrads(data, tmp_path):
    folder, out = data / "matrad", tmp_path / "out"
    theirs = scipy.io.loadmat(folder / "oblique_mcn_expected.mat", simplify_cells=True)["expected"]
    weights = exports.save(tmp_path / "w.mat", {"w": theirs["w"]})
    protocol = exports.protocol(tmp_path, "fractions = 1\n")
    result = multi_impt.convert([folder / "oblique_mcn.mat", weights], out, protocol)
    assert result.protocol.biology.rbe_model == "mcnamara"
    grid = result.case.ct_grid
    points = grid.points_mm(np.arange(grid.size))[:, ::-1]
    dose = theirs["physicalDose"].transpose(2, 0, 1).ravel()
    for name, cube in (("let", "LET"), ("variable_rbe_dose", "RBExDose"), ("bed", "BED")):
        volume, axes = load_nifti(out / "nifti" / f"{name}.nii.gz")
        ours = RegularGridInterpolator(axes[::-1], volume)(points[dose > dose.max() / 10])
        expected = theirs[cube].transpose(2, 0, 1).ravel()[dose > dose.max() / 10]
        assert ours == pytest.approx(expected, rel=0.01), name


def core_bed(content, plans, model):
    """Straight from the published formulae, at alpha/beta 2."""
    total, core = 0, exports.in_structure(content, 1)
    for plan in plans:
        dose, let_dose = (
            (content["dij"][name][0, 0] @ plan.protons / 1e6)[core]
            for name in ("physicalDose", "mLETDose")
        )
        let = let_dose / np.maximum(dose, 1e-12)
        most, least = {
            "mcnamara": (0.999064 + 0.35605 * let / 2, 1.1012 - 0.0038703 * 2**0.5 * let),
            "wedenberg": (1 + 0.434 * let / 2, 1),
        }[model]
        total = total + plan.fractions * (most * dose + (least * dose) ** 2 / 2)
    return total


@pytest.mark.parametrize("model", ["mcnamara", "wedenberg"])
def test_a_limit_that_the_constant_rbe_plan_breaks_is_met_with_the_model(planned, tmp_path, model):
    content = exports.with_let(exports.workspace())
    export, out = exports.save(tmp_path / "a.mat", content), tmp_path / "out"
    limit = round(1.02 * planned[0].goals[3].reached, 2)
    assert core_bed(content, planned[0].plans, model).max() > 1.1 * limit
    text = exports.PROTOCOL.replace("bed = 12", f"bed = {limit}")
    protocol = exports.protocol(tmp_path, f'{text}[biology]\nrbe_model = "{model}"\n')
    result = multi_impt.plan(export, out, protocol)
    bed = core_bed(content, result.plans, model)
    assert result.goals_met
    assert bed.max() == pytest.approx(result.goals[3].reached, rel=1e-5)
    assert result.let[1].mean_bed[model] == pytest.approx(bed.mean(), rel=1e-5)
    assert multi_impt.validate(out, export).ok
    first, second = (out / "nifti" / f"plan_0{k}_fraction_let_dose.nii.gz" for k in (1, 2))
    first.write_bytes(second.read_bytes())
    assert not multi_impt.validate(out).ok
