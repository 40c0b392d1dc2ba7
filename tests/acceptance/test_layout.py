"""The shape of the code, and what is promised to programs that use it."""

import ast
import inspect
import re
import sys

import pytest

import multi_impt
from tests.support.outside import ROOT, run

MAY_IMPORT = {
    "dicom_bridge": set(),
    "importers": {"dicom_bridge"},
    "optimizer": {"dicom_bridge"},
    "exporters": {"dicom_bridge"},
    "multi_impt": {"dicom_bridge", "importers", "optimizer", "exporters"},
}

# Released. Parameters may be added after these, but none may go or move.
SET_OPTIONS = "inputs out protocol per_fraction grid force ct_series structure_set progress"
RELEASED = {
    "plan": f"{SET_OPTIONS} targets fractions separate_bed earlier start counting",
    "convert": f"{SET_OPTIONS} separate_bed earlier counting",
    "compare": f"{SET_OPTIONS} targets fractions separate_bed earlier curve counting",
    "demo": "out force progress",
    "init": "inputs ct_series structure_set targets fractions earlier counting",
    "inspect": "inputs ct_series structure_set protocol",
    "validate": "out against ct_series structure_set progress",
    "send": "out to calling_title progress",
    "bed": "inputs out protocol fractions plan_fractions alpha_beta structure_alpha_beta rbe grid "
    "force ct_series structure_set progress dose_is separate_bed delivered plan_rbe",
    "cohort": "patients out protocols jobs scheduler machine force progress",
    "install_mcsquare": "progress",
    "load": "inputs ct_series structure_set earlier counting",
    "open_set": "out",
    "optimise": "case protocol targets fractions progress start",
    "review": "inputs out protocol force ct_series structure_set progress fractions "
    "plan_fractions plan_rbe",
    "verify": "plan_set out mcsquare beam_model noise_percent seed force progress",
}


# Each may import only those before it.
MODEL_LAYERS = [
    "geometry",
    "anatomy",
    "delivery",
    "dose",
    "placement",
    "simulation",
    "plan",
    "goals",
]


def modules_imported_by(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module or ""


def imported_by(package):
    return (module.partition(".")[0] for module in modules_imported_by(package))


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    assert set(imported_by(package)) & set(MAY_IMPORT) - {package} == MAY_IMPORT[package]


def test_imports_run_one_way_within_the_model():
    folders = {path.parent.name for path in (ROOT / "dicom_bridge").glob("*/__init__.py")}
    assert folders == set(MODEL_LAYERS)
    for place, layer in enumerate(MODEL_LAYERS):
        later = tuple(f"dicom_bridge.{name}" for name in MODEL_LAYERS[place + 1 :])
        modules = modules_imported_by(f"dicom_bridge/{layer}")
        assert not [module for module in modules if module.startswith(later)], layer


def test_benchmarks_stand_without_the_tests():
    assert "tests" not in set(imported_by("benchmarks"))


def test_the_optimiser_knows_no_file_format():
    assert not set(imported_by("optimizer")) & {"pathlib", "pydicom", "h5py", "nibabel", "io"}


@pytest.mark.parametrize("name", RELEASED)
def test_released_signatures_hold(name):
    released = RELEASED[name].split()
    assert (
        list(inspect.signature(getattr(multi_impt, name)).parameters)[: len(released)] == released
    )


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in multi_impt.__all__:
        assert getattr(multi_impt, name)
        assert f"`{name}" in page


@pytest.mark.parametrize("name", sorted(set(multi_impt.__all__) - {"__version__"}))
def test_help_on_a_public_name_explains_each_argument(name):
    public = getattr(multi_impt, name)
    methods = (getattr(public, k) for k in vars(public) if not k.startswith("_"))
    assert inspect.getdoc(public)
    for function in filter(inspect.isfunction, [public, *methods]):
        if function.__name__ != "of":  # which is internal
            described = " ".join(
                re.findall(r"(?m)^\*{0,2}(\w[\w, ]*)(?: :|$)", inspect.getdoc(function))
            )
            arguments = set(inspect.signature(function).parameters) - {"self"}
            assert arguments <= set(re.findall(r"\w+", described)), function
            assert "Raises" in described


def test_help_loads_no_numerical_library():
    done = run(sys.executable, "-X", "importtime", "-m", "multi_impt", "--help")
    assert "not a medical device" in done.stdout
    assert not re.search("numpy|scipy|pydicom", done.stderr)


def test_links_in_the_docs_resolve():
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")):
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
