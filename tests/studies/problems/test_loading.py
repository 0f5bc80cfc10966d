"""Problems from users' files."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import studies
from studies.readers import read_system
from tests.studies.readers.samples import B_MTX, MTX, SPD, B, mat, tar, written

SINGLE = SPD.astype(np.float32)
SINGLE[0, 1] = np.nextafter(SINGLE[0, 1], np.float32(0))

STORES = {
    "npy": lambda A: written(np.save, A),
    "big-endian npy": lambda A: written(np.save, A.astype(A.dtype.newbyteorder())),
    "npz": lambda A: written(np.savez, A=A),
    "csr": lambda A: written(sparse.save_npz, sparse.csr_array(A)),
    "dia": lambda A: written(sparse.save_npz, sparse.dia_array(A)),
    **{f"mat {v}": lambda A, v=v: mat({"A": A}, v) for v in ("4", "7", "7.3")},
}


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_stored_precision_is_passed_on(store, dtype):
    Path("k").write_bytes(STORES[store](SINGLE.astype(dtype)))
    assert read_system("k").A.dtype == dtype
    assert studies.read_matrix("k").dtype == np.float64


@pytest.mark.parametrize("store", STORES)
def test_float32_may_be_one_ulp_from_symmetric(store):
    Path("k").write_bytes(STORES[store](SINGLE))
    with pytest.warns(UserWarning, match="symmetric only up to rounding"):
        problem = studies.load_problem("k")
    assert np.array_equal(sparse.csr_array(problem.A).toarray(), SINGLE)
    Path("k").write_bytes(STORES[store](SPD + np.tri(3, k=-1) * 1e-6))
    with pytest.raises(ValueError, match="not symmetric"):
        studies.load_problem("k")


def test_float32_through_the_commands(cli):
    np.save("k.npy", SINGLE)
    assert "symmetric only up to rounding" in cli("solve k.npy --save run.npz").err
    cli("replay run.npz")
    cli("sweep k.npy --left fp32 --out first")
    cli("run first --out second")
    assert Path("first/results.csv").read_bytes() == Path("second/results.csv").read_bytes()


@pytest.mark.parametrize(
    "content",
    [
        mat({"Problem": {"A": SPD, "b": B[:2]}}),
        mat({"A": SPD, "b": B * 1j}),
        written(np.savez, A=SPD, b=B * np.nan),
        tar({"k/k.mtx": MTX, "k/k_b.mtx": B_MTX.replace("real", "complex")}),
    ],
    ids=["short", "complex", "NaN", "archive"],
)
def test_rhs_wins_over_an_unusable_b(content):
    Path("k").write_bytes(content)
    with pytest.raises(ValueError, match=r"right-hand side|variable b|k_b.mtx"):
        studies.load_problem("k")
    np.savetxt("b.txt", B)
    for rhs in (B, "b.txt"):
        assert np.array_equal(studies.load_problem("k", rhs=rhs).b, B)


@pytest.mark.parametrize("path", [r"C:\data\k.mtx", "c:/data/k", "D:k.mtx", r"\\host\share\k.mtx"])
def test_a_missing_windows_path_is_no_unknown_problem(path):
    with pytest.raises(ValueError) as caught:
        studies.load_problem(path)
    assert str(caught.value) == f"{path}: no such file"


def test_a_misspelt_generator_is_an_unknown_problem():
    with pytest.raises(ValueError, match=r"unknown problem.*'poison2d'"):
        studies.load_problem("poison2d:8")


def test_a_study_in_an_unknown_code_page(cli):
    Path("s.toml").write_bytes('problem = "poisson2d:4"\ntitle = "Přesnost"'.encode("cp1250"))
    error = " ".join(cli("run s.toml", status=2).err.split())
    assert "s.toml: line 2" in error
    assert "save it as UTF-8" in error
