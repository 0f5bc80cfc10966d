"""The argument of a diagnosis: a generator that asks for twin runs, and gets them once they end.

Written this way, the twins of all the failed runs of a sweep can share batches.
"""

from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from emufloat.engine import program as ops
from emufloat.engine.gauges import TRUE
from emufloat.specs import Spec
from solvers.diagnosis import ranges
from solvers.diagnosis.ranges import Harm
from solvers.diagnosis.verdict import Diagnosis, ending, failing_site, last_symptom
from solvers.running.loop import CHECK_EVERY
from solvers.running.runs import Run
from solvers.settings import Settings
from solvers.system import System
from solvers.variants import VARIANTS, algorithm2

T = TypeVar("T")
Inquiry = Generator[list[Run], list[Run], T]

# A twin has done better if its residual is this much smaller. Chaos alone does not do that.
_BETTER = 10.0
# A run that is merely short is blamed on its precision only if fp64 gets this much further.
_FAR_BETTER = 1e4


def investigate(run: Run, brief: bool) -> Inquiry[Diagnosis | None]:
    """`brief` finds the same cause, but skips the runs that would only add to the explanation."""
    if run.status == "converged" or run.settings.maxiter == 0:
        return None
    precision = run.settings.precision
    lines = list(precision)
    if run.status == "attained":
        # Only the lines that widen the residual gap can have set the level.
        deciding = ("r0", "matvec", "x", "r", *VARIANTS[run.settings.variant].accuracy_lines)
        lines = [
            line
            for line in (lines if run.refinement else deciding)
            if precision[line].has_limited_range
        ]
    suspects = ranges.lines_near_their_limits(run, lines)
    harm = ranges.vanished_solution(run) if brief else None
    if harm and not _diverged(run) and not any(ranges.storage_harms(run, suspects)):
        return _blame_range(run, None, harm)
    if suspects and (diagnosis := (yield from _range(run, suspects))):
        return diagnosis
    return None if run.succeeded else (yield from _precision(run, brief))


def _twin(run: Run, changes: Mapping[str, Spec], **others: Any) -> Run:
    """The same run but for some lines, going no further than is of use."""
    defaults: dict[str, Any] = {
        "rtol": run.settings.rtol or None,
        "record_every": CHECK_EVERY,
        "traced_lines": None,
    }
    return Run(run.system, run.M, replace(run.settings.with_lines(changes), **defaults | others))


def _does_better(twin: Run, run: Run) -> bool:
    if twin.succeeded and run.status in ("breakdown", "stalled"):
        return True
    return twin.least_residual * _BETTER < _least_at_checks(run)


def _least_at_checks(run: Run) -> float:
    """Within a factor of two of the least residual, whatever `record_every` was."""
    return float(run.progress["best_true"])


def _range(run: Run, suspects: list[str]) -> Inquiry[Diagnosis | None]:
    precision = run.settings.precision
    wide = {line: precision[line].with_unlimited_range() for line in suspects}
    wide = {line: spec for line, spec in wide.items() if spec != precision[line]}
    twin = (yield [_twin(run, wide)])[0] if wide else None
    cured = twin is not None and _does_better(twin, run)
    if not cured and run.status not in ("breakdown", "stalled"):
        return None

    stop = None if run.status == "attained" and run.settings.rtol == 0 else run.settings.rtol
    (traced,) = yield [_twin(run, {}, rtol=stop, traced_lines=frozenset(suspects))]
    harms = [*ranges.storage_harms(run, suspects), *ranges.trace_harms(traced, suspects)]
    if cured:  # Then float64's own limits, which the twin shares, are not at the root.
        harms = [harm for harm in harms if harm.line in wide]
    harms.sort(key=lambda harm: harm.order)
    fatal = [harm for harm in harms if harm.fatal and not _is_aftermath(harm, harms, run)]
    if fatal and (cured or not _diverged(run)):
        return _blame_range(run, twin if cured else None, _root_of(fatal[0], harms))
    if not harms or not (cured or run.status == "stalled"):
        return None

    lines = list(dict.fromkeys(harm.line for harm in harms if harm.line in wide))
    if len(lines) > 1:  # Leave the limits on one line at a time, to see which of them matter.
        alone = yield [_twin(run, wide | {line: precision[line]}) for line in lines]
        guilty = _worst(dict(zip(lines, alone, strict=True)))
        harms = [harm for harm in harms if harm.line in guilty]
    return _blame_range(run, twin if cured else None, next((h for h in harms if h.grave), harms[0]))


def _is_aftermath(fatal: Harm, harms: list[Harm], run: Run) -> bool:
    """Whether an overflow came only after another harm had derailed the run."""
    earlier = {harm.cause for harm in harms if harm.grave and harm.order < fatal.order}
    long_stuck = fatal.iteration > 2 * run.progress["progress_age"] + CHECK_EVERY
    derailed = ("underflow" in earlier and long_stuck) or (earlier and _diverged(run))
    return fatal.cause == "overflow" and bool(derailed)


def _root_of(fatal: Harm, harms: list[Harm]) -> Harm:
    """A matrix that was stored wrongly comes before whatever its own line then suffered."""
    stored = (harm for harm in harms if harm.site.in_storage and harm.line == fatal.line)
    return fatal if fatal.site.in_storage else next(stored, fatal)


def _diverged(run: Run) -> bool:
    """Whether the iterates were running away, so that an overflow would be a mere symptom."""
    return bool(run.iterations > 1 and run.norms[1 + TRUE, -1] > 1e6 * run.norms[1 + TRUE, 0])


def _worst(twins: dict[str, Run]) -> list[str]:
    """The lines whose twins did about as badly as the worst, the worst first."""
    failed = {line: twin for line, twin in twins.items() if not twin.succeeded} or twins
    levels = {line: np.nan_to_num(twin.least_residual, nan=np.inf) for line, twin in failed.items()}
    ranked = sorted(levels, key=lambda line: -levels[line])
    return [line for line in ranked if levels[line] * _BETTER >= levels[ranked[0]]]


def _blame_range(run: Run, twin: Run | None, harm: Harm) -> Diagnosis:
    spec = run.settings.precision[harm.line]
    course = f"The run {ending(run)}."
    if run.status == "breakdown":
        course = (
            f"{'Then' if harm.fatal else 'In the end'} {last_symptom(run)}: the run {ending(run)}."
        )
    proof = f"With the same precision but unlimited range, it {ending(twin)}." if twin else ""
    if not spec.has_limited_range:
        advice = "This is float64's own limit: rescale A and b so that their entries are nearer 1."
    elif run.settings.scaling:
        advice = (
            f"Scaling is on but {spec.format} is too narrow here: give '{harm.line}' more range."
        )
    else:
        advice = f"Try scaling=True (--scaling), or a format with more range for '{harm.line}'."
    message = " ".join(filter(None, [harm.event, course, proof, advice]))
    return Diagnosis(harm.cause, harm.line, harm.iteration, message, harm.site)


def _reference(run: Run, system: System) -> Inquiry[Run]:
    """Algorithm 2 in fp64 on `system`. Runs that differ in precision only share one."""
    plain = Settings.checked(
        system.n,
        rtol=run.settings.rtol or None,
        maxiter=run.settings.maxiter,
        record_every=CHECK_EVERY,
    )
    if (run.M, plain) not in system.reference_runs:
        (twin,) = yield [Run(system, run.M, plain)]
        system.reference_runs[run.M, plain] = twin
    return system.reference_runs[run.M, plain]


def _meets_indefiniteness(run: Run) -> bool:
    if run.status != "breakdown":
        return False
    step = run.script.program.instructions[run.progress["failed_at"]]
    return step.op == ops.DOT and bool(run.progress["value"] <= 0)


def _precision(run: Run, brief: bool) -> Inquiry[Diagnosis | None]:
    precision = run.settings.precision
    low = [line for line in run.script.lines if precision[line] != Spec()]
    is_reference = not low and VARIANTS[run.settings.variant].algorithm is algorithm2
    exact = run if is_reference else (yield from _reference(run, run.system))
    if exact.status == "breakdown":
        return _blame_problem(run, exact)
    ahead = exact.succeeded or exact.least_residual * _FAR_BETTER < _least_at_checks(run)
    if run.status == "maxiter" and not (ahead and _does_better(exact, run)):
        return None

    matrix = run.matrix_operand("A")
    if "matvec" in low and matrix and (stored := _stored_system(run, matrix)):
        rounded = yield from _reference(run, stored)
        if _meets_indefiniteness(rounded):
            site = failing_site(run)[2] if run.status == "breakdown" else None
            message = (
                f"A is no longer positive definite once rounded to {precision['matvec'].format} "
                f"for line 'matvec': on the rounded matrix, even in fp64, {last_symptom(rounded)}. "
                f"So the run {ending(run)}, while with A as given fp64 {ending(exact)}. "
                "Give 'matvec' more precision; scaling cannot help."
            )
            return Diagnosis("indefinite", "matvec", 0, message, site)

    guilty = sorted(low, key=lambda line: -precision[line].format.unit_roundoff)
    if len(low) > 1 and not brief:
        raised = dict.fromkeys(low, Spec())
        kept = {line: precision[line].with_unlimited_range() for line in guilty}
        alone = yield [_twin(run, raised | {line: kept[line]}) for line in guilty]
        if not all(twin.succeeded for twin in alone):
            guilty = _worst(dict(zip(guilty, alone, strict=True)))[:1]
    return _blame_precision(run, exact, guilty)


def _stored_system(run: Run, matrix: Any) -> System | None:
    """The system with A as line `matvec` holds it, if that differs and is finite."""
    spec = run.settings.precision["matvec"].elementwise.with_unlimited_range()
    _, seed, _ = run.settings.lane.storage("matvec")
    values = matrix.values((spec, seed, False))
    if np.array_equal(values, matrix.matrix.data) or not np.isfinite(values).all():
        return None
    stored = matrix.matrix.copy()
    stored.data = values
    return System((stored + stored.T) / 2, run.system.b, run.system.x0)


def _blame_problem(run: Run, exact: Run) -> Diagnosis:
    """The run in fp64 breaks down too, so the fault is in A or M."""
    line, iteration, site = failing_site(exact)
    own_site = failing_site(run)[2] if run.status == "breakdown" else None
    step = exact.script.program.instructions[site.pc]
    where = f"At iteration {iteration}{'' if exact is run else ' of the same run in fp64'}"
    if step.op == ops.CALL:
        cause = "operator"
        finding = f"the {step.operand} returns an infinity or a NaN for a finite vector. Check it."
    elif _meets_indefiniteness(exact) and line == "rho":
        cause = "indefinite"
        finding = "ρ = rᵀM⁻¹r is zero though r is not, so M is not positive definite. Use another."
    elif _meets_indefiniteness(exact):
        cause = "indefinite"
        finding = (
            f"γ = pᵀA p = {float(exact.progress['value']):.3g}, so A is not positive definite, "
            "or is singular to working precision. No format cures that: check A, or use a method "
            "such as MINRES."
        )
    else:
        cause = "overflow"
        finding = f"{last_symptom(exact)}, past float64's range. Rescale A and b, and check A."
    return Diagnosis(cause, line, iteration, f"{where}, {finding} The run {ending(run)}.", own_site)


def _blame_precision(run: Run, exact: Run, guilty: list[str]) -> Diagnosis:
    precision = run.settings.precision
    line, iteration, site, symptom = "r", int(run.progress["progress_age"]), None, ""
    if run.status == "breakdown":
        line, iteration, site = failing_site(run)
        symptom = f"At iteration {iteration}, {last_symptom(run)}. "
    if guilty:
        line, numbers = guilty[0], precision[guilty[0]].format
        finding = (
            f"Line '{line}' has too few bits: {precision[line]} has a unit roundoff of "
            f"{numbers.unit_roundoff:.2g}, and the range is not to blame."
        )
        if len(guilty) > 1:
            named = ", ".join(f"'{name}' ({precision[name]})" for name in guilty)
            finding = (
                f"The lines {named} have too few bits between them, and the range is not to blame."
            )
        more = " or more iterations" if run.status == "maxiter" else ""
        advice = f"Try more precision for '{line}'{more}; scaling cannot help."
    else:
        finding = (
            f"The recurrences of the variant '{run.settings.variant}' amplify rounding errors."
        )
        advice = "Try the variant 'split', or a larger rtol."
    course = f"The run {ending(run)}, while Algorithm 2 in fp64 {ending(exact)}."
    return Diagnosis("precision", line, iteration, f"{finding} {symptom}{course} {advice}", site)
