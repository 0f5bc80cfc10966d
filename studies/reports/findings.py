"""What a table of runs says, in sentences; and its summary over seeds."""

import pandas as pd

from studies.sweeps.tables import axes_of, describe, failed, varying_axes

_FAILURES = {
    "underflow": "failed through underflow",
    "overflow": "failed through overflow",
    "indefinite": "met a matrix that is not positive definite",
    "precision": "had too little precision to finish",
    "operator": "got an infinity or a NaN from an operator",
}


def _runs(count: int) -> str:
    return f"{count} run" if count == 1 else f"{count:,} runs"


def _span(values: pd.Series, spec: str) -> str:
    low, high = format(values.min(), spec), format(values.max(), spec)
    return low if low == high else f"{low} to {high}"


def findings(table: pd.DataFrame, sizes: dict[str, int]) -> list[str]:
    """`table` comes from `with_least_errors`."""
    axes, failures = varying_axes(table), failed(table)
    problems = ", ".join(f"{name} (n = {n:,})" for name, n in sizes.items())
    healthy = table[~failures]
    sentences = [
        f"{len(healthy):,} of {_runs(len(table))} on {problems} finished without a failure."
    ]

    split_by = [name for name in ("problem", "variant") if name in axes]
    groups = list(healthy.groupby(split_by, sort=False)) if split_by else [((), healthy)]
    for _, group in groups[:12] if len(healthy) else []:
        rows = group.to_dict("records")
        subject = f"For {describe(rows[0], split_by)}, they" if split_by else "They"
        sentence = (
            f"{subject} reached a backward error of {_span(group['least_backward_error'], '.0e')}, "
            f"with the best iterate after {_span(group['best_iteration'], ',')} iterations."
        )
        others = [name for name in axes if name not in split_by]
        if others and group["least_backward_error"].max() > 100 * max(
            group["least_backward_error"].min(), 1e-17
        ):
            worst = max(rows, key=lambda row: row["least_backward_error"])
            sentence += f" The least accurate has {describe(worst, others)}."
        sentences.append(sentence)

    for cause, group in table[failures].groupby(table["cause"].fillna(""), sort=False):
        what = _FAILURES.get(cause, "used up maxiter with no sign of a fault")
        sentences.append(
            f"{_runs(len(group))} {what}, at a backward error of "
            f"{_span(group['backward_error'], '.0e')}{_in_common(group, axes)}."
        )
    later = int((healthy["backward_error"] > 10 * healthy["least_backward_error"]).sum())
    if later:
        sentences.append(
            f"In {_runs(later)} the backward error is far lower elsewhere than at the best "
            "iteration, where the forward error is least and which tables and heatmaps show."
        )
    if "seed" in axes:
        summary = seed_summary(table)
        spread = (summary["backward_error_max"] / summary["backward_error_min"]).median()
        sentences.append(
            f"Over {table['seed'].nunique()} seeds, the largest backward error of a configuration "
            f"is typically {spread:.2g} times its smallest. Heatmaps show the median."
        )
    return sentences


def _in_common(group: pd.DataFrame, axes: list[str]) -> str:
    """What these runs share, where the sweep as a whole varies."""
    if not axes:
        return ""
    shared = [name for name in axes if group[name].nunique(dropna=False) == 1]
    parts = [describe(group.iloc[0], shared)] if shared else []
    if {"left", "right"} <= set(axes) - set(shared):
        everywhere = [
            f
            for f in group["left"].unique()
            if ((group["left"] == f) | (group["right"] == f)).all()
        ]
        parts += [f"{name} on the left or the right" for name in everywhere[:1]]
    return f" ({'all with ' * (len(group) > 1)}{', '.join(parts)})" if parts else ""


def seed_summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each configuration: the median and the range of its measures over the seeds."""
    keys = [name for name in axes_of(table) if name != "seed"]
    groups = table.assign(failed=failed(table)).groupby(
        keys or (lambda _: 0), sort=False, dropna=False
    )
    columns = {"seeds": ("seed", "size"), "failed": ("failed", "sum")}
    for measure in ("backward_error", "forward_error", "iterations"):
        columns |= {f"{measure}_{how}": (measure, how) for how in ("median", "min", "max")}
    return groups.agg(**columns).reset_index(drop=not keys)
