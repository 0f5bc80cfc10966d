"""Carries on inquiries side by side, with their twin runs in a pool."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from solvers.diagnosis import problems, twins
from solvers.diagnosis.reasoning import investigate
from solvers.diagnosis.twins import Inquiry, T
from solvers.diagnosis.verdict import Diagnosis, ending
from solvers.running.pool import Pool, run_alone
from solvers.running.runs import Run

# Twins with at most one line below fp64 serve many runs of a sweep; so many bytes of them are kept.
_SHARED_BYTES = 1e8


@dataclass
class _Case:
    run: Run
    inquiry: Inquiry[Any]
    twins: Any = None
    awaited: int = 0


def _identity(run: Run) -> tuple[Any, ...]:
    return run.system, run.M, run.settings


class Inquiries:
    def __init__(self, pool: Pool, ask: Callable[[Run], Inquiry[Any]]) -> None:
        self._pool, self._ask = pool, ask
        # Cases that ask for equal twins share one.
        self._under_way: dict[tuple[Any, ...], Run] = {}
        self._waiting_for: dict[Run, list[_Case]] = defaultdict(list)

    def hear(self, ended: Run) -> list[tuple[Run, Any]]:
        """Take in a run that has ended, a twin or not; give the answers that this completes."""
        if ended not in self._waiting_for:
            return self._resume(_Case(ended, self._ask(ended)))
        del self._under_way[_identity(ended)]
        shared = ended.system.shared_twins
        has_room = len(shared) * (ended.x.nbytes + 2 * ended.norms.nbytes) < _SHARED_BYTES
        if has_room and not ended.traces and len(twins.low_lines(ended)) <= 1:
            shared[ended.M, ended.settings] = ended
        answers = []
        for case in self._waiting_for.pop(ended):
            case.awaited -= 1
            if not case.awaited:
                answers += self._resume(case)
        return answers

    def _resume(self, case: _Case) -> list[tuple[Run, Any]]:
        while not case.awaited:
            try:
                wanted = case.inquiry.send(case.twins)
            except StopIteration as end:
                return [(case.run, end.value)]
            case.twins = [self._provide(twin, case) for twin in wanted]
        return []

    def _provide(self, twin: Run, case: _Case) -> Run:
        if known := twin.system.shared_twins.get((twin.M, twin.settings)):
            return known
        twin = self._under_way.setdefault(_identity(twin), twin)
        if twin not in self._waiting_for:
            self._pool.add(twin)
        self._waiting_for[twin].append(case)
        case.awaited += 1
        return twin


def answer(run: Run, ask: Callable[[Run], Inquiry[T]]) -> T:
    """Carry one inquiry into a run that has ended through to its end."""
    pool = Pool()
    inquiries = Inquiries(pool, ask)
    answers = inquiries.hear(run)
    for twin in pool.finished():
        answers += inquiries.hear(twin)
    return answers[0][1]


def diagnose(run: Run) -> Diagnosis | None:
    """The full diagnosis of a run that has ended."""
    return answer(run, lambda ended: investigate(ended, brief=False))


def diagnose_exact(run: Run) -> Diagnosis | None:
    """What fails in exact arithmetic is in the problem, where an ordinary run finds it too."""
    if run.status in ("converged", "maxiter") or twins.solves_it(run):
        return None
    if found := problems.asymmetry(run) or problems.singularity(run, run):
        return found
    if run.status == "attained" and run.history.made_progress:
        return None
    ordinary = diagnose(run_alone(Run(run.system, run.M, run.settings)))
    cause = ordinary.cause if ordinary else "precision" if run.finished else "indefinite"
    said = f"In plain fp64: {ordinary.message}" if ordinary else ""
    finding = "" if run.finished else ", as pᵀA p or rᵀM⁻¹r is not a positive number"
    return Diagnosis(cause, None, run.iterations, f"The run {ending(run)}{finding}. {said}".strip())
