"""Which line is to blame, and whether for its range or its precision."""

from dataclasses import replace

import numpy as np

from solvers.diagnosis import problems, ranges, twins
from solvers.diagnosis.ranges import Harm
from solvers.diagnosis.twins import Inquiry, cures, twin
from solvers.diagnosis.verdict import Diagnosis, ending, last_symptom, listed, onset, sentences
from solvers.running.runs import Run
from solvers.running.stopping import CHECK_EVERY
from solvers.schedules import Schedule
from solvers.system import System

# A line limits a run that levels off this far above the same run in fp64.
_FAR_ABOVE = 100.0


def _widened(run: Run, lines: list[str]) -> dict[str, Schedule]:
    return {line: run.settings.precision[line].with_unlimited_range() for line in lines}


def _first_that_matters(run: Run, lines: list[str]) -> Inquiry[tuple[str | None, Run]]:
    """The first of these lines without whose arithmetic the run is another, and that twin."""
    tried = []
    for line in lines:
        (other,) = yield [twins.raised(run, [line])]
        if twins.differs(other, run):
            return line, other
        tried.append((line, other))
    # A run that fails at once shows nothing but the place where it does.
    failed_at = run.progress["failed_at"]
    moved = (pair for pair in tried if pair[1].progress["failed_at"] != failed_at)
    return next(moved if run.iterations == 0 else iter(()), (None, tried[0][1]))


def blame_range(run: Run, brief: bool) -> Inquiry[Diagnosis | None]:
    """A diagnosis if the same precision with fp64's range does better, and events explain that."""
    limited = [
        line for line in twins.low_lines(run) if run.settings.precision[line].has_limited_range
    ]
    suspects = limited if run.failed else ranges.lines_near_their_limits(run, limited)
    if not suspects:
        return None
    wide = _widened(run, suspects)
    stop = {"rtol": None} if run.status == "attained" else {}
    (proof,) = yield [twin(run, wide, **stop)]
    is_cured = cures(proof, run)
    gets_further = twins.gain(proof, run) > 2 or run.iterations == 0 < proof.iterations
    if not is_cured and not (run.failed and gets_further):
        if not twins.outlasts(proof, run) or cures((yield from twins.in_fp64(run)), run):
            return None
        is_cured = True

    harms = yield from ranges.harms_of(run, suspects)
    fatal = [harm for harm in harms if harm.fatal and not _is_aftermath(harm, harms, run)]
    if fatal and (is_cured or not twins.diverged(run)):
        harms = [_root_of(harm, harms) for harm in fatal] + harms
    elif harms and (is_cured or run.status == "stalled" or run.iterations <= 1):
        lines = list(dict.fromkeys(harm.line for harm in harms))
        if len(lines) > 1:  # Leave the limits on one line at a time, to see which of them matter.
            kept = yield [twin(run, wide | {line: run.settings.precision[line]}) for line in lines]
            alone = dict(zip(lines, kept, strict=True))
            worst = alone[twins.worst_first(alone)[0]]
            harms.sort(key=lambda harm: (cures(alone[harm.line], worst), not harm.grave))
        else:
            harms.sort(key=lambda harm: not harm.grave)
    else:
        return None
    return (yield from explain_range(run, harms, brief, proof))


def _is_aftermath(fatal: Harm, harms: list[Harm], run: Run) -> bool:
    """Whether an overflow came only after another harm had derailed the run."""
    earlier = {harm.cause for harm in harms if harm.grave and harm.order < fatal.order}
    long_stuck = fatal.iteration > 2 * run.progress["progress_age"] + CHECK_EVERY
    derailed = ("underflow" in earlier and long_stuck) or (earlier and twins.diverged(run))
    return fatal.cause == "overflow" and bool(derailed)


def _root_of(fatal: Harm, harms: list[Harm]) -> Harm:
    """A matrix that was stored wrongly comes before whatever its own line then suffered."""
    stored = (harm for harm in harms if harm.site.in_storage and harm.line == fatal.line)
    return fatal if fatal.site.in_storage else next(stored, fatal)


def explain_range(
    run: Run, harms: list[Harm], brief: bool, proof: Run | None = None
) -> Inquiry[Diagnosis]:
    """The first harm sets the cause. In full, its line is verified and cures are tried."""
    harm, advice = harms[0], ""
    line: str | None = harm.line
    if not brief:
        alike = [other for other in harms if other.cause == harm.cause]
        line, _ = yield from _first_that_matters(run, list(dict.fromkeys(h.line for h in alike)))
        harm = next((other for other in alike if other.line == line), harm)
        proof = proof or (yield [twin(run, _widened(run, twins.low_lines(run)))])[0]
        advice = yield from _range_advice(run, harm.line, proof)
    course = f"The run {ending(run)}."
    if run.status == "breakdown":
        then = "Then" if harm.fatal else "In the end"
        course = f"{then} {last_symptom(run)}: the run {ending(run)}."
    compared = f"With the same precision but unlimited range, it {ending(proof)}." if proof else ""
    message = sentences(harm.event, course, compared, advice)
    return Diagnosis(harm.cause, line, harm.iteration, message, harm.site)


def _range_advice(run: Run, line: str, proof: Run) -> Inquiry[str]:
    scaled, widened = yield [twin(run, {}, scaling=True), twin(run, _widened(run, [line]))]
    before, after = run.settings.precision, proof.settings.precision
    wider = [line] if cures(widened, run) else [one for one in before if before[one] != after[one]]
    named = listed(wider) if len(wider) <= 3 else f"all {len(wider)} lines"
    helpful = {
        "scaling=True (--scaling)": not run.settings.scaling and cures(scaled, run),
        f"a format with more range for {named}": cures(widened, run) or cures(proof, run),
    }
    if any(helpful.values()):
        return f"Try {', or '.join(text for text, helps in helpful.items() if helps)}."
    plain = yield from twins.in_fp64(run)
    if not cures(plain, run):
        return ""
    low = listed(twins.low_lines(run))
    return f"More range is not enough. Try fp64 for {low}: it then {ending(plain)}."


def _stored_system(run: Run, line: str) -> System | None:
    """The system with A as a line holds it at the end, if that differs and is finite."""
    operand, storage = run.matrix_operand("A"), run.lane.storage(line)
    if operand is None:
        return None
    wide = run.lane.precision[line].with_unlimited_range()
    values = operand.values(
        storage._replace(spec=wide.elementwise, store=wide.inputs or wide.store, equilibrated=False)
    )
    if np.array_equal(values, operand.matrix.data) or not np.isfinite(values).all():
        return None
    stored = operand.with_values(values)
    return System((stored + stored.T) / 2, run.system.b, run.system.x0)


def blame_precision(run: Run, plain: Run, brief: bool) -> Inquiry[Diagnosis]:
    """The run does better in fp64, as `plain`, and range is not why."""
    ranked, precision = twins.low_lines(run), run.settings.precision
    if len(ranked) > 1:
        alone = yield [twins.with_only(run, _widened(run, [line])) for line in ranked]
        if not all(other.status == "converged" for other in alone):
            ranked = twins.worst_first(dict(zip(ranked, alone, strict=True)))
    cause, (iteration, site, symptom) = "precision", onset(run)
    finding = ""
    if (
        "matvec" in ranked
        and run.status != "attained"
        and (stored := _stored_system(run, "matvec"))
    ):
        standard = (yield from twins.as_algorithm2(plain)).settings
        (rounded,) = yield [Run(stored, run.M, replace(standard, traced_lines=None))]
        if problems.meets_indefiniteness(rounded):
            cause, iteration, ranked = (
                "indefinite",
                0,
                ["matvec", *(r for r in ranked if r != "matvec")],
            )
            finding = (
                f"A is no longer positive definite once rounded for line 'matvec' in "
                f"{precision['matvec']}: on the rounded matrix, even in fp64, "
                f"{last_symptom(rounded)}."
            )

    guilty, better = ranked, plain
    first: str | None = ranked[0]
    if not brief and len(ranked) > 1:
        first, single = yield from _first_that_matters(run, ranked[:1] if finding else ranked)
        ranked.sort(key=lambda line: line != first)
        tried = [single]
        if not cures(single, run):
            tried += yield [
                twins.raised(run, ranked[:count]) for count in range(2, len(ranked) + 1)
            ]
        enough = [
            count
            for count, other in enumerate(tried, 1)
            if cures(other, run) and (other.status == "converged" or plain.status != "converged")
        ]
        guilty, better = (ranked[: enough[0]], tried[enough[0] - 1]) if enough else (ranked, plain)
    line = guilty[0]
    finding = finding or (
        f"Line '{line}' has too few bits: {precision[line]} has a unit roundoff of "
        f"{precision[line].unit_roundoff:.2g}."
    )
    course = f"The run {ending(run)}. With {listed(guilty)} in fp64, it {ending(better)}."
    advice = f"Try more precision for {listed(guilty)}." * cures(better, run)
    return Diagnosis(cause, first, iteration, sentences(finding, symptom, course, advice), site)


def limiting_line(run: Run, diagnosis: Diagnosis | None) -> Inquiry[str | None]:
    """For a run that levels off far above the same run in fp64: the line that sets its level."""
    if diagnosis and diagnosis.cause == "singular":  # It has no level.
        return None
    low = twins.low_lines(run)
    if run.status not in ("attained", "stalled") or not low or twins.is_within(run, 300):
        return None
    (plain,) = yield [twins.with_only(run, {}, rtol=None)]
    if twins.gain(plain, run) < _FAR_ABOVE:
        return None
    if len(low) == 1:
        return low[0]
    # Errors add up, so the line that alone leaves the highest level sets that of the run.
    precision = run.settings.precision
    alone = yield [twins.with_only(run, {line: precision[line]}, rtol=None) for line in low]
    losses = [
        twins.gain(plain, other) * (other.status == "attained" or run.status == "stalled")
        for other in alone
    ]
    if max(losses) * _FAR_ABOVE < twins.gain(plain, run):  # It takes several lines together.
        without = yield [twin(run, {line: Schedule()}, rtol=None) for line in low]
        losses = [twins.gain(other, run) for other in without]
    return low[int(np.argmax(losses))]
