"""Packs waiting runs into batches, and gives the lanes of finished runs to others."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from emufloat.engine.simd import LANES
from solvers.running.batch import Batch, uses_operators
from solvers.running.runs import Run

# A batch costs about as much as three runs alone, however few of its lanes are in use.
_FEWEST_IN_A_BATCH = 3


class Pool:
    """Runs may be added while `finished` is being read. `tick` is called often, and may raise.

    Without `batches` every run goes alone, in an eighth of the memory.
    """

    def __init__(self, tick: Callable[[], None] = lambda: None, batches: bool = True) -> None:
        self._waiting: dict[Any, deque[Run]] = {}
        self._tick, self._batches = tick, batches

    def add(self, run: Run) -> None:
        key = (id(run.system), id(run.M), run.refinement > 0, run.settings.shape)
        self._waiting.setdefault(key, deque()).append(run)

    def finished(self) -> Iterator[Run]:
        while self._waiting:
            key, queue = next(iter(self._waiting.items()))
            while queue:
                yield from self._next_batch(queue)
            del self._waiting[key]

    def _next_batch(self, queue: deque[Run]) -> Iterator[Run]:
        alone = not self._batches or len(queue) < _FEWEST_IN_A_BATCH or uses_operators(queue[0])
        batch = Batch([queue.popleft() for _ in range(1 if alone else min(LANES, len(queue)))])
        while True:
            leave_at = 0 if alone else LANES // 2 if queue else _FEWEST_IN_A_BATCH - 1
            for run in batch.advance(leave_at):
                if run.refine():
                    self.add(run)
                else:
                    yield run
            self._tick()
            if len(batch.runs) <= leave_at:
                queue.extendleft(batch.disband())
                return


def run_alone(run: Run) -> Run:
    pool = Pool()
    pool.add(run)
    return next(pool.finished())
