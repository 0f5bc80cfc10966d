"""What the benchmarks share: timing side by side, and a row of the result."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    beside: str
    measured: str
    target: str = ""
    met: bool | None = None


def best_times(*contenders: Callable[[], object], rounds: int, calls: int = 1) -> list[float]:
    """Each one's best time per call, warm. They take turns, so that a noisy spell hits them all."""
    best = [float("inf")] * len(contenders)
    for contender in contenders:
        contender()
    for _ in range(rounds):
        for index, contender in enumerate(contenders):
            start = time.perf_counter()
            for _ in range(calls):
                contender()
            best[index] = min(best[index], (time.perf_counter() - start) / calls)
    return best


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def at_most(work: str, beside: str, ours: float, theirs: float, limit: float) -> Row:
    measured = f"{ours / theirs:.2f}× ({_ms(ours)} / {_ms(theirs)})"
    return Row(work, beside, measured, f"≤ {limit:g}×", ours / theirs <= limit)


def faster(work: str, beside: str, ours: float, theirs: float, least: float | None = None) -> Row:
    ratio = theirs / ours
    measured = f"{ratio:.{0 if ratio >= 20 else 1}f}× faster ({_ms(ours)} / {_ms(theirs)})"
    if least is None:
        return Row(work, beside, measured)
    return Row(work, beside, measured, f"≥ {least:g}×", ratio >= least)
