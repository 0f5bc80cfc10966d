"""Reading Matrix Market files, beside SciPy, which checks less and leaves the entries unsorted."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from benchmarks.timing import Row, at_most, best_times
from studies.readers import read_matrix

_MEMORY = """
import sys, scipy.io, studies.readers
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
read = studies.readers.read_matrix if sys.argv[1] == "ours" else scipy.io.mmread
before = peak()
read(sys.argv[2])
print(peak() - before)
"""


def _memory(reader: str, path: Path) -> int:
    """How far reading raises the peak of a fresh process."""
    return int(subprocess.check_output([sys.executable, "-c", _MEMORY, reader, str(path)]))


def _banded(entries: int, offsets: list[int]) -> sparse.dia_array:
    n, random = entries // len(offsets), np.random.default_rng(0)
    return sparse.dia_array((random.standard_normal((len(offsets), n)), offsets), shape=(n, n))


def rows() -> Iterator[Row]:
    lower = [-1001, -1000, -999, -1, 0]
    whole = lower + [-offset for offset in lower[:-1]]
    # The collection lists entries by columns, and SciPy writes a CSR matrix by rows.
    for symmetry, offsets, order, layout in [
        ("symmetric", lower, "columns", "csc"),
        ("general", whole, "rows", "csr"),
        ("general", whole, "columns", "csc"),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "matrix.mtx")
            scipy.io.mmwrite(path, _banded(10**7, offsets).asformat(layout), symmetry=symmetry)
            work = f"`read_matrix`, 10⁷ entries, {symmetry}, by {order}"
            times = best_times(partial(read_matrix, path), partial(scipy.io.mmread, path), rounds=3)
            yield at_most(work, "`scipy.io.mmread`", times, 2)
            ours, theirs = _memory("ours", path), _memory("theirs", path)
            measured = (
                f"{ours / theirs:.2f}× the memory ({ours / 1e6:.0f} MB / {theirs / 1e6:.0f} MB)"
            )
            yield Row("the same", "the same", measured, "≤ 1.5×", ours <= 1.5 * theirs)
