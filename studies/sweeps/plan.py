"""A sweep, spelled out: a cell for each run, and the table that their records make."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from emufloat.specs import Spec, as_spec
from solvers.settings import ALL_LINES, PRECISION_KEYS, Settings, lines_of
from studies.problems.preconds import default_precond
from studies.problems.problem import Problem
from studies.sweeps.axes import SOLVER_OPTIONS, Grid, require_few_enough
from studies.sweeps.tables import tidy_table

# What the runs on one system and one preconditioner share: the problem's index, precond and factor.
Setup = tuple[int, str, Spec]


@dataclass(frozen=True)
class Cell:
    setup: Setup
    settings: Settings
    axes: dict[str, Any]


@dataclass
class Record:
    """What a run leaves in a study."""

    index: int
    outcome: dict[str, Any]
    history: dict[str, Any]
    explanation: str | None


class Plan:
    """The runs of every grid on every problem, in the order of the table's rows."""

    def __init__(
        self, problems: Sequence[Problem], grids: Sequence[Grid], bounds: bool = False
    ) -> None:
        if not problems:
            raise ValueError("problem: the list is empty")
        require_few_enough(grids, len(problems))
        self.problems, self.grids, self.bounds = list(problems), list(grids), bounds
        self.names = _distinct([problem.name for problem in problems])
        self.axes = list(dict.fromkeys(name for grid in grids for name in grid))
        for grid in grids:
            variants = grid.get("variant", ["split"])
            for line in grid.keys() & set(ALL_LINES):
                if not any(line in lines_of(variant) for variant in variants):
                    raise ValueError(f"{line}: the variant {variants[0]!r} has no such line")
        self.cells = [
            self._cell(index, dict(zip(grid, values, strict=True)))
            for index in range(len(problems))
            for grid in grids
            for values in itertools.product(*grid.values())
        ]

    def _cell(self, index: int, given: dict[str, Any]) -> Cell:
        problem = self.problems[index]
        lines = lines_of(given.get("variant", "split"))
        precision = {
            key: value
            for key, value in given.items()
            if key in PRECISION_KEYS and (key in lines or key not in ALL_LINES)
        }
        options = {name: given[name] for name in SOLVER_OPTIONS if name in given}
        settings = Settings.checked(len(problem.b), precision=precision, **options)
        precond = given.get("precond") or default_precond(problem)

        def implied(name: str) -> Any:
            """The value of an axis that only other grids have."""
            if name not in PRECISION_KEYS:
                return precond if name == "precond" else getattr(settings, name)
            default = "fp64" if name == "factor" else given.get("working", "fp64")
            return str(settings.precision.get(name, default))

        axes = {name: given[name] if name in given else implied(name) for name in self.axes}
        named = {"problem": self.names[index]} if len(self.problems) > 1 else {}
        return Cell((index, precond, as_spec(given.get("factor", "fp64"))), settings, named | axes)

    def axes_table(self) -> pd.DataFrame:
        return pd.DataFrame([cell.axes for cell in self.cells], index=range(len(self.cells)))

    def table(self, records: Mapping[int, Record]) -> pd.DataFrame:
        rows = []
        for index, cell in enumerate(self.cells):
            sides = {side: cell.settings.precision[side].format for side in ("left", "right")}
            roundoffs = {f"u_{side}": numbers.unit_roundoff for side, numbers in sides.items()}
            rows.append(cell.axes | roundoffs | records[index].outcome)
        return tidy_table({name: [row[name] for row in rows] for name in rows[0]})


def _distinct(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{i}" for i, name in enumerate(names, 1)]
