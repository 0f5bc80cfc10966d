"""The commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from studies.cli import display
from studies.cli import options as o

app = typer.Typer(
    help="Emulate any floating-point arithmetic, and see what it does to conjugate gradients.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        print(f"emufloat {metadata.version('emufloat')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    pass


@app.command()
def paper(
    out: o.Out = Path("out-paper"), overwrite: o.Overwrite = False, jobs: o.Jobs = None
) -> None:
    """Reproduce the paper of Bake, Carson and Ma, and check its claims."""
    from studies.paper.reproduction import reproduce

    with display.progress_bar("experiments") as progress:
        claims = reproduce(out, overwrite, jobs, progress)
    for claim in claims.itertuples():
        display.print_paragraph(f"{'holds' if claim.holds else 'FAILS'}: {claim.claim}")
    holding = claims["holds"].sum()
    print(f"\n{holding} of {len(claims)} claims hold. The report is {out / 'report.html'}.")


@app.command()
def sweep(
    problems: Annotated[
        list[str], Argument(help=o.PROBLEM_HELP, metavar="PROBLEM...", show_default=False)
    ],
    out: o.Out = Path("out"),
    left: o.Left = None,
    right: o.Right = None,
    working: o.Working = None,
    line: o.Lines = None,
    variant: o.Variant = None,
    precond: o.Precond = None,
    maxiter: o.Maxiter = None,
    rtol: o.Rtol = None,
    scaling: o.Scaling = False,
    refinements: o.Refinements = None,
    seed: o.Seed = None,
    record_every: o.RecordEvery = None,
    rhs: o.Rhs = None,
    x0: o.Start = None,
    factor: o.FactorFile = None,
    bounds: Annotated[bool, Option("--bounds", help="Add the paper's bounds as columns.")] = False,
    target: Annotated[
        float, Option(help="The backward error of the column iterations_to_target.")
    ] = 1e-12,
    overwrite: o.Overwrite = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Run every combination of precisions and options, into a table, heatmaps and a report.

    Each precision and solver option takes a list (fp64,fp16) or a range (t4..t24).
    """
    axes = o.axes_from(locals())
    from studies.output import run_into_folder
    from studies.problems.loading import load_problem
    from studies.sweeps.axes import checked_grid, require_few_enough
    from studies.sweeps.plan import Plan

    grids = [checked_grid(axes)]
    require_few_enough(grids, len(problems))
    loaded = [load_problem(source, rhs, x0, factor) for source in problems]
    plan = Plan(loaded, grids, bounds, target)
    with display.progress_bar("runs") as progress:
        shown = run_into_folder(plan, out, None, overwrite, jobs, scheduler, progress)
    display.print_study(shown, out)


@app.command()
def solve(
    problem: o.ProblemName,
    left: o.Left = None,
    right: o.Right = None,
    working: o.Working = None,
    line: o.Lines = None,
    variant: o.Variant = None,
    precond: o.Precond = None,
    maxiter: o.Maxiter = None,
    rtol: o.Rtol = None,
    scaling: o.Scaling = False,
    refinements: o.Refinements = None,
    seed: o.Seed = None,
    record_every: o.RecordEvery = None,
    rhs: o.Rhs = None,
    x0: o.Start = None,
    factor: o.FactorFile = None,
    as_json: o.Json = False,
    save: Annotated[Path | None, Option(help="Save the run, for replay.", metavar="FILE")] = None,
    ranges: Annotated[
        Path | None,
        Option(help="Draw each line's magnitudes to a .png, .pdf or .svg.", metavar="FILE"),
    ] = None,
) -> None:
    """Make one run, and explain it if it fails."""
    axes = o.axes_from(locals())
    from solvers.batches import solve_one
    from studies.problems.loading import load_problem
    from studies.store.archives import write_atomically
    from studies.store.saved_runs import require_replaceable, save_run
    from studies.sweeps.axes import checked_grid
    from studies.sweeps.plan import Plan
    from studies.sweeps.workloads import prepare

    grid = checked_grid(axes)
    for name in (name for name, values in grid.items() if len(values) > 1):
        raise ValueError(f"{name}: solve takes one value; for several, use `emufloat sweep`")
    if save:
        require_replaceable(save)
    if ranges and ranges.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--ranges takes a .png, .pdf or .svg file, not {ranges}")
    plan = Plan([load_problem(problem, rhs, x0, factor)], [grid])
    (cell,), (workloads, notes) = plan.cells, prepare(plan)
    for text in notes:
        display.note(text)
    workload = workloads[cell.setup]
    result = solve_one(workload.system, workload.M, cell.settings, trace=ranges is not None)
    if as_json:
        setup = {"precond": cell.setup[1], "shift": getattr(workload.M, "shift", 0.0)}
        display.print_json(
            display.facts_of(plan.names[0], result) | setup | {"scaling": cell.settings.scaling}
        )
    else:
        display.print_result(plan.names[0], result)
    if save:
        save_run(save, plan.problems[0], result)
        display.note(f"saved; `emufloat replay {save}` runs it again")
    if ranges:
        from studies.reports.figures import magnitudes, style

        kind = ranges.suffix[1:].lower()
        write_atomically(ranges, style.rendered(magnitudes.ranges(result), (kind,))[kind])


@app.command()
def run(
    study: Annotated[
        str, Argument(help="A study file, or a name from `emufloat examples`.", metavar="STUDY")
    ],
    out: o.Out = Path("out"),
    overwrite: o.Overwrite = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Run a study file."""
    from studies.output import run_study_file
    from studies.store.study_files import find_study

    with display.progress_bar("runs") as progress:
        options = {
            "overwrite": overwrite,
            "jobs": jobs,
            "scheduler": scheduler,
            "progress": progress,
        }
        shown = run_study_file(find_study(study), out, **options)
    display.print_study(shown, out)


@app.command()
def report(folder: Annotated[Path, Argument(help="An output folder.", metavar="DIR")]) -> None:
    """Draw a folder's figures and report again, without solving."""
    from studies.paper import reproduction
    from studies.reports import presentation
    from studies.store.folders import read_manifest
    from studies.tuning import output as tuning_output

    kinds = {"paper": reproduction, "tune": tuning_output}
    kinds.get(read_manifest(folder).get("kind", ""), presentation).redraw(folder)
    print(f"The report is {folder / 'report.html'}.")


@app.command()
def replay(
    file: Annotated[Path, Argument(help="From `emufloat solve --save`.", metavar="FILE")],
) -> None:
    """Make a saved run again, confirm its bits, and show the operation that failed."""
    from solvers.batches import where_it_fails
    from studies.store import saved_runs

    replayed = saved_runs.replay(file)
    result = replayed.result
    display.print_result(replayed.name, result)
    if operations := where_it_fails(result):
        print("\nWhere it fails:", *operations, sep="\n  ")
    if replayed.note:
        display.note(replayed.note)
    if replayed.differences:
        display.complain(
            f"the bits differ from the saved run's: {'; '.join(replayed.differences)}", status=1
        )
    print("\nThe replay has the same bits as the saved run.")


@app.command()
def tune(
    problem: o.ProblemName,
    target: Annotated[float, Option(help="The backward error to reach.")] = 1e-14,
    slowdown: Annotated[
        float, Option(help="The iterations allowed, as a multiple of fp64's.")
    ] = 2.0,
    formats: Annotated[
        str, Option(help="hardware (fp64 down to fp8), or free (t2 to t53).")
    ] = "hardware",
    minimize: Annotated[
        str, Option(help="The bytes per iteration, or their total.", metavar="iteration|total")
    ] = "iteration",
    scaling: Annotated[bool, Option(help="Whether scaling may be turned on.")] = True,
    variant: o.Variant = None,
    precond: o.Precond = None,
    rhs: o.Rhs = None,
    x0: o.Start = None,
    factor: o.FactorFile = None,
    as_json: o.Json = False,
    out: Annotated[
        Path | None, Option(help="Write the heatmap and a report here.", metavar="DIR")
    ] = None,
    overwrite: o.Overwrite = False,
    jobs: o.Jobs = None,
) -> None:
    """Find the narrowest formats, line by line, that reach a backward error."""
    from studies.problems.loading import load_problem
    from studies.tuning import output as tuning_output

    files = {"rhs": rhs, "x0": x0, "factor": factor}
    options = {"target": target, "slowdown": slowdown, "formats": formats, "minimize": minimize}
    options |= {"scaling": scaling, "variant": variant or "split", "precond": precond}
    loaded = load_problem(problem, **files)
    with display.progress_bar("runs") as progress:
        tuning = tuning_output.tune_into(
            out, loaded, problem, files, options, overwrite, jobs, progress
        )
    if as_json:
        display.print_json(tuning_output.facts_of(tuning))
        return
    if tuning.reached:
        print("Iterations to the target with one line narrowed (* with scaling only, - misses it):")
        display.print_table(tuning_output.overview(tuning))
        print()
    display.print_paragraph(str(tuning))
    if tuning.reached:
        print(
            f"The report is {out / 'report.html'}."
            if out
            else "Add --out DIR for the heatmap and a report."
        )


@app.command("formats")
def show_formats(
    specs: Annotated[
        list[str] | None, Argument(help="By default, the named formats.", metavar="[SPEC]...")
    ] = None,
) -> None:
    """Show the precision and range of formats."""
    from emufloat.formats import NAMED
    from studies.reports.format_table import format_table

    display.print_table(format_table(specs or NAMED))


@app.command()
def examples(
    name: Annotated[str | None, Argument(help="The study file to print.", metavar="[NAME]")] = None,
) -> None:
    """List the study files that come with emufloat, or print one to copy and edit."""
    from studies.store.study_files import SHIPPED, find_study, read_study

    if name:
        print(find_study(name).read_text("utf-8"), end="")
        return
    for path in sorted(SHIPPED.glob("*.toml")):
        print(f"{path.stem:28}{read_study(path).title}")
