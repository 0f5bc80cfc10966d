"""The promises of a verdict, checked on one seeded random case.

`python -m tests.solvers.diagnosis.promises FIRST LAST` checks any range of seeds.
"""

import re
import sys
import warnings
from fractions import Fraction

import numpy as np
import scipy.sparse

import solvers
import studies
from solvers.batches import VARIANTS, Settings, System, as_preconditioner, lines_of, solve_many

FORMATS = ["fp32", "fp32", "tf32", "fp16", "fp16", "bf16", "t40", "t30", "t5", "e5m2", "e4m3fn"]
OPTIONS = [*[""] * 8, ":up", ":zero", ":stochastic", ":ftz", ":sat", ":fma", ":acc=fp32"]


def _matrix(rng):
    kind, n = rng.choice(["grid", "dense", "diagonal", "sparse", "singular"]), rng.integers(4, 40)
    if kind in ("grid", "singular"):
        side = rng.integers(3, 8)
        along = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
        along[[0, -1], [0, -1]] -= kind == "singular"
        stiffness = 2.0 ** -rng.integers(0, 8)
        A = np.kron(along, np.eye(side)) + stiffness * np.kron(np.eye(side), along)
    elif kind == "sparse":
        lower = np.tril(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.2), -1)
        A = lower + lower.T
        A += np.diag(abs(A).sum(axis=1) + 10 ** rng.uniform(-3, 0))
    else:
        A = np.diag(np.geomspace(1, 10 ** rng.uniform(1, 8), n))
        if kind == "dense":
            Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
            A = Q @ A @ Q.T
    if kind != "singular" and rng.random() < 0.25:  # Mixed units, or a penalty on a few rows.
        units = 10 ** rng.uniform(-3, 3, len(A))
        A = units[:, None] * A * units
    elif kind != "singular" and rng.random() < 0.12:
        A[[0, 1], [0, 1]] *= 1e16
    return kind, (A + A.T) / 2 * 2.0 ** rng.choice([0, 0, 0, -20, 14])


def case(seed):
    """Whether the system has a solution, that solution if it is unique, and `pcg`'s arguments."""
    rng = np.random.default_rng(seed)
    kind, A = _matrix(rng)
    solvable = kind != "singular" or rng.random() < 0.6
    x = rng.integers(-99, 99, len(A)) * 2.0 ** rng.choice([-6, -6, -20, 4])
    b = A @ x if solvable and (kind == "singular" or rng.random() < 0.5) else x + abs(x).max()
    with warnings.catch_warnings(action="ignore"):
        solution = None if kind == "singular" else studies.Problem(A, b).x_true
    variant = str(rng.choice(list(VARIANTS)))
    keys = [*lines_of(variant), "working", "apply", "dots"]
    specs = [f"{rng.choice(FORMATS)}{rng.choice(OPTIONS)}" for _ in range(3)]
    specs[0] += f"/{specs[2]}@{rng.choice(['1e-3', '7'])}" * (rng.random() < 0.1)
    lines = rng.choice(keys, rng.choice([0, 1, 1, 1, 2, 2]), replace=False).tolist()
    M = [None, solvers.jacobi, solvers.ichol, solvers.ssor][rng.integers(4)]
    arguments = {
        "A": scipy.sparse.csr_array(A),
        "b": b,
        "M": M and M(A),
        "variant": variant,
        "precision": dict(zip(lines, specs, strict=False)),
        "x0": rng.standard_normal(len(A)) * abs(x).max() if rng.random() < 0.15 else None,
        "x_true": solution if rng.random() < 0.7 else None,
        "rtol": [None, None, 0, 1e-3, 1e-8, 1e-12, 1e-17][rng.integers(7)],
        "maxiter": 1500,
        "scaling": bool(rng.random() < 0.3),
        "refinements": int(rng.random() < 0.1),
        "seed": seed,
        "record_every": int(rng.choice([1, 1, 1, 7, 10**6])),
    }
    return solvable, solution, arguments


def _residual(arguments, x):
    """‖b − A x‖, from exact fractions."""
    A, exact = arguments["A"].tocoo(), list(map(Fraction, x))
    rows = list(map(Fraction, arguments["b"]))
    for i, j, value in zip(A.row, A.col, A.data, strict=True):
        rows[i] -= Fraction(value) * exact[j]
    largest = max(map(abs, rows)) or 1
    return float(largest) * float(np.linalg.norm([float(row / largest) for row in rows]))


def _check_x(arguments, result):
    A, b, x_true, rtol = (arguments[key] for key in ("A", "b", "x_true", "rtol"))
    residual = _residual(arguments, result.x)
    relative = residual / np.linalg.norm(b)
    assert np.isclose(result.relative_residual, relative, rtol=1e-6, atol=0), "relative_residual"
    assert not (rtol and result.success) or relative <= rtol * (1 + 1e-9), "success above rtol"
    if result.status in ("converged", "attained") and residual:
        size = np.linalg.norm(A.toarray(), 2) * np.linalg.norm(
            result.x if x_true is None else x_true
        )
        assert not size or residual <= 10.01 * result.backward_error * size, (
            "x is not that reported"
        )
    else:
        assert np.array_equal(result.x, result.x_last), "x is not the last iterate"
    return residual


def _check_going_on(arguments, result, solution):
    """The level of the later iterates, as their median, which a lucky rounding does not move."""
    if result.status not in ("attained", "stalled") or solution is None or arguments["rtol"] == 0:
        return
    more = {"rtol": 0, "maxiter": 3 * result.iterations + 200, "x_true": solution}
    on = solvers.pcg(**arguments | more | {"record_every": 1}, keep="x")
    with np.errstate(all="ignore"):
        largest = abs(np.vstack([on.kept["x"], result.x]) - solution).max(axis=1)
    # Within a few units in x's last place, any gain is luck.
    floors = {"largest": 2.0**-52 * abs(solution).max(), "forward": 0}
    for name, errors in {
        "largest": largest[:-1],
        "forward": on.history["forward_error"][1:],
    }.items():
        so_far, later = errors[: result.iterations], errors[result.iterations :]
        if len(later) >= 20 and len(so_far):
            windows = np.lib.stride_tricks.sliding_window_view(later, 20)
            level = max(np.nanmin(np.median(windows, axis=1)), floors[name])
            now = largest[-1] if name == "largest" and result.success else np.nanmin(so_far)
            assert not now > 10 * level or not level, (
                f"going on gains {now / level:.0f}× in the {name} error"
            )


def _check_diagnosis(arguments, result):
    diagnosis, precision = result.diagnosis, result.precision
    if diagnosis.line and diagnosis.cause in ("underflow", "overflow", "precision"):
        assert precision[diagnosis.line] != "fp64", "a line in fp64 is blamed"
        other = solvers.pcg(**arguments | {"precision": precision | {diagnosis.line: "fp64"}})
        same = other.iterations == result.iterations and np.array_equal(other.x_last, result.x_last)
        assert not same or result.iterations == 0, "the line does not matter"
    errors = re.findall(r"[Tt]he run [^.]*?least backward error of (\S+\d)", diagnosis.message)
    assert all(error == f"{result.least_backward_error:.1e}" for error in errors), "a wrong number"
    cures = []
    if "Try scaling=True" in diagnosis.message:
        cures.append({"scaling": True})
    if match := re.search(r"Try more precision for (.*)\.", diagnosis.message):
        raised = dict.fromkeys(re.findall(r"'(\w+)'", match[1]), "fp64")
        cures.append({"precision": precision | raised})
    if match := re.search(r"Try rtol=(\S+),", diagnosis.message):
        cures.append({"rtol": float(match[1])})
    if "Try the variant 'split'" in diagnosis.message:
        cures.append({"variant": "split", "precision": None})
    # With any fixed x_true, backward errors compare as residuals do.
    alike = arguments | {"record_every": 1, "x_true": np.ones(len(result.x))}
    for cure in cures:
        before, after = solvers.pcg(**alike), solvers.pcg(**alike | cure)
        closer = after.least_backward_error < before.least_backward_error
        assert closer or after.status in ("converged", "attained"), f"{[*cure]} does not help"


def check(seed):
    solvable, solution, arguments = case(seed)
    result = solvers.pcg(**arguments)
    start = np.zeros(len(result.x)) if arguments["x0"] is None else arguments["x0"]
    is_no_better = _check_x(arguments, result) >= _residual(arguments, start)
    _check_going_on(arguments, result, solution)
    is_bad = bool(arguments["rtol"]) or is_no_better or not solvable
    if result.status in ("breakdown", "stalled") or (result.status == "attained" and is_bad):
        assert result.diagnosis and not result.success, "no diagnosis"
    if result.diagnosis:
        assert solvable or result.status != "attained" or result.diagnosis.cause == "singular", (
            "not singular"
        )
        assert not solvable or result.diagnosis.cause != "singular", (
            "singular, but it has a solution"
        )
        _check_diagnosis(arguments, result)

    A, b, M, x0, x_true = (arguments.pop(key) for key in ("A", "b", "M", "x0", "x_true"))
    jobs = [Settings.checked(len(b), **arguments)]
    (swept,) = solve_many(System(A, b, x0, x_true), as_preconditioner(M, len(b)), jobs)
    causes = [one and one.cause for one in (swept.diagnosis, result.diagnosis)]
    assert causes[0] == causes[1], f"a sweep finds another cause: {causes}"
    return result


if __name__ == "__main__":
    broken = 0
    for seed in range(*map(int, sys.argv[1:3])):
        try:
            check(seed)
        except Exception as error:
            broken += 1
            shown = {k: v for k, v in case(seed)[2].items() if k not in ("A", "b", "x0", "x_true")}
            print(seed, repr(error), *shown.values())
    sys.exit(f"{broken} cases broke a promise" if broken else 0)
