"""The outcome of a diagnosis, and the pieces of its sentences."""

import math
from dataclasses import dataclass, field

from solvers.running.runs import Run, Site


@dataclass(frozen=True)
class Diagnosis:
    """Why a run failed. `str()` gives it in plain sentences.

    Attributes
    ----------
    cause : {"underflow", "overflow", "indefinite", "precision", "operator"}
    line : str
        The line where the harm began.
    iteration : int
        The iteration of the harmful event; 0 is the start, and the storing of a matrix.
    message : str
        The event, how it led to the end, and what to try.
    """

    cause: str
    line: str
    iteration: int
    message: str
    _site: Site | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return self.message


def backward_error(run: Run) -> float:
    """The least backward error, near enough for a sentence."""
    size = run.system.solution_norm or float(run.norms[-1, -1])
    return run.least_residual / (run.system.norm * size or run.system.b_norm or 1.0)


def ending(run: Run) -> str:
    """How a run ended, as the rest of a sentence whose subject is the run."""
    count = f"{run.iterations} iteration{'s' * (run.iterations != 1)}"
    how = {
        "converged": f"converges in {count}",
        "attained": "levels off",
        "maxiter": f"uses up its {count}",
        "stalled": f"stalls and is stopped after {count}",
        "breakdown": f"breaks down after {count}",
    }[run.status]
    return f"{how}, with a least backward error of {backward_error(run):.1e}"


def last_symptom(run: Run) -> str:
    """What stopped a run that broke down, as a clause."""
    step = run.script.program.instructions[run.progress["failed_at"]]
    name, value = run.script.symbol(step.out), float(run.progress["value"])
    if step.out in run.script.program.vectors:
        return f"{name} holds {'a NaN' if math.isnan(value) else 'an infinity'}"
    if not math.isfinite(value):
        return f"{name} is {'NaN' if math.isnan(value) else 'infinite'}"
    if value == 0:
        return f"{name} = 0, so {'β would be 0/0' if name == 'ρ' else 'α would divide by zero'}"
    return f"{name} = {value:.3g}"


def failing_site(run: Run) -> tuple[str, int, Site]:
    """The line, iteration and site at which a run broke down."""
    script, pc = run.script, int(run.progress["failed_at"])
    line = script.program.instructions[pc].line or ""
    return line, run.iterations + script.precedes_commit(pc), Site(pc, run.iterations)
