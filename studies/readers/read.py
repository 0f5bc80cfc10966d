"""The readers' entry points."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from studies.readers import arrays, detect
from studies.readers.arrays import Array, Contents, Want
from studies.readers.collection import locate
from studies.readers.errors import ReadError, inside


class StoredSystem(NamedTuple):
    """A matrix, and the right-hand side that its file carries, if any."""

    A: sparse.csr_array | np.ndarray
    b: np.ndarray | None


def read_matrix(path: str | Path) -> sparse.csr_array | np.ndarray:
    """Read a square real matrix.

    Parameters
    ----------
    path : str or Path
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, .npy, .npz or CSV file, which
        may be compressed or archived; or ``"suitesparse:GROUP/NAME"``.

    Returns
    -------
    scipy.sparse.csr_array or numpy.ndarray
        In float64: canonical CSR if the file is sparse, an array if it is dense. Symmetric storage
        is expanded to both triangles. General storage is not checked for symmetry.

    Raises
    ------
    ReadError
        A ValueError that names the file, the cause and, where there is one, the line.
    """
    with _reading(path, Want.MATRIX) as contents:
        return contents.array


def read_system(path: str | Path) -> StoredSystem:
    """Read a matrix as `read_matrix` does, with the first right-hand side that its file holds."""
    with _reading(path, Want.SYSTEM) as (matrix, rhs):
        if rhs is None:
            return StoredSystem(matrix, None)
        with inside("right-hand side"):
            return StoredSystem(matrix, _first_column(rhs, matrix.shape[0]))


def read_vector(path: str | Path) -> np.ndarray:
    """Read a row or a column, from any format of `read_matrix`, as a 1-D float64 array."""
    with _reading(path, Want.VECTOR) as contents:
        return _flatten(contents.array)


@contextmanager
def _reading(source: str | Path, want: Want) -> Iterator[Contents]:
    path = locate(source)
    with inside(str(path)):
        try:
            # Opening a pipe would wait for a writer, and the parsers need to seek.
            if not stat.S_ISREG(path.stat().st_mode):
                raise ReadError("this is a pipe or a device; save its contents to a file first")
            with path.open("rb") as stream:
                contents = detect.parse(stream, path.name, want)
            arrays.check_finite(contents.array)
        except OSError as error:
            raise ReadError(f"cannot be read ({error.strerror or error})") from error
        except MemoryError:
            raise ReadError("there is not enough memory to read it") from None
        yield contents


def _flatten(vector: Array) -> np.ndarray:
    return (vector if isinstance(vector, np.ndarray) else vector.toarray()).flatten()


def _first_column(rhs: Array, rows: int) -> np.ndarray:
    if rhs.shape[0] == rows:
        rhs = rhs[:, :1]
    elif rhs.shape != (1, rows):
        raise ReadError(f"it is {rhs.shape[0]} × {rhs.shape[1]}, but the matrix has {rows} rows")
    arrays.check_finite(rhs)
    return _flatten(rhs)
