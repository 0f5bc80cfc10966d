"""A run in one file, with all that it needs; and its replay."""

import copy
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from solvers import Factor, Result
from solvers.preconditioners.factors import as_preconditioner
from solvers.settings import Settings
from solvers.solve import solve_one
from studies.problems.problem import Problem, arrays_of, problem_from, system_of
from studies.store.archives import pack, unpack, write_atomically
from studies.sweeps.axes import SOLVER_OPTIONS

_KIND = "saved run"


@dataclass
class Replay:
    name: str
    result: Result
    differences: list[str]


def require_replaceable(path: Path) -> None:
    """A saved run may take the place of another, but of no other file."""
    if not path.parent.is_dir():
        raise ValueError(f"cannot save to {path}: the folder {path.parent} does not exist")
    if path.is_dir() or (path.exists() and path.stat().st_size):
        try:
            with zipfile.ZipFile(path) as archive:
                if "saved_norms.npy" in archive.namelist():
                    return
        except (OSError, zipfile.BadZipFile):
            pass
        raise ValueError(f"{path} exists and is not a saved run: choose another name")


def save_run(path: Path, problem: Problem, result: Result) -> None:
    run = result._run
    stored = copy.copy(problem)
    stored.M = run.M if isinstance(run.M, Factor) else None
    header = {
        "name": problem.name,
        "precision": result.precision,
        "options": {name: getattr(run.settings, name) for name in SOLVER_OPTIONS},
        "status": result.status,
        "iterations": result.iterations,
    }
    arrays = arrays_of(stored) | {"saved_x": result.x, "saved_norms": run.norms}
    write_atomically(path, pack(_KIND, header, arrays))


def replay(path: Path) -> Replay:
    header, arrays = unpack(path, _KIND)
    try:
        problem = problem_from(arrays, header["name"])
        settings = Settings.checked(
            len(problem.b), precision=header["precision"], **header["options"]
        )
        saved = [
            header["status"],
            header["iterations"],
            arrays["saved_x"].astype(float),
            arrays["saved_norms"].astype(float),
        ]
    except (KeyError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {reason}") from None
    result = solve_one(system_of(problem), as_preconditioner(problem.M, len(problem.b)), settings)
    comparisons = {
        f"the status is {result.status}, not {saved[0]}": result.status == saved[0],
        f"it took {result.iterations} iterations, not {saved[1]}": result.iterations == saved[1],
        "the last iterate differs": _same_bits(result.x, saved[2]),
        "the history differs": _same_bits(result._run.norms, saved[3]),
    }
    return Replay(problem.name, result, [text for text, same in comparisons.items() if not same])


def _same_bits(a: Any, b: Any) -> bool:
    """NaNs are all alike, since processors differ in their signs and payloads."""
    return a.shape == b.shape and bool(
        ((a.view(np.int64) == b.view(np.int64)) | np.isnan(a) & np.isnan(b)).all()
    )
