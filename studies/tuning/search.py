"""The narrowest formats, line by line, that still reach a target backward error."""

from __future__ import annotations

import contextlib
import html
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emufloat.naming import unknown_name
from emufloat.specs import Spec
from solvers.batches import (
    LANES,
    MAX_ITERATIONS,
    Settings,
    as_schedule,
    lines_of,
    moves,
    solve_one,
    vector_norm,
)
from studies.problems.loading import as_problem
from studies.problems.preconds import build_preconditioner, checked_precond, default_precond
from studies.problems.problem import system_of
from studies.sweeps.threads import checked_jobs, perform_locally
from studies.sweeps.workloads import Task, Workload
from studies.tuning.traffic import Traffic

# From the widest to the narrowest; at equal width, fewer significand bits count as narrower.
LADDERS = {
    "hardware": ("fp64", "fp32", "fp16", "bf16", "e4m3fn", "e5m2"),
    "free": ("fp64", *(f"t{t}" for t in range(52, 1, -1))),
}
_FREE_SAMPLE = ("fp64", "t48", "t40", "t32", "t24", "t16", "t11", "t8", "t6", "t4", "t2")
OBJECTIVES = ("iteration", "total")
_BEAM = 3


class _Choice(NamedTuple):
    rungs: tuple[int, ...]  # each line's place on the ladder
    scaling: bool


class _Trial(NamedTuple):
    reached: bool
    iterations: int
    backward_error: float


SENSITIVITY_COLUMNS = ("line", "format", "scaling", *_Trial._fields)


@dataclass
class Tuning:
    """The answer of `tune`. `precision` and `scaling` can be passed to `solvers.pcg` as they are.

    If `reached` is False, not even fp64 reaches the target and `precision` is None. The savings are
    fractions of what all-fp64 moves; a negative one is a loss. `sensitivity` has a row for each
    line alone in each format.
    """

    target: float
    reached: bool
    precision: dict[str, str] | None
    scaling: bool
    variant: str
    precond: str
    iterations: int
    backward_error: float
    fp64_iterations: int
    bytes_per_iteration: float
    fp64_bytes_per_iteration: float
    saving_per_iteration: float = 0.0
    saving_in_total: float = 0.0
    runs: int = 1
    sensitivity: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    def __str__(self) -> str:
        if self.precision is None:
            return (
                f"Nothing reaches a backward error of {self.target:g}: even with fp64 on every "
                f"line the run gets to {self.backward_error:.1e} only, "
                f"in {self.iterations} iterations."
            )
        total = self.saving_in_total
        return (
            f"A backward error of {self.target:g} is reached in {self.iterations} iterations (fp64 "
            f"needs {self.fp64_iterations}), {'with' if self.scaling else 'without'} scaling, by "
            f"{', '.join(f'{line}={spec}' for line, spec in self.precision.items())}. "
            f"An iteration moves {self.bytes_per_iteration:,.0f} bytes, "
            f"{self.saving_per_iteration:.0%} less than in fp64. "
            f"Over the whole run that is a {'saving' if total >= 0 else 'loss'} "
            f"of {abs(total):.0%}."
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(str(self))}</p>"

    def heatmap(self) -> Any:
        """Draw `sensitivity`, line against bits; the result is a Matplotlib figure."""
        from studies.reports.figures.sensitivity import sensitivity_heatmap

        if not self.reached:
            raise ValueError("there is no sensitivity to draw, since nothing reaches the target")
        return sensitivity_heatmap(self.sensitivity, self.target)


@dataclass
class _Search:
    workload: Workload
    base: Settings
    ladder: tuple[str, ...]
    target: float
    jobs: int
    progress: Callable[[int], None]
    trials: dict[_Choice, _Trial] = field(default_factory=dict)

    def precision(self, choice: _Choice) -> dict[str, str]:
        return {
            line: self.ladder[rung]
            for line, rung in zip(self.base.precision, choice.rungs, strict=True)
        }

    def settings(self, choice: _Choice) -> Settings:
        specs = tuple(as_schedule(self.ladder[rung]) for rung in choice.rungs)
        return replace(self.base, schedules=specs, scaling=choice.scaling)

    def attempt(self, choices: Iterable[_Choice]) -> None:
        """Run, in batches, those that have not been tried."""
        new = sorted(
            set(choices) - set(self.trials), key=lambda choice: (choice.scaling, choice.rungs)
        )
        setup, size = (0, "", Spec()), 2 * LANES
        tasks = [
            Task(
                setup,
                {i: self.settings(new[i]) for i in range(start, min(start + size, len(new)))},
                explain=False,
            )
            for start in range(0, len(new), size)
        ]
        with contextlib.closing(
            perform_locally({setup: self.workload}, tasks, self.jobs)
        ) as records:
            for record in filter(None, records):
                self.trials[new[record.index]] = _trial(record.history, self.target)
                self.progress(len(self.trials))

    def moves(self, choice: _Choice, scalings: tuple[bool, ...]) -> list[_Choice]:
        """Each line narrower by any step, since a format may work where a wider one does not."""
        last = len(self.ladder) - 1
        steps = range(1, last + 1) if last < 8 else (1, 2, 3, 5, 8, 13, 21, 29, 37, 43)
        moved = [
            (*choice.rungs[:line], rung + step, *choice.rungs[line + 1 :])
            for line, rung in enumerate(choice.rungs)
            for step in steps
            if rung + step <= last
        ]
        return [_Choice(rungs, scaling) for rungs in (choice.rungs, *moved) for scaling in scalings]

    def descend(
        self, start: _Choice, scalings: tuple[bool, ...], cost: Callable[[_Choice], Any]
    ) -> _Choice:
        """A beam search. It ends at a choice from which no move both works and costs less."""
        best, beam = start, [start]
        while beam:
            steps = {choice: self.moves(choice, scalings) for choice in beam}
            self.attempt(move for options in steps.values() for move in options)
            better = {
                move
                for choice, options in steps.items()
                for move in options
                if self.trials[move].reached and cost(move) < cost(choice)
            }
            beam = sorted(better, key=cost)[:_BEAM]
            best = min([best, *beam], key=cost)
        return best


def _trial(history: dict[str, Any], target: float) -> _Trial:
    errors = history["backward_error"]
    for hit in np.flatnonzero(errors <= target)[:1]:
        return _Trial(True, int(history["iteration"][hit]), float(errors[hit]))
    return _Trial(False, int(history["iteration"][-1]), float(np.fmin.reduce(errors)))


def tune(
    problem: Any,
    target: float = 1e-14,
    *,
    precond: str | None = None,
    variant: str = "split",
    slowdown: float = 2.0,
    formats: str = "hardware",
    scaling: bool = True,
    minimize: str = "iteration",
    jobs: int | None = None,
    progress: Callable[[int], None] = lambda runs: None,
) -> Tuning:
    """Find the narrowest formats that reach a backward error, and confirm them by a run.

    Parameters
    ----------
    problem : Problem, str, path or matrix
    target : float
        The backward error to reach.
    precond, variant : str
        As in `sweep`.
    slowdown : float
        The iterations allowed, as a multiple of those that fp64 needs.
    formats : {"hardware", "free"}
        fp64, fp32, fp16, bf16, e4m3fn and e5m2; or any precision, with fp64's range.
    scaling : bool
        Whether scaling may be turned on.
    minimize : {"iteration", "total"}
        The bytes moved in an iteration, or over the run.
    jobs : int, optional
        Threads.
    progress : callable, optional
        It is told the number of runs made so far.
    """
    for name, value, lowest in (("target", target, 0), ("slowdown", slowdown, 1)):
        if not isinstance(value, numbers.Real) or not (
            0 < float(value) < math.inf and float(value) >= lowest
        ):
            raise ValueError(
                f"{name} must be a positive number{', 1 at least' * lowest}, not {value!r}"
            )
    for name, word, known in (("formats", formats, LADDERS), ("minimize", minimize, OBJECTIVES)):
        if word not in known:
            raise unknown_name(f"value of {name}:", word, known)
    problem, jobs = as_problem(problem), checked_jobs(jobs)
    precond = checked_precond(precond or default_precond(problem))
    system, M = system_of(problem), build_preconditioner(problem, precond, Spec())

    base = Settings.checked(system.n, variant)
    exact = solve_one(system, M, base)
    baseline, traffic = _trial(exact.history, target), Traffic(moves(system, M, base), system.n)
    fp64_bytes = traffic.per_iteration(exact.precision, False)
    tuning = Tuning(
        target=target,
        reached=False,
        precision=None,
        scaling=False,
        variant=base.variant.name,
        precond=precond,
        iterations=baseline.iterations,
        backward_error=baseline.backward_error,
        fp64_iterations=baseline.iterations,
        bytes_per_iteration=fp64_bytes,
        fp64_bytes_per_iteration=fp64_bytes,
    )
    if not baseline.reached:
        return tuning

    # Stop a little past the target, so that rounding in this conversion cannot stop a run short.
    size = system.norm * (system.solution_norm or vector_norm(exact.x))
    rtol = 0.99 * target * size / (system.b_norm or 1.0)
    base = replace(
        base, rtol=rtol or None, maxiter=min(int(slowdown * baseline.iterations), MAX_ITERATIONS)
    )
    search = _Search(Workload(system, M), base, LADDERS[formats], target, jobs, progress)
    start = _Choice((0,) * len(lines_of(base.variant)), False)
    scalings = (False, True) if scaling and formats == "hardware" else (False,)

    def cost(choice: _Choice) -> tuple[Any, ...]:
        moved = traffic.per_iteration(search.precision(choice), choice.scaling)
        iterations = search.trials[choice].iterations
        return (
            moved * (iterations if minimize == "total" else 1),
            -sum(choice.rungs),
            choice.scaling,
            iterations,
            choice,
        )

    sensitivity = _sensitivity(
        search, start, scalings, LADDERS["hardware"] if formats == "hardware" else _FREE_SAMPLE
    )
    best = search.descend(start, scalings, cost)
    confirmed = _trial(
        solve_one(system, M, replace(search.settings(best), rtol=None)).history, target
    )
    if confirmed != search.trials[best]:
        raise RuntimeError(f"a run alone gave {confirmed}, but {search.trials[best]} in a batch")
    moved = traffic.per_iteration(search.precision(best), best.scaling)
    lengthening = max(confirmed.iterations, 1) / max(baseline.iterations, 1)
    return replace(
        tuning,
        reached=True,
        precision=search.precision(best),
        scaling=best.scaling,
        iterations=confirmed.iterations,
        backward_error=confirmed.backward_error,
        bytes_per_iteration=moved,
        saving_per_iteration=1 - moved / fp64_bytes,
        saving_in_total=1 - moved / fp64_bytes * lengthening,
        runs=len(search.trials) + 2,
        sensitivity=sensitivity,
    )


def _sensitivity(
    search: _Search, start: _Choice, scalings: tuple[bool, ...], formats: Iterable[str]
) -> pd.DataFrame:
    cells = {
        (line, name, scaling): _Choice(
            (*start.rungs[:index], search.ladder.index(name), *start.rungs[index + 1 :]), scaling
        )
        for scaling in scalings
        for index, line in enumerate(search.base.precision)
        for name in formats
    }
    search.attempt(cells.values())
    rows = [(*key, *search.trials[choice]) for key, choice in cells.items()]
    return pd.DataFrame(rows, columns=SENSITIVITY_COLUMNS)
