"""How each line bears fewer bits: a heatmap of line against format."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from emufloat.specs import as_spec
from studies.reports.figures.style import OUTLINE, panels_of
from studies.sweeps.tables import describe


def sensitivity_heatmap(table: pd.DataFrame, target: float) -> Figure:
    """`table` is a tuning's `sensitivity`: each line alone in each format, the rest in fp64."""
    panels = panels_of(table, ["scaling"])
    lines, formats = table["line"].unique(), table["format"].unique()
    size = (len(panels) * (0.72 * len(formats) + 1.1) + 1.2, 0.36 * len(lines) + 1.8)
    figure, axes = plt.subplots(1, len(panels), figsize=size, squeeze=False)
    norm = LogNorm(target, max(1e-2, 100 * target))
    for ax, rows in zip(axes[0], panels, strict=True):
        grid = {
            name: rows.pivot(index="line", columns="format", values=name).loc[lines, formats]
            for name in ("backward_error", "reached", "iterations")
        }
        errors, reached = grid["backward_error"].fillna(np.inf), grid["reached"].astype(bool)
        labels = np.where(reached, grid["iterations"].astype(str), errors.map("{:.0e}".format))
        ticks = [f"{name}\n{as_spec(name).format.bits} bits" for name in formats]
        colours = errors.clip(norm.vmin, norm.vmax)
        sns.heatmap(
            colours,
            ax=ax,
            norm=norm,
            cmap="viridis",
            cbar=False,
            linewidths=0.6,
            annot=labels,
            fmt="",
            annot_kws={"fontsize": 8.5},
            xticklabels=ticks,
        )
        for row, column in np.argwhere(~reached):
            ax.add_patch(
                Rectangle(
                    (column + 0.05, row + 0.09),
                    0.9,
                    0.82,
                    fill=False,
                    edgecolor=OUTLINE,
                    linewidth=1.3,
                )
            )
        ax.set(xlabel="", ylabel="", title=describe(rows.iloc[0], ["scaling"]))
        ax.tick_params(length=0, rotation=0, labelsize=8.5)
    figure.set_layout_engine("constrained")
    figure.colorbar(axes[0, 0].collections[0], ax=axes, label="Backward error", fraction=0.04)
    figure.suptitle(f"One line in a narrow format, the rest in fp64: iterations to {target:g}")
    figure.supxlabel(
        "Framed cells miss it within the iterations allowed, and show their least error.",
        fontsize=9,
    )
    return figure
