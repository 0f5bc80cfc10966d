"""One run while it is under way, and the raw record that it leaves."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from emufloat.engine.gauges import TRUE
from emufloat.engine.machine import Snapshot
from emufloat.engine.operands import Operand
from emufloat.inputs import FloatArray
from solvers.preconditioners.factors import Preconditioner
from solvers.running.loop import ATTAINED, CONVERGED, PROGRESS, RUNNING, STATUSES
from solvers.scripts import Script, script_of
from solvers.settings import Settings
from solvers.system import System
from solvers.variants import VARIANTS


@dataclass(frozen=True)
class Site:
    """One execution of one instruction, where an operation can be seen again."""

    pc: int
    done: int  # the iterations completed when it ran
    kinds: tuple[str, ...] = ()  # the events to trap there
    refining: bool = False
    entry: int = -1  # if it is the rounding of the instruction's matrix: the index in its data

    @property
    def in_storage(self) -> bool:
        return self.entry >= 0


@dataclass(eq=False)
class Run:
    system: System
    M: Preconditioner
    settings: Settings
    halt: Site | None = None  # where to end early
    refinement: int = 0
    snapshot: Snapshot | None = None  # set while it waits between two batches
    spans: FloatArray | None = None  # each register's least and largest size at a check
    last_sizes: FloatArray | None = None  # and its size when the run ended
    records: list[FloatArray] = field(default_factory=list)
    traces: list[tuple[Script, FloatArray]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.x = self.system.x0
        self.progress: Any = np.zeros((), PROGRESS)
        self.progress["last_recorded"] = -1
        self._begin()

    def _begin(self) -> None:
        settings, progress = self.settings, self.progress
        stops = settings.rtol != 0 or self.refinement < settings.refinements
        halt = (
            self.halt if self.halt and self.halt.refining == (self.refinement > 0) else Site(-1, -1)
        )
        for name, value in {
            "status": RUNNING,
            "failed_at": -1,
            "maxiter": settings.maxiter,
            "record_every": settings.record_every,
            "target": (settings.rtol or 0.0) * self.system.b_norm,
            "stops_when_attained": stops,
            "may_stall": settings.rtol != 0,
            "halt_at": halt.pc,
            "halt_iteration": halt.done,
            **dict.fromkeys(["age", "attained", "progress_age", "has_sunk"], 0),
            **dict.fromkeys(["gap", "best_true", "best_updated"], np.inf),
        }.items():
            progress[name] = value

    def refine(self) -> bool:
        """Begin the next step of iterative refinement, if one is due."""
        wanted = self.refinement < self.settings.refinements
        if (
            not wanted
            or self.progress["status"] != ATTAINED
            or self.iterations >= self.settings.maxiter
        ):
            return False
        self.refinement += 1
        self.spans = None
        self._begin()
        return True

    @property
    def script(self) -> Script:
        variant = self.settings.variant
        factors = self.M.factors(VARIANTS[variant].side)
        return script_of(variant, factors, self.system.operand_name, self.refinement > 0)

    @property
    def operands(self) -> dict[str, Any]:
        """A and the factors of M, by the names that the script gives them."""
        return {self.system.operand_name: self.system.operand, **self.M.operands}

    def matrix_operand(self, name: str | None) -> Operand | None:
        """The operand of that name, unless there is none or it is a function of the user's."""
        operand = self.operands.get(name or "")
        return operand if isinstance(operand, Operand) else None

    @property
    def iterations(self) -> int:
        return int(self.progress["iteration"])

    @property
    def status(self) -> str:
        status = self.progress["status"]
        # Refinement begins only once the attainable accuracy has been reached.
        return STATUSES[ATTAINED if self.refinement and status != CONVERGED else status]

    @property
    def succeeded(self) -> bool:
        return self.status in ("converged", "attained")

    @cached_property
    def norms(self) -> FloatArray:
        """Of a run that has ended: the recorded iterations, and below them each of their norms."""
        norms = np.ascontiguousarray(np.concatenate(self.records).T)
        self.records = []
        return norms

    @property
    def least_residual(self) -> float:
        return float(np.fmin.reduce(self.norms[1 + TRUE]))
