"""Tables for papers."""

import math
from typing import Any

import pandas as pd

_ESCAPES = str.maketrans(
    {
        **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # At the start of a row, these two would be read as arguments of \\.
        "*": "{*}",
        "\n": " ",
        "\r": " ",
    }
)
_HEADINGS = {"u_left": "$u_L$", "u_right": "$u_R$"}


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "--"
    if not isinstance(value, float):
        return str(value).translate(_ESCAPES)
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    if value == 0 or 0.01 <= abs(value) < 1e5:
        return f"${value:.5g}$" if abs(value) >= 100 else f"${value:.3g}$"
    significand, exponent = f"{value:.2e}".split("e")
    return rf"${significand} \times 10^{{{int(exponent)}}}$"


def to_latex(table: pd.DataFrame) -> str:
    r"""A `tabular` for the booktabs package, with text escaped and numbers in scientific notation.

    Examples
    --------
    >>> print(to_latex(pd.DataFrame({"left": ["fp16"], "u_left": [2.0**-11]})), end="")
    \begin{tabular}{lr}
    \toprule
    left & $u_L$ \\
    \midrule
    fp16 & $4.88 \times 10^{-4}$ \\
    \bottomrule
    \end{tabular}
    """
    alignment = "".join(
        "r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes
    )
    headings = [_HEADINGS.get(name) or _cell(str(name).replace("_", " ")) for name in table]
    rows = [" & ".join(map(_cell, row)) + r" \\" for row in table.itertuples(index=False)]
    head = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", " & ".join(headings) + r" \\"]
    return "\n".join([*head, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])
