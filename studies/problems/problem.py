"""Problems: a system with its solution, its start and perhaps its own preconditioner."""

from __future__ import annotations

import hashlib
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import solvers
from emufloat.inputs import FloatArray
from emufloat.matrices import canonical_matrix, row_of_entries
from solvers.preconditioners.factors import IDENTITY, as_preconditioner
from solvers.settings import Settings
from solvers.solve import solve_one
from solvers.spectrum import vector_norm
from solvers.system import System, symmetric_matrix


@dataclass(frozen=True)
class Origin:
    """The arguments of `load_problem` that gave a problem, and the fingerprint that it had then."""

    source: str
    files: dict[str, Path]
    fingerprint: str


class Problem:
    """A x = b, ready for `sweep` and `tune`.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
    b : array_like, optional
        By default b = A x, for `x_true` or else for x = (1, …, 1)/√n.
    x_true : array_like, optional
        For a given b it is worked out to full accuracy; if that fails it is None, with a warning.
    x0 : array_like, optional
    M : optional
        The problem's own preconditioner, in any form that `solvers.pcg` takes.
    name : str
        For tables and figures.
    """

    def __init__(
        self,
        A: Any,
        b: Any = None,
        x_true: Any = None,
        x0: Any = None,
        M: Any = None,
        name: str = "problem",
    ) -> None:
        if not callable(A):
            matrix = symmetric_matrix(A)
            A = matrix if scipy.sparse.issparse(A) else matrix.toarray()
        elif b is None and not hasattr(A, "shape"):
            raise ValueError("b is needed, since the function A does not tell its size")
        n = A.shape[0] if b is None else 0
        system = System(A, np.zeros(n) if b is None else b, x0, x_true, note=False)
        as_preconditioner(M, system.n)
        self.A, self.M, self.name = A, M, str(name)
        self.b, self.x_true = system.b, system.x_true
        self.x0 = None if x0 is None else system.x0
        self._origin: Origin | None = None
        if b is None:
            self.x_true = np.full(n, 1 / math.sqrt(n)) if self.x_true is None else self.x_true
            self.b = _image(system, self.x_true)
        elif x_true is None:
            self.x_true = _accurate_solution(system)
            if self.x_true is None:
                warnings.warn(
                    f"{self.name} has no known solution, and none could be worked out to full "
                    "accuracy: its forward errors are NaN",
                    stacklevel=2,
                )

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: n = {len(self.b)}>"


def _image(system: System, x: FloatArray) -> FloatArray:
    """A x, with the same bits on any machine; SciPy's product is fused on some."""
    if (A := system.matrix) is None:
        return system.times(x)
    return np.bincount(row_of_entries(A), A.data * x[A.indices], system.n).astype(np.float64)


def system_of(problem: Problem) -> System:
    return System(problem.A, problem.b, problem.x0, problem.x_true, note=False)


def arrays_of(problem: Problem) -> dict[str, Any]:
    """All the numbers of a problem, as plain arrays."""
    if callable(problem.A) or not (problem.M is None or isinstance(problem.M, solvers.Factor)):
        raise ValueError(
            f"{problem.name} has functions for A or M, which cannot be stored or sent: "
            "leave out `out` and `scheduler`"
        )
    vectors = {"b": problem.b, "x_true": problem.x_true, "x0": problem.x0}
    arrays = {name: np.asarray(x, np.float64) for name, x in vectors.items() if x is not None}
    for name, given in {"A": problem.A, "L": problem.M and problem.M.L}.items():
        if given is not None:
            matrix = canonical_matrix(name, given)
            arrays[f"{name}_data"] = matrix.data
            arrays[f"{name}_indices"] = matrix.indices.astype(np.int32)
            arrays[f"{name}_indptr"] = matrix.indptr.astype(np.int64)
    return arrays


def problem_from(arrays: dict[str, Any], name: str) -> Problem:
    """The inverse of `arrays_of`, for arrays that may come from a damaged file."""

    def matrix(key: str) -> scipy.sparse.csr_array:
        parts = tuple(arrays[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
        built = scipy.sparse.csr_array(parts, shape=(len(arrays["b"]),) * 2)
        built.check_format(full_check=True)
        return built

    M = solvers.Factor(matrix("L")) if "L_data" in arrays else None
    # A stand-in keeps a missing solution from being sought again.
    problem = Problem(
        matrix("A"), arrays["b"], arrays.get("x_true", arrays["b"]), arrays.get("x0"), M, name
    )
    problem.x_true = problem.x_true if "x_true" in arrays else None
    return problem


def fingerprint(problem: Problem) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays_of(problem).items()):
        digest.update(f"{name} {len(array)}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:32]


def _accurate_solution(system: System) -> FloatArray | None:
    """Refine with residuals in twice the precision, until the corrections are mere rounding."""
    A = system.matrix
    if A is None or (A.diagonal() <= 0).any():
        return None
    M, x = solvers.ichol(A) if system.b.any() else IDENTITY, np.zeros(system.n)
    settings = Settings.checked(system.n, rtol=1e-9, record_every=1000)
    previous = math.inf
    for _ in range(30):
        residual = system.residual(x)
        if not residual.any():
            return x
        scale = 2.0 ** math.frexp(np.abs(residual).max())[1]
        result = solve_one(system.with_rhs(residual / scale), M, settings)
        x, size = x + result.x * scale, vector_norm(result.x) * scale
        if result.status not in ("converged", "attained") or not size < previous / 2:
            return None
        if size <= 2.0**-52 * vector_norm(x):
            return x
        previous = size
    return None
