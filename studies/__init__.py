"""Problems, sweeps over precisions, and their tables, figures and reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from studies.figures.curves import convergence
    from studies.figures.heatmaps import heatmap
    from studies.figures.magnitudes import ranges
    from studies.latex import to_latex
    from studies.problems import Problem, load_problem
    from studies.readers import read_matrix
    from studies.results import load_results
    from studies.sweeps import sweep
    from studies.tuning import tune

__all__ = [
    "Problem",
    "convergence",
    "heatmap",
    "load_problem",
    "load_results",
    "ranges",
    "read_matrix",
    "sweep",
    "to_latex",
    "tune",
]

# Modules load on first use, so that `emufloat --help` imports neither numba nor Matplotlib.
_HOMES = {
    "Problem": "problems",
    "convergence": "figures.curves",
    "heatmap": "figures.heatmaps",
    "load_problem": "problems",
    "load_results": "results",
    "ranges": "figures.magnitudes",
    "read_matrix": "readers",
    "sweep": "sweeps",
    "to_latex": "latex",
    "tune": "tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'studies' has no attribute {name!r}")
    return getattr(importlib.import_module(f"studies.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
