"""A tuning as JSON, as a table for the terminal, and as an output folder."""

import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from studies import traffic
from studies.folders import opened
from studies.problems import Problem, fingerprint
from studies.report import Picture, Section, render_report
from studies.results import to_csv
from studies.tuning import Tuning, tune

_FILES = ("tuning.json", "sensitivity.csv", "sensitivity.png", "sensitivity.pdf", "report.html")


def facts_of(tuning: Tuning) -> dict[str, Any]:
    facts = {name: value for name, value in vars(tuning).items() if name != "sensitivity"}
    return facts | {"message": str(tuning)}


def overview(tuning: Tuning) -> pd.DataFrame:
    """A row for each line: its iterations alone in each format, and the format chosen."""
    rows: dict[str, dict[str, str]] = {}
    for cell in tuning.sensitivity.sort_values("scaling", kind="stable").itertuples():
        row = rows.setdefault(cell.line, {"line": cell.line})
        if row.get(cell.format, "-") == "-":
            row[cell.format] = f"{cell.iterations}{'*' * cell.scaling}" if cell.reached else "-"
    return pd.DataFrame(rows.values()).assign(chosen=list((tuning.precision or {}).values()))


def tune_into(
    out: Path | None,
    problem: Problem,
    source: str,
    files: dict[str, Any],
    options: dict[str, Any],
    overwrite: bool,
    jobs: int | None,
    progress: Callable[[int], None],
) -> Tuning:
    """Tune, and write the folder if there is one. `source` and `files` are the user's words."""
    if out is None:
        return tune(problem, **options, jobs=jobs, progress=progress)
    from studies.figures.style import rendered

    with opened(out) as folder:
        folder.require_same(
            "tune", json.dumps(options), {problem.name: fingerprint(problem)}, overwrite
        )
        tuning = tune(problem, **options, jobs=jobs, progress=progress)
        folder.begin("tune", json.dumps(options), {problem.name: fingerprint(problem)}, overwrite)
        folder.reserve(_FILES)
        folder.write("tuning.json", json.dumps(facts_of(tuning), indent=2) + "\n")
        section = Section(f"How few bits will do for {problem.name}?", findings=[str(tuning)])
        if tuning.reached:
            folder.write("sensitivity.csv", to_csv(tuning.sensitivity))
            pictures = rendered(tuning.heatmap())
            for suffix, content in pictures.items():
                folder.write(f"sensitivity.{suffix}", content)
            caption = "Each line alone in each format. What lines bear alone may fail together."
            section.pictures = [Picture(pictures["png"], caption, "sensitivity")]
            section.tables = {
                "Iterations with one line narrowed (* with scaling only)": overview(tuning)
            }
            section.notes = [f"The model of bytes moved: {traffic.MODEL}"]
        flags = [
            ("--scaling" if value else "--no-scaling")
            if name == "scaling"
            else f"--{name} {shlex.quote(str(value))}"
            for name, value in (options | files).items()
            if value is not None
        ]
        folder.write(
            "report.html",
            render_report(
                section, [], {f"emufloat tune {shlex.quote(source)} {' '.join(flags)}": ""}
            ),
        )
        folder.update(complete=True)
    return tuning
