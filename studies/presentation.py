"""From a study's results to its figures, tables and report. Nothing here solves anything."""

import os
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from emufloat.naming import unknown_name
from solvers.result import MEASURES
from studies.figures.curves import convergence
from studies.figures.heatmaps import MAX_PANELS, heatmap, layout_of
from studies.figures.magnitudes import draw_ranges
from studies.figures.slopes import slopes
from studies.figures.style import TITLES, rendered
from studies.findings import findings, seed_summary
from studies.folders import Folder, opened
from studies.latex import to_latex
from studies.plan import BOUND_COLUMNS, OUTCOMES, Plan, varying_axes
from studies.report import Picture, Section, render_report
from studies.results import Results, load_results, to_csv, with_least_errors
from studies.storage import unpack
from studies.study_files import FigureEntry, Study, read_study

STUDY, REPORT, LATEX, SUMMARY, TRACES = (
    "study.toml",
    "report.html",
    "results.tex",
    "summary.csv",
    "traces.npz",
)
_MOST_CURVES = 32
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
    notes: list[str] = field(default_factory=list)


def _figures(study: Study, axes: pd.DataFrame, has_solution: bool = True) -> list[FigureEntry]:
    """The study's own figures, or else those that suit a sweep with these axes."""
    if study.figure is not None:
        return study.figure
    measures = ["backward_error", *["forward_error"] * has_solution, "iterations"]
    if "rtol" in axes and (axes["rtol"] == 0).any():
        measures.append("best_iteration")
    panels = layout_of(axes)[2]
    shown = axes[panels].drop_duplicates()
    where: dict[str, Any] = {}
    for name in panels:  # Too many panels: fix axes at their first value until the rest fit.
        if len(shown) > MAX_PANELS:
            first = shown[name].iloc[:1]
            where[name], shown = (
                [None if pd.isna(v) else v for v in first.tolist()],
                shown[shown[name].isin(first)],
            )
    figures = [FigureEntry(kind="heatmap", measure=measure, where=where) for measure in measures]
    return figures + [FigureEntry(kind="convergence")] * (len(axes) <= _MOST_CURVES)


def _axes_table(plan: Plan) -> pd.DataFrame:
    return pd.DataFrame([cell.axes for cell in plan.cells], index=range(len(plan.cells)))


def file_names(study: Study, plan: Plan) -> list[str]:
    stems = [figure.stem for figure in _figures(study, _axes_table(plan))]
    return [REPORT, LATEX, *(f"{stem}.{suffix}" for stem in stems for suffix in ("png", "pdf"))]


def check_figures(figures: list[FigureEntry], plan: Plan) -> None:
    """Find faults in the figures before any run is made."""
    axes, stems = _axes_table(plan), set()
    bounds = BOUND_COLUMNS if plan.bounds else ()
    for number, figure in enumerate(figures, 1):
        measures = MEASURES if figure.kind == "convergence" else (*OUTCOMES[2:], *bounds)
        choices = {"measure": measures, "outline": ["assumptions_hold"] if plan.bounds else []}
        named = {key: getattr(figure, key) for key in ("measure", "outline", "x", "y", "panels")}
        for key, value in [*named.items(), *(("where", name) for name in figure.where)]:
            known = choices.get(key, list(axes))
            if value is not None and value not in known:
                raise unknown_name(
                    f"column in figure[{number}].{key}:",
                    value,
                    known,
                    ", ".join(known) or "none here",
                )
        if selected(axes, figure).shape[0] == 0:
            raise ValueError(f"figure[{number}].where matches no run")
        if figure.stem in stems:
            raise ValueError(f"figure[{number}].name: two figures are called {figure.stem!r}")
        stems.add(figure.stem)


def selected(table: pd.DataFrame, figure: FigureEntry) -> pd.DataFrame:
    for name, values in figure.where.items():
        table = table[table[name].isin(values) | (table[name].isna() & (None in values))]
    return table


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
    for entry in _figures(study, table, bool(table["forward_error"].notna().any())):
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
    return Presentation(results, section, manifest["notes"])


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
        return present(folder, read_study(folder.path / STUDY), results)
