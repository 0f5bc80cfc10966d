"""Inner products, matrix products and triangular solves in an arithmetic."""

from typing import Any

import numpy as np
import scipy.sparse

from emufloat.context import Context
from emufloat.engine import kernels
from emufloat.engine.simd import LANES
from emufloat.engine.slices import GENERAL, LOWER, UPPER, Slices, StoredMatrix
from emufloat.events import Trap
from emufloat.inputs import FloatArray, real_vector
from emufloat.matrices import canonical_matrix, triangular_matrix
from emufloat.storage import stored_values as stored_values


def dot(context: Context, x: Any, y: Any, start: float = 0) -> np.float64:
    if start:
        raise NotImplementedError
    first = real_vector("x", x)
    second, result = real_vector("y", y, len(first)), np.empty(LANES)
    unit = context.unit(context.spec)
    kernels.dot(unit, first, second, x is y, result)
    context.settle(unit, "dot", lambda trap: (min(trap.element, len(first) - 1),))
    return result[0]


def matvec(context: Context, A: Any, x: Any) -> FloatArray:
    matrix = canonical_matrix("A", A)
    vector = context.rounded(real_vector("x", x, matrix.shape[1]), "matvec, rounding x")
    return _by_rows(context, kernels.product, "matvec", matrix, GENERAL, vector)


def matmul(context: Context, A: Any, B: Any, start: Any = None) -> Any:
    raise NotImplementedError


def store(context: Context, A: Any) -> Any:
    raise NotImplementedError


def solve_triangular(context: Context, T: Any, b: Any, lower: bool) -> FloatArray:
    matrix = triangular_matrix("T", T, lower)
    vector, kind = real_vector("b", b, matrix.shape[0]), LOWER if lower else UPPER
    return _by_rows(context, kernels.solve, "solve_triangular", matrix, kind, vector)


def array_product(context: Context, a: Any, b: Any) -> Any:
    """`a @ b` of emulated arrays. Dense operands are numbers of the format already."""
    if not {a.ndim, b.ndim} <= {1, 2}:
        raise TypeError("a matrix product of other than vectors and matrices is not emulated")
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"matrix product: the shapes {a.shape} and {b.shape} do not match")
    if b.ndim == 1:
        return dot(context, a, b) if a.ndim == 1 else matvec(context, a, b)
    if a.ndim == 1:
        return matvec(context, b.T, a)
    if scipy.sparse.issparse(b):
        return array_product(context, b.T, a.T).T
    columns = [matvec(context, a, column) for column in b.T]
    return np.reshape(columns, (b.shape[1], a.shape[0])).T


def _by_rows(
    context: Context, kernel: Any, name: str, matrix: Any, kind: int, x: FloatArray
) -> FloatArray:
    def entry(trap: Trap) -> tuple[Any, Any]:
        row = np.searchsorted(matrix.indptr, trap.element, side="right") - 1
        return row, matrix.indices[trap.element]

    values = context.rounded(matrix.data, f"{name}, rounding the matrix", locate=entry)
    slices = Slices.of(matrix, kind, width=1)
    stored = StoredMatrix(slices, values[slices.entries])
    out, unit = np.empty(matrix.shape[0]), context.unit(context.spec)
    kernel(unit, stored.header, x, out, np.empty(LANES))
    context.settle(unit, name, lambda trap: (trap.row(len(out), descending=kind == UPPER),))
    return out
