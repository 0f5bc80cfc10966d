"""Whole sweeps, beside the same work done with other libraries."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import ilupp
import numpy as np
import pychop
import scipy.sparse
import scipy.sparse.linalg

import solvers
import studies
from benchmarks.timing import Row, at_most, best_times, faster

FIELD_WIDTHS = {"fp64": None, "fp32": (8, 23), "fp16": (5, 10), "bf16": (8, 7)}
WIDE_RANGE = ["fp32", "tf32", "bf16", "e8m16"]
# A spec for every line, with options that are switched on, and the most it may cost beside fp64.
COST_LIMITS = {
    ("fp32",): None,
    ("fp32:fma",): 2,
    ("fp32:down",): 2.5,
    ("t38",): 3,
    ("t50",): None,
    ("fp32:stochastic",): 3.5,
    ("fp32", "scaling"): None,
    ("fp32", "trace"): 3.5,
}


def _pychop_run(problem: Any, left: Callable[..., Any], right: Callable[..., Any]) -> list[Any]:
    """Split PCG on the paper's diagonal problem, with both errors measured at each iteration."""
    A, L, b, x_true = problem.A.diagonal(), problem.M.L.diagonal(), problem.b, problem.x_true
    L_left, L_right = left(L), right(L)
    x, r, errors = np.zeros_like(b), b.copy(), []
    p = q = right(right(left(left(r) / L_left)) / L_right)
    rho = r @ q
    while len(errors) < 2500 and rho != 0 and np.isfinite(rho):
        w = A * p
        alpha = rho / (p @ w)
        x, r = x + alpha * p, r - alpha * w
        q = right(right(left(left(r) / L_left)) / L_right)
        rho, rho_old = r @ q, rho
        p = q + rho / rho_old * p
        errors.append((np.linalg.norm(b - A * x), np.sqrt(A @ (x - x_true) ** 2)))
    return errors


def paper_rows() -> Iterator[Row]:
    problem, formats = studies.load_problem("strakos"), list(FIELD_WIDTHS)
    choppers = [pychop.Chop(*widths) if widths else np.asarray for widths in FIELD_WIDTHS.values()]

    def with_pychop() -> None:
        with np.errstate(all="ignore"):
            for left, right in itertools.product(choppers, repeat=2):
                _pychop_run(problem, left, right)

    sweep = partial(studies.sweep, problem, left=formats, right=formats, rtol=0, maxiter=2500)
    (ours,), (theirs,) = best_times(sweep, rounds=20), best_times(with_pychop, rounds=2)
    yield faster(
        "the paper's 16-cell sweep, diagnosis included", "NumPy with pychop", ours, theirs, 150
    )


def poisson_rows(iterations: int = 200) -> Iterator[Row]:
    problem = studies.load_problem("poisson2d:316")
    A, b = scipy.sparse.csr_matrix(problem.A), problem.b
    options = {"rtol": 0, "maxiter": iterations, "record_every": 10}
    theirs, M = ilupp.IChol0Preconditioner(A), solvers.ichol(A)
    native, batch, alone, alone_swept = best_times(
        partial(scipy.sparse.linalg.cg, A, b, M=theirs, rtol=0, maxiter=iterations),
        partial(studies.sweep, problem, left=WIDE_RANGE, right=WIDE_RANGE, **options),
        partial(
            solvers.pcg, A, b, M, precision={"apply": "bf16"}, x_true=problem.x_true, **options
        ),
        partial(studies.sweep, problem, apply="bf16", **options),
        rounds=3,
    )
    beside, native = "SciPy's `cg` with ilupp", native / iterations
    work = "16 runs on `poisson2d:316`, per run and iteration"
    yield at_most(work, beside, batch / 16 / iterations, native, 1)
    yield at_most("one such run alone", beside, alone / iterations, native, 3)
    yield at_most(
        "the same through `sweep`, with diagnosis", beside, alone_swept / iterations, native, 3
    )


def cost_rows() -> Iterator[Row]:
    """What each choice of arithmetic or option costs one run."""
    problem = studies.load_problem("poisson2d:120")
    M = solvers.ichol(problem.A)
    run = partial(solvers.pcg, problem.A, problem.b, M, rtol=0, maxiter=100, record_every=10)
    contenders = [
        partial(run, precision={"working": spec}, **dict.fromkeys(options, True))
        for spec, *options in COST_LIMITS
    ]
    native, *times = best_times(run, *contenders, rounds=7)
    for ((spec, *options), limit), seconds in zip(COST_LIMITS.items(), times, strict=True):
        work = f"every line in `{spec}`" + "".join(f", `{option}=True`" for option in options)
        if limit:
            yield at_most(work, "the same run in fp64", seconds, native, limit)
        else:
            yield Row(work, "the same run in fp64", f"{seconds / native:.1f}×")

    large = scipy.sparse.csr_matrix(studies.load_problem("poisson2d:316").A)
    ours, theirs = best_times(
        partial(solvers.ichol, large), partial(ilupp.IChol0Preconditioner, large), rounds=30
    )
    yield at_most("`ichol` of `poisson2d:316`", "ilupp", ours, theirs, 3)
