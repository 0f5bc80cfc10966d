"""`python -m benchmarks.advice PROBLEM@TARGET ...` prints the table of docs/tuning.md."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import solvers
import studies


def _systems(A: Any, n: int) -> Iterator[tuple[Any, Any]]:
    """Ten each of five kinds, as b and x. The tuner draws no waves and no point sources."""
    generator = np.random.default_rng(1)
    for k in range(1, 11):
        wave = np.sin(k * np.pi * np.arange(1, n + 1) / (n + 1))
        for x in (generator.standard_normal(n), generator.random(n), wave):
            yield A @ x, x
        yield generator.standard_normal(n), None
        yield 1.0 * (np.arange(n) == generator.integers(n)), None


def _held(problem: studies.Problem, tuning: Any) -> str:
    M = solvers.ichol(problem.A) if problem.M is None else problem.M
    options, held = {"precision": tuning.precision, "scaling": tuning.scaling}, []
    for b, x in _systems(problem.A, len(problem.b)):
        needed = solvers.pcg(problem.A, b, M, x_true=x).iterations_to(tuning.target)
        if needed is not None:
            result = solvers.pcg(problem.A, b, M, x_true=x, maxiter=2 * needed, **options)
            held.append(result.iterations_to(tuning.target) is not None)
    return f"{sum(held)} of {len(held)}"


def main() -> None:
    print("| problem | target | holds | with `--no-robust` | saves | alternative saves |")
    print("| --- " * 6 + "|")
    for source, _, target in (word.rpartition("@") for word in sys.argv[1:]):
        problem = studies.load_problem(source)
        tuning, fitted = (studies.tune(problem, float(target), robust=r) for r in (True, False))
        savings = [
            f"{one.saving_in_total:.0%}" if one else "" for one in (tuning, tuning.alternative)
        ]
        cells = [problem.name, target, _held(problem, tuning), _held(problem, fitted), *savings]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
