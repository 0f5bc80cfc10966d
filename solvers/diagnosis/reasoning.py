"""The argument of a diagnosis, from the cheapest evidence to the dearest."""

from solvers.diagnosis import lines, problems, ranges, twins
from solvers.diagnosis.twins import Inquiry, cures
from solvers.diagnosis.verdict import Diagnosis, ending, onset, sentences
from solvers.running.runs import Run
from solvers.running.stopping import CHECK_EVERY

# A run that is merely short is blamed on its arithmetic only if fp64 gets this much further.
_FAR_BETTER = 1e4


def investigate(run: Run, brief: bool) -> Inquiry[Diagnosis | None]:
    """`brief` finds the same cause, but skips the runs that verify its line and try cures."""
    if run.status == "converged" or (run.status == "maxiter" and _did_as_asked(run)):
        return None
    is_content = run.status == "attained" and not run.settings.rtol and run.history.made_progress
    if is_content and twins.is_within(run, 16):
        return None
    if harm := ranges.evident_underflow(run):
        # A trace only adds when the vector began to sink.
        traced = [] if brief else (yield from ranges.harms_of(run, [harm.line]))
        harm = next((other for other in traced if other.site == harm.site), harm)
        return (yield from lines.explain_range(run, [harm], brief))
    if is_content and twins.is_within(run, 300):
        return (yield from lines.blame_range(run, brief))

    plain = yield from twins.in_fp64(run)
    exact = plain if _is_sound(plain) else (yield from twins.as_algorithm2(plain))
    if not _is_sound(exact) and (
        fault := problems.asymmetry(run) or problems.singularity(run, exact)
    ):
        return fault
    if fault := (yield from lines.blame_range(run, brief)):
        return fault
    if is_content:
        return None
    exact = yield from twins.as_algorithm2(plain)
    if exact.status == "breakdown" and not _is_sound(plain):
        return (yield from problems.breakdown_in_fp64(run, exact))
    if run.status == "attained" and run.settings.rtol and _is_beyond_fp64(run, plain, exact):
        return problems.tolerance(run, exact)
    if plain is not run and _explains(plain, run):
        return (yield from lines.blame_precision(run, plain, brief))
    if exact is not run and (_explains(exact, run) or run.failed):
        return _blame_variant(run, plain, exact)
    if run.status == "attained" and (run.settings.rtol or not twins.solves_it(run)):
        return _no_gain(run, exact)
    return None


def _did_as_asked(run: Run) -> bool:
    """Whether it was told to make just so many iterations, and was still gaining at their end."""
    idle = run.progress["age"] - run.progress["true_age"]
    is_gaining = run.progress["true_age"] > 0 and idle <= 2 * CHECK_EVERY
    return (
        run.was_stopped or run.settings.maxiter == 0 or bool(run.settings.rtol == 0 and is_gaining)
    )


def _is_sound(run: Run) -> bool:
    return run.status == "converged" or (run.status == "attained" and twins.solves_it(run))


def _is_beyond_fp64(run: Run, plain: Run, exact: Run) -> bool:
    is_useful = run.history.made_progress or twins.solves_it(run)
    return is_useful and exact.status == "attained" and plain.status != "converged"


def _explains(other: Run, run: Run) -> bool:
    if run.status == "maxiter":
        gain = twins.gain(other, run)
        return gain > _FAR_BETTER or (other.finished and gain > twins.BETTER)
    return cures(other, run) or twins.outlasts(other, run)


def _blame_variant(run: Run, plain: Run, exact: Run) -> Diagnosis:
    iteration, site, symptom = onset(run)
    finding = f"The variant '{run.settings.variant}' is to blame, and not the format of any line."
    also = "" if plain is run else f" With every line in fp64 it {ending(plain)}."
    course = f"The run {ending(run)}.{also} Algorithm 2 in fp64 {ending(exact)}."
    advice = f"Try the variant 'split'{' in fp64' * (plain is not run)}." * cures(exact, run)
    return Diagnosis(
        "precision", None, iteration, sentences(finding, symptom, course, advice), site
    )


def _no_gain(run: Run, exact: Run) -> Diagnosis:
    """It levelled off short of any use, and fp64 does little better."""
    also = "" if exact is run else f", and Algorithm 2 in fp64 {ending(exact)}"
    finding = "Not even fp64 solves this system in the iterations allowed."
    if exact.status == "attained":
        finding = "Not even fp64 has the precision for a much smaller residual on this system."
    return Diagnosis("precision", None, onset(run)[0], f"{finding} The run {ending(run)}{also}.")
