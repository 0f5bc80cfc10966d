"""The linear system of a run, checked once and shared by all the runs on it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from emufloat.engine.gauges import accurate_residual
from emufloat.engine.operands import Operand
from emufloat.engine.slices import GENERAL
from emufloat.engine.vectors import padded_rows
from emufloat.inputs import FloatArray, real_array, real_vector
from emufloat.matrices import canonical_matrix, row_of_entries
from solvers.notation import OPERATOR_PREFIX
from solvers.spectrum import extreme_eigenvalues, vector_norm

# An asymmetry is rounding if it is below this, relative to the entries and their diagonal.
_ASYMMETRY = 1e-10


@dataclass(frozen=True)
class Operator:
    """A user's function of a vector, with its results checked."""

    name: str
    function: Callable[[FloatArray], Any]

    def __call__(self, x: FloatArray) -> FloatArray:
        return real_vector(f"the result of {self.name}", np.ravel(self.function(x.copy())), len(x))

    @classmethod
    def checked(cls, name: str, function: Any, n: int) -> Operator:
        shape = getattr(function, "shape", (n, n))
        if shape != (n, n):
            raise ValueError(f"{name} has shape {shape}, but b has length {n}")
        return cls(name, function)


def require_finite(name: str, matrix: scipy.sparse.csr_array) -> None:
    for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        where = f"({row_of_entries(matrix)[entry]}, {matrix.indices[entry]})"
        raise ValueError(f"{name} is not finite: its entry {where} is {matrix.data[entry]}")


def symmetric_matrix(A: Any, note: bool = True) -> scipy.sparse.csr_array:
    """A canonical copy of a matrix that is square, finite, and symmetric up to rounding."""
    if callable(A):
        raise ValueError("A must be a matrix here, not an operator")
    matrix = canonical_matrix("A", A, square=True)
    if matrix.shape[0] == 0:
        raise ValueError("A is empty")
    require_finite("A", matrix)
    difference = (matrix - matrix.T).tocoo()
    if difference.nnz == 0:
        return matrix
    rows, columns = difference.coords
    roots = np.sqrt(abs(matrix.diagonal()))
    sizes = np.maximum(abs(matrix[rows, columns]), abs(matrix[columns, rows]))
    asymmetry = abs(difference.data) / np.maximum(sizes, roots[rows] * roots[columns])
    worst = asymmetry.argmax()
    if asymmetry[worst] > (1e-5 if getattr(A, "dtype", None) == np.float32 else _ASYMMETRY):
        i, j = rows[worst], columns[worst]
        raise ValueError(
            f"A is not symmetric: A[{i}, {j}] = {float(matrix[i, j])!r}, "
            f"but A[{j}, {i}] = {float(matrix[j, i])!r} (counting from 0)"
        )
    if note:
        warnings.warn(
            f"A is symmetric only up to rounding (relative difference {asymmetry[worst]:.1e}); "
            "it is used as given",
            stacklevel=2,
        )
    return matrix


def finite_vector(name: str, value: Any, length: int | None) -> FloatArray:
    """A copy of a vector, which may come as a column."""
    array = real_array(name, value.toarray() if scipy.sparse.issparse(value) else value)
    is_column = array.ndim == 2 and array.shape[1] == 1
    vector = real_vector(name, array[:, 0] if is_column else array, length).copy()
    for index in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise ValueError(f"{name} is not finite: its entry {index} is {vector[index]}")
    return vector


class System:
    """A x = b, with the start and the known solution."""

    def __init__(
        self, A: Any, b: Any, x0: Any = None, x_true: Any = None, note: bool = True
    ) -> None:
        self.operand: Operand | Operator
        if callable(A):
            self.b = finite_vector("b", b, None)
            if len(self.b) == 0:
                raise ValueError("b is empty")
            self.operand = Operator.checked("A", A, len(self.b))
        else:
            self.operand = Operand(symmetric_matrix(A, note), GENERAL)
            self.b = finite_vector("b", b, self.operand.matrix.shape[0])
        self.n = len(self.b)
        self.x0 = np.zeros(self.n) if x0 is None else finite_vector("x0", x0, self.n)
        self.x_true = None if x_true is None else finite_vector("x_true", x_true, self.n)
        # Runs in fp64 that diagnoses compare with, kept since a whole sweep needs the same few.
        self.reference_runs: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"reference_runs": {}}

    @property
    def matrix(self) -> scipy.sparse.csr_array | None:
        return self.operand.matrix if isinstance(self.operand, Operand) else None

    @property
    def operand_name(self) -> str:
        return "A" if isinstance(self.operand, Operand) else OPERATOR_PREFIX + "A"

    @property
    def entries(self) -> int:
        return self.n if self.matrix is None else max(self.n, self.matrix.nnz)

    def with_rhs(self, b: FloatArray) -> System:
        """A system with the same matrix and layouts, a zero start and no known solution."""
        other = System.__new__(System)
        vars(other).update(operand=self.operand, n=self.n, norm=self.norm, reference_runs={})
        other.b, other.x0, other.x_true = b, np.zeros(self.n), None
        return other

    def times(self, x: FloatArray) -> FloatArray:
        return self.operand.matrix @ x if isinstance(self.operand, Operand) else self.operand(x)

    def residual(self, x: FloatArray) -> FloatArray:
        """b − A x; for a matrix, as if computed in twice the precision."""
        if isinstance(self.operand, Operand):
            return accurate_residual(self.operand, self.b, x)
        return self.b - self.operand(x)

    @cached_property
    def norm(self) -> float:
        """‖A‖₂. It scales the measures and decides nothing, so a large A gets a few digits only."""
        if self.matrix is not None and self.matrix.nnz == np.count_nonzero(self.matrix.diagonal()):
            return float(abs(self.matrix.diagonal()).max())
        steps = int(np.clip(2e7 / self.entries, 40, 1000))
        return max(map(abs, extreme_eigenvalues(self.times, self.n, steps, tolerance=1e-8)))

    @cached_property
    def b_norm(self) -> float:
        return vector_norm(self.b)

    @cached_property
    def solution_norm(self) -> float | None:
        return None if self.x_true is None else vector_norm(self.x_true)

    @cached_property
    def truth(self) -> FloatArray:
        """x and b − A x, padded to whole packs; zeros if x is not known."""
        rows = np.zeros((2, padded_rows(self.n)))
        if self.x_true is not None:
            rows[:, : self.n] = self.x_true, self.residual(self.x_true)
        return rows
