import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import emufloat
import solvers
from tests.oracles import Mpfr
from tests.systems import assert_same_run, problem, solve, sparse_spd

# Positive definite, but IC(0) meets a negative pivot (Kershaw, 1978).
KERSHAW = np.array([[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])

systems = st.builds(sparse_spd, st.integers(1, 25), st.integers(0, 10**6), st.floats(0, 0.6))


def product(M):
    return (M.L @ M.L.T).toarray()


@given(systems)
def test_each_preconditioner_is_what_its_definition_says(system):
    A, _ = system
    index, D, E = np.arange(len(A)), np.diag(np.diag(A)) / 1.3, np.tril(A, -1)
    blocks = A * (index[:, None] // 4 == index // 4)
    assert product(solvers.jacobi(A)) == pytest.approx(np.diag(np.diag(A)))
    assert product(solvers.block_jacobi(A, 4)) == pytest.approx(blocks)
    assert product(solvers.ssor(A, 1.3)) == pytest.approx(
        (D + E) @ np.linalg.inv(D) @ (D + E).T / 0.7
    )
    assert solvers.cholesky(A).L.toarray() == pytest.approx(scipy.linalg.cholesky(A, lower=True))
    incomplete = solvers.ichol(A)
    assert np.array_equal(incomplete.L.toarray() != 0, np.tril(A) != 0)
    assert product(incomplete) * (A != 0) == pytest.approx(A)


@settings(max_examples=25)
@given(systems, st.sampled_from(["bf16", "t11:up", "fp32:zero", "t45"]), st.sampled_from([0, 0.03]))
def test_a_factorisation_equals_scalar_code_on_mpfr_numbers(system, spec, droptol):
    A, on = system[0], Mpfr(spec)
    L = np.zeros_like(A)
    for j in range(len(A)):
        for i in range(j, len(A)):
            total = on.accumulate(on.round(A[i, j]), -1, zip(L[i, :j], L[j, :j], strict=True))
            L[i, j] = on("sqrt", total) if i == j else on("div", total, L[j, j])
            L[i, j] *= i == j or abs(L[i, j]) >= droptol * A[i, i] ** 0.5
    assert np.array_equal(solvers.ichol(A, droptol, arithmetic=spec).L.toarray(), L)


def test_a_breakdown_is_survived_by_a_reported_shift():
    M = solvers.ichol(KERSHAW)
    assert M.shift > 0
    shifted = KERSHAW + M.shift * np.diag(np.diag(KERSHAW))
    assert product(M) * (KERSHAW != 0) == pytest.approx(shifted)
    assert solvers.cholesky(KERSHAW).shift == 0


def test_a_smaller_drop_tolerance_buys_fewer_iterations():
    factors = [solvers.ichol(problem("poisson2d:30").A, tol) for tol in (None, 1e-2, 1e-4, 0)]
    iterations = [solve("poisson2d:30", M, rtol=1e-10).iterations for M in factors]
    assert (np.diff([M.L.nnz for M in factors]) > 0).all()
    assert (np.diff(iterations) < 0).all()


@pytest.mark.parametrize("spec", ["fp16", "e5m2", "e4m3fn"])
def test_a_matrix_far_outside_a_format_can_be_factorised_in_it(spec):
    p = problem("anisotropic:12,1e9")
    M = solvers.ichol(p.A, arithmetic=spec)
    precision = f"t{emufloat.Arithmetic(spec).format.precision}"
    assert np.array_equal(emufloat.chop(M.L.data, precision), M.L.data)
    assert solve(p, M).backward_error < 1e-15
    assert_same_run(solve(p, M), solve(p, precision={"factor": spec}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solvers.Factor([[1, 1], [0, 1]]), "not lower triangular"),
        (lambda: solvers.Factor([[1, 0], [1, 0]]), "singular"),
        (lambda: solvers.Factor([[np.inf]]), "not finite"),
        (lambda: solvers.jacobi([[1, 0], [0, -1]]), "diagonal entry 1 is -1"),
        (lambda: solvers.ichol(np.eye(2), -1), "droptol"),
        (lambda: solvers.ssor(np.eye(2), 2), "omega"),
        (lambda: solvers.block_jacobi(np.eye(2), 0), "block size"),
        (lambda: solvers.cholesky(problem("poisson3d:45").A), "limit of 100,000,000 entries"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
