"""Heatmaps of a measure over two axes of a sweep."""

import math
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullLocator

from emufloat.specs import as_spec
from solvers.settings import PRECISION_KEYS
from studies.reports.figures.style import (
    OUTLINE,
    ROUNDOFFS,
    TITLES,
    literal,
    panels_of,
    power_label,
    require_columns,
)
from studies.sweeps.tables import axes_of, describe, failed, varying_axes

MAX_PANELS = 16
_MOST_CELLS_WITH_VALUES, _MOST_TICKS = 9, 26
_HATCHES = {
    "underflow": "///",
    "overflow": "\\\\\\",
    "indefinite": "xxx",
    "precision": "...",
    "maxiter": "---",
}


def layout_of(
    table: pd.DataFrame, x: str | None = None, y: str | None = None
) -> tuple[Any, Any, list[str]]:
    """The axes along x and y, either of which may be None, and those that make the panels."""
    varying = [name for name in varying_axes(table) if name not in ("seed", x, y)]
    # Precisions go along the sides, u_L and u_R first; problems and variants make panels.
    rank = {"left": 0, "right": 0, "variant": 3, "problem": 4}
    ordered = sorted(varying, key=lambda name: rank.get(name, 1 if name in PRECISION_KEYS else 2))
    if x is None and y is None and len(ordered) > 1:
        y, x = ("left", "right") if {"left", "right"} <= set(ordered) else ordered[1::-1]
    elif x is None and ordered:
        x = ordered[0]
    elif y is None and ordered:
        y = ordered[0]
    elif x is None and y is None:
        x = next(iter(axes_of(table)), None)
    return x, y, [name for name in varying if name not in (x, y)]


@dataclass
class _Side:
    """The values along one side of a heatmap."""

    name: str | None
    values: list[Any]

    @classmethod
    def of(cls, table: pd.DataFrame, name: str | None) -> "_Side":
        if name is None:
            return cls(None, [""])
        values = table[name].drop_duplicates().tolist()
        if name in PRECISION_KEYS:
            values.sort(key=lambda spec: as_spec(spec).format.unit_roundoff)
        elif pd.api.types.is_numeric_dtype(table[name]):
            values = np.sort(values).tolist()
        return cls(name, values)

    def positions(self, rows: pd.DataFrame) -> Any:
        return (
            pd.Index(self.values).get_indexer(rows[self.name])
            if self.name
            else np.zeros(len(rows), int)
        )

    def label(self, axis: Any, roomy: bool) -> None:
        def text(value: Any) -> str:
            if self.name in PRECISION_KEYS:
                name = value.replace(":", "\n:") if roomy else value
                return (
                    name + ("\n" if roomy else "  ") + f"{as_spec(value).format.unit_roundoff:.1e}"
                )
            if self.name == "scaling":
                return "on" if value else "off"
            return "none" if pd.isna(value) else literal(value)

        ticks = range(0, len(self.values), math.ceil(len(self.values) / _MOST_TICKS))
        labels = [text(self.values[tick]) for tick in ticks]
        widest = max(len(line) for label in labels for line in label.split("\n"))
        rotation = 0 if axis.axis_name == "y" or (roomy and widest <= 11) else 90
        axis.set_ticks(
            [tick + 0.5 for tick in ticks], labels, fontsize=8.5 if roomy else 7, rotation=rotation
        )
        title = self.name or ""
        if self.name in PRECISION_KEYS:
            title += f", with its unit roundoff {ROUNDOFFS.get(title, '$u$')}"
        axis.set_label_text(title, fontsize=9.5)


def heatmap(
    table: pd.DataFrame,
    measure: str = "backward_error",
    *,
    x: str | None = None,
    y: str | None = None,
    outline: str | None = None,
) -> Figure:
    """Draw a column of a sweep's table over two of its axes, on one logarithmic scale.

    Each combination of the other axes gets a panel. A failed run is hatched by its cause. Over
    several seeds a cell shows the median, and is failed if half of its runs are.

    Parameters
    ----------
    table : DataFrame
        From `sweep` or `load_results`.
    measure : str
        A numeric column.
    x, y : str, optional
        The axes; by default `right` and `left`, or else the first that vary.
    outline : str, optional
        A true-or-false column, such as "assumptions_hold", around whose true cells to draw a line.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_columns(table, measure, "status", x, y, outline)
    if not pd.api.types.is_numeric_dtype(table[measure]):
        raise ValueError(f"measure: the column {measure!r} is not numeric")
    x, y, panel_axes = layout_of(table, x, y)
    panels, across, down = panels_of(table, panel_axes), _Side.of(table, x), _Side.of(table, y)
    if len(panels) > MAX_PANELS:
        raise ValueError(
            f"the axes {', '.join(panel_axes)} make {len(panels)} panels, and the limit is "
            f"{MAX_PANELS}: select some of the table's rows"
        )
    shape = len(down.values), len(across.values)
    roomy = (
        max(shape) <= _MOST_CELLS_WITH_VALUES
        or (shape[0] <= 4 and shape[1] <= 12)
        or (shape[1] <= 6 and shape[0] <= 14)
    )
    width = max(0.82 * shape[1], 2.2) if roomy else min(max(0.19 * shape[1], 2.2), 5)
    height = max(0.62 * shape[0], 1.3) if roomy else min(max(0.19 * shape[0], 1.3), 5)
    columns = min(len(panels), max(1, int(11 // width)), 2 if len(panels) == 4 else 4)
    rows = math.ceil(len(panels) / columns)
    figure = plt.figure(figsize=(columns * (width + 0.95) + 1.2, rows * (height + 1.15) + 0.35))
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(len(panels))]

    norm, kinds = _scale(table[measure]), set()
    for ax, panel in zip(axes, panels, strict=True):
        cells = _cells(panel, measure, outline, across, down)
        kinds |= set(cells["failure"]) - {""}
        _draw_cells(ax, cells, shape, norm, roomy, measure)
        if outline:
            _draw_outline(ax, set(cells.index[cells["inside"]]))
    # Seaborn redraws all that is there, so label last.
    for ax, panel in zip(axes, panels, strict=True):
        ax.set_visible(True)
        across.label(ax.xaxis, roomy)
        down.label(ax.yaxis, roomy)
        ax.tick_params(length=0)
        ax.set_title(literal(describe(panel.iloc[0], panel_axes)), fontsize=10)

    figure.set_layout_engine("constrained")
    figure.suptitle(TITLES.get(measure, literal(measure)), fontsize=12)
    _add_scale(figure, axes, norm, measure)
    handles: list[Any] = [
        Patch(
            facecolor="white",
            edgecolor="0.2",
            hatch=_HATCHES.get(kind, "+++"),
            label=f"failed: {kind}",
        )
        for kind in sorted(kinds)
    ]
    if outline:
        handles.append(
            Line2D([], [], color=OUTLINE, linewidth=2.5, label=outline.replace("_", " "))
        )
    if handles:
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=3,
            frameon=False,
            fontsize=9,
            handleheight=1.3,
        )
    return figure


def _scale(values: pd.Series) -> LogNorm:
    usable = values[np.isfinite(values.astype(float)) & (values > 0)]
    low, high = (float(usable.min()), float(usable.max())) if len(usable) else (1.0, 1.0)
    return LogNorm(low, max(high, 2 * low), clip=True)


def _add_scale(figure: Figure, axes: list[Any], norm: Any, measure: str) -> None:
    bar = figure.colorbar(axes[0].collections[0], ax=axes, fraction=0.05, pad=0.015, aspect=25)
    narrow = norm.vmax / norm.vmin < 100
    steps = range(1, 10) if norm.vmax / norm.vmin < 5 else (1, 2, 5) if narrow else (1,)
    bar.ax.yaxis.set_major_locator(LogLocator(subs=list(steps), numticks=9 if not narrow else 30))
    bar.ax.yaxis.set_minor_locator(NullLocator())
    bar.ax.yaxis.set_major_formatter("{x:g}" if "iteration" in measure else power_label)
    bar.ax.tick_params(labelsize=8.5)
    bar.outline.set_visible(False)


def _cells(
    panel: pd.DataFrame, measure: str, outline: str | None, across: _Side, down: _Side
) -> pd.DataFrame:
    """By (row, column): the value, the kind of failure or "", and whether it is outlined."""
    causes = panel["cause"] if "cause" in panel else panel["status"]
    runs = pd.DataFrame(
        {
            "value": panel[measure].astype(float),
            "failed": failed(panel),
            "failure": causes.where(causes.fillna("") != "", panel["status"]).where(failed(panel)),
            "inside": panel[outline].astype("boolean").fillna(False).astype(bool)
            if outline
            else False,
        }
    )
    groups = runs.groupby([down.positions(panel), across.positions(panel)])
    cells = groups.agg({"value": "median", "failed": "mean", "failure": "first", "inside": "all"})
    return cells.assign(failure=cells["failure"].where(cells["failed"] >= 0.5, ""))


def _draw_cells(
    ax: Any, cells: pd.DataFrame, shape: tuple[int, int], norm: Any, roomy: bool, measure: str
) -> None:
    grid = np.full(shape, np.nan)
    grid[tuple(zip(*cells.index, strict=True))] = cells["value"].clip(norm.vmin, norm.vmax)
    ax.set_visible(False)
    ax.set_facecolor("0.85")
    options = {"xticklabels": False, "yticklabels": False, "cbar": False, "linewidths": 0.6 * roomy}
    sns.heatmap(grid, ax=ax, norm=norm, vmin=norm.vmin, vmax=norm.vmax, cmap="viridis", **options)
    hatched: dict[tuple[str, str], list[Any]] = {}
    for (row, column), value, failure in zip(
        cells.index, cells["value"], cells["failure"], strict=True
    ):
        level = math.log(grid[row, column] / norm.vmin) / math.log(norm.vmax / norm.vmin)
        ink = "white" if level < 0.55 else "black"
        if failure:
            corners = [(column, row), (column + 1, row), (column + 1, row + 1), (column, row + 1)]
            hatched.setdefault((failure, ink), []).append(corners)
        if roomy:
            style = ".0f" if "iteration" in measure or value == 0 else ".1e"
            text = "n/a" if math.isnan(value) else format(value, style)
            fill = "0.85" if math.isnan(value) else plt.get_cmap("viridis")(level)
            box = {"facecolor": fill, "linewidth": 0, "pad": 1.5} if failure else None
            label = f"{text}\n{failure}" if failure else text
            ax.text(
                column + 0.5,
                row + 0.5,
                label,
                ha="center",
                va="center",
                fontsize=8.5,
                color=ink,
                bbox=box,
                in_layout=False,
            )
    for (failure, ink), squares in hatched.items():
        hatch = _HATCHES.get(failure, "+++")
        ax.add_collection(
            PolyCollection(squares, facecolors="none", edgecolors=ink, linewidths=0, hatch=hatch)
        )


def _draw_outline(ax: Any, inside: set[tuple[int, int]]) -> None:
    edges = []
    for row, column in sorted(inside):
        for step in (0, 1):
            if (row + 2 * step - 1, column) not in inside:
                edges.append([(column, row + step), (column + 1, row + step)])
            if (row, column + 2 * step - 1) not in inside:
                edges.append([(column + step, row), (column + step, row + 1)])
    ax.add_collection(
        LineCollection(edges, colors=OUTLINE, linewidths=2.5, capstyle="projecting", clip_on=False)
    )
