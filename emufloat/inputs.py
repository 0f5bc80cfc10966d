"""Users' arrays and matrices, checked and brought to float64 without changing the originals."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from emufloat.engine.vectors import MAX_ROWS

FloatArray = NDArray[np.float64]


def real_array(name: str, value: Any) -> FloatArray:
    """`value` as float64; this may be the caller's own array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise ValueError("it is complex")
        if array.dtype.kind in "USMm" or (array.dtype == object and None in array):
            raise ValueError(f"it has dtype {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def flat(array: FloatArray) -> FloatArray:
    """The elements in C order, as the one type of array that kernels are compiled for."""
    usable = array.flags.c_contiguous and array.flags.writeable and array.flags.aligned
    return (array if usable else np.array(array, order="C")).reshape(-1)


def real_vector(name: str, value: Any, length: int | None = None) -> FloatArray:
    vector = real_array(name, value)
    if vector.ndim != 1 or length not in (None, len(vector)):
        wanted = "one-dimensional" if length is None else f"a vector of length {length}"
        raise ValueError(f"{name} must be {wanted}, but has shape {vector.shape}")
    return flat(vector)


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
