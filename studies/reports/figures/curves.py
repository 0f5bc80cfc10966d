"""Convergence curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from emufloat.naming import unknown_name
from solvers import Result
from solvers.result import MEASURES
from studies.reports.figures.style import (
    COLOURS,
    TITLES,
    literal,
    panels_of,
    require_columns,
    tidy_up,
)
from studies.sweeps.tables import describe, varying_axes

_BOUNDS = {
    "backward_error": "plotted_backward_bound",
    "updated_residual": "plotted_backward_bound",
    "forward_error": "plotted_forward_bound",
    "residual_gap": "plotted_gap_bound",
}
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
_MOST_LABELS = 32


def convergence(
    runs: Any,
    histories: Sequence[Mapping[str, Any]] | None = None,
    measure: str | None = None,
    *,
    panels: str | None = None,
    log_iterations: bool = False,
) -> Figure:
    """Draw errors against the iteration, with a cross where a run broke down or stalled.

    Parameters
    ----------
    runs : DataFrame, Result, or dict of Result
        Rows of a sweep's table, with the paper's bounds if it has them; or results by label.
    histories : list, optional
        For a table: those of the whole sweep, which the table's index points into.
    measure : str, optional
        A key of the histories. By default both the backward and the forward error are drawn.
    panels : str, optional
        The axis that gets a column of panels for each value; by default the problem or the variant.
    log_iterations : bool

    Returns
    -------
    matplotlib.figure.Figure
    """
    if measure not in (None, *MEASURES):
        raise unknown_name("measure", measure, MEASURES)
    if isinstance(runs, Result | Mapping):
        results = {runs.variant: runs} if isinstance(runs, Result) else runs
        histories = [result.history for result in results.values()]
        runs = pd.DataFrame(
            {"label": list(results), "status": [r.status for r in results.values()]}
        )
    if histories is None:
        raise ValueError(
            "a table needs its histories: use sweep(..., histories=True) or load_results"
        )
    require_columns(runs, "status", panels)

    varying = varying_axes(runs)
    if panels is None and len(varying) > 1:
        panels = next(
            (n for n in ("problem", "variant") if n in varying and runs[n].nunique() <= 4), None
        )
    groups = panels_of(runs, [panels] if panels else [])
    has_forward = any(np.isfinite(histories[index]["forward_error"]).any() for index in runs.index)
    measures = [measure] if measure else ["backward_error", *["forward_error"] * has_forward]
    shape = (len(measures), len(groups)) if len(groups) > 1 else (1, len(measures))
    size = (max(4.6 * shape[1], 6.5), 3.1 * shape[0])
    figure, grid = plt.subplots(
        *shape,
        figsize=size,
        squeeze=False,
        layout="constrained",
        sharey="row" if len(groups) > 1 else False,
    )

    styles: dict[str, dict[str, Any]] = {}
    extras: dict[str, dict[str, Any]] = {}
    for axes, name in zip(grid.reshape(len(measures), len(groups)), measures, strict=True):
        for ax, group in zip(axes, groups, strict=True):
            labelled = [n for n in varying_axes(group) if n != "seed"] or [n for n in [panels] if n]
            for index, row in zip(group.index, group.to_dict("records"), strict=True):
                label = str(row.get("label", describe(row, labelled) or "run"))
                fresh = _style(runs, row, labelled, len(styles))
                if _draw_run(
                    ax,
                    histories[index],
                    name,
                    row["status"],
                    styles.setdefault(label, fresh),
                    log_iterations,
                ):
                    extras["breakdown or stall"] = {
                        "color": "black",
                        "marker": "x",
                        "linestyle": "none",
                    }
            if bound := _bound(group, name) or _bound(runs, name):
                extras["bound, without n and k"] = {
                    "color": "black",
                    "linestyle": "--",
                    "linewidth": 1,
                }
                ax.axhline(bound, **extras["bound, without n and k"])
            ax.set(xscale="log" if log_iterations else "linear", yscale="log", xlabel="Iteration")
            ax.set_title(literal(describe(group.iloc[0], [panels])) if panels else "", fontsize=10)
            tidy_up(ax)
        axes[0].set_ylabel(TITLES[name])

    legend = (styles if len(styles) <= _MOST_LABELS else {}) | extras
    widest = max(map(len, legend), default=1)
    columns = max(1, min(len(legend), int(size[0] / (0.7 + 0.07 * widest))))
    handles = [Line2D([], [], **style) for style in legend.values()]
    labels = [" " * label.startswith("_") + literal(label) for label in legend]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    figure.set_figheight(size[1] + 0.22 * math.ceil(len(legend) / columns) + 0.2)
    return figure


def _style(
    runs: pd.DataFrame, row: Mapping[Any, Any], axes: list[str], count: int
) -> dict[str, Any]:
    """The next colour; for a large grid, a colour for one axis and a dash pattern for the other."""
    colour, dash = count, count // 8
    if len(axes) == 2:
        first, second = (runs[name].unique().tolist() for name in axes)
        if len(first) * len(second) > 8 >= len(first) and len(second) <= 4 and "rtol" not in axes:
            colour, dash = first.index(row[axes[0]]), second.index(row[axes[1]])
    return {"color": COLOURS[colour % 8], "linestyle": _DASHES[dash % 4]}


def _draw_run(
    ax: Any, history: Mapping[str, Any], measure: str, status: str, style: dict[str, Any], log: bool
) -> bool:
    """Draw one curve, and say whether it ends in a cross."""
    iterations, values = history["iteration"], history[measure]
    shown = np.isfinite(values) & (values > 0) & (iterations >= log)
    ax.plot(
        iterations[shown],
        values[shown],
        linewidth=1.1,
        marker="." if shown.sum() == 1 else "",
        **style,
    )
    crossed = status in ("breakdown", "stalled") and bool(shown.any())
    if crossed:
        ax.plot(
            iterations[shown][-1], values[shown][-1], "x", color="black", markersize=7, zorder=5
        )
    return crossed


def _bound(rows: pd.DataFrame, measure: str) -> float | None:
    """The largest of these runs' bounds; they differ only by the growth of the iterates."""
    values = rows[_BOUNDS[measure]].dropna() if _BOUNDS[measure] in rows else ()
    return float(max(values)) if len(values) and max(values) < math.inf else None
