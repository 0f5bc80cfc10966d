"""What a run gives its user."""

from __future__ import annotations

import html
import math
from functools import cached_property
from typing import Any

import numpy as np

from emufloat.engine import gauges as measures
from emufloat.inputs import FloatArray
from solvers.diagnosis import Diagnosis, diagnose
from solvers.running.runs import Run
from solvers.running.trace import line_traces

MEASURES = ("backward_error", "forward_error", "updated_residual", "residual_gap")


def _ratio(numerator: FloatArray, denominator: Any) -> FloatArray:
    with np.errstate(all="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)


class Result:
    """The outcome of a run. A numerical failure is an outcome too: see `status` and `diagnosis`.

    Attributes
    ----------
    x : ndarray
        The last finite iterate.
    status : {"converged", "attained", "maxiter", "stalled", "breakdown"}
    iterations : int
        The completed updates of x.
    history : dict of ndarray
        "iteration", "backward_error", "forward_error", "updated_residual" and "residual_gap".
    best_iteration : int
        The first recorded iteration with the least forward error (backward, if x is unknown).
    variant : str
    precision : dict of str
        Every line's arithmetic.
    trace : dict or None
        With ``trace=True``: for each line, an array per event and "min" and "max", by iteration.
    """

    def __init__(self, run: Run) -> None:
        system, settings = run.system, run.settings
        self._run: Run = run
        self.x, self.status, self.iterations = run.x.copy(), run.status, run.iterations
        self.variant = settings.variant
        self.precision = {line: str(spec) for line, spec in settings.precision.items()}
        self.trace = None if settings.traced_lines is None else line_traces(run)

        iterations, norms = run.norms[0].astype(np.int64), run.norms[1:]
        known = system.solution_norm is not None
        size: Any = system.solution_norm if known else norms[measures.ITERATE]
        error = norms[measures.ERROR] if known else np.full(len(iterations), np.nan)
        self.history: dict[str, Any] = {
            "iteration": iterations,
            "backward_error": _ratio(norms[measures.TRUE] / (system.norm or 1.0), size),
            "forward_error": _ratio(error, math.sqrt(system.norm) * size),
            "updated_residual": _ratio(norms[measures.UPDATED] / (system.norm or 1.0), size),
            "residual_gap": _ratio(norms[measures.GAP] / (system.norm or 1.0), size),
        }
        ranked = self.history["backward_error" if np.isnan(error).all() else "forward_error"]
        self._best = int(np.where(np.isnan(ranked), np.inf, ranked).argmin())
        self.best_iteration = int(iterations[self._best])
        # max(‖xⱼ‖ / ‖x‖, 1) up to the iteration after the best, which the paper's bounds contain.
        largest = norms[measures.ITERATE, : self._best + 2].max()
        reference = system.solution_norm if known else norms[measures.ITERATE, self._best]
        self._growth = max(1.0, float(_ratio(largest, reference)))

    @property
    def backward_error(self) -> float:
        """At `best_iteration`."""
        return float(self.history["backward_error"][self._best])

    @property
    def forward_error(self) -> float:
        """At `best_iteration`."""
        return float(self.history["forward_error"][self._best])

    @cached_property
    def diagnosis(self) -> Diagnosis | None:
        """Why the run failed, or None. For a failure, the first look repeats it a few times."""
        return diagnose(self._run)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"diagnosis": self.diagnosis, "_run": None}

    def __repr__(self) -> str:
        return (
            f"<Result: {self.status} after {self.iterations} iterations, "
            f"backward error {self.backward_error:.2g}>"
        )

    def _repr_html_(self) -> str:
        low = ", ".join(
            f"{line}: {spec}" for line, spec in self.precision.items() if spec != "fp64"
        )
        facts = {
            "variant": f"{self.variant} ({low or 'fp64'})",
            "status": f"{self.status} after {self.iterations} iterations",
            "backward error": f"{self.backward_error:.2g} at iteration {self.best_iteration}",
            "forward error": f"{self.forward_error:.2g}",
            "diagnosis": str(self.diagnosis or "healthy"),
        }
        cell = '<td style="text-align:left">'
        rows = (
            f"<tr><th>{key}</th>{cell}{html.escape(text)}</td></tr>" for key, text in facts.items()
        )
        return f"<table>{''.join(rows)}</table>"
