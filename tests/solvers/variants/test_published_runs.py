"""Results that others have published."""

import numpy as np
import pandas as pd
import pytest

import solvers
from tests.systems import problem, solve


def test_the_runs_of_the_papers_own_code(reference_data):
    table = pd.read_csv(reference_data / "reference" / "paper_runs.csv")
    assert len(table) > 10
    for variant, cutoff, maxiter, left, right, backward, forward, count in table.to_numpy():
        precision = {"left": left, "right": right if isinstance(right, str) else "fp64"}
        options = {"variant": variant, "precision": precision, "maxiter": maxiter, "rtol": 0}
        history = solve(f"strakos:cutoff={cutoff}", **options).history
        assert 0.1 <= history["backward_error"].min() / backward <= 10, options
        assert 0.1 <= history["forward_error"].min() / forward <= 10, options
        below = history["iteration"][history["forward_error"] < 1e-14]
        assert (below[0] if len(below) else np.nan) == pytest.approx(count, rel=0.2, nan_ok=True)


def test_the_runs_of_chen_and_carson(reference_data):
    table = pd.read_csv(reference_data / "reference" / "chen_carson.csv")
    assert len(table) > 10
    for name, precond, maxiter, count, least in table.to_numpy():
        p = problem(next((reference_data / "matrices").glob(f"{name}.mtx*")))
        M = solvers.jacobi(p.A) if precond == "jacobi" else None
        errors = solve(p, M, rtol=0, maxiter=maxiter).history["forward_error"]
        errors = errors / errors[0]
        assert np.argmax(errors <= 1e-5) == pytest.approx(count, rel=0.06), (name, precond)
        assert np.log10(errors.min()) == pytest.approx(least, abs=0.5), (name, precond)


def test_fp16_fails_near_iteration_700_as_in_the_paper():
    result = solve("strakos", precision={"apply": "fp16"}, rtol=0, maxiter=2500)
    assert result.status == "breakdown"
    assert 600 <= result.iterations <= 1000
    assert 1e-10 < result.forward_error < 1e-9


@pytest.mark.parametrize("source", ["anisotropic:30", "random:100,1e4"])
def test_pipelined_cg_loses_digits_that_chronopoulos_gear_keeps(source):
    least = {
        variant: solve(source, None, variant=variant).history["backward_error"].min()
        for variant in ("split", "chronopoulos-gear", "pipelined")
    }
    assert least["chronopoulos-gear"] < 10 * least["split"] < 1e-13
    assert least["pipelined"] > 10 * least["split"]
