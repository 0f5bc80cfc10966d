"""The kernels of a sparse Cholesky factorisation, complete or not."""

import math
from typing import Any

import numpy as np

from emufloat.engine.jit import allocating
from emufloat.engine.operations import divide, narrowed, root
from emufloat.engine.sums import RESULT, minus_product
from emufloat.engine.vectors import TERM, Array, filled, first_lane, row_place

MAX_FACTOR_ENTRIES = 100_000_000
BROKE_DOWN, OUT_OF_ROOM = -1, -2


@allocating
def complete_size(starts: Array, columns: Array) -> int:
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
def factorize_columns(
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
            return BROKE_DOWN, entries, indices, pointers
        diagonal = root(unit, pivot, place + RESULT)
        for i in pattern[:count]:
            place = place + TERM
            value = first_lane(
                diagonal if i == j else divide(unit, filled(work[i]), diagonal, place)
            )
            if not abs(value) < largest:
                return BROKE_DOWN, entries, indices, pointers
            if i != j and (value == 0 or abs(value) < drop_below[i]):
                continue
            if size == room:
                return OUT_OF_ROOM, entries, indices, pointers
            entries[size], indices[size], column_of[size], following[size] = value, i, j, -1
            if last_in_row[i] < 0:
                first_in_row[i] = size
            else:
                following[last_in_row[i]] = size
            last_in_row[i], size = size, size + 1
        pointers[j + 1], place = size, place + TERM
    return size, entries, indices, pointers
