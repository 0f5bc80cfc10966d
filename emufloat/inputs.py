"""Users' arrays and matrices, checked and brought to float64 without changing the originals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
