from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

import studies
from studies.reports.figures.slopes import fitted_line
from studies.reports.figures.style import rendered
from tests.systems import solve


@cache
def results():
    axes = {"left": "bf16,fp64,fp16", "right": "fp16,fp32", "variant": "split,saad"}
    return studies.sweep("strakos", **axes, bounds=True, histories=True)


def test_a_heatmap_shows_each_run_in_its_place_on_one_scale():
    table = results().table
    *panels, _ = studies.heatmap(table, "forward_error").axes
    assert [ax.get_title() for ax in panels] == ["split", "saad"]
    for ax in panels:
        labels = [label.get_text() for label in ax.get_yticklabels()]
        assert labels == ["fp64\n1.1e-16", "fp16\n4.9e-04", "bf16\n3.9e-03"]
        norm = ax.collections[0].norm
        assert isinstance(norm, LogNorm)
        assert (norm.vmin, norm.vmax) == (
            table["forward_error"].min(),
            table["forward_error"].max(),
        )
        texts = {text.get_position(): text.get_text() for text in ax.texts}
        for run in table[table["variant"] == ax.get_title()].itertuples():
            row, column = (
                ["fp64", "fp16", "bf16"].index(run.left),
                ["fp32", "fp16"].index(run.right),
            )
            assert ax.collections[0].get_array().reshape(3, 2)[row, column] == run.forward_error
            mark = f"\n{run.cause}" if run.cause else ""
            assert texts[column + 0.5, row + 0.5] == f"{run.forward_error:.1e}{mark}"


def test_a_fine_heatmap_drops_the_values_but_still_marks_failures():
    figure = studies.heatmap(
        studies.sweep("strakos", left="e5m1..e5m12", right="t4..t15", maxiter=900)
    )
    assert not figure.axes[0].texts
    assert any(collection.get_hatch() for collection in figure.axes[0].collections)
    assert "failed: underflow" in [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_values_off_a_logarithmic_scale_are_written_out(value):
    figure = studies.heatmap(studies.sweep("poisson2d:3").assign(backward_error=value))
    assert figure.axes[0].texts[0].get_text() in ("0", "n/a", "inf")
    assert rendered(figure)["pdf"].startswith(b"%PDF")


def test_curves_of_selected_rows_with_their_bound_and_breakdown():
    table, histories = results()
    rows = table.query("variant == 'split' and left == 'fp16' and right == 'fp16'")
    curve, cross, bound = studies.convergence(rows, histories, "backward_error").axes[0].lines
    assert np.array_equal(curve.get_ydata(), histories[rows.index[0]]["backward_error"])
    assert cross.get_xdata() == rows["iterations"].item()
    assert bound.get_ydata()[0] == rows["plotted_backward_bound"].item()


def test_labels_are_text_not_mathematics():
    figure = studies.convergence(
        {r"$\nosuch$": solve("poisson2d:3"), "_first": solve("poisson2d:4")}
    )
    assert len(figure.legends[0].get_texts()) == 2
    assert rendered(figure)["png"].startswith(b"\x89PNG")


def test_ranges_are_drawn_against_the_formats_limits():
    result = solve("strakos", precision={"left": "fp16"}, trace=True)
    (ax,) = studies.ranges(result).axes
    subnormal = next(patch for patch in ax.patches if patch.get_label() == "subnormal range")
    assert subnormal.get_bbox().intervaly == pytest.approx([2**-24, 2**-14])
    assert np.array_equal(ax.lines[0].get_ydata()[:-1], result.trace["left"]["max"][:-1])


def test_a_fitted_slope_leaves_out_failed_runs():
    table = pd.DataFrame({"left": ["t10", "t20", "t30"], "error": [2.0**-20, 2.0**-40, 1]})
    table["status"] = ["attained", "attained", "breakdown"]
    assert fitted_line(table, "error", "left") == pytest.approx((2, 0), abs=1e-9)


def test_bad_arguments():
    with pytest.raises(ValueError, match="did you mean 'backward_error'"):
        studies.heatmap(results().table, "backward")
    with pytest.raises(ValueError, match="needs its histories"):
        studies.convergence(results().table)
    with pytest.raises(ValueError, match="trace=True"):
        studies.ranges(solve("poisson2d:3"))
