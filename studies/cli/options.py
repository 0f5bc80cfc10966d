"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_RUNS, _FILES, _WORK = "Precisions and solver", "Files of the problem", "Where it runs"
PROBLEM_HELP = (
    "strakos, poisson2d:N, poisson3d:N, anisotropic:N, random, egn, suitesparse:GROUP/NAME "
    "or a file."
)


def _axis(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel=_RUNS, show_default=False)


def _file(text: str) -> Any:
    return Option(help=text, metavar="FILE", rich_help_panel=_FILES, show_default=False)


ProblemName = Annotated[str, Argument(help=PROBLEM_HELP, metavar="PROBLEM", show_default=False)]
Left = Annotated[
    str | None, _axis("The arithmetic that applies M_L⁻¹, such as fp16 or bf16:up.", "SPEC")
]
Right = Annotated[str | None, _axis("The arithmetic that applies M_R⁻¹.", "SPEC")]
Working = Annotated[
    str | None, _axis("The arithmetic of every line not named; fp64 by default.", "SPEC")
]
Lines = Annotated[
    list[str] | None,
    _axis("Any other line or option, such as matvec=fp32. Repeatable.", "NAME=VALUE"),
]
Variant = Annotated[
    str | None,
    _axis("split (the default), left, right, saad, chronopoulos-gear or pipelined.", "NAME"),
]
Precond = Annotated[
    str | None,
    _axis(
        "none, jacobi, block-jacobi:SIZE, ssor:OMEGA, ic0, ict:TOL or cholesky. "
        "By default the problem's own, else ic0.",
        "NAME",
    ),
]
Maxiter = Annotated[str | None, _axis("The most iterations; max(10n, 5000) by default.", "N")]
Rtol = Annotated[
    str | None,
    _axis(
        "Stop at this relative residual; 0 runs to maxiter. "
        "By default, to the attainable accuracy.",
        "X",
    ),
]
Refinements = Annotated[str | None, _axis("Steps of iterative refinement.", "N")]
Seed = Annotated[str | None, _axis("For stochastic rounding.", "N")]
RecordEvery = Annotated[str | None, _axis("Measure at every Nth iteration only.", "N")]
Scaling = Annotated[
    bool,
    Option("--scaling", help="Keep operands in range by powers of two.", rich_help_panel=_RUNS),
]

Rhs = Annotated[Path | None, _file("The right-hand side b.")]
Start = Annotated[Path | None, _file("The start x0.")]
FactorFile = Annotated[Path | None, _file("A lower triangular L, for the preconditioner L Lᵀ.")]

Jobs = Annotated[
    int | None,
    Option(
        help="Threads; one per core by default.",
        metavar="N",
        rich_help_panel=_WORK,
        show_default=False,
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        help="Run on this Dask cluster.",
        metavar="ADDRESS",
        rich_help_panel=_WORK,
        show_default=False,
    ),
]
Out = Annotated[
    Path, Option(help="The output folder. An unfinished study there goes on.", metavar="DIR")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace emufloat's results in the folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

AXIS_FLAGS = (
    "variant",
    "precond",
    "working",
    "left",
    "right",
    "maxiter",
    "rtol",
    "refinements",
    "seed",
    "record_every",
)


def axes_from(given: dict[str, Any]) -> dict[str, Any]:
    """The axes that a command's arguments name."""
    axes = {name: given[name] for name in AXIS_FLAGS if given[name] is not None}
    if given["scaling"]:
        axes["scaling"] = True
    for text in given["line"] or []:
        name, equals, values = text.partition("=")
        name = name.strip().lower().replace("-", "_")
        if not equals:
            raise ValueError(f"--line takes NAME=VALUES, such as matvec=fp32,bf16; not {text!r}")
        if name in axes:
            raise ValueError(f"{name} is given twice: list its values once, with commas")
        axes[name] = values
    return axes
