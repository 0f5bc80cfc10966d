"""What the benchmarks share: timing side by side, and a row of the result."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    beside: str
    measured: str
    target: str = ""
    met: bool = True


def best_times(*contenders: Callable[[], object], rounds: int, calls: int = 1) -> list[float]:
    """Each one's best time per call. They take turns, so that a noisy spell hits them all.

    The first round warms up, so there must be two at least.
    """
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for index, contender in enumerate(contenders):
            start = time.perf_counter()
            for _ in range(calls):
                contender()
            best[index] = min(best[index], (time.perf_counter() - start) / calls)
    return best


def _shown(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{1e6 * seconds:.3g} µs"


def at_most(work: str, beside: str, times: Sequence[float], limit: float = float("inf")) -> Row:
    """Our time, the first, as a multiple of the other."""
    ours, theirs = times
    measured = f"{ours / theirs:.2f}× the time ({_shown(ours)} / {_shown(theirs)})"
    return Row(work, beside, measured, f"≤ {limit:g}×", ours / theirs <= limit)


def faster(work: str, beside: str, times: Sequence[float], least: float = 0) -> Row:
    ours, theirs = times
    ratio = theirs / ours
    measured = f"{ratio:.{0 if ratio >= 20 else 1}f}× faster ({_shown(ours)} / {_shown(theirs)})"
    return Row(work, beside, measured, f"≥ {least:g}×", ratio >= least)


def grown(work: str, beside: str, time: float, memory: float) -> Row:
    """The ratios at ten times the size."""
    measured = f"{time:.1f}× the time, {memory:.1f}× the memory"
    return Row(work, beside, measured, "≤ 12×", max(time, memory) <= 12)
