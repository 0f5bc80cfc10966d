"""What the findings say of tables whose answers are plain."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import studies
from studies.reports.findings import findings, seed_summary

NEVER = np.nan


def table_of(counts, **columns):
    """Successes that reach the target after these counts, or else level off at 1e-6."""
    errors = [1e-6 if np.isnan(count) else 1e-17 for count in counts]
    plain = {"status": "attained", "cause": None, "success": True, "limited_by": None}
    plain |= {"iterations": 500, "iterations_to_target": np.array(counts, float)}
    errors = columns.pop("errors", errors)
    plain |= dict.fromkeys(["backward_error", "least_backward_error", "forward_error"], errors)
    return pd.DataFrame(plain | columns)


def said(table):
    sizes = dict.fromkeys(table.get("problem", ["p"]), 9)
    return "\n".join(findings(table, sizes, 1e-12))


def test_a_late_failure_is_told_from_one_at_the_start():
    text = said(
        table_of(
            [30, 40, NEVER],
            left=["fp64", "bf16", "fp16"],
            success=[True, False, False],
            cause=[None, "overflow", "overflow"],
            iterations=[50, 90, 0],
            errors=[1e-17, 6e-17, 1],
        )
    )
    assert "1 of 3 runs on p (n = 9) succeeded." in text
    assert (
        "overflow, but only past the target of 1e-12, at a backward error of 6e-17 (left bf16)"
        in text
    )
    assert "1 run failed through overflow before the first iteration ended (left fp16)." in text


def test_whatever_never_succeeds_is_named():
    table = table_of([9] * 6, problem=list("aaabbb"), variant=["split", "saad", "pipelined"] * 2)
    table["success"] = [True, True, False, True, False, False]
    table["cause"] = table["success"].map({False: "a new cause"})
    text = said(table)
    assert "Every run failed for pipelined.\nEvery run failed for saad on b." in text
    assert "3 runs failed with the cause “a new cause”" in text


@pytest.mark.filterwarnings("ignore:problem has no known solution")
@pytest.mark.parametrize(
    ("A", "M", "rtol", "words"),
    [
        (
            np.diag([3.0, 2, 1]),
            [[1, -0.9, 0], [0.9, 1, 0], [0, 0, 1]],
            1e-12,
            "M that is not symmetric",
        ),
        (np.diag([3.0, 2, 0]), None, None, "a singular system"),
        (np.diag([3.0, 7, 11]) + 0.1, None, 1e-30, "an rtol that fp64 does not reach"),
    ],
)
def test_a_fault_that_is_in_no_line_reaches_the_report(A, M, rtol, words):
    problem = studies.Problem(A, np.ones(3), M=M)
    precond = "none" if M is None else "own"
    studies.sweep(problem, r="fp64,t50", precond=precond, rtol=rtol, maxiter=40, out="out")
    report = Path("out/report.html").read_text("utf-8")
    (finding,) = re.findall(r"<li>2 runs (?:met|missed) .*", report)
    assert words in finding
    assert not re.search(r"\bNone\b", report.partition("<script")[0])


def test_the_line_that_holds_runs_back_is_named():
    table = table_of([9, NEVER], matvec=["fp64", "fp32"], limited_by=[None, "matvec"])
    assert "Line matvec holds 1 run back, at a backward error of 1e-06 (matvec fp32)." in said(
        table
    )


def test_variants_are_ranked_by_what_they_stand_and_by_speed():
    variants, working = ["pipelined", "split", "saad"] * 2, ["fp64"] * 3 + ["fp32"] * 3
    errors = [1e-14, 1e-17, 1e-17, 1e-2, 1e-7, 2e-7]
    text = said(
        table_of([20, 30, 40, *[NEVER] * 3], variant=variants, working=working, errors=errors)
    )
    assert "Low precision does the least harm to split and saad." in text
    assert (
        "The fastest is pipelined, at 20 iterations, against 30 with split; 40 with saad (in"
        in text
    )


def test_a_value_is_not_called_fast_for_missing_the_hard_runs():
    table = table_of(
        [10, 900, 12, NEVER], precond=["ic0"] * 2 + ["jacobi"] * 2, r=["fp64", "t30"] * 2
    )
    text = said(table)
    assert "The fastest is ic0, at 10 iterations, against 12 with jacobi (in the one set" in text


def test_storage_is_set_against_computing():
    values = ["fp64:store=fp16", "fp16", "fp64:store=bf16", "bf16"]
    text = said(table_of([30, NEVER, 35, 70], apply=values))
    assert "Only storing in fp16 gets there in 1 of 1 run, and computing in it too in 0." in text
    assert "rather than only storing in it, takes the iterations from 35 to 70 in bf16." in text


def test_no_stored_format_is_left_out():
    formats = ["fp32", "fp16", "bf16", "e4m3fn", "e5m2"]
    values = [value for name in formats for value in (f"fp64:store={name}", name)]
    assert "and from 38 to 39 in e5m2." in said(table_of(range(30, 40), apply=values))


def test_counts_that_are_printed_alike_are_called_alike():
    table = table_of([15, 16, 16, 16], precond=["ic0"] * 2 + ["jacobi"] * 2, r=["fp64", "t30"] * 2)
    assert "Those that get there are equally fast, at 16 iterations" in said(table).split("\n")[-2]


def test_many_arithmetics_that_are_no_series_keep_their_levels():
    gpus = ["v100", "a100", "a2", "ada", "l40s", "h100", "h200", "b200"]
    values = [f"{name}:in=fp16:tc={gpu}" for name in ("fp32", "fp16") for gpu in gpus]
    text = said(table_of([NEVER] * 16, matvec=values, errors=[1e-6] * 8 + [1e-3] * 8))
    assert "b200 (least error 1e-06); never with fp16:in=fp16:tc=v100," in text


def test_a_long_range_of_precisions_goes_by_its_ends():
    table = table_of([NEVER] * 7 + [50] * 13, left=[f"t{bits}" for bits in range(4, 24)])
    assert "with t23 down to t11; never with t10 down to t4 (least error 1e-06)" in said(table)


def test_runs_that_stop_at_rtol_are_compared_there():
    gpus = ["fp32:in=fp16:tc=v100", "fp32:in=fp16:tc=h100"]
    table = table_of([NEVER] * 2, matvec=gpus, rtol=1e-3, status="converged", iterations=[44, 41])
    assert f"every run reaches rtol. The fastest is {gpus[1]}, at 41 iterations" in said(table)


def test_over_seeds_a_run_that_never_gets_there_counts_as_the_slowest():
    table = table_of([9, 11, NEVER, 9, NEVER, NEVER], r=["t9"] * 3 + ["t8"] * 3, seed=[0, 1, 2] * 2)
    assert seed_summary(table)["iterations_to_target_median"].fillna(-1).tolist() == [11, -1]


RUN = st.fixed_dictionaries(
    {
        "problem": st.sampled_from("ab"),
        "variant": st.sampled_from(["split", "saad"]),
        "left": st.sampled_from(["fp64", "fp16", "fp64:store=fp16"]),
        "scaling": st.booleans(),
        "seed": st.integers(0, 1),
        "rtol": st.sampled_from([NEVER, 1e-6]),
        "success": st.booleans(),
        "errors": st.sampled_from([0, 1e-17, 1e-3, np.inf, np.nan]),
        "counts": st.sampled_from([0, 1, 50, NEVER]),
    }
)


@given(st.lists(RUN, min_size=1, max_size=12))
def test_any_table_gets_a_true_count_and_no_nan(runs):
    text = said(table_of(**pd.DataFrame(runs).to_dict("list")))
    assert text.startswith(f"{sum(run['success'] for run in runs)} of {len(runs)} run")
    assert "nan" not in text and "inf" not in text


def test_the_schedule_that_switches_soonest_and_still_gets_there_is_named():
    values = ["fp64", "fp64/fp32@1e-8", "fp64/fp32@1e-4", "fp64/fp32@1e-2"]
    switches = [None, "matvec@61", "matvec@26", "matvec@5"]
    text = said(table_of([90, 90, 100, NEVER], matvec=values, switches=switches))
    assert "fp64/fp32@1e-4 switches soonest: 75% of its iterations come after the switch." in text


def test_a_run_whose_success_is_unknown_is_not_called_failed():
    success = pd.array([True, None], "boolean")
    text = said(table_of([9, 9], variant=["split", "saad"], success=success))
    assert "1 run may have succeeded" in text and "failed" not in text


def test_an_iterate_that_runs_away_does_not_reach_the_target():
    free = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1) - np.diag([1, 0, 0, 0, 0, 1])
    with pytest.warns(UserWarning, match="no known solution"):
        problem = studies.Problem(free, np.arange(6.0))
    table = studies.sweep(problem, precond="jacobi,ssor", out="out")
    assert table["least_backward_error"].min() < 1e-12
    assert table["iterations_to_target"].isna().all()
    assert "By precond" not in Path("out/report.html").read_text("utf-8")


def test_counts_are_compared_no_more_finely_than_they_were_recorded():
    text = said(table_of([4, 10], variant=["split", "saad"], record_every=10))
    assert "every 10 iterations" in text and "equally fast" in text


def test_the_spacing_of_a_run_that_is_not_compared_does_not_count():
    text = said(table_of([900, 20, 30], left=["fp64", "fp64", "fp32"], record_every=[100, 1, 1]))
    assert "at 20 iterations, against 30" in text and "looked for" not in text
