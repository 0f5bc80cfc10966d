"""How time, memory and compilation grow. Each figure comes from a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.timing import Row, best_times

_SWEEP = """
import json, sys, time, studies
source, seeds, iterations = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
formats = "fp32,tf32,bf16,e8m16"
def peak():
    # Unlike getrusage's figure, this one does not start from the parent process's.
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
studies.sweep("poisson2d:5", left=formats, right=formats)
before, start = peak(), time.perf_counter()
studies.sweep(source, left=formats, right=formats, seed=range(seeds), rtol=0, maxiter=iterations,
              record_every=10)
print(json.dumps([time.perf_counter() - start, peak() - before, peak()]))
"""
_COMPILATIONS = """
import json, studies
from numba.core import event
counts = []
for formats in ("fp16", [f"e{e}m{m}" for e in range(4, 12) for m in range(1, 51)]):
    with event.install_recorder("numba:compile") as recorder:
        studies.sweep("poisson2d:8", apply=formats)
    counts.append(len(recorder.buffer) // 2)
print(json.dumps(counts))
"""


def _python(*arguments: str, **environment: str) -> str:
    command, environment = [sys.executable, *arguments], dict(os.environ, **environment)
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def _sweep(source: str, seeds: int, iterations: int = 50) -> Any:
    tries = [
        json.loads(_python("-c", _SWEEP, source, str(seeds), str(iterations))) for _ in range(2)
    ]
    return min(tries)


def size_rows() -> Iterator[Row]:
    base, large = _sweep("poisson2d:316", 1), _sweep("poisson2d:1000", 1)
    for work, grown in [
        ("ten times the unknowns", large),
        ("ten times the runs", _sweep("poisson2d:316", 10)),
    ]:
        for what, index, limit, unit, size in [
            ("time", 0, 15, "s", 1),
            ("memory", 1, 12, "GB", 1e9),
        ]:
            ratio = grown[index] / base[index]
            measured = f"{ratio:.1f}× ({grown[index] / size:.2f} / {base[index] / size:.2f} {unit})"
            yield Row(
                f"{work}: {what}", "16 runs at n = 10⁵", measured, f"≤ {limit}×", ratio <= limit
            )
    yield Row(
        "16 runs at n = 10⁶: peak memory", "", f"{large[2] / 1e9:.2f} GB", "≤ 4 GB", large[2] <= 4e9
    )


def start_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        one, more = json.loads(_python("-c", _COMPILATIONS, NUMBA_CACHE_DIR=cache))
    yield Row(
        "a sweep of 400 formats",
        "a sweep of one",
        f"{more} more compilations after {one}",
        "0",
        more == 0,
    )

    def seconds(*arguments: str, **environment: str) -> float:
        start = time.perf_counter()
        _python("-m", "studies.cli", *arguments, **environment)
        return time.perf_counter() - start

    (helping,) = best_times(lambda: seconds("--help"), rounds=5)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (seconds("solve", "poisson2d:30", NUMBA_CACHE_DIR=cache) for _ in range(2))
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        paper = min(seconds("paper", "--out", folder) for folder in (first, second))
    for work, value, limit in [
        ("`emufloat --help`", helping, 0.5),
        (f"a first `emufloat solve`, compiling ({warm:.1f} s later on)", cold, 30),
        ("`emufloat paper`, once compiled", paper, 25),
    ]:
        yield Row(work, "", f"{value:.2f} s", f"≤ {limit} s", value <= limit)
