"""Preconditioners M = L Lᵀ given by their factor, or by functions that apply M_L⁻¹ and M_R⁻¹."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from emufloat import Arithmetic
from emufloat.engine.operands import Operand
from emufloat.engine.slices import LOWER, UPPER
from emufloat.factorization import factorize, positive_diagonal
from emufloat.formats import whole_number
from emufloat.matrices import symmetric_weights, triangular_matrix
from emufloat.specs import Spec, as_spec
from solvers.notation import OPERATOR_PREFIX, Factors
from solvers.system import Operator, require_finite, symmetric_matrix

Recipe = Callable[[Spec], tuple[scipy.sparse.csr_array, float]]


class Preconditioner:
    """The operands of M_L and M_R. With none, it is the identity."""

    def __init__(
        self, left: dict[str, Any] | None = None, right: dict[str, Any] | None = None
    ) -> None:
        self._split = Factors(tuple(left or ()), tuple(right or ()))
        self.operands: dict[str, Any] = (left or {}) | (right or {})

    def factors(self, side: str) -> Factors:
        both = self._split.left + self._split.right
        return {"split": self._split, "left": Factors(both, ()), "right": Factors((), both)}[side]

    def factorized_in(self, spec: Spec) -> Preconditioner:
        """The same preconditioner, computed in another arithmetic."""
        return self


IDENTITY = Preconditioner()


class Factor(Preconditioner):
    """The preconditioner M = L Lᵀ.

    Parameters
    ----------
    L : array_like or sparse matrix
        Lower triangular, with no zero on its diagonal. It is copied.

    Attributes
    ----------
    L : scipy.sparse.csr_array
    shift : float
        For a factor computed here: it approximates A + shift · diag(A).
    """

    def __init__(self, L: Any) -> None:
        self.L = triangular_matrix("the factor L", L, lower=True)
        require_finite("the factor L", self.L)
        self.shift = 0.0
        self._recipe: Recipe | None = None
        super().__init__({"L": Operand(self.L, LOWER)}, {"Lᵀ": Operand(self.L, UPPER)})

    def __repr__(self) -> str:
        return f"<Factor: n = {self.L.shape[0]}, {self.L.nnz} entries, shift {self.shift:g}>"

    def factorized_in(self, spec: Spec) -> Factor:
        if self._recipe is not None:
            return _computed(self._recipe, spec)
        if spec != Spec():
            raise ValueError(
                "precision of 'factor': this factor was given, not computed here; "
                "use one such as solvers.ichol(A) or precond='ic0'"
            )
        return self


def _computed(recipe: Recipe, arithmetic: Any) -> Factor:
    L, shift = recipe(as_spec(arithmetic))
    factor = Factor(L)
    factor.shift, factor._recipe = shift, recipe
    return factor


def ichol(A: Any, droptol: float | None = None, *, arithmetic: Any = "fp64") -> Factor:
    """Incomplete Cholesky. On a breakdown it shifts the diagonal, and reports that as `shift`.

    Parameters
    ----------
    A : array_like or sparse matrix
    droptol : float, optional
        Allow fill, and drop each L[i, j] below ``droptol * sqrt(A[i, i])``. The default is IC(0).
    arithmetic : str, Format or Arithmetic
        In which to factorise.

    Examples
    --------
    >>> ichol([[4, 2], [2, 10]]).L.toarray().tolist()
    [[2.0, 0.0], [1.0, 3.0]]
    """
    if droptol is not None and not (
        isinstance(droptol, numbers.Real) and 0 <= float(droptol) < np.inf
    ):
        raise ValueError(f"droptol must be a finite number >= 0, not {droptol!r}")
    return _computed(partial(factorize, symmetric_matrix(A, note=False), droptol), arithmetic)


def cholesky(A: Any, *, arithmetic: Any = "fp64") -> Factor:
    """The complete Cholesky factor, in the given order of the unknowns."""
    return ichol(A, 0.0, arithmetic=arithmetic)


def block_jacobi(A: Any, size: int, *, arithmetic: Any = "fp64") -> Factor:
    """The Cholesky factors of A's diagonal blocks of `size` rows; the last may be smaller."""
    size = whole_number("the block size", size, 1, 2**31 - 1)
    blocks = symmetric_matrix(A, note=False).tocoo()
    blocks.data *= blocks.row // size == blocks.col // size
    return ichol(blocks, None if size == 1 else 0.0, arithmetic=arithmetic)


def jacobi(A: Any, *, arithmetic: Any = "fp64") -> Factor:
    """M = diag(A)."""
    return block_jacobi(A, 1, arithmetic=arithmetic)


def ssor(A: Any, omega: float = 1.0, *, arithmetic: Any = "fp64") -> Factor:
    """M = (D/ω + E) (D/ω)⁻¹ (D/ω + E)ᵀ / (2 − ω), for A = E + D + Eᵀ and 0 < ω < 2."""
    if not (isinstance(omega, numbers.Real) and 0 < float(omega) < 2):
        raise ValueError(f"omega must lie strictly between 0 and 2, not {omega!r}")
    return _computed(partial(_ssor, symmetric_matrix(A, note=False), omega), arithmetic)


def _ssor(A: scipy.sparse.csr_array, omega: float, spec: Spec) -> tuple[Any, float]:
    arithmetic, diagonal = Arithmetic(spec, seed=0), positive_diagonal(A)
    weights, lower = symmetric_weights(diagonal), scipy.sparse.tril(A, format="coo")
    rows, columns = lower.row, lower.col
    relaxed = arithmetic.div(diagonal * weights**2, omega)
    values = np.where(rows == columns, relaxed[rows], lower.data * weights[rows] * weights[columns])
    roots = arithmetic.sqrt(arithmetic.mul(relaxed, 2 - omega))
    lower.data = arithmetic.div(values, roots[columns]) / weights[rows]
    return lower, 0.0


def as_preconditioner(M: Any, n: int, variant: str = "split") -> Preconditioner:
    """The user's `M`: None, a `Factor`, a function for M⁻¹, or a pair for M_L⁻¹ and M_R⁻¹."""
    if isinstance(M, Factor) and M.L.shape[0] != n:
        raise ValueError(f"M has {M.L.shape[0]} rows, but A has {n}")
    if M is None or isinstance(M, Preconditioner):
        return M or IDENTITY
    if callable(M):
        if variant == "saad":
            raise ValueError("M: the variant 'saad' needs a pair of functions, for L⁻¹ and L⁻ᵀ")
        M = (M, None)
    is_pair = isinstance(M, tuple | list) and len(M) == 2
    if not is_pair or not all(side is None or callable(side) for side in M):
        raise ValueError(
            "M must be None, a solvers.Factor(L) with M = L Lᵀ, a function or LinearOperator that "
            f"applies M⁻¹, or a pair of them for M_L⁻¹ and M_R⁻¹; not {type(M).__name__}"
        )
    sides = [
        {} if function is None else {OPERATOR_PREFIX + name: Operator.checked(name, function, n)}
        for name, function in zip(("M_L⁻¹", "M_R⁻¹"), M, strict=True)
    ]
    return Preconditioner(*sides)
