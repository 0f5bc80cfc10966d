"""A tuning as JSON, as a table for the terminal, and as an output folder."""

import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from studies.problems.problem import Problem, fingerprint
from studies.reports.page import Picture, Section, render_report
from studies.store.folders import Folder, opened
from studies.store.results import to_csv
from studies.tuning import traffic
from studies.tuning.search import SENSITIVITY_COLUMNS, Tuning, tune

_FACTS, _TABLE = "tuning.json", "sensitivity.csv"
_FILES = (_FACTS, _TABLE, "sensitivity.png", "sensitivity.pdf", "report.html")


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
    work = "tune", json.dumps(options), {problem.name: fingerprint(problem)}, overwrite
    with opened(out) as folder:
        folder.require_same(*work)
        tuning = tune(problem, **options, jobs=jobs, progress=progress)
        folder.begin(*work)
        folder.reserve(_FILES)
        folder.write(_FACTS, json.dumps(facts_of(tuning), indent=2) + "\n")
        if tuning.reached:
            folder.write(_TABLE, to_csv(tuning.sensitivity))
        folder.update(complete=True, command=_command(source, options | files))
        _present(folder, tuning)
    return tuning


def redraw(out: Path) -> None:
    with opened(out) as folder:
        if not folder.manifest["complete"]:
            raise ValueError(f"{out} is unfinished: run its `emufloat tune` command again")
        try:
            facts = json.loads((folder.path / _FACTS).read_bytes())
            del facts["message"]
            tuning = Tuning(**facts)
            if tuning.reached:
                tuning.sensitivity = pd.read_csv(folder.path / _TABLE)[list(SENSITIVITY_COLUMNS)]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the tuning in {out} is damaged: {error}") from None
        _present(folder, tuning)


def _command(source: str, options: dict[str, Any]) -> str:
    words = ["emufloat", "tune", source]
    for name, value in options.items():
        if isinstance(value, bool):
            words.append(f"--{name}" if value else f"--no-{name}")
        elif value is not None:
            words += [f"--{name}", str(value)]
    return shlex.join(words)


def _present(folder: Folder, tuning: Tuning) -> None:
    from studies.reports.figures.style import rendered  # Only this needs Matplotlib.

    (name,) = folder.manifest["data"]
    section = Section(f"How few bits will do for {name}?", findings=[str(tuning)])
    if tuning.reached:
        pictures = rendered(tuning.heatmap())
        for suffix, content in pictures.items():
            folder.write(f"sensitivity.{suffix}", content)
        caption = "Each line alone in each format. What lines bear alone may fail together."
        section.pictures = [Picture(pictures["png"], caption, "sensitivity")]
        heading = "Iterations with one line narrowed (* with scaling only)"
        section.tables = {heading: overview(tuning)}
        section.notes = [f"The bytes come from a model. {traffic.MODEL}"]
    folder.write("report.html", render_report(section, [], {folder.manifest["command"]: ""}))
