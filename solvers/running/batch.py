"""A batch: up to eight runs of one script, side by side on one machine."""

from collections.abc import Collection, Sequence

import numpy as np

from emufloat.engine import program as ops
from emufloat.engine.gauges import NORMS, SPARE_VECTORS, Gauges
from emufloat.engine.machine import Machine
from emufloat.engine.operands import Operand
from emufloat.engine.simd import LANES
from emufloat.engine.slices import HEADER_SIZE
from emufloat.engine.unit import aligned_zeros
from emufloat.inputs import FloatArray
from solvers.notation import FINITE
from solvers.running.loop import CHECK_EVERY, PROGRESS, TRACE_COLUMNS, Watch, advance
from solvers.running.runs import Run
from solvers.spectrum import vector_norm
from solvers.variants import VARIANTS

# The compiled loop returns after about this many matrix entries, so that Ctrl-C is heard.
_WORK_PER_CALL = 5_000_000


def uses_operators(run: Run) -> bool:
    """Whether the run calls functions of the user's; it then needs a machine of its own."""
    return not all(map(run.matrix_operand, run.operands))


def batch_bytes(run: Run, emulated_lines: Collection[str]) -> int:
    """About how much memory a full batch takes, if these lines store a matrix for each run."""
    program = run.script.program
    stored = {step.operand for step in program.instructions if step.line in emulated_lines}
    entries = sum(operand.matrix.nnz for operand in map(run.matrix_operand, stored) if operand)
    return 8 * LANES * (run.system.n * (len(program.vectors) + 3) + entries)


class Batch:
    def __init__(self, runs: Sequence[Run], traps: Sequence[str] = ()) -> None:
        self.runs: dict[int, Run] = dict(enumerate(runs))
        first = self._first = runs[0]
        system, script = first.system, first.script
        self.script, program = script, script.program
        traced = [run.settings.traced_lines for run in runs]
        counted = None if traced[0] is None else {line for lines in traced for line in lines or ()}
        self.machine = machine = Machine(
            program,
            system.n,
            [run.settings.lane for run in runs],
            first.operands,
            counted,
            traps,
            SPARE_VECTORS,
        )
        width, count = machine.width, len(program.instructions)
        self._steps = CHECK_EVERY * int(
            np.clip(_WORK_PER_CALL / system.entries / CHECK_EVERY, 1, 100)
        )
        self._gauges = self._make_gauges()
        self._watch = Watch(
            loop_start=script.loop_start,
            commit=script.commit,
            demands=np.array([script.demands.get(pc, FINITE) for pc in range(count)]),
            runs=np.zeros(width, PROGRESS),
            history=np.empty((width, self._steps + 1, 1 + NORMS)),
            trace=np.empty((width, 0 if counted is None else self._steps * count, TRACE_COLUMNS)),
            last_sizes=np.empty((width, len(program.names))),
            solutions=np.empty((width, system.n)),
            floors=np.zeros((width, len(program.names))),
            spans=np.full((width, len(program.names), 2), [np.inf, 0.0]),
        )
        if uses_operators(first):
            machine.serve(self._measure_in_python)
        self._start()

    def _make_gauges(self) -> Gauges:
        run, width = self._first, self.machine.width
        preconditioned = VARIANTS[run.settings.variant].preconditioned_residual
        through_factor = preconditioned and bool(run.M.factors("split").left)
        matrices = np.zeros((2, HEADER_SIZE), np.int64)
        for row, name in enumerate(["A", "L" if through_factor else None]):
            if operand := run.matrix_operand(name):
                matrices[row] = operand.exact(width).header
        return Gauges(
            rhs=self.script.rhs,
            solution=self.script.solution,
            updated=self.script.program.names.index("r"),
            through_factor=through_factor,
            matrices=matrices,
            truth=run.system.truth,
            truth_peak=float(np.abs(run.system.truth[0]).max()),
            partial_sums=aligned_zeros(NORMS, LANES * LANES),
            scales=aligned_zeros(NORMS + 1, LANES),
            norms=np.zeros((NORMS, LANES)),
        )

    def _start(self) -> None:
        """Start the new runs, then bring in those that began in another batch."""
        machine, watch, script = self.machine, self._watch, self.script
        machine.write(script.program.names.index("1"), None, 1.0)
        machine.write(script.rhs, None, self._first.system.b)
        machine.write(script.solution, None, self._first.system.x0)
        for lane, run in self.runs.items():
            watch.runs[lane] = run.progress
            watch.runs["live"][lane] = run.snapshot is None
            watch.floors[lane] = _floors(run)
            machine.state.clock[machine.lanes_of(lane)] = run.iterations
            if run.refinement:
                machine.write(script.solution, lane, run.x)
        self._call(starting=True, steps=1, leave_at=0)
        for lane, run in self.runs.items():
            if run.snapshot is not None:
                machine.restore(lane, run.snapshot)
                watch.spans[lane], watch.runs["live"][lane], run.snapshot = run.spans, True, None

    def _call(self, starting: bool, steps: int, leave_at: int) -> None:
        watch = self._watch
        advance(self.machine.state, self._gauges, watch, starting, steps, leave_at)
        if self.machine.error is not None:
            raise self.machine.error
        recorded, traced = watch.runs["recorded"], watch.runs["traced"]
        for lane, run in self.runs.items():
            if recorded[lane]:
                run.records.append(watch.history[lane, : recorded[lane]].copy())
            if traced[lane]:
                run.traces.append((self.script, watch.trace[lane, : traced[lane]].copy()))
        recorded[:] = traced[:] = 0

    def advance(self, leave_at: int = 0) -> list[Run]:
        """Iterate a short while, or until only `leave_at` runs are left; give those that ended."""
        self._call(starting=False, steps=self._steps, leave_at=leave_at)
        ended = [lane for lane in self.runs if not self._watch.runs["live"][lane]]
        for lane in ended:
            self.runs[lane].x = self._watch.solutions[lane].copy()
            self.runs[lane].last_sizes = self._watch.last_sizes[lane].copy()
        return [self._release(lane) for lane in ended]

    def disband(self) -> list[Run]:
        """Take out the runs that are left, so that they can go on in another batch."""
        for lane, run in self.runs.items():
            run.snapshot = self.machine.snapshot(lane, self.script.carried)
        return [self._release(lane) for lane in list(self.runs)]

    def _release(self, lane: int) -> Run:
        run = self.runs.pop(lane)
        run.progress[...] = self._watch.runs[lane]
        run.spans = self._watch.spans[lane].copy()
        return run

    def _measure_in_python(self) -> None:
        """What `measures.measure` does, as well as the user's float64 operators allow."""
        system, operands, gauges = self._first.system, self.machine.operands, self._gauges
        x, r = self.machine.read(gauges.solution, 0), self.machine.read(gauges.updated, 0)

        with np.errstate(all="ignore"):
            true = system.residual(x)
            factor = (
                operands[self._first.M.factors("split").left[0]] if gauges.through_factor else None
            )
            if isinstance(factor, Operand):
                r = factor.matrix @ r
            updated, gap = vector_norm(r), vector_norm(true - r)
            if callable(factor):  # M_L is not at hand, so the two are compared under its inverse.
                updated, gap = (
                    vector_norm(true) * np.divide(updated, vector_norm(factor(true))),
                    np.nan,
                )
            error = np.nan
            if system.x_true is not None:
                error = np.sqrt((x - system.x_true) @ system.times(x - system.x_true))
        gauges.norms[:, 0] = vector_norm(true), updated, gap, error, vector_norm(x)


def _floors(run: Run) -> FloatArray:
    """For each register, the size at which a line of the loop can take it little further down.

    That ends progress for what must shrink as the run converges, and for a lost step length.
    """
    script, precision, names = run.script, run.settings.precision, run.script.program.names
    floors = np.zeros(len(names))
    loop = script.program.instructions[script.loop_start :]
    shrinking = script.program.vectors | {step.out for step in loop if step.op == ops.DOT}
    for step in loop:
        spec = precision.get(step.line or "")
        if spec is None or step.line == "x" or not spec.has_limited_range or run.settings.scaling:
            continue
        few_bits = min(64 * spec.smallest, max(spec.format.min_normal, 4 * spec.smallest))
        for register in (step.out, *step.inputs):
            floor = (
                few_bits if register in shrinking else spec.smallest * (names[register] == "alpha")
            )
            floors[register] = max(floors[register], floor)
    return floors
