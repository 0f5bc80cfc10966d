"""NumPy's .npy and .npz files, and the .npz of `scipy.sparse.save_npz`."""

import zipfile
from functools import partial
from math import prod
from typing import IO, NamedTuple

import numpy as np
from scipy import sparse

from studies.readers import arrays, limits, variables
from studies.readers.arrays import Array, Contents, Want
from studies.readers.errors import ReadError, damaged, quoted
from studies.readers.streams import read_exactly

MAGIC = b"\x93NUMPY"


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype


def read_npy(stream: IO[bytes], want: Want) -> Contents:
    header = _read_header(stream)
    arrays.check_dtype(header.dtype)
    shape = want.check(header.shape)
    return Contents(arrays.as_float64(_read_data(stream, header)).reshape(shape))


def read_npz(archive: zipfile.ZipFile, want: Want) -> Contents:
    headers = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                headers[member.removesuffix(".npy")] = _read_header(stream)
    if {"format", "shape", "data"} <= headers.keys():
        has_rhs = want is Want.SYSTEM and "b" in headers
        matrix = _load_sparse(archive, want)
        return Contents(matrix, _load_dense(archive, "b", Want.COLUMNS) if has_rhs else None)
    found = {
        name: variables.Variable(header.shape, partial(_load_dense, archive, name))
        for name, header in headers.items()
        if header.dtype.kind not in "SU"
    }
    return variables.choose(found, want)


def _read_header(stream: IO[bytes]) -> _Header:
    with damaged(".npy header"):
        if np.lib.format.read_magic(stream) == (1, 0):
            return _Header(*np.lib.format.read_array_header_1_0(stream))
        return _Header(*np.lib.format.read_array_header_2_0(stream))


def _read_data(stream: IO[bytes], header: _Header) -> np.ndarray:
    # np.load would allocate the size in the header before finding that the data is missing.
    size = prod(header.shape) * header.dtype.itemsize
    limits.check_unpacked(size)
    flat = np.frombuffer(read_exactly(stream.read, size), header.dtype)
    return flat.reshape(header.shape, order="F" if header.fortran_order else "C")


def _load_dense(archive: zipfile.ZipFile, name: str, want: Want) -> Array:
    with archive.open(f"{name}.npy") as stream:
        return read_npy(stream, want).array


def _load_sparse(archive: zipfile.ZipFile, want: Want) -> sparse.csr_array:
    """As `sparse.load_npz`, which checks neither sizes nor that the indices are in range."""

    def part(name: str, kinds: str = "iu", most: int = limits.MAX_ENTRIES) -> np.ndarray:
        if f"{name}.npy" not in archive.namelist():
            raise ReadError(f"the sparse matrix lacks its {name!r} array")
        with archive.open(f"{name}.npy") as stream:
            header = _read_header(stream)
            if name == "data":
                arrays.check_dtype(header.dtype)
            if header.dtype.kind not in kinds:
                raise ReadError(f"the {name!r} array has the wrong type, {header.dtype}")
            limits.check_at_most(prod(header.shape), most, f"entries in {name!r}")
            return _read_data(stream, header)

    stored_shape = tuple(part("shape", most=64).tolist())
    shape = want.check(stored_shape, entries=0)
    if len(stored_shape) == 1:  # SciPy stores a 1-D array as a row
        shape = (1, shape[0])
    layout = part("format", "SU", most=1).astype(str).item()
    data = arrays.as_float64(part("data", "fiu"))
    if layout == "coo":
        if "coords.npy" in archive.namelist():
            *others, columns = part("coords", most=2 * limits.MAX_ENTRIES)
            rows = others[0] if others else np.zeros_like(columns)
        else:
            rows, columns = part("row"), part("col")
        return arrays.from_triplets(rows, columns, data, shape)
    if layout == "dia":
        offsets = part("offsets")
        inside = (offsets > -shape[0]) & (offsets < shape[1])
        entries = sparse.dia_array((data[inside], offsets[inside]), shape=shape).tocoo()
        return arrays.from_triplets(entries.row, entries.col, entries.data, shape)
    if layout not in ("csr", "csc", "bsr"):
        raise ReadError(f"{quoted(layout)} is not a sparse format of SciPy's")
    pointers, indices = part("indptr", most=limits.MAX_ROWS + 1), part("indices")
    if layout == "csc":
        return arrays.from_columns(pointers, indices, data, shape)
    # CSR is BSR with blocks of one entry.
    blocks = data if layout == "bsr" else data.reshape(-1, 1, 1)
    _, height, width = blocks.shape
    stored = min(len(indices), len(blocks))
    block_rows = arrays.expand_pointers(pointers, shape[0] // height, stored)
    count = len(block_rows)
    rows, columns = np.broadcast_arrays(
        block_rows.reshape(-1, 1, 1) * height + np.arange(height).reshape(-1, 1),
        indices[:count].astype(np.int64).reshape(-1, 1, 1) * width + np.arange(width),
    )
    return arrays.from_triplets(rows.ravel(), columns.ravel(), blocks[:count].ravel(), shape)
