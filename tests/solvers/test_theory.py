import math

import numpy as np
import pytest
import scipy.linalg

import solvers
from solvers import theory
from tests.systems import problem, solve, sparse_spd

U = 2.0**-53


def test_condition_numbers_are_eigenvalue_ratios():
    A, _ = sparse_spd(20, 0)
    M = solvers.ssor(A)
    dense = (M.L @ M.L.T).toarray()
    kappas, pencil = theory.conditioning(A, M), scipy.linalg.eigvalsh(A, dense)
    wanted = np.linalg.cond(A), np.linalg.cond(dense), pencil[-1] / pencil[0]
    assert (kappas.kappa_A, kappas.kappa_M, kappas.kappa_preconditioned) == pytest.approx(wanted)
    assert not kappas.estimated
    assert theory.conditioning(np.diag([1.0, -1])).kappa_A == math.inf


def test_large_sparse_problems_get_labelled_estimates():
    A = problem("poisson2d:60").A
    plain, kappas = theory.conditioning(A), theory.conditioning(A, solvers.cholesky(A))
    wanted = 1 / math.tan(math.pi / 122) ** 2
    assert plain.estimated and kappas.estimated
    assert (plain.kappa_A, plain.kappa_preconditioned) == pytest.approx([wanted] * 2, rel=0.02)
    assert (kappas.kappa_M, kappas.kappa_preconditioned) == pytest.approx([wanted, 1], rel=0.02)


@pytest.mark.parametrize(
    ("variant", "applied"),
    [("left", 2.0**-8 * 1000), ("right", 2.0**-24 * 1000), ("split", (2.0**-8 + 2.0**-24) * 100)],
)
def test_the_corollarys_assumptions(variant, applied):
    kappas = theory.Conditioning(5, 1e12, 100.0, 4e10, estimated=False, preconditioned=True)
    first = 5 * (U * 1e12 + U * 10 + applied)
    sides = theory.assumptions(kappas, variant, {"left": "bf16", "right": "fp32"}, k=1000)
    assert sides == pytest.approx((first, 1000 * first + 1e6 * U * 10 * 2e5), rel=1e-12)


def test_the_bounds_keep_the_growth_of_the_iterates():
    p = problem("strakos")
    kappas = theory.conditioning(p.A, p.M)
    assert kappas.kappa_preconditioned == pytest.approx(9.86e4, abs=50)
    result = solve(p, x0=np.full(85, 100.0))
    growth, k = np.linalg.norm(np.full(85, 100.0)) / np.linalg.norm(p.x_true), result.best_iteration
    bounds, plotted = theory.bounds(kappas, result), U * growth * kappas.kappa_M**0.5
    assert bounds.plotted_backward_bound == pytest.approx(plotted, rel=1e-9, abs=0)
    assert bounds.forward_bound == pytest.approx(85 * k**2 * plotted * 1e5**0.5, rel=1e-9, abs=0)
    assert bounds.gap_bound == pytest.approx(85 * k * U * growth, rel=1e-9, abs=0)
    assert result.history["residual_gap"][k] <= bounds.gap_bound


def test_saads_variant_is_not_covered():
    with pytest.raises(ValueError, match="covers left, right and split"):
        theory.bounds(theory.conditioning(np.eye(2)), solve("poisson2d:3", variant="saad"))
