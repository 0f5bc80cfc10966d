"""Carries on diagnoses side by side, with their twin runs in a pool."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from solvers.diagnosis.reasoning import Inquiry, investigate
from solvers.diagnosis.verdict import Diagnosis
from solvers.running.pool import Pool
from solvers.running.runs import Run

Verdict = tuple[Run, Diagnosis | None]


@dataclass
class _Case:
    run: Run
    inquiry: Inquiry[Diagnosis | None]
    twins: Any = None
    awaited: int = 0


def _identity(run: Run) -> tuple[Any, ...]:
    return run.system, run.M, run.settings


class Inquiries:
    def __init__(self, pool: Pool, brief: bool) -> None:
        self._pool, self._brief = pool, brief
        # Cases that ask for equal twins share one.
        self._under_way: dict[tuple[Any, ...], Run] = {}
        self._waiting_for: dict[Run, list[_Case]] = defaultdict(list)

    def hear(self, ended: Run) -> list[Verdict]:
        """Take in a run that has ended, a twin or not; give the verdicts that this completes."""
        if ended not in self._waiting_for:
            return self._resume(_Case(ended, investigate(ended, self._brief)))
        del self._under_way[_identity(ended)]
        verdicts = []
        for case in self._waiting_for.pop(ended):
            case.awaited -= 1
            if not case.awaited:
                verdicts += self._resume(case)
        return verdicts

    def _resume(self, case: _Case) -> list[Verdict]:
        try:
            wanted = case.inquiry.send(case.twins)
        except StopIteration as end:
            return [(case.run, end.value)]
        case.twins = [self._under_way.setdefault(_identity(twin), twin) for twin in wanted]
        case.awaited = len(wanted)
        for twin in case.twins:
            if twin not in self._waiting_for:
                self._pool.add(twin)
            self._waiting_for[twin].append(case)
        return []


def diagnose(run: Run) -> Diagnosis | None:
    """The full diagnosis of a run that has ended."""
    pool = Pool()
    inquiries = Inquiries(pool, brief=False)
    verdicts = inquiries.hear(run)
    for twin in pool.finished():
        verdicts += inquiries.hear(twin)
    return verdicts[0][1]
