"""Complete and incomplete Cholesky factorisation in any arithmetic, after Scott and Tůma.

The matrix is scaled by powers of two to a diagonal near 1, so that it fits a narrow format. If a
pivot is too small or an entry overflows, the diagonal is shifted and it all starts again.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from emufloat import Arithmetic
from emufloat.engine.jit import allocating
from emufloat.engine.operands import row_of_entries, symmetric_weights
from emufloat.engine.operations import divide, narrowed, root
from emufloat.engine.sums import RESULT, minus_product
from emufloat.engine.unit import make_unit
from emufloat.engine.vectors import TERM, Array, filled, first_lane, row_place
from emufloat.inputs import FloatArray
from emufloat.specs import Spec

MAX_FACTOR_ENTRIES = 100_000_000
_FIRST_SHIFT, _MOST_SHIFTS = 1e-3, 60
_BROKE_DOWN, _OUT_OF_ROOM = -1, -2


def positive_diagonal(A: scipy.sparse.csr_array) -> FloatArray:
    diagonal = A.diagonal()
    for i in np.flatnonzero(diagonal <= 0)[:1]:
        raise ValueError(
            f"A is not positive definite, so it has no such preconditioner: "
            f"its diagonal entry {i} is {diagonal[i]:g}"
        )
    return diagonal


def factorize(
    A: scipy.sparse.csr_array, droptol: float | None, spec: Spec
) -> tuple[scipy.sparse.csr_array, float]:
    """L and the shift, with L Lᵀ ≈ A + shift diag(A). `droptol` None keeps to A's pattern."""
    diagonal, n = positive_diagonal(A), A.shape[0]
    columns = scipy.sparse.csr_array(scipy.sparse.tril(A).T)  # Row j holds column j of A.
    columns.sort_indices()
    starts, rows = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
    room = columns.nnz if droptol is None else 4 * columns.nnz
    if droptol == 0:
        room = _complete_size(A.indptr.astype(np.int64), A.indices.astype(np.int64))
    shift, tries, u = 0.0, 0, spec.format.unit_roundoff
    while tries < _MOST_SHIFTS:
        if room > MAX_FACTOR_ENTRIES and droptol is not None:
            raise ValueError(
                f"the factor would pass the limit of {MAX_FACTOR_ENTRIES:,} entries: "
                "use an incomplete one, with a larger drop tolerance"
            )
        shifted = diagonal + shift * diagonal
        weights = symmetric_weights(shifted)
        values = columns.data.copy()
        values[starts[:-1]] = shifted
        values *= weights[rows] * weights[row_of_entries(columns)]
        drop_below = (droptol or 0.0) * np.sqrt(diagonal) * weights
        limits = (u**1.5, spec.format.max)
        stored = (starts, rows, Arithmetic(spec, seed=0).round(values))
        size, *factor = _factorize(
            make_unit([spec]), *stored, droptol is not None, drop_below, *limits, room
        )
        if size >= 0:
            entries, indices, pointers = factor
            entries = entries[:size] / weights[indices[:size]]
            L = scipy.sparse.csc_array((entries, indices[:size], pointers), (n, n))
            return L.tocsr(), shift
        if size == _OUT_OF_ROOM:
            room = min(3 * room, MAX_FACTOR_ENTRIES) + 1
        else:
            shift, tries = max(2 * shift, _FIRST_SHIFT, 2 * u), tries + 1
    raise ValueError(f"no diagonal shift lets A be factorised in {spec}")


@allocating
def _complete_size(starts: Array, columns: Array) -> int:
    """The entries of the complete factor, by the elimination tree; it stops past the limit."""
    n = size = len(starts) - 1
    parent, visited_by = np.full(n, -1), np.full(n, -1)
    for row in range(n):
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while node < row and visited_by[node] != row:
                visited_by[node], size = row, size + 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if size > MAX_FACTOR_ENTRIES:
            break
    return size


@allocating
def _factorize(
    unit: Array,
    starts: Array,
    rows: Array,
    values: Array,
    fills: bool,
    drop_below: Array,
    least_pivot: float,
    largest: float,
    room: int,
) -> Any:
    """Column by column; an entry subtracts its products in ascending column order, then divides."""
    n = len(starts) - 1
    entries, indices, pointers = np.empty(room), np.empty(room, np.int32), np.zeros(n + 1, np.int64)
    # The finished entries of each row form a linked list, in ascending column order.
    column_of, following = np.empty(room, np.int32), np.empty(room, np.int32)
    first_in_row, last_in_row = np.full(n, -1), np.full(n, -1)
    work, pattern, marked_by = np.zeros(n), np.empty(n, np.int64), np.full(n, -1)
    size, place = 0, row_place(1)
    for j in range(n):
        count = 0
        for entry in range(starts[j], starts[j + 1]):
            i = pattern[count] = rows[entry]
            work[i], marked_by[i], count = values[entry], j, count + 1
        original, link = count, first_in_row[j]
        while link >= 0:
            multiplier = filled(entries[link])
            for entry in range(link, pointers[column_of[link] + 1]):
                i = indices[entry]
                if marked_by[i] != j:
                    if not fills:
                        continue
                    work[i], marked_by[i], pattern[count], count = 0.0, j, i, count + 1
                total = minus_product(
                    unit, filled(work[i]), filled(entries[entry]), multiplier, place
                )
                work[i], place = first_lane(total), place + TERM
            link = following[link]
        for added in range(original, count):  # Insertion sort: fill arrives nearly in order.
            while pattern[added - 1] > pattern[added]:
                pattern[added - 1], pattern[added] = pattern[added], pattern[added - 1]
                added -= 1

        pivot = narrowed(unit, filled(work[j]), place + (RESULT - 1))
        if not least_pivot < first_lane(pivot) < math.inf:
            return _BROKE_DOWN, entries, indices, pointers
        diagonal = root(unit, pivot, place + RESULT)
        for i in pattern[:count]:
            place = place + TERM
            value = first_lane(
                diagonal if i == j else divide(unit, filled(work[i]), diagonal, place)
            )
            if not abs(value) < largest:
                return _BROKE_DOWN, entries, indices, pointers
            if i != j and (value == 0 or abs(value) < drop_below[i]):
                continue
            if size == room:
                return _OUT_OF_ROOM, entries, indices, pointers
            entries[size], indices[size], column_of[size], following[size] = value, i, j, -1
            if last_in_row[i] < 0:
                first_in_row[i] = size
            else:
                following[last_in_row[i]] = size
            last_in_row[i], size = size, size + 1
        pointers[j + 1], place = size, place + TERM
    return size, entries, indices, pointers
