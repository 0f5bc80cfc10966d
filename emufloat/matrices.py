"""Users' matrices in canonical CSR form, and what is read off that form."""

from typing import Any

import numpy as np
import scipy.sparse

from emufloat.inputs import FloatArray, real_array

MAX_ROWS = 2**28 - 1  # The row is a field of an operation's place.


def canonical_matrix(name: str, value: Any, square: bool = False) -> scipy.sparse.csr_array:
    """A copy in CSR form with sorted columns, duplicates added up and no stored zeros."""
    if not scipy.sparse.issparse(value):
        value = real_array(name, value)
    elif value.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers: it is complex")
    if value.ndim != 2 or (square and value.shape[0] != value.shape[1]):
        wanted = "a square matrix" if square else "a matrix"
        raise ValueError(f"{name} must be {wanted}, but has shape {value.shape}")
    if max(value.shape) > MAX_ROWS:
        raise ValueError(f"{name} has shape {value.shape}; the limit is {MAX_ROWS:,} rows")
    # Converting first keeps duplicates from being added in a narrow type.
    matrix = scipy.sparse.csr_array(value.astype(np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def triangular_matrix(name: str, value: Any, lower: bool) -> scipy.sparse.csr_array:
    """A canonical matrix that is triangular, with no zero on its diagonal."""
    matrix = canonical_matrix(name, value, square=True)
    zeros = np.flatnonzero(matrix.diagonal() == 0)
    if len(zeros):
        raise ValueError(f"{name} is singular: its diagonal entry {zeros[0]} is zero")
    outermost = matrix.indices[matrix.indptr[1:] - 1 if lower else matrix.indptr[:-1]]
    strays = np.flatnonzero(outermost != np.arange(len(outermost)))
    if len(strays):
        raise ValueError(
            f"{name} is not {'lower' if lower else 'upper'} triangular: "
            f"its entry ({strays[0]}, {outermost[strays[0]]}) is not zero"
        )
    return matrix


def row_of_entries(matrix: scipy.sparse.csr_array) -> Any:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def symmetric_weights(sizes: FloatArray) -> FloatArray:
    """Powers of two d with d² * sizes in [1/2, 2)."""
    return np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))
