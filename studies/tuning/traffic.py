"""The bytes moved in one iteration, which the tuner minimises."""

from collections.abc import Mapping

from emufloat.specs import as_spec
from solvers.batches import Moves

MODEL = (
    "A line moves each vector and number that it reads or writes, once, at the width of its "
    "format. A product or a solve also reads its matrix in CSR form: values at that width, and "
    "4-byte indices. Scaling adds a byte a row for each matrix that it equilibrates. Nothing stays "
    "in cache."
)


class Traffic:
    def __init__(self, moves: Moves, n: int) -> None:
        self._moves, self._n = moves, n

    def per_iteration(self, precision: Mapping[str, str], scaling: bool) -> float:
        total = 0.0
        for line, values in self._moves.values.items():
            spec = as_spec(precision[line])
            entries, matrices = self._moves.entries[line], self._moves.matrices[line]
            total += (values + entries) * spec.format.bits / 8
            total += 4 * (entries + matrices * (self._n + 1))
            total += matrices * self._n * (scaling and spec.has_limited_range)
        return total
