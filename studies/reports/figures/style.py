"""What all figures share: titles, colours, and rendering to files."""

import io
import warnings
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from emufloat.naming import unknown_name

TITLES = {
    "backward_error": "Backward error",
    "forward_error": "Forward error",
    "updated_residual": "Updated residual",
    "residual_gap": "Residual gap",
    "iterations": "Iterations",
    "best_iteration": "Best iteration",
}
ROUNDOFFS = {"left": "$u_L$", "right": "$u_R$"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
COLOURS = sns.color_palette("colorblind")
OUTLINE = "#e8175d"


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def require_columns(table: pd.DataFrame, *names: str | None) -> None:
    if len(table) == 0:
        raise ValueError("the table has no rows")
    for name in names:
        if name is not None and name not in table:
            raise unknown_name("column", name, map(str, table))


def panels_of(table: pd.DataFrame, axes: list[str]) -> list[pd.DataFrame]:
    """The rows for each combination of these axes, in the order of the table."""
    return [rows for _, rows in table.groupby(axes, sort=False, dropna=False)] if axes else [table]


def power_label(value: float, _position: Any = None) -> str:
    """A tick such as 2×10⁻⁹. Matplotlib's own, set as mathematics, take far longer to draw."""
    digits, exponent = f"{value:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}×"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def tidy_up(ax: Any) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter(power_label)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.minorticks_off()
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    sns.despine(ax=ax)


def rendered(figure: Figure, suffixes: tuple[str, ...] = ("png", "pdf")) -> dict[str, bytes]:
    """The figure's files; it is closed. They hold no date, so their bytes are repeatable."""
    files = {}
    try:
        # Publishers refuse Matplotlib's default, Type 3 fonts.
        with warnings.catch_warnings(), plt.rc_context({"pdf.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            for suffix in suffixes:
                buffer = io.BytesIO()
                metadata = {"CreationDate": None} if suffix == "pdf" else None
                figure.savefig(buffer, format=suffix, dpi=150, metadata=metadata)
                figure.set_layout_engine("none")  # Laying out once is enough.
                files[suffix] = buffer.getvalue()
    finally:
        plt.close(figure)
    return files
