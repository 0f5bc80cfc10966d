"""From a study's results to its figures, tables and report. Nothing here solves anything."""

import os
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from studies.reports.figure_plans import check_figures, figures_of, selected
from studies.reports.figures.curves import convergence
from studies.reports.figures.heatmaps import heatmap
from studies.reports.figures.magnitudes import draw_ranges
from studies.reports.figures.slopes import slopes
from studies.reports.figures.style import TITLES, rendered
from studies.reports.findings import findings, seed_summary
from studies.reports.latex import to_latex
from studies.reports.page import Picture, Section, render_report
from studies.store.archives import unpack
from studies.store.figure_entries import FigureEntry
from studies.store.folders import Folder, opened
from studies.store.results import load_results, to_csv
from studies.store.study_files import Study, read_study
from studies.sweeps.plan import Plan
from studies.sweeps.tables import BOUND_COLUMNS, Results, varying_axes, with_least_errors

STUDY, REPORT, LATEX = "study.toml", "report.html", "results.tex"
SUMMARY, TRACES = "summary.csv", "traces.npz"
_CAPTIONS = {
    "heatmap": "{title} of each run. Hatched cells are runs that failed.",
    "convergence": "Errors against the iteration. A cross marks a run that broke down or stalled.",
    "slopes": "{title} against the unit roundoff, with least-squares slopes.",
    "ranges": "The magnitudes in each line's result, against the limits of its format.",
}


@dataclass
class Presentation:
    results: Results
    section: Section


def file_names(study: Study, plan: Plan) -> list[str]:
    stems = [figure.stem for figure in figures_of(study, plan.axes_table())]
    return [REPORT, LATEX, *(f"{stem}.{suffix}" for stem in stems for suffix in ("png", "pdf"))]


def _draw(entry: FigureEntry, results: Results, folder: Folder) -> Figure:
    table = selected(results.table, entry)
    measure = entry.measure or "backward_error"
    if entry.kind == "heatmap":
        return heatmap(table, measure, x=entry.x, y=entry.y, outline=entry.outline)
    if entry.kind == "slopes":
        return slopes(table, measure, entry.x or "left")
    if entry.kind == "convergence":
        options = {"panels": entry.panels, "log_iterations": entry.log_iterations}
        return convergence(table, results.histories, entry.measure, **options)  # type: ignore[arg-type]
    header, arrays = unpack(folder.path / TRACES, "file of traces")
    if entry.stem not in header["precision"]:
        raise ValueError(f"the figure {entry.stem!r} needs a new trace: use `emufloat run`")
    traces: dict[str, dict[str, Any]] = {}
    for name, values in arrays.items():
        stem, line, key = name.split()
        if stem == entry.stem:
            traces.setdefault(line, {})[key] = values
    return draw_ranges(traces, header["precision"][entry.stem])


def present(folder: Folder, study: Study, results: Results) -> Presentation:
    table, manifest = results.table, folder.manifest
    pictures, drawn = [], set()
    for entry in figures_of(study, table, bool(table["forward_error"].notna().any())):
        files = rendered(_draw(entry, results, folder))
        for suffix, content in files.items():
            folder.write(f"{entry.stem}.{suffix}", content)
            drawn.add(f"{entry.stem}.{suffix}")
        pictures.append(Picture(files["png"], _caption(entry, table), entry.stem))
    folder.remove({name for name in manifest["files"] if name.endswith((".png", ".pdf"))} - drawn)

    tables = {"All runs": table}
    if "seed" in varying_axes(table):
        tables = {"Over the seeds": seed_summary(table)} | tables
        folder.write(SUMMARY, to_csv(tables["Over the seeds"]))
    folder.write(LATEX, to_latex(table[[name for name in table if name not in BOUND_COLUMNS]]))
    sizes = manifest["sizes"]
    section = Section(
        title=study.title or f"Precision study of {', '.join(sizes)}",
        introduction=study.description,
        findings=findings(with_least_errors(results), sizes) + manifest["notes"],
        explanations=manifest["explanations"],
        pictures=pictures,
        tables=tables,
    )
    recipe = {"emufloat run study.toml --out again": study.to_toml()}
    folder.write(REPORT, render_report(section, [], recipe))
    return Presentation(results, section)


def _caption(entry: FigureEntry, table: pd.DataFrame) -> str:
    if entry.caption:
        return entry.caption
    measure = entry.measure or "backward_error"
    caption = _CAPTIONS[entry.kind].format(title=TITLES.get(measure, measure))
    if entry.kind == "heatmap" and measure.endswith("_error"):
        caption = caption.replace("each run.", "each run, at its best iteration.")
    if entry.kind == "heatmap" and "seed" in varying_axes(table):
        caption += " Each cell is the median over the seeds."
    for name, values in entry.where.items():
        caption += f" Only {name} {', '.join(map(str, values))} is shown."
    return caption


def redraw(path: str | os.PathLike[str]) -> Presentation:
    """Draw a finished study's figures and report again, as its study file now describes them."""
    results = load_results(path)
    with opened(path) as folder:
        study = read_study(folder.path / STUDY)
        check_figures(
            study.model_copy(update={"bounds": "kappa_A" in results.table}), results.table
        )
        return present(folder, study, results)
