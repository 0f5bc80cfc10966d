"""What a table of numbers stands for: an array, one beside an index, or a list of entries."""

import numpy as np

from studies.readers import arrays, limits
from studies.readers.arrays import Array, Want
from studies.readers.errors import ReadError

_TRIPLETS = "a list of (row, column, value)"


def meaning(table: np.ndarray, want: Want, may_be_decimal_commas: bool) -> Array:
    """No definite matrix or factor starts with a zero, or lacks an entry on its diagonal."""
    rows, width = table.shape
    headed = width > 1 and np.array_equal(table[0], np.arange(width))  # as pandas heads columns
    if headed and rows == (width + 1 if want.square else 2):
        return table[1:]
    counts_from = {*(table[:, 0] - np.arange(rows))} if rows > 1 else set()
    indexed = width == (rows + 1 if want.square else 2) and counts_from in ({0}, {1})
    listed = _as_triplets(table) if want.square and width == 3 and not headed else None
    if listed is not None:
        if rows == 3 and np.array_equal(table, table.T):
            return table
        if rows != 3 and not indexed:
            return listed
        other = "a matrix beside an index column" if indexed else "a dense 3 × 3 matrix"
        raise ReadError(f"it may be {other}, or {_TRIPLETS}; save it as Matrix Market")
    two_parts = may_be_decimal_commas and width == 2 and (table >= 0).all()
    if indexed and counts_from == {0} and not two_parts:
        return table[:, 1:].copy()
    try:
        want.check(table.shape)
    except ReadError as error:
        if indexed:
            error.cause += "; if its first column is an index, save it without"
        if width == 3 and want.square and not (table[:, :2] % 1).any():
            error.cause += f"; {_TRIPLETS} needs a Matrix Market header, unless it lists just"
            error.cause += " entries and among them the whole diagonal"
        elif width == 2 and may_be_decimal_commas and not want.square:
            error.cause += "; if its commas are decimal commas, write them as points"
        raise
    return table


def _as_triplets(table: np.ndarray) -> Array | None:
    indices = table[:, :2] - (table[:, :2].min() > 0)  # They count from 1, or from 0.
    size = int(indices.max()) + 1
    diagonal = indices[indices[:, 0] == indices[:, 1], 0]
    if indices.min() < 0 or (indices % 1).any() or len(np.unique(diagonal)) != size:
        return None
    # A first line that gives the size and the count must not pass for an entry.
    repeated = table[0, 2] and (diagonal == size - 1).sum() > 1
    if (indices[0] == size - 1).all() and (repeated or table[0, 2] == len(table) - 1):
        return None
    limits.check_at_most(size, limits.MAX_ROWS, "rows")
    return arrays.from_triplets(indices[:, 0], indices[:, 1], table[:, 2], (size, size))
