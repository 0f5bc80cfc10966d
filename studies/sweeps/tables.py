"""A sweep's table: its columns, their types, and its rows in words."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emufloat.specs import as_spec
from solvers.settings import PRECISION_KEYS
from solvers.theory import Bounds
from studies.sweeps.axes import SOLVER_OPTIONS

OUTCOMES = ("status", "cause", "iterations", "best_iteration", "backward_error", "forward_error")
BOUND_COLUMNS = ("kappa_A", "kappa_M", "kappa_preconditioned", *(f.name for f in fields(Bounds)))
TEXT_COLUMNS = ("problem", *PRECISION_KEYS, "precond", "variant", "status", "cause")
_TRUTH_COLUMNS = ("assumptions_hold", "estimated")

History = dict[str, Any]


class Results(NamedTuple):
    table: pd.DataFrame
    histories: list[History]  # one for each row, like `Result.history`


def with_least_errors(results: Results) -> pd.DataFrame:
    """The table, with each run's least backward error, which may come after its best iteration."""
    least = [np.fmin.reduce(history["backward_error"]) for history in results.histories]
    return results.table.assign(least_backward_error=least)


def tidy_table(columns: Mapping[str, Any]) -> pd.DataFrame:
    """A table whose types do not depend on its values, nor on whether it was read from a file."""

    def typed(name: str, values: Any) -> Any:
        if name in TEXT_COLUMNS:
            return pd.Series([value or None for value in values], dtype=object)
        if name in _TRUTH_COLUMNS:
            return pd.array(values, dtype="boolean")
        is_real = name == "rtol" or name in BOUND_COLUMNS or name.endswith("_error")
        return pd.Series(values, dtype=float) if is_real else values

    return pd.DataFrame({name: typed(name, values) for name, values in columns.items()})


def axes_of(table: pd.DataFrame) -> list[str]:
    """The columns that say which run a row is."""
    return [
        name for name in table if name in ("problem", "precond", *PRECISION_KEYS, *SOLVER_OPTIONS)
    ]


def varying_axes(table: pd.DataFrame) -> list[str]:
    return [name for name in axes_of(table) if table[name].nunique(dropna=False) > 1]


def failed(table: pd.DataFrame) -> pd.Series:
    """Whether each run ended short of the accuracy that its precisions allow."""
    unfinished = table["status"].isin(["breakdown", "stalled", "maxiter"])
    return unfinished | (table["cause"].fillna("") != "") if "cause" in table else unfinished


def describe(row: Mapping[str, Any], axes: Sequence[str]) -> str:
    """A run in words, such as "split, left fp16, right bf16"."""

    def part(name: str, value: Any) -> str:
        if name == "scaling":
            return "scaling on" if value else "scaling off"
        if name == "rtol":
            return "rtol none" if pd.isna(value) else f"rtol {value:g}"
        return str(value) if name in ("problem", "variant") else f"{name} {value}"

    return ", ".join(part(name, row[name]) for name in axes)


def precision_axes(table: pd.DataFrame) -> list[str]:
    """The axes whose values are arithmetics or schedules of them."""
    return [name for name in axes_of(table) if name not in ("problem", "precond", *SOLVER_OPTIONS)]


def unit_roundoff(value: str) -> float:
    """Of a value on such an axis: the largest among the formats that it names."""
    return as_spec(value).format.unit_roundoff
