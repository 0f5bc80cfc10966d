"""What the calls of one `Arithmetic` share: its random stream, its counters and its traps."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from emufloat.engine import kernels
from emufloat.engine import unit as layout
from emufloat.engine.randomness import checked_seed, derive_key
from emufloat.engine.simd import LANES
from emufloat.engine.unit import EVENTS, Unit, aligned_zeros, blank_unit
from emufloat.events import EventError, Trap
from emufloat.inputs import FloatArray, flat
from emufloat.naming import unknown_name
from emufloat.specs import Spec


class Context:
    def __init__(
        self, spec: Spec, seed: int | None, count: bool = False, raise_on: Iterable[str] = ()
    ) -> None:
        self.spec = spec
        self.seed = 0 if seed is None and not spec.stochastic else checked_seed(seed)
        self.calls = 0
        self.counts = np.zeros(len(EVENTS), np.int64) if count else None
        self.traps = event_kinds(raise_on)

    def unit(self, spec: Spec) -> Unit:
        unit = aligned_zeros(layout.PACKS, LANES).view(np.int64)
        unit[...] = blank_unit((spec,), self.counts is not None, self.traps)
        if spec.stochastic:
            unit[layout.KEY] = derive_key(self.seed, 0, self.calls)
            self.calls += 1
        return unit

    def settle(self, unit: Unit, context: str, locate: Callable[[Trap], Any]) -> None:
        if self.counts is not None:
            self.counts += counts_of(unit)
        if self.traps and (trap := Trap.read(unit)):
            raise EventError.at(trap, f"{self.spec} {context}", tuple(map(int, locate(trap))))

    def rounded(self, x: FloatArray, context: str, out: Any = None, locate: Any = None) -> Any:
        out = np.empty(x.shape) if out is None else out
        unit, way = self.unit(self.spec), kernels.BY_TIER
        if self.counts is None and not self.traps:
            way = kernels.quickest_way(self.spec)
        kernels.round_array(unit, way, flat(x), np.asarray(out).reshape(-1))
        self.settle(unit, context, locate or (lambda t: np.unravel_index(t.element, x.shape)))
        return out


def counts_of(unit: Unit) -> Any:
    return unit[layout.COUNTS : layout.TRAP].sum(axis=1)


def event_kinds(kinds: Iterable[str]) -> frozenset[str]:
    chosen = frozenset(kinds)
    for kind in chosen - set(EVENTS):
        raise unknown_name("kind of event", kind, EVENTS)
    return chosen
