"""The doors: one run for a user, and many at once for a study."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from solvers.diagnosis import Diagnosis, Inquiries
from solvers.preconditioners.factors import Preconditioner, as_preconditioner
from solvers.result import Result
from solvers.running.pool import Pool, run_alone
from solvers.running.runs import Run
from solvers.settings import Settings, checked_precision
from solvers.system import System


def pcg(
    A: Any,
    b: Any,
    M: Any = None,
    variant: str = "split",
    precision: Any = None,
    x0: Any = None,
    x_true: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    scaling: bool = False,
    refinements: int = 0,
    seed: int = 0,
    record_every: int = 1,
    *,
    trace: bool = False,
) -> Result:
    """Solve A x = b by preconditioned conjugate gradients, with any arithmetic on any line.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or callable
        Symmetric positive definite.
    b : array_like
    M : Factor, callable, pair of callables, or None
        A callable or LinearOperator applies M⁻¹; a pair applies M_L⁻¹ and M_R⁻¹. Their inputs and
        outputs are rounded, but their insides are not emulated.
    variant : {"split", "left", "right", "saad", "chronopoulos-gear", "pipelined"}
    precision : dict, optional
        Arithmetics by line (r0, left, right, matvec, rho, curvature, alpha, x, r, beta, p), by
        group (apply, dots, working), and for computing M (factor). The more specific key wins.
    x0 : array_like, optional
        The start; zero by default.
    x_true : array_like, optional
        The solution, for the forward error.
    rtol : float, optional
        None runs to the attainable accuracy, and 0 to `maxiter`. A positive value also stops once
        the true residual is at most ``rtol * norm(b)``.
    maxiter : int, optional
        The default is ``max(10 * n, 5000)``. It bounds all refinements together.
    scaling : bool
        Keep operands in each line's range by powers of two.
    refinements : int
        Steps of iterative refinement.
    seed : int
        For stochastic rounding.
    record_every : int
        The spacing of the history, which always has the first and the last iterate.
    trace : bool
        Record each line's events and magnitudes in ``result.trace``. It changes no bit of the run.

    Examples
    --------
    >>> import numpy as np, solvers
    >>> A = np.diag(np.arange(1.0, 31.0)) + 0.1
    >>> result = solvers.pcg(A, np.ones(30), solvers.jacobi(A), precision={"apply": "bf16"})
    >>> result.status, result.backward_error < 1e-16
    ('attained', True)
    """
    system = System(A, b, x0, x_true)
    options = (rtol, maxiter, scaling, refinements, seed, record_every)
    settings = Settings.checked(system.n, variant, precision, *options)
    M = as_preconditioner(M, system.n, settings.variant)
    if (spec := checked_precision(precision).get("factor")) is not None:
        M = M.factorized_in(spec)
    return solve_one(system, M, settings, trace)


def solve_one(system: System, M: Preconditioner, settings: Settings, trace: bool = False) -> Result:
    if trace:
        settings = replace(settings, traced_lines=frozenset(settings.precision))
    return Result(run_alone(Run(system, M, settings)))


def solve_many(
    system: System,
    M: Preconditioner,
    jobs: Sequence[Settings],
    tick: Callable[[], None] = lambda: None,
    explain: bool = True,
    batches: bool = True,
) -> Iterator[tuple[int, Result, Diagnosis | None]]:
    """Each job's index, result and brief diagnosis, as they finish. Batching changes no bit."""
    pool = Pool(tick, batches)
    inquiries = Inquiries(pool, brief=True)
    indices = {Run(system, M, settings): index for index, settings in enumerate(jobs)}
    for run in indices:
        pool.add(run)
    for ended in pool.finished():
        verdicts = inquiries.hear(ended) if explain else [(ended, None)]
        for run, diagnosis in verdicts:
            yield indices.pop(run), Result(run), diagnosis
