"""The magnitudes in each line's results, against the limits of its format."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from emufloat.naming import unknown_name
from emufloat.specs import Spec, as_spec
from solvers import Result
from studies.reports.figures.style import COLOURS, tidy_up


def ranges(result: Result, lines: Sequence[str] | None = None) -> Figure:
    """Draw the range of magnitudes that lines produced, against their formats' limits.

    Parameters
    ----------
    result : Result
        From ``solvers.pcg(..., trace=True)``. With scaling, magnitudes are as the format saw them.
    lines : list of str, optional
        By default those with less range than fp64, or else all.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if result.trace is None:
        raise ValueError("the result has no trace: run solvers.pcg(..., trace=True)")
    return draw_ranges(result.trace, result.precision, [lines] if isinstance(lines, str) else lines)


def draw_ranges(
    traces: Mapping[str, Mapping[str, Any]],
    precision: Mapping[str, str],
    lines: Sequence[str] | None = None,
) -> Figure:
    lines = (
        lines
        or [line for line in traces if as_spec(precision[line]).has_limited_range]
        or list(traces)
    )
    for line in set(lines) - set(traces):
        raise unknown_name("traced line", line, traces)
    columns = min(len(lines), 2 if len(lines) <= 4 else 3)
    rows = math.ceil(len(lines) / columns)
    figure = plt.figure(figsize=(max(4.6 * columns, 7), 3.1 * rows + 0.7), layout="constrained")
    legend: dict[str, Any] = {}
    for number, line in enumerate(lines, 1):
        ax = figure.add_subplot(rows, columns, number)
        _draw_line(ax, traces[line], as_spec(precision[line]))
        ax.set_title(f"line {line}, in {precision[line]}", fontsize=10)
        legend |= {
            label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    figure.legend(
        legend.values(),
        list(legend),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    return figure


def _draw_line(ax: Any, trace: Mapping[str, Any], spec: Spec) -> None:
    numbers, k, largest = spec.format, trace["iteration"], trace["max"]
    visible = np.isfinite(largest) & (largest > 0)
    low, high = np.where(visible, trace["min"], np.nan), np.where(visible, largest, np.nan)
    bottom, top = (np.nanmin(low), np.nanmax(high)) if visible.any() else (1.0, 1.0)
    zero, overflowed = largest == 0, trace["overflow"] > 0
    if spec.has_limited_range:  # Show a limit if the values come anywhere near it.
        bottom = (
            numbers.min_subnormal
            if bottom < numbers.min_normal * 1e12 or trace["underflow"].any()
            else bottom
        )
        top = numbers.max if top > numbers.max / 1e12 or overflowed.any() else top
    bottom, top = max(bottom, 1e-280), min(max(top, bottom), 1e280)
    ax.set(yscale="log", ylim=(bottom / 20, top * 20), xlabel="Iteration", ylabel="Magnitude")

    ax.fill_between(k, low, high, color=COLOURS[0], alpha=0.3, linewidth=0, label="nonzero entries")
    ax.plot(
        k,
        high,
        color=COLOURS[0],
        linewidth=1,
        marker="." if len(k) < 30 else "",
        label="largest entry",
    )
    if numbers.min_normal > bottom / 20:
        floor = max(numbers.min_subnormal, bottom / 20)
        ax.axhspan(
            floor,
            numbers.min_normal,
            color=COLOURS[1],
            alpha=0.22,
            linewidth=0,
            label="subnormal range",
        )
        ax.axhspan(
            bottom / 20, floor, color="0.3", alpha=0.3, linewidth=0, label="outside the format"
        )
    if numbers.max < top * 20:
        ax.axhspan(
            numbers.max, top * 20, color="0.3", alpha=0.3, linewidth=0, label="outside the format"
        )
    for hits, level, marker, label in (
        (zero, bottom / 5, "v", "all zero"),
        (overflowed, top * 5, "^", "overflow"),
    ):
        if hits.any():
            ax.plot(k[hits], np.full(hits.sum(), level), marker, color=COLOURS[3], label=label)
    tidy_up(ax)
