"""Evidence of underflow and overflow: in the stored matrices, and in the trace of a run."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from emufloat.engine import program as ops
from emufloat.engine import state as words
from emufloat.engine.slices import GENERAL
from emufloat.matrices import row_of_entries, symmetric_weights
from emufloat.specs import Spec
from solvers.running.runs import Run, Site
from solvers.running.trace import InstructionTrace, instruction_traces
from solvers.scripts import Script

# Variables whose largest entries stay this far inside a format's range come to no harm from it.
_MARGIN = 2.0**40


@dataclass(frozen=True)
class Harm:
    cause: str
    line: str
    iteration: int
    event: str  # a sentence with the values and the format's limit
    site: Site
    fatal: bool = False  # whether the breakdown follows directly from it
    grave: bool = True  # False for underflow that spares the largest entries

    @property
    def order(self) -> tuple[int, bool, int]:
        return self.iteration, not self.site.in_storage, self.site.pc


def lines_near_their_limits(run: Run, lines: Collection[str]) -> list[str]:
    """The lines that range events may have harmed, cheaply, from the sizes seen at the checks."""
    assert run.spans is not None
    lows, highs = run.spans.T.tolist()
    near: dict[str, None] = {}
    for step in run.script.program.instructions:
        if step.line is None or step.line in near or step.line not in lines:
            continue
        low = min(lows[register] for register in (step.out, *step.inputs))
        high = max(highs[register] for register in (step.out, *step.inputs))
        if step.op == ops.DOT:  # Its result may be lost before any check sees it.
            low = min(low, lows[step.a] * lows[step.b])
            high = max(high, highs[step.a] * highs[step.b])
        if operand := run.matrix_operand(step.operand):
            low, high = min(low, operand.magnitudes[0]), max(high, operand.magnitudes[1])
        for numbers in run.settings.precision[step.line].formats:
            if low < numbers.min_normal * _MARGIN or high > numbers.max / _MARGIN:
                near[step.line] = None
    return list(near)


def storage_harms(run: Run, lines: Collection[str]) -> Iterator[Harm]:
    """Matrices that overflow their format, or that underflow changes more than rounding would."""
    instructions = run.script.program.instructions
    # A zero start takes nothing from the matrix of line r0, unless that holds an infinity.
    idle = {"r0"} if not run.system.x0.any() and not run.refinement else set()
    seen = set()
    for pc, step in enumerate(instructions):
        operand, line = run.matrix_operand(step.operand), step.line or ""
        if operand is None or line not in lines or line in seen:
            continue
        seen.add(line)
        spec, storage = run.settings.precision[line], run.settings.lane.storage(line)
        given = operand.equilibrated if storage[2] else operand.matrix.data
        stored, name = operand.values(storage), "A" if operand.kind == GENERAL else "L"
        rows, columns = row_of_entries(operand.matrix), operand.matrix.indices
        if not len(given):
            continue
        if abs(given).max() > spec.format.max * (1 + spec.format.unit_roundoff):
            if line in idle and np.isfinite(stored).all():
                continue
            cause, entry = "overflow", abs(given).argmax()
            limit = f"is beyond {spec.format}'s largest number, {spec.format.max:.5g}"
        else:
            if operand.kind == GENERAL:
                diagonal: Any = np.bincount(rows, abs(given) * (rows == columns))
                weights = symmetric_weights(diagonal)
                errors = abs(stored - given) * weights[rows] * weights[columns]
                damage = errors * (abs(given) < spec.format.min_normal) / spec.format.unit_roundoff
            else:  # A less accurate factor is still a preconditioner; a singular one is not.
                damage = np.where((rows == columns) & (stored == 0), np.inf, 0.0)
            if damage.max() <= 8 or line in idle:
                continue
            cause, entry = "underflow", damage.argmax()
            limit = f"is below {spec.format}'s smallest normal number, {spec.format.min_normal:.3g}"
        event = (
            f"{name} does not fit the format of line '{line}': {name}[{rows[entry]}, "
            f"{columns[entry]}] = {given[entry]:.3g} {limit}, and is stored as {stored[entry]:.3g}."
        )
        fatal = not np.isfinite(stored[entry]) or (name == "L" and stored[entry] == 0)
        yield Harm(cause, line, 0, event, Site(pc, 0, entry=int(entry)), bool(fatal))


def trace_harms(traced: Run, lines: Collection[str]) -> Iterator[Harm]:
    """For each instruction: its first overflow, its worst underflow, and one that ended the run."""
    for part in instruction_traces(traced, lines):
        yield from _overflows(traced, part)
        if part.count("underflow").any():
            yield from _underflows(traced, part)


def _overflows(run: Run, part: InstructionTrace) -> Iterator[Harm]:
    numbers = min(run.settings.precision[part.line].formats, key=lambda f: f.max)
    for row in np.flatnonzero(part.count("overflow"))[:1]:
        event = (
            f"its operands reach {part.extent(words.LARGEST_OPERAND)[row]:.3g}, and a value passes "
            f"{numbers}'s largest number, {numbers.max:.5g}"
        )
        lasting = not np.isfinite(part.extent(words.LARGEST_RESULT)[row])
        yield _harm(part.script, part.pc, part.iterations[row], "overflow", event, fatal=lasting)


def _underflows(run: Run, part: InstructionTrace) -> Iterator[Harm]:
    spec, iterations = run.settings.precision[part.line], part.iterations
    numbers = max(spec.formats, key=lambda f: f.min_normal)
    result, operand = part.extent(words.LARGEST_RESULT), part.extent(words.LEAST_OPERAND)
    underflows = part.count("underflow")
    sizes = np.where(underflows > 0, np.fmin(result, operand), np.inf)
    # Underflow in small entries is mostly harmless while the largest entry is a normal number.
    sunk = np.flatnonzero(sizes < numbers.min_normal)
    onset = sunk[0] if len(sunk) else sizes.argmin()
    limit = f"{numbers}'s smallest normal number, {numbers.min_normal:.3g}"
    event = f"{int(underflows[onset])} values fall below {limit}"
    if len(sunk):
        what = "the result" if result[onset] <= operand[onset] else "an operand"
        event = f"{what} is at most {sizes[onset]:.3g} in magnitude, below {limit}"
    yield _harm(part.script, part.pc, iterations[onset], "underflow", event, grave=len(sunk) > 0)

    at_the_end = run.status == "breakdown" and iterations[-1] >= run.iterations
    if at_the_end and underflows[-1] and not result[-1]:
        event = _to_zero(part.script.program.instructions[part.pc].op, spec, operand[-1])
        if len(sunk) and iterations[onset] < iterations[-1]:
            event += f" (it first sank below the normal range at iteration {iterations[onset]})"
        yield _harm(part.script, part.pc, iterations[-1], "to_zero", event, fatal=True)


def vanished_solution(run: Run) -> Harm | None:
    """A solve that zeroed a vector as the run broke down. Only underflow can, so skip the trace."""
    script, sizes, failed_at = run.script, run.last_sizes, int(run.progress["failed_at"])
    met_a_zero = run.status == "breakdown" and run.progress["value"] == 0
    if not met_a_zero or sizes is None or run.settings.scaling:
        return None
    for pc in range(script.commit if failed_at >= script.loop_start else 0, failed_at):
        step = script.program.instructions[pc]
        if step.op == ops.SOLVE and sizes[step.out] == 0 and sizes[step.a] > 0:
            event = _to_zero(step.op, run.settings.precision[step.line or ""], sizes[step.a])
            return _harm(script, pc, run.iterations, "to_zero", event, fatal=True)
    return None


def _to_zero(op: int, spec: Spec, operand: float) -> str:
    what = "inner product" if op == ops.DOT else "result"
    return (
        f"the {what} underflows to zero: an operand is at most {operand:.3g} in magnitude, "
        f"and {spec} holds nothing below {spec.smallest:.3g}"
    )


def _harm(script: Script, pc: int, iteration: int, kind: str, event: str, **flags: bool) -> Harm:
    step, iteration = script.program.instructions[pc], int(iteration)
    site = Site(pc, iteration - script.precedes_commit(pc), (kind,), script.refining)
    result = script.symbol(step.out)
    event = f"At iteration {iteration}, as line '{step.line}' computes {result}, {event}."
    cause = "overflow" if kind == "overflow" else "underflow"
    return Harm(cause, step.line or "", iteration, event, site, **flags)
