"""What commands print: results on standard output, and all else on standard error."""

from __future__ import annotations

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from rich.console import Console

if TYPE_CHECKING:
    import pandas as pd

    from solvers import Result
    from studies.reports.presentation import Presentation

_MOST_ROWS = 32
_errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def note(text: str) -> None:
    _errors.print(f"note: {text}")


def complain(text: str, status: int) -> NoReturn:
    _errors.print(f"error: {text}")
    sys.exit(status)


def print_json(facts: dict[str, Any]) -> None:
    """One object; JSON has no NaN or infinity, so they become null."""
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in facts.items()
    }
    print(json.dumps(finite, indent=2))


def print_table(table: pd.DataFrame) -> None:
    from studies.reports.page import shown

    print(table.astype(object).map(shown).to_string(index=False))


def print_paragraph(text: str) -> None:
    Console(markup=False, highlight=False, emoji=False).print(
        text, soft_wrap=not sys.stdout.isatty()
    )


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[..., None]]:
    """A bar in a terminal; elsewhere, such as in a batch job's log, a line for each quarter."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    quarters: set[int] = set()
    bar = Progress(*columns, console=_errors, transient=True)
    # Not `disable=`: with it, some versions of rich still print an empty line.
    with bar if _errors.is_terminal else contextlib.nullcontext():
        task = bar.add_task(label, total=None)

        def update(done: int, total: int | None = None) -> None:
            bar.update(task, completed=done, total=total)
            if total and not _errors.is_terminal and 4 * done // total not in quarters:
                quarters.add(4 * done // total)
                _errors.print(f"{label}: {done}/{total}")

        yield update


def print_study(shown: Presentation, out: Path) -> None:
    from studies.sweeps.tables import OUTCOMES, varying_axes

    table = shown.results.table
    print_table(table[[*varying_axes(table), *OUTCOMES]].head(_MOST_ROWS))
    if len(table) > _MOST_ROWS:
        print(f"... and {len(table) - _MOST_ROWS:,} more runs")
    print()
    for finding in shown.section.findings:
        print_paragraph(finding)
    print(f"\nThe table is in {out / 'results.csv'}, and the report in {out / 'report.html'}.")


def facts_of(name: str, result: Result) -> dict[str, Any]:
    diagnosis = result.diagnosis
    measures: tuple[str, ...] = (
        "status",
        "iterations",
        "best_iteration",
        "backward_error",
        "forward_error",
    )
    measures += ("success", "relative_residual", "least_backward_error", "switches")
    return {
        "problem": name,
        "variant": result.variant,
        "precision": result.precision,
        **{key: getattr(result, key) for key in measures},
        "cause": diagnosis and diagnosis.cause,
        "diagnosis": diagnosis
        and {key: getattr(diagnosis, key) for key in ("cause", "line", "iteration", "message")},
    }


def print_result(name: str, result: Result) -> None:
    low = ", ".join(
        f"{line} in {spec}" for line, spec in result.precision.items() if spec != "fp64"
    )
    forward = "not known" if math.isnan(result.forward_error) else f"{result.forward_error:.2e}"
    print(f"problem:         {name} (n = {len(result.x):,})")
    print(f"variant:         {result.variant}, {low or 'all in fp64'}")
    print(f"status:          {result.status} after {result.iterations} iterations")
    print(f"success:         {'yes' if result.success else 'no'}")
    for line, steps in result.switches.items():
        print(f"switches:        {line} at {', '.join(f'step {k}' for k in steps) or 'no step'}")
    print(f"residual:        {result.relative_residual:.2e} of b")
    print(f"backward error:  {result.backward_error:.2e} at iteration {result.best_iteration}")
    print(f"forward error:   {forward}")
    if diagnosis := result.diagnosis:
        place = f" in line {diagnosis.line}" if diagnosis.line else ""
        print(f"cause:           {diagnosis.cause}{place}\n")
        print_paragraph(diagnosis.message)
