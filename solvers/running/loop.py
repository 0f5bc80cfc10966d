"""The compiled loop: it runs a script on a machine, measures, and decides when each run ends."""

from typing import Any, NamedTuple

import numpy as np

from emufloat.engine import state as words
from emufloat.engine import unit as layout
from emufloat.engine.bridge import call_back
from emufloat.engine.gauges import GAP, NORMS, TRUE, UPDATED, Gauges, measure
from emufloat.engine.interpreter import execute
from emufloat.engine.jit import compiled, inlined, internal
from emufloat.engine.simd import LANES
from emufloat.engine.state import State
from emufloat.engine.vectors import Array
from solvers.notation import NONZERO, POSITIVE

STATUSES = ("running", "converged", "attained", "maxiter", "stalled", "breakdown")
RUNNING, CONVERGED, ATTAINED, MAXITER, STALLED, BREAKDOWN = range(len(STATUSES))

# The tests for attainable accuracy and for a stall come at each of a solve's first few iterations,
# and then at every tenth.
EARLY_CHECKS, CHECK_EVERY = 5, 10
ATTAINED_RATIO = 0.01
# A stall takes this long at least, and as long as the run took to make its last progress.
STALL_WINDOW = 500

_FLAGS = "live attained stops_when_attained may_stall has_sunk"
_COUNTS = (
    "status iteration age progress_age maxiter record_every last_recorded recorded traced "
    "failed_at halt_at halt_iteration"
)
_SIZES = "target gap best_true best_updated value"
# The state of a run. `age` counts the iterations of the current solve, which a refinement renews;
# `has_sunk` is since its last progress; `value` is the result of the instruction `failed_at`.
PROGRESS = np.dtype(
    [
        (name, kind)
        for names, kind in ((_FLAGS, np.bool_), (_COUNTS, np.int64), (_SIZES, np.float64))
        for name in names.split()
    ],
    align=True,
)

# A row of a trace: the iteration, the instruction, its extents and its event counts.
TRACE_EXTENTS = 2
TRACE_EVENTS = TRACE_EXTENTS + words.EXTENTS
TRACE_COLUMNS = TRACE_EVENTS + len(layout.EVENTS)


class Watch(NamedTuple):
    loop_start: int
    commit: int
    demands: Array  # (instruction)
    runs: Array  # (run) of PROGRESS
    history: Array  # (run, row, the iteration and the norms)
    trace: Array  # (run, row, column)
    last_sizes: Array  # (run, register): the summaries of a run that has ended
    solutions: Array  # (run, n): the iterate of a run that has ended
    floors: Array  # (run, register): below this, a value is all but lost to underflow
    spans: Array  # (run, register, 2): the least and the largest size seen at a check


@compiled
def advance(m: State, g: Gauges, w: Watch, starting: bool, steps: int, leave_at: int) -> None:
    """Run the start, or up to `steps` iterations; fewer once at most `leave_at` runs are left."""
    first, last = (0, w.loop_start) if starting else (w.loop_start, len(m.code))
    for step in range(steps):
        live = 0
        for run in range(m.width):
            live += w.runs[run].live
        # Leaving between checks would put the runs of the next batch out of step.
        if live == 0 or (live <= leave_at and step % CHECK_EVERY == 0):
            return
        for pc in range(first, last):
            if execute(m, pc):
                return
            if m.tracing:
                _trace(m, w, pc, not starting and pc <= w.commit)
            if _any_failed(m, w, pc):
                # A plain False or True would have numba compile a copy for each.
                if _observe(m, g, w, np.bool_(False)):
                    return
                if m.width == 1:
                    return
            if pc == w.commit:
                for run in range(m.width):
                    w.runs[run].iteration += w.runs[run].live
                    w.runs[run].age += w.runs[run].live
                for lane in range(LANES):
                    m.clock[lane] += 1
        if _observe(m, g, w, np.bool_(True)):
            return


@inlined
def _any_failed(m: State, w: Watch, pc: int) -> bool:
    values, demand, failed = m.summaries[m.code[pc, words.OUT]], w.demands[pc], False
    for run in range(m.width):
        value, p = values[run], w.runs[run]
        unmet = (value == 0 and demand == NONZERO) or (value <= 0 and demand == POSITIVE)
        halts = pc == p.halt_at and p.iteration == p.halt_iteration
        if (unmet or halts or value - value != 0) and p.live:
            p.failed_at, p.value, failed = pc, value, True
    return failed


@internal
def _trace(m: State, w: Watch, pc: int, before_commit: bool) -> None:
    for run in range(m.width):
        p = w.runs[run]
        if p.live:
            row = w.trace[run, p.traced]
            row[0], row[1] = p.iteration + before_commit, pc
            for extent in range(words.EXTENTS):
                row[TRACE_EXTENTS + extent] = m.extents[pc, extent, run]
            for kind in range(TRACE_COLUMNS - TRACE_EVENTS):
                count = 0
                for lane in range(run, run + LANES // m.width):
                    count += m.units[pc, layout.COUNTS + kind, lane]
                row[TRACE_EVENTS + kind] = count
            p.traced += 1


@internal
def _observe(m: State, g: Gauges, w: Watch, step_is_over: np.bool_) -> int:
    """Measure, record and judge the runs that are due. Nonzero if a user's operator raised."""
    measured = False
    for run in range(m.width):
        p = w.runs[run]
        if not p.live or not (step_is_over or p.failed_at >= 0):
            continue
        ending = p.failed_at >= 0 or p.iteration >= p.maxiter
        checking = ending or p.age <= EARLY_CHECKS or p.age % CHECK_EVERY == 0
        # The largest entry of r, less the gap, is a free lower bound on the true residual.
        far = not g.through_factor and m.summaries[g.updated, run] > 2 * (p.target + p.gap)
        testing = checking or (p.target > 0 and not far)
        recording = p.iteration % p.record_every == 0
        if not (testing or recording):
            continue
        if not measured:
            measured = True
            if not m.callback:
                measure(m, g)
            elif call_back(m.callback, -1, 0, 0):
                return 1

        true, updated = g.norms[TRUE, run], g.norms[UPDATED, run]
        if testing and true <= p.target:
            p.status = CONVERGED
        elif checking:
            p.gap = g.norms[GAP, run]
            _check(p, true, updated, _is_sunk(m.summaries, w.floors[run], w.spans[run], run))
        if (recording or p.status != RUNNING) and p.iteration > p.last_recorded:
            row = w.history[run, p.recorded]
            row[0] = p.last_recorded = p.iteration
            for norm in range(NORMS):
                row[1 + norm] = g.norms[norm, run]
            p.recorded += 1
        if p.status != RUNNING:
            p.live = False
            for register in range(len(m.summaries)):
                w.last_sizes[run, register] = m.summaries[register, run]
            x = m.vectors[m.slots[g.solution]]
            for i in range(w.solutions.shape[1]):
                w.solutions[run, i] = x[i * m.width + run]
    return 0


@internal
def _is_sunk(summaries: Array, floors: Array, spans: Array, run: int) -> bool:
    """Whether any variable is at the bottom of its format's range. It also widens `spans`."""
    sunk = False
    for register in range(len(floors)):
        size = abs(summaries[register, run])
        sunk |= size < floors[register]
        if 0 < size < spans[register, 0]:
            spans[register, 0] = size
        if size > spans[register, 1]:
            spans[register, 1] = size
    return sunk


@internal
def _check(p: Any, true: float, updated: float, sunk: bool) -> None:
    """The stopping rules other than convergence."""
    p.attained |= updated <= ATTAINED_RATIO * true and true < np.inf
    if true < p.best_true / 2:
        p.best_true, p.progress_age = true, p.age
    if updated < p.best_updated / 2:
        p.best_updated, p.progress_age = updated, p.age
    stuck_for = p.age - p.progress_age
    # A vector that must shrink cannot come back from the floor and still converge.
    p.has_sunk = sunk or (p.has_sunk and stuck_for > 0)
    over = p.iteration >= p.maxiter or p.failed_at >= 0
    if p.attained and (over or p.stops_when_attained):
        p.status = ATTAINED
    elif over:
        p.status = MAXITER if p.iteration >= p.maxiter else BREAKDOWN
    elif p.may_stall and p.has_sunk and stuck_for >= max(STALL_WINDOW, p.progress_age):
        p.status = STALLED
