import struct

import h5py
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

from studies.readers import limits, read_matrix, read_system, read_vector

from .samples import LOWER, SPD, B, assert_dense, assert_sparse, mat, matrices

versions = pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
with_structs = pytest.mark.parametrize("version", ["6", "7", "7.3"])


@versions
def test_dense_and_sparse(save, version):
    assert_dense(read_matrix(save(mat({"K": LOWER, "n": 3.0, "note": "hi"}, version))), LOWER)
    assert_dense(read_matrix(save(mat({"K": np.eye(2, dtype=np.uint8)}, version))), np.eye(2))
    assert_sparse(read_matrix(save(mat({"K": sparse.csc_array(LOWER)}, version))), LOWER)
    assert_sparse(
        read_matrix(save(mat({"K": sparse.csc_array((2, 2))}, version))), np.zeros((2, 2))
    )


@versions
def test_a_and_b(save, version):
    path = save(mat({"M": SPD, "A": LOWER, "b": B}, version))
    system = read_system(path)
    assert_dense(system.A, LOWER)
    assert_dense(system.b, B)
    assert_dense(read_vector(path), B)


@with_structs
def test_problem_struct(save, version):
    problem = {
        "title": "small",
        "aux": {"A": SPD},
        "Zeros": sparse.csc_array(SPD),
        "A": sparse.csc_array(LOWER),
        "b": sparse.csc_array(np.c_[B, -B]),
        "id": 7.0,
    }
    system = read_system(save(mat({"Problem": problem}, version)))
    assert_sparse(system.A, LOWER)
    assert_dense(system.b, B)


@versions
@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"K": SPD, "M": SPD}, "more than one square matrix: K (3 × 3), M (3 × 3)"),
        ({"K": SPD[:2]}, "variable K: the matrix is 2 × 3, not square"),
        ({"u": B, "v": B}, "no square matrix, only u (1 × 3), v (1 × 3)"),
        ({"A": SPD * 1j}, "complex"),
        ({"A": np.diag([1, np.nan])}, "row 2, column 2 is NaN"),
        ({"note": "hi"}, "no numeric array"),
    ],
)
def test_bad_variables(save, refusal, version, variables, cause):
    assert cause in refusal(save(mat(variables, version)))


@with_structs
def test_logical(save, refusal, version):
    assert "pattern" in refusal(save(mat({"A": SPD > 0}, version)))


def test_a_bad_b_matters_only_when_it_is_wanted(save, refusal):
    path = save(mat({"A": SPD, "b": B[:2]}))
    assert_dense(read_matrix(path), SPD)
    assert "right-hand side: it is 1 × 2, but the matrix has 3 rows" in refusal(path, read_system)


@versions
def test_truncated(save, refusal, version):
    assert "truncated" in refusal(save(mat({"A": SPD}, version)[:-20]))


def test_big_endian(save):
    body = struct.pack(">4I4I2H4s2I4d", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"A", 9, 32, 1, 2, 3, 4)
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + struct.pack(">2I", 14, len(body))
    assert_dense(read_matrix(save(head + body)), [[1, 3], [2, 4]])


def test_false_claims(save, refusal):
    data = mat({"A": SPD}, "6")
    shape, values = struct.pack("<2i", 3, 3), struct.pack("<2i", 9, 72)
    assert "too large" in refusal(save(data.replace(shape, struct.pack("<2i", 10**6, 10**6))))
    assert "data type 99" in refusal(save(data.replace(values, struct.pack("<2i", 99, 72))))
    data = data.replace(shape, struct.pack("<2i", 10**4, 10**4))
    assert "truncated" in refusal(save(data.replace(values, struct.pack("<2i", 9, 8 * 10**8))))


def test_row_index_out_of_range(save, refusal):
    data = mat({"A": sparse.csc_array(LOWER)}, "6")
    data = data.replace(struct.pack("<5i", 0, 1, 1, 2, 2), struct.pack("<5i", 0, 1, 1, 2, 8))
    assert "row index 9 is out of range" in refusal(save(data))


def test_unpacking_is_bounded(save, refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    assert "unpacks" in refusal(save(mat({"A": np.eye(100)})))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (10**5, 10**5), "chunks": True}, "too large"),
        ({"shape": (10**4, 10**4), "chunks": True}, "declares more data than it holds"),
        ({"shape": (10**4, 10**4)}, "declares more data than it holds"),
        ({"shape": (1, 1), "external": [("elsewhere", 0, 8)]}, "other files"),
    ],
)
def test_hdf5_data_that_is_not_there(tmp_path, refusal, options, cause):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("A", dtype=float, **options).attrs["MATLAB_class"] = b"double"
    assert cause in refusal(tmp_path / "a.mat")


@given(matrix=matrices)
def test_round_trip(tmp_path_factory, matrix):
    path = tmp_path_factory.getbasetemp() / "round-trip.mat"
    path.write_bytes(mat({"Problem": {"A": sparse.csc_array(matrix), "b": matrix}}))
    system = read_system(path)
    assert_sparse(system.A, matrix)
    assert_dense(system.b, matrix[:, 0])
