import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import emufloat
from tests.oracles import Mpfr, same_bits


@given(st.integers(0, 10**6))
def test_operators_equal_numpys_float16(seed):
    a, b, c = np.float16(np.random.default_rng(seed).lognormal(0, 2, (3, 4, 5)))

    def formula(a, b, c):
        a = a.copy()
        a[1:] *= b[0]
        a -= 0.1
        return np.where(a > b, np.sqrt(abs(a)) / (3 - b), -(c**2) + np.maximum(a, c)).T

    with np.errstate(all="ignore"):
        wanted = formula(a, b, c)
    emulated = formula(*(emufloat.array(x, "fp16") for x in (a, b, c)))
    assert same_bits(emulated.to_numpy(), wanted).all()


@pytest.mark.parametrize("spec", ["bf16", "fp16:up", "t9:sum=pairwise", "bf16:acc=fp32"])
def test_reductions_round_after_every_operation(spec):
    rng, on = np.random.default_rng(0), Mpfr(spec)
    A, B, x = rng.standard_normal((6, 30)), rng.standard_normal((30, 2)), rng.standard_normal(30)
    M, v, ones = emufloat.array(A, spec), emufloat.array(x, spec), np.ones(30)
    assert float(v.sum()) == float(np.add.reduce(v)) == on.dot(x, ones)
    assert float(np.mean(v)) == on("div", on.dot(x, ones), 30)
    assert float(v @ A[0]) == float(np.dot(A[0], v)) == on.dot(x, A[0])
    assert float(np.linalg.norm(v)) == on("sqrt", on.dot(x, x))
    assert float(np.linalg.norm(v, 1)) == on.dot(abs(x), ones)
    assert np.sum(M, axis=1).tolist() == on.matvec(A, ones)
    assert (M @ B).T.tolist() == [on.matvec(A, column) for column in B.T]
    for matrix in (M, A, scipy.sparse.csr_array(A), scipy.sparse.coo_matrix(A)):
        assert (matrix @ v).tolist() == (v @ matrix.T).tolist() == on.matvec(A, x)


def test_a_long_sum_stagnates():
    assert emufloat.array(np.ones(5000), "fp16").sum() == 2048
    assert sum(emufloat.array(np.ones(300), "bf16")) == 256


@pytest.mark.parametrize(
    "call",
    [
        np.exp,
        np.cumsum,
        np.prod,
        np.std,
        np.fft.fft,
        np.add.accumulate,
        lambda v: v**3,
        lambda v: 2**v,
        lambda v: v % 2,
        lambda v: np.linalg.solve(np.eye(2), v),
        lambda v: np.einsum("i,i", v, v),
        lambda v: np.sum(v, dtype=np.float64),
        lambda v: np.add(v, v, where=[True, False]),
        lambda v: np.linalg.norm(v, 3),
    ],
)
def test_what_is_not_emulated_raises(call):
    with pytest.raises(TypeError, match="not emulated"):
        call(emufloat.array([1, 2], "bf16"))


def test_arithmetics_do_not_mix():
    half, brain, plain = emufloat.array([0.1], "fp16"), emufloat.array([0.1], "bf16"), np.ones(1)
    for mix in (np.add, np.dot, lambda a, b: np.concatenate([a, b])):
        with pytest.raises(TypeError, match=r"convert one operand first, with emufloat.array"):
            mix(half, brain)
    assert (half.astype("bf16") - brain).tolist() == [0]
    with pytest.raises(TypeError, match=r"write a = a \+ b"):
        plain += half


def test_an_arithmetic_counts_the_events_of_its_arrays():
    half = emufloat.Arithmetic("fp16", count=True)
    assert (emufloat.array([1, 300, 400], half) ** 2).tolist() == [1, np.inf, np.inf]
    assert half.events.overflow == 2
