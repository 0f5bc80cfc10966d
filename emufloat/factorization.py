"""Complete and incomplete Cholesky factorisation in any arithmetic, after Scott and Tůma.

The matrix is scaled by powers of two to a diagonal near 1, so that it fits a narrow format. If a
pivot is too small or an entry overflows, the diagonal is shifted and it all starts again.
"""

import numpy as np
import scipy.sparse

from emufloat.arithmetic import Arithmetic
from emufloat.engine.cholesky import (
    MAX_FACTOR_ENTRIES,
    OUT_OF_ROOM,
    complete_size,
    factorize_columns,
)
from emufloat.engine.unit import make_unit
from emufloat.inputs import FloatArray
from emufloat.matrices import row_of_entries, symmetric_weights
from emufloat.specs import Spec

_FIRST_SHIFT, _MOST_SHIFTS = 1e-3, 60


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
        room = complete_size(A.indptr.astype(np.int64), A.indices.astype(np.int64))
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
        size, *factor = factorize_columns(
            make_unit([spec]), *stored, droptol is not None, drop_below, *limits, room
        )
        if size >= 0:
            entries, indices, pointers = factor
            entries = entries[:size] / weights[indices[:size]]
            L = scipy.sparse.csc_array((entries, indices[:size], pointers), (n, n))
            return L.tocsr(), shift
        if size == OUT_OF_ROOM:
            room = min(3 * room, MAX_FACTOR_ENTRIES) + 1
        else:
            shift, tries = max(2 * shift, _FIRST_SHIFT, 2 * u), tries + 1
    raise ValueError(f"no diagonal shift lets A be factorised in {spec}")
