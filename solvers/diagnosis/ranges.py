"""Evidence of underflow and overflow: in the stored matrices, and in the trace of a run."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from emufloat.engine import program as ops
from emufloat.engine import state as words
from emufloat.engine.operands import Operand, row_of_entries, symmetric_weights
from emufloat.engine.slices import GENERAL
from solvers.runs import Run, Site
from solvers.trace import InstructionTrace, instruction_traces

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


def operand_of(run: Run, name: str | None) -> Operand | None:
    operand = run.system.operand if name == "A" else run.M.operands.get(name or "")
    return operand if isinstance(operand, Operand) else None


def lines_near_their_limits(run: Run) -> list[str]:
    """The lines that range events may have harmed, from the sizes seen at the checks. It is cheap."""
    assert run.spans is not None
    lows, highs = run.spans.T.tolist()
    near: dict[str, None] = {}
    for step in run.script.program.instructions:
        if step.line is None or step.line in near:
            continue
        low = min(lows[register] for register in (step.out, *step.inputs))
        high = max(highs[register] for register in (step.out, *step.inputs))
        if step.op == ops.DOT:  # Its result may be lost before any check sees it.
            low = min(low, lows[step.a] * lows[step.b])
            high = max(high, highs[step.a] * highs[step.b])
        if operand := operand_of(run, step.operand):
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
        operand, line = operand_of(run, step.operand), step.line or ""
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
                weights = symmetric_weights(np.bincount(rows, abs(given) * (rows == columns)))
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
        yield Harm(cause, line, 0, event, Site(pc, 0, (cause,), in_storage=True), bool(fatal))


def trace_harms(traced: Run, lines: Collection[str]) -> Iterator[Harm]:
    """For each instruction: its first overflow, its worst underflow, and one that ended the run."""
    parts = list(instruction_traces(traced, lines))
    for part in parts:
        numbers = max(traced.settings.precision[part.line].formats, key=lambda f: f.min_normal)
        for row in np.flatnonzero(part.count("overflow"))[:1]:
            lasting = not np.isfinite(part.extent(words.LARGEST_RESULT)[row])
            top = min(traced.settings.precision[part.line].formats, key=lambda f: f.max)
            event = f"a value passes {top}'s largest number, {top.max:.5g}"
            yield _harm(part, row, "overflow", event, ("overflow",), lasting)

        underflows = part.count("underflow") > 0
        if not underflows.any():
            continue
        result, operand = part.extent(words.LARGEST_RESULT), part.extent(words.LEAST_OPERAND)
        sizes = np.where(underflows, np.fmin(result, operand), np.inf)
        # Underflow in small entries is harmless while the largest entry is a normal number.
        sunk = np.flatnonzero(sizes < numbers.min_normal)
        onset = sunk[0] if len(sunk) else sizes.argmin()
        limit = f"{numbers}'s smallest normal number, {numbers.min_normal:.3g}"
        if len(sunk):
            what = "its result" if result[onset] <= operand[onset] else "an operand"
            event = f"all of {what} is below {limit} (the largest magnitude is {sizes[onset]:.3g})"
        else:
            event = f"{int(part.count('underflow')[onset])} values fall below {limit}"
        yield _harm(part, onset, "underflow", event, ("underflow",), sunk=bool(len(sunk)))

        last = len(result) - 1
        in_last_step = part.iterations[last] >= traced.iterations
        if traced.status == "breakdown" and in_last_step and underflows[last] and result[last] == 0:
            smallest = traced.settings.precision[part.line].smallest
            event = (
                f"the result underflows to zero: the operand has shrunk to {operand[last]:.3g}, "
                f"and {numbers} holds nothing below {smallest:.3g}"
            )
            if part.script.program.instructions[part.pc].op == ops.DOT:
                event = (
                    f"the inner product underflows to zero: a vector's largest entry is "
                    f"{operand[last]:.3g}, and {numbers} holds no product below {smallest:.3g}"
                )
            if len(sunk) and onset < last:
                event += f" (it first left the normal range at iteration {part.iterations[onset]})"
            yield _harm(part, last, "underflow", event, ("to_zero",), fatal=True)


def _harm(
    part: InstructionTrace,
    row: int,
    cause: str,
    event: str,
    kinds: tuple[str, ...],
    fatal: bool = False,
    sunk: bool = True,
) -> Harm:
    script, iteration = part.script, int(part.iterations[row])
    name = script.symbol(script.program.instructions[part.pc].out)
    done = iteration - (script.loop_start <= part.pc <= script.commit)
    site = Site(part.pc, done, kinds, refining="base" in script.program.names)
    event = f"At iteration {iteration}, as line '{part.line}' computes {name}, {event}."
    return Harm(cause, part.line, iteration, event, site, fatal, sunk)
