"""Problems, sweeps over precisions, and their tables, figures and reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from studies.problems.loading import load_problem
    from studies.problems.problem import Problem
    from studies.readers import read_matrix
    from studies.reports.figures.curves import convergence
    from studies.reports.figures.heatmaps import heatmap
    from studies.reports.figures.magnitudes import ranges
    from studies.reports.latex import to_latex
    from studies.store.results import load_results
    from studies.sweeping import sweep
    from studies.tuning.search import tune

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
    "Problem": "problems.problem",
    "convergence": "reports.figures.curves",
    "heatmap": "reports.figures.heatmaps",
    "load_problem": "problems.loading",
    "load_results": "store.results",
    "ranges": "reports.figures.magnitudes",
    "read_matrix": "readers",
    "sweep": "sweeping",
    "to_latex": "reports.latex",
    "tune": "tuning.search",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'studies' has no attribute {name!r}")
    return getattr(importlib.import_module(f"studies.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
