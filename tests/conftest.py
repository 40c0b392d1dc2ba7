import shutil

import pytest
from hypothesis import settings

import multi_impt
from tests.support import exports
from tests.support.outside import ROOT, unavailable

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not folder.exists():  # it is not distributed, so even CI may lack it
        pytest.skip("needs the reference data in ../shared")
    if not (folder / "data").is_dir():
        unavailable("the reference data in ../shared")
    return folder


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture(scope="session")
def phantom(tmp_path_factory):
    """A small export with eight beams."""
    return exports.save(tmp_path_factory.mktemp("phantom") / "phantom.mat", exports.workspace())


@pytest.fixture(scope="session")
def planned(phantom):
    """The phantom's plan set, with the folder that it was written to. Leave both unchanged."""
    out = phantom.with_name("out")
    return multi_impt.plan(phantom, out, exports.protocol(phantom.parent)), out


@pytest.fixture
def set_copy(planned, tmp_path):
    return shutil.copytree(planned[1], tmp_path / "set")


@pytest.fixture
def cli(capsys):
    """Runs the command line, and returns its status, standard output and standard error."""
    from multi_impt.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli, tmp_path):
    """Runs a command that must fail as bad input and write nothing, and returns its message."""

    def run(*arguments):
        before = set(tmp_path.iterdir())
        status, _, errors = cli(*arguments, "-o", tmp_path / "refused")
        assert status == 2, errors
        assert errors.count("multi-impt: error:") == 1
        assert set(tmp_path.iterdir()) == before
        return errors.partition("multi-impt: error:")[2]

    return run
