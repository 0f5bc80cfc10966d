"""The bytes moved in one iteration, which the tuner minimises."""

from collections import Counter
from collections.abc import Mapping

from emufloat.engine import program as ops
from emufloat.specs import as_spec
from solvers.running.runs import Run

MODEL = (
    "A line moves each vector and number that it reads or writes, once, at the width of its "
    "format. A product or a solve also reads its matrix in CSR form: values at that width, and "
    "4-byte indices. Scaling adds a byte a row for each matrix that it equilibrates. Nothing stays "
    "in cache."
)


class Traffic:
    def __init__(self, run: Run) -> None:
        script, n = run.script, run.system.n
        self._values: Counter[str] = Counter()
        self._weights: Counter[str] = Counter()
        self._index_bytes = 0
        for step in script.program.instructions[script.loop_start :]:
            if step.line is None or step.op == ops.CALL:
                continue
            registers = [step.out, *set(step.inputs)]
            self._values[step.line] += sum(
                n if r in script.program.vectors else 1 for r in registers
            )
            if operand := run.matrix_operand(step.operand):
                self._values[step.line] += operand.matrix.nnz
                self._index_bytes += 4 * (operand.matrix.nnz + n + 1)
                self._weights[step.line] += n

    def per_iteration(self, precision: Mapping[str, str], scaling: bool) -> float:
        total = float(self._index_bytes)
        for line, values in self._values.items():
            spec = as_spec(precision[line])
            total += values * spec.format.bits / 8
            total += self._weights[line] * (scaling and spec.has_limited_range)
        return total
