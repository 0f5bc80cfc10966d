import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from emufloat import Arithmetic, EventError, chop
from tests.oracles import Fractions, Mpfr, same_bits

kernel_specs = st.builds(
    lambda *parts: "".join(parts),
    st.sampled_from(["fp64", "fp32", "fp16", "bf16", "e4m3", "t40"]),
    st.sampled_from(["", "", ":up", ":down", ":zero"]),
    st.sampled_from(["", "", ":acc=fp32", ":acc=fp64", ":acc=bf16"]),
    st.sampled_from(["", ":fma"]),
    st.sampled_from(["", ":sum=pairwise", ":sum=compensated"]),
)


@given(kernel_specs, st.integers(1, 40), st.sampled_from([0.03, 0.3, 1]), st.integers(0, 999))
@pytest.mark.parametrize("kernel", ["dot", "matvec", "lower", "upper"])
def test_kernels_equal_their_scalar_definition(kernel, spec, n, density, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < density)
    x, fast, slow = rng.standard_normal(n), Arithmetic(spec), Mpfr(spec)
    if kernel == "dot":
        assert same_bits(fast.dot(A[0], x), slow.dot(A[0], x))
        return
    if kernel == "matvec":
        name, matrix, options = "matvec", A[: n // 2 + 1], {}
    else:
        triangle = np.tril(A, -1) if kernel == "lower" else np.triu(A, 1)
        matrix = triangle + np.diag(rng.uniform(2, 4, n))
        name, options = "solve_triangular", {"lower": kernel == "lower"}
    expected = getattr(slow, name)(matrix, x, **options)
    for form in (matrix, scipy.sparse.coo_matrix(matrix)):
        assert same_bits(getattr(fast, name)(form, x, **options), expected).all()


@pytest.mark.parametrize("n", [1, 3, 11, 16])
def test_kernels_count_each_event_once(n):
    rng = np.random.default_rng(n)
    A = chop(rng.standard_normal((n, n)) * 2e-3, "fp16")
    T = np.eye(n) * 3
    T[1:, 0] = A[1:, 0]
    for name, operands in [
        ("dot", A[[0, -1]]),
        ("matvec", (A, A[0])),
        ("solve_triangular", (T, A[0])),
    ]:
        fast, slow = Arithmetic("fp16", count=True), Fractions("fp16")
        assert same_bits(getattr(fast, name)(*operands), getattr(slow, name)(*operands)).all()
        assert vars(fast.events) == {kind: slow.events[kind] for kind in vars(fast.events)}


def test_summation_options_rescue_a_stagnating_sum():
    ones = np.ones(5000)
    assert Arithmetic("fp16").dot(ones, ones) == 2048
    for option in ("acc=fp32", "sum=pairwise", "sum=compensated"):
        assert Arithmetic(f"fp16:{option}").dot(ones, ones) == 5000
    assert abs(Arithmetic("fp16:stochastic", seed=0).dot(ones, ones) - 5000) < 400


def test_empty_operands():
    half = Arithmetic("fp16")
    assert half.dot([], []) == 0
    assert half.add([], 1).shape == half.matvec(np.zeros((0, 2)), [1, 2]).shape == (0,)
    assert half.matvec(np.zeros((3, 2)), [np.inf, 1]).tolist() == [0, 0, 0]


def test_chop_keeps_shapes_and_honours_out():
    x = np.random.default_rng(0).standard_normal((5, 6))
    expected = x.astype(np.float16).astype(float)
    assert (chop(x.T, "fp16") == expected.T).all()
    assert isinstance(chop(1, "fp16"), float)
    strided = np.zeros((5, 12))[:, ::2]
    assert chop(x, "fp16", out=strided) is strided
    assert (strided == expected).all()
    line = x.ravel().copy()
    chop(line[:-1], "fp16", out=line[1:])
    assert (line[1:] == expected.ravel()[:-1]).all()
    assert (chop(x, "fp16", out=x) == expected).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.round([1j]), "x must hold real numbers"),
        (lambda h: h.round("1"), "x must hold real numbers"),
        (lambda h: h.round(None), "x must hold real numbers"),
        (lambda h: h.round([1], out=np.zeros(1, np.float32)), "out must be a float64 array"),
        (lambda h: h.add([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda h: h.dot([1, 2], [1]), "y must be a vector of length 2"),
        (lambda h: h.matvec(np.eye(2), [1]), "x must be a vector of length 2"),
        (lambda h: h.solve_triangular(np.ones((2, 2)), [1, 1]), "not lower triangular"),
        (lambda h: h.solve_triangular(np.diag([1, 0]), [1, 1]), "singular"),
        (lambda h: h.events, "count=True"),
        (lambda h: Arithmetic("fp16", raise_on="overflw"), "did you mean 'overflow'"),
        (lambda h: Arithmetic("fp16", seed=-1), "seed must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(Arithmetic("fp16"))


def test_raising_names_the_first_event():
    x = np.ones((4, 5))
    x[2, 3] = x[3, 1] = 300
    with pytest.raises(EventError, match=r"overflow in fp16 mul at index \(2, 3\)") as caught:
        Arithmetic("fp16", raise_on="overflow").mul(x, 400)
    assert (caught.value.operation, caught.value.operands) == ("mul", (300, 400))

    half = Arithmetic("fp16")
    with half.errstate(underflow="raise"), pytest.raises(FloatingPointError) as caught:
        half.solve_triangular(np.diag([1e4, 1, 1e4, 1]), [1e-3] * 4, lower=False)
    assert (caught.value.operation, caught.value.index) == ("div", (2,))
    with half.errstate(overflow="raise"), pytest.raises(EventError) as caught:
        half.dot([1, 200, 200, 200], [1, 200, 200, 200])
    assert (caught.value.operation, caught.value.index) == ("add", (2,))
    with half.errstate(overflow="raise"), pytest.raises(EventError) as caught:
        half.matvec([[1, 0], [1, 1e6]], [1, 1])
    assert (caught.value.operation, caught.value.index) == ("round", (1, 1))
    assert half.mul(300, 300) == np.inf
