"""Attained accuracy against one line's unit roundoff, with fitted slopes."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from emufloat.inputs import FloatArray
from emufloat.specs import as_spec
from solvers.settings import PRECISION_KEYS
from studies.reports.figures.style import (
    COLOURS,
    ROUNDOFFS,
    TITLES,
    literal,
    panels_of,
    require_columns,
    tidy_up,
)
from studies.sweeps.tables import describe, failed, varying_axes


def _roundoffs(rows: pd.DataFrame, line: str) -> FloatArray:
    return np.array([as_spec(spec).format.unit_roundoff for spec in rows[line]])


def fitted_line(rows: pd.DataFrame, measure: str, line: str) -> tuple[float, float]:
    """The slope and intercept of log₁₀ measure against log₁₀ u, over the runs that did not fail."""
    rows = rows[~failed(rows) & (rows[measure] > 0) & np.isfinite(rows[measure])]
    u = _roundoffs(rows, line)
    if len(set(u)) < 2:
        return math.nan, math.nan
    slope, intercept = np.polyfit(np.log10(u), np.log10(rows[measure]), 1)
    return float(slope), float(intercept)


def slopes(table: pd.DataFrame, measure: str, line: str) -> Figure:
    require_columns(table, measure, line)
    if line not in PRECISION_KEYS:
        raise ValueError(f"slopes are drawn against a line's precision, and {line!r} is not one")
    others = [name for name in varying_axes(table) if name not in (line, "seed")]
    figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    for number, rows in enumerate(panels_of(table, others)):
        colour, u, bad = COLOURS[number % 10], _roundoffs(rows, line), failed(rows).to_numpy()
        slope, intercept = fitted_line(rows, measure, line)
        name = literal(describe(rows.iloc[0], others))
        label = f"{name}: slope {round(slope, 2) + 0:.2f}".removeprefix(": ")
        ax.loglog(
            u[~bad],
            rows[measure][~bad],
            "osD^"[number % 4],
            color=colour,
            markersize=4,
            label=label,
        )
        ax.loglog(
            u[bad],
            rows[measure][bad],
            "x",
            color=colour,
            label="failed, and not fitted" * bool(bad.any()),
        )
        ax.loglog(u, 10**intercept * u**slope, color=colour, linewidth=1)
    ax.set(
        xlabel=f"Unit roundoff {ROUNDOFFS.get(line, '$u$')} of line {line}",
        ylabel=TITLES.get(measure, measure),
    )
    ax.legend(frameon=False)
    tidy_up(ax)
    return figure
