"""Damage is refused cleanly, and the machine's faults are not blamed on the file."""

import errno
import json
import os
import struct
import sys

import numpy as np
import pytest
import scipy.io

import multi_impt
from benchmarks.mat73 import save_v73
from dicom_bridge.errors import InputError
from importers.decoding import reading
from importers.mat.file import read_mat
from tests.support import exports
from tests.support.outside import ROOT, run
from tests.support.phantom import ExportedPhantom

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")


def python(*arguments, **options):
    return run(sys.executable, *arguments, cwd=ROOT, **options)


@on_linux
def test_seeded_changes_give_a_result_or_a_refusal():
    lines = python("-m", "benchmarks.fuzz", 25).stdout.splitlines()
    assert [("result" in line, "refusal" in line) for line in lines] == [(True, True)] * 3


@pytest.mark.parametrize(
    ("word", "value"), [(0, 0), (0, 8), (0, 14), (0, 137), (1, 1 << 30), (-3, 4), (-8, 0x806)]
)
def test_an_element_that_does_not_fit_its_array_is_damage(tmp_path, word, value):
    """The words are an inner array's data type, byte count, length and flags."""
    numbers = np.array([1.5, 2.5, 3.5])
    path = exports.save(tmp_path / "a.mat", {"stf": exports.cell(numbers, numbers + 7)})
    raw = bytearray(path.read_bytes())
    struct.pack_into("<I", raw, raw.index(numbers.tobytes()) - 8 + 4 * word, value)
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="elements do not fit"):
        read_mat(path)


@pytest.mark.parametrize("number", [errno.EMFILE, errno.ENOSPC, errno.EACCES, errno.EIO])
def test_the_systems_error_is_named(number):
    with pytest.raises(InputError, match=os.strerror(number)) as caught, reading("a.mat"):
        raise OSError(number, "")
    assert "damaged" not in str(caught.value)


def tiny(path, is_v73, angle=0):
    content = ExportedPhantom(
        (angle,), voxel_mm=12, spot_mm=24, half_length_mm=6, fractions=9
    ).workspace()
    exports.save(path, {name: content[name] for name in ("stf", "dij")})
    return save_v73(path, scipy.io.loadmat(path)) if is_v73 else path


@pytest.mark.parametrize("error", ["ImportError", "ValueError"])
def test_a_broken_h5py_is_named(tmp_path, error):
    (tmp_path / "h5py.py").write_text(f"raise {error}('numpy.dtype size changed')")
    arguments = "-m", "multi_impt", "inspect", tiny(tmp_path / "a.mat", True)
    done = python(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=False)
    assert done.returncode == 2
    assert "the library h5py does not work" in done.stderr


@on_linux
@pytest.mark.parametrize(("is_v73", "limit"), [(True, 256), (False, 64)])
def test_180_files_open_with_few_descriptors(tmp_path, is_v73, limit):
    for angle in range(180):
        tiny(tmp_path / f"{angle}.mat", is_v73, 2 * angle)
    code = (
        f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, ({limit}, {limit}))\n"
        "from importers.mat import chunks; chunks._LEAST_KEPT = chunks._FREE_BYTES_LEFT = 0\n"
        "from multi_impt.cli import main; raise SystemExit(main())"
    )
    inspection = json.loads(python("-c", code, "inspect", tmp_path, "--json").stdout)
    assert len(inspection["beams"]) == 180


def test_a_file_that_changes_before_its_matrix_is_read(tmp_path):
    values = read_mat(path := tiny(tmp_path / "a.mat", False))["dij"]["physicalDose"][0, 0].values
    for number in range(10):  # which closes the first
        multi_impt.inspect(tiny(tmp_path / f"{number}.mat", False))
    tiny(path, False, 45)
    with pytest.raises(InputError, match="changed while"):
        values[:]
