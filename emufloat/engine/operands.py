"""The matrices of a program: their layouts, their equilibration, and their storage in a format."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from emufloat.arithmetic import Arithmetic
from emufloat.engine.simd import LANES
from emufloat.engine.slices import GENERAL, LOWER, UPPER, Slices, StoredMatrix
from emufloat.engine.unit import aligned_zeros
from emufloat.inputs import FloatArray
from emufloat.matrices import row_of_entries, symmetric_weights
from emufloat.specs import Spec

# How one run stores a matrix: the rounding, its seed, and whether it is equilibrated first.
Storage = tuple[Spec, int, bool]
EXACT_STORAGE: Storage = (Spec(), 0, False)


class Operand:
    """A canonical CSR matrix to multiply by (GENERAL), or a lower triangle to solve with.

    UPPER stands for the transpose of the lower triangle, whose stored values it shares.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, kind: int) -> None:
        self.matrix, self.kind = matrix, kind
        self._exact: dict[int, StoredMatrix] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return Operand, (self.matrix, self.kind)

    def exact(self, width: int) -> StoredMatrix:
        """The matrix in float64, laid out once for each width."""
        with self._lock:
            if width not in self._exact:
                slices = self._slices(width)
                self._exact[width] = StoredMatrix(slices, self.matrix.data[slices.entries])
        return self._exact[width]

    def _slices(self, width: int) -> Slices:
        if self.kind != UPPER:
            return Slices.of(self.matrix, self.kind, width)
        pattern = (np.arange(self.matrix.nnz), self.matrix.indices, self.matrix.indptr)
        transposed = scipy.sparse.csr_array(pattern, self.matrix.shape).T.tocsr()
        slices = Slices.of(transposed, UPPER, width)
        return replace(slices, entries=transposed.data[slices.entries])

    @cached_property
    def row_weights(self) -> FloatArray:
        """The D of the equilibrated matrix, which is D A D or D L."""
        diagonal = self.matrix.diagonal()
        if self.kind == GENERAL and (diagonal > 0).all():
            return symmetric_weights(diagonal)
        largest = abs(self.matrix).max(axis=1).toarray().ravel()
        if self.kind == GENERAL:
            return symmetric_weights(largest)
        return np.ldexp(1.0, 1 - np.frexp(largest)[1])

    @property
    def vector_weights(self) -> tuple[FloatArray, FloatArray | None]:
        """What makes up for equilibration, row by row: before the kernel, and after it."""
        weights = self.row_weights
        if self.kind == GENERAL:
            return 1 / weights, 1 / weights
        return (weights, None) if self.kind == LOWER else (np.ones_like(weights), weights)

    @cached_property
    def equilibrated(self) -> FloatArray:
        values = self.matrix.data * self.row_weights[row_of_entries(self.matrix)]
        return values * self.row_weights[self.matrix.indices] if self.kind == GENERAL else values

    @cached_property
    def growth(self) -> float:
        """A bound on the partial sums of an equilibrated product, for a vector within ±1."""
        sums = np.bincount(row_of_entries(self.matrix), abs(self.equilibrated), minlength=1)
        return max(1.0, float(sums.max()))

    @cached_property
    def magnitudes(self) -> tuple[float, float]:
        """The smallest and the largest magnitude of an entry."""
        sizes = abs(self.matrix.data)
        return (float(sizes.min()), float(sizes.max())) if len(sizes) else (1.0, 1.0)

    def values(self, storage: Storage) -> FloatArray:
        """The CSR data as a run stores it."""
        spec, seed, equilibrate = storage
        return Arithmetic(spec, seed).round(self.equilibrated if equilibrate else self.matrix.data)

    def stored(self, lanes: Sequence[Storage]) -> StoredMatrix:
        """The matrix as one run or a batch stores it; runs that agree share their values."""
        exact = self.exact(len(lanes))
        distinct, entries = set(lanes), exact.slices.entries
        if distinct == {EXACT_STORAGE}:
            return exact
        if len(distinct) == 1:
            return StoredMatrix(exact.slices, self.values(lanes[0])[entries])
        rounded = {storage: self.values(storage)[entries] for storage in distinct}
        values = aligned_zeros(len(entries), LANES)
        for start in range(0, len(entries), 4096):  # In blocks, to write each cache line once.
            block = slice(start, start + 4096)
            np.stack([rounded[storage][block] for storage in lanes], axis=1, out=values[block])
        return StoredMatrix(exact.slices, values)
