"""MAT v5, v7 and v7.3, objects, damage, and Octave's own formats."""

import math
import struct
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.sparse import csc_array

import multi_impt
from benchmarks.mat73 import CHUNK, MatlabObject, save_v73
from dicom_bridge.errors import InputError
from importers.mat import chunks, v5, v73
from importers.mat.file import read_mat
from importers.mat.headers import small_doubles
from importers.mat.values import Opaque, SparseColumns, is_cell
from tests.support import exports
from tests.support.outside import run


def dense(sparse):
    return csc_array(
        (sparse.values[:], sparse.rows[:], sparse.starts), shape=sparse.shape
    ).toarray()


def test_v73_values_are_those_that_matlab_was_given(data):
    content = read_mat(data / "mat73" / "testfile1.mat")
    record = content["data"]
    assert content["secondvar"].tolist() == [[1, 2, 3, 4]]
    assert record["arr_two_three"].tolist() == [[1, 2], [3, 4], [5, 6]]
    assert record["arr_float"] == pytest.approx(np.array([[1.1, 1.2, 0.3], [2, 3, 4]]))
    assert record["arr_bool"].tolist() == [[True, True, False]]
    assert record["complex_"].item() == 2 + 3j
    assert (record["arr_char"], record["string_"]) == ("test", "tasdfasdf")
    assert record["cell_char_"].tolist() == [
        ["Smith", "Chung", "Morales"],
        ["Sanchez", "Peterson", "Adams"],
    ]
    assert [entry["type"] for entry in record["struct2_"]] == ["big", "little"]
    assert [entry["f2"] for entry in record["structarr_"]] == ["v1", "v2", "v3"]
    assert record["missing_"] == Opaque("missing")
    expected = np.zeros((10, 8))
    expected[1, 4], expected[3, 7] = 6, 7
    assert np.array_equal(dense(record["sparse_"]), expected)
    assert np.array_equal(dense(read_mat(data / "mat73" / "testfile13.mat")["A"]), np.zeros((2, 3)))
    model = read_mat(data / "mat73" / "testfile12.mat")["rec_img"]["fwd_model"]
    assert len(model["electrode"]) == 16
    assert dense(model["stimulation"][0]["stim_pattern"]).sum() == 0  # what flows in flows out
    assert np.count_nonzero(dense(model["stimulation"][0]["stim_pattern"])) == 2


def plain(value):
    if isinstance(value, Mapping):
        return {name: plain(value[name]) for name in value}
    if isinstance(value, list) or is_cell(value):
        return [plain(entry) for entry in value]
    return dense(value) if isinstance(value, SparseColumns) else value


def test_matlabs_headers_give_what_the_hdf5_library_gives(data, monkeypatch):
    path, taken = data / "mat73" / "testfile1.mat", []

    def counted(*arguments):
        taken.append(small_doubles(*arguments))
        return taken[-1]

    monkeypatch.setattr(v73, "small_doubles", counted)
    direct = plain(read_mat(path))
    monkeypatch.setattr(v73, "small_doubles", lambda *_: None)
    np.testing.assert_equal(direct, plain(read_mat(path)))
    assert any(value is not None for value in taken)


@pytest.mark.parametrize("has_room", [True, False])
def test_v73_chunks_are_inflated_once_if_the_disk_has_room(tmp_path, monkeypatch, has_room):
    monkeypatch.setattr(chunks, "_LEAST_KEPT", 0)
    monkeypatch.setattr(chunks, "_FREE_BYTES_LEFT", 0 if has_room else 1 << 62)
    content = exports.workspace((0,))
    path = save_v73(tmp_path / "b.mat", scipy.io.loadmat(exports.save(tmp_path / "a.mat", content)))
    sparse, expected = read_mat(path)["dij"]["physicalDose"][0, 0], exports.matrix(content)
    inflate = Mock(wraps=chunks.isal_zlib.decompress)
    monkeypatch.setattr(chunks.isal_zlib, "decompress", inflate)
    spans = np.sort(np.random.default_rng(0).integers(0, expected.nnz, (20, 2)))
    for start, stop in *spans.tolist(), (0, expected.nnz):
        assert np.array_equal(sparse.rows[start:stop], expected.indices[start:stop])
        assert np.array_equal(sparse.values[start:stop], expected.data[start:stop])
    assert (inflate.call_count == 2 * math.ceil(expected.nnz / CHUNK)) == has_room


@pytest.mark.parametrize("row", [2**32 + 5, 2**63 + 5])
def test_a_v73_row_that_would_wrap_round_is_refused(tmp_path, refused, row):
    path = exports.save(tmp_path / "a.mat", exports.weighted((0,)))
    save_v73(path, scipy.io.loadmat(path))
    with h5py.File(path, "r+") as file:
        file[file["dij/physicalDose"][0, 0]]["ir"][3] = np.uint64(row)
    assert "outside its rows" in refused("convert", path)


def test_a_v73_copy_gives_the_same_plan(shared, data, tmp_path):
    original, protocol = data / "matrad" / "oblique.mat", shared / "protocols" / "oblique.toml"
    content = scipy.io.loadmat(original)
    content["pln"]["bioModel"][0, 0] = content["handle"] = MatlabObject("matRad_ConstantRBE")
    copy = save_v73(tmp_path / "v73.mat", content)
    a, b = (multi_impt.plan(path, tmp_path / path.stem, protocol) for path in (original, copy))
    assert all(np.array_equal(p.protons, q.protons) for p, q in zip(a.plans, b.plans, strict=True))


def v73_cell_with(path, **dataset):
    save_v73(path, {"c": exports.cell(np.zeros((1, 1)))})
    with h5py.File(path, "r+") as file:
        file["c"][0, 0] = file["#refs#"].create_dataset("entry", **dataset).ref
    return path


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 3), (2, 3, 4)])
@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4", "<i8"])
@pytest.mark.parametrize("storage", [{}, {"compression": "gzip"}])
def test_v73_numbers_in_cells_keep_their_order(tmp_path, shape, dtype, storage):
    values = np.arange(1, 1 + np.prod(shape)).reshape(shape).astype(dtype)
    path = v73_cell_with(tmp_path / "a.mat", data=values.T, **storage)
    assert np.array_equal(read_mat(path)["c"][0, 0], values)


def test_several_threads_can_read_one_deflated_vector(tmp_path):
    values = np.arange(400_000.0)
    with h5py.File(tmp_path / "chunks.h5", "w") as file:
        file.create_dataset("values", data=values, chunks=(200,), compression="gzip")
    with h5py.File(tmp_path / "chunks.h5") as file, ThreadPoolExecutor(4) as pool:
        vector = chunks.DeflatedVector(file["values"], chunks.Spool(), is_index=False)
        assert all(pool.map(lambda _: np.array_equal(vector[:], values), range(24)))


def test_v73_never_reads_numbers_from_another_file(tmp_path):
    np.ones(1).tofile(other := tmp_path / "other")
    path = v73_cell_with(tmp_path / "a.mat", shape=(1, 1), dtype="f8", external=[(other, 0, 8)])
    with pytest.raises(InputError, match="other files"):
        read_mat(path)["c"]


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def matlab_object(name=b""):
    """A classdef object as MATLAB stores it: class 17, three names, and a table of numbers."""
    table = (
        element(6, struct.pack("<II", 13, 0))
        + element(5, struct.pack("<ii", 6, 1))
        + element(1, b"")
    )
    table += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = element(1, name) + element(1, b"MCOS") + element(1, b"matRad_Thing")
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, table))


def test_matlab_objects_do_not_get_in_the_way(tmp_path):
    size = len(matlab_object())
    filler = np.full(size - 56, 0xAB, np.uint8)  # as an element, it is as long as the object
    content = exports.workspace((0,))
    content["pln"]["bioModel"] = filler
    content["cst"][1, 5] = exports.cell(filler)
    raw = exports.save(tmp_path / "a.mat", content).read_bytes()
    for _ in range(2):
        end = raw.index(filler.tobytes()) + len(filler)
        raw = raw[: end - size] + matlab_object() + raw[end:]
    (tmp_path / "a.mat").write_bytes(raw + matlab_object(b"matRad_cfg"))
    text = multi_impt.init(tmp_path / "a.mat")
    assert "fractions = 9" in text
    assert 'MATLAB object() on "Core"' in text


def test_a_large_compressed_matrix_goes_through_a_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr(v5, "_PIECE", 4096)
    content = exports.workspace((0,))
    path = exports.save(tmp_path / "a.mat", content, do_compression=True)
    assert np.array_equal(
        dense(read_mat(path)["dij"]["physicalDose"][0, 0]), exports.matrix(content).toarray()
    )


@pytest.fixture(params=["v5", "v7", "v7.3"])
def whole(request, tmp_path):
    path = exports.save(
        tmp_path / "a.mat", exports.weighted((0,)), do_compression=request.param == "v7"
    )
    return save_v73(path, scipy.io.loadmat(path)) if request.param == "v7.3" else path


@pytest.mark.parametrize("share", [0.0002, 0.3, 0.97, 0.9999])
def test_a_truncated_file_is_refused(whole, refused, share):
    raw = whole.read_bytes()
    whole.write_bytes(raw[: int(share * len(raw))])
    assert "a.mat: the file is truncated" in refused("convert", whole)


def test_damage_inside_a_compressed_matrix_is_found(tmp_path, refused):
    path = exports.save(tmp_path / "a.mat", exports.weighted((0,)), do_compression=True)
    raw = bytearray(path.read_bytes())
    raw[len(raw) * 2 // 3] ^= 4
    path.write_bytes(raw)
    assert "damaged" in refused("convert", path)


@pytest.mark.parametrize("option", ["-text", "-hdf5", "-binary", "-zip"])
def test_octaves_own_formats_get_the_command_to_use(tmp_path, refused, option):
    run("octave-cli", "--eval", f"ct.x = 1; save('{option}', 'a.mat', 'ct')", cwd=tmp_path)
    assert "save('-v7'" in refused("plan", tmp_path / "a.mat")


@pytest.mark.parametrize("option", ["-v6", "-v7"])
def test_names_survive_a_save_by_octave(tmp_path, option):
    exports.save(tmp_path / "a.mat", exports.workspace((0,)))
    (tmp_path / "resave.m").write_text(
        f"load a.mat; cst{{2, 2}} = 'R\u00fcckenmark \u810a\u9ad3'; save {option} b.mat",
        encoding="utf-8",
    )
    run("octave-cli", "resave.m", cwd=tmp_path)
    assert (
        multi_impt.inspect(tmp_path / "b.mat")["structures"][1]["name"]
        == "R\u00fcckenmark \u810a\u9ad3"
    )


def test_paths_that_are_no_input(tmp_path, refused):
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes.txt").write_text("words")
    assert "no such file" in refused("plan", tmp_path / "absent.mat")
    assert "no MAT, DICOM or NIfTI file" in refused("plan", tmp_path / "empty")
    assert "neither a MAT nor a DICOM" in refused("plan", tmp_path / "notes.txt")
