"""The set-up that a sweep's runs share, and the tasks into which they are cut."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from emufloat.engine.simd import LANES
from emufloat.specs import Spec
from solvers import Factor, Result, theory
from solvers.preconditioners.factors import Preconditioner, as_preconditioner
from solvers.running.batch import batch_bytes, uses_operators
from solvers.running.runs import Run
from solvers.settings import Settings
from solvers.solve import solve_many
from solvers.system import System
from studies.problems.preconds import build_preconditioner
from studies.problems.problem import system_of
from studies.sweeps.plan import Plan, Record, Setup
from studies.sweeps.tables import BOUND_COLUMNS

# A task has up to this many batches' worth of runs, so that finished runs can be replaced.
_MOST_BATCHES = 8


@dataclass
class Workload:
    system: System
    M: Preconditioner
    kappas: theory.Conditioning | None = None


@dataclass
class Task:
    setup: Setup
    jobs: dict[int, Settings]  # by the index of the run
    batches: bool = True
    explain: bool = True


def prepare(plan: Plan) -> tuple[dict[Setup, Workload], list[str]]:
    """Each system and preconditioner, made once; and notes on them for the reader."""
    systems = [system_of(problem) for problem in plan.problems]
    workloads, notes = {}, []
    for setup in dict.fromkeys(cell.setup for cell in plan.cells):
        index, precond, spec = setup
        problem = plan.problems[index]
        M = build_preconditioner(problem, precond, spec)
        if precond == "own" and any(
            c.setup == setup and c.settings.variant == "saad" for c in plan.cells
        ):
            as_preconditioner(problem.M, len(problem.b), "saad")
        workloads[setup] = Workload(systems[index], M)
        # Computed here, these are the same on every worker.
        _ = systems[index].norm, systems[index].truth
        if plan.bounds:
            workloads[setup].kappas = theory.conditioning(problem.A, M)  # type: ignore[arg-type]
        if isinstance(M, Factor) and M.shift:
            notes.append(
                f"{precond} of {plan.names[index]} broke down in {spec}, "
                f"so it factorises A + {M.shift:g} diag(A): a shift of {M.shift:g}."
            )
    if any(workload.kappas and workload.kappas.estimated for workload in workloads.values()):
        notes.append("The condition numbers of large problems, and so their bounds, are estimates.")
    return workloads, notes


def cut_into_tasks(
    plan: Plan, wanted: Collection[int], workloads: dict[Setup, Workload], workers: int
) -> list[Task]:
    groups: dict[Any, list[int]] = defaultdict(list)
    for index in wanted:
        groups[plan.cells[index].setup, plan.cells[index].settings.shape].append(index)
    tasks = []
    for (setup, _), indices in groups.items():
        # Runs of like cost go together, since a batch is as slow as its slowest lane.
        indices.sort(
            key=lambda i: [spec.rounding != "nearest" for spec in plan.cells[i].settings.specs]
        )
        most = _MOST_BATCHES if workloads[setup].system.entries < 100_000 else 2
        size = LANES * min(most, math.ceil(len(indices) / (LANES * workers)))
        if len(indices) <= workers:
            size = 1
        for start in range(0, len(indices), size):
            tasks.append(
                Task(setup, {i: plan.cells[i].settings for i in indices[start : start + size]})
            )
    return tasks


def task_bytes(workload: Workload, task: Task) -> int:
    jobs = list(task.jobs.values())
    emulated = {line for job in jobs for line, spec in job.precision.items() if spec != Spec()}
    return batch_bytes(Run(workload.system, workload.M, jobs[0]), emulated)


def calls_python(workload: Workload, task: Task) -> bool:
    return uses_operators(Run(workload.system, workload.M, next(iter(task.jobs.values()))))


def perform(
    workload: Workload, task: Task, tick: Callable[[], None] = lambda: None
) -> Iterator[Record]:
    indices, jobs = list(task.jobs), list(task.jobs.values())
    finished = solve_many(workload.system, workload.M, jobs, tick, task.explain, task.batches)
    for position, result, diagnosis in finished:
        outcome = {
            "status": result.status,
            "cause": diagnosis and diagnosis.cause,
            "iterations": result.iterations,
            "best_iteration": result.best_iteration,
            "backward_error": result.backward_error,
            "forward_error": result.forward_error,
        }
        if workload.kappas:
            outcome |= _bound_columns(workload.kappas, result)
        explanation = diagnosis.message if diagnosis else None
        yield Record(indices[position], outcome, result.history, explanation)


def _bound_columns(kappas: theory.Conditioning, result: Result) -> dict[str, Any]:
    covered = result.variant in theory.COVERED_VARIANTS
    values = asdict(kappas) | (asdict(theory.bounds(kappas, result)) if covered else {})
    return {name: values.get(name) for name in BOUND_COLUMNS}
