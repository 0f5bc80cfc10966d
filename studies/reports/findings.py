"""What a table of runs says, in sentences; and its summary over seeds."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from studies.reports.comparisons import comparisons
from studies.reports.outcomes import SPEED, UNKNOWN, failure_of, on_target
from studies.reports.wording import counted, listed, span
from studies.sweeps.tables import axes_of, describe, failed, varying_axes

_FAILURES = {
    "underflow": "failed through underflow",
    "overflow": "failed through overflow",
    "indefinite": "met a matrix that is not positive definite",
    "precision": "failed for lack of precision",
    "operator": "met an A or M that is not symmetric, or an operator whose result is not finite",
    "singular": "met a singular system that has no solution",
    "tolerance": "missed an rtol that fp64 does not reach either",
    "attained": "levelled off without meeting rtol, or without progress",
    "maxiter": "used up maxiter with no sign of a fault",
}
_ERROR = "least_backward_error"
_MOST_GROUPS, _MOST_PROBLEMS = 12, 4


def findings(table: pd.DataFrame, sizes: dict[str, int], target: float) -> list[str]:
    problems = listed([f"{name} (n = {n:,})" for name, n in sizes.items()])
    successes = table[~failed(table)]
    sentences = [f"{len(successes):,} of {counted(len(table), 'run')} on {problems} succeeded."]
    sentences += _successes(table)
    sentences += _limits(table)
    sentences += _failures(table, target)
    solvable = table[table["cause"] != "singular"]
    if 1 < len(sizes) <= _MOST_PROBLEMS:
        for name, rows in solvable.groupby("problem", sort=False):
            sentences += [f"On {name}, b{text[1:]}" for text in comparisons(rows, target)]
    elif len(solvable):
        sentences += comparisons(solvable, target)
    if later := int((table["backward_error"] > 10 * table[_ERROR]).sum()):
        sentences.append(
            f"In {counted(later, 'run')} the least backward error is far below the one at the best "
            "iteration, where the forward error is least. The table has both."
        )
    if "seed" in varying_axes(table):
        summary = seed_summary(table)
        spread = (summary["backward_error_max"] / summary["backward_error_min"]).median()
        sentences += [
            f"Over {table['seed'].nunique()} seeds, the largest backward error of a configuration "
            f"is typically {spread:.2g} times its smallest. Heatmaps show the median."
        ] * bool(np.isfinite(spread))
    return sentences


def _subject(row: Any, names: Sequence[str]) -> str:
    """A problem, a variant, or a variant on a problem."""
    return " on ".join(row[name] for name in reversed(names))


def _successes(table: pd.DataFrame) -> Iterator[str]:
    """For each problem and variant, how far its successes got, or that it has none."""
    axes = varying_axes(table)
    split_by = [name for name in ("problem", "variant") if name in axes]
    others = [name for name in axes if name not in split_by]
    groups = [rows for _, rows in table.groupby(split_by, sort=False)] if split_by else [table]
    hopeful = [rows for rows in groups if not failed(rows).all()]
    for group in hopeful[:_MOST_GROUPS]:
        rows, errors = group[~failed(group)], group[_ERROR][~failed(group)]
        subject = "They" if len(rows) > 1 else "It"
        if split_by:
            share = f"{len(rows):,} of {len(group):,} runs succeeded, and" * (len(group) > 1)
            subject = f"For {_subject(rows.iloc[0], split_by)}, {share or 'the run'}"
        sentence = f"{subject} reached a backward error of {span(errors, '.0e')}."
        if others and errors.max() > 100 * max(errors.min(), 1e-17):
            sentence += f" The least accurate has {describe(rows.loc[errors.idxmax()], others)}."
        yield sentence
    if len(hopeful) > _MOST_GROUPS:
        yield f"The table has the other {len(hopeful) - _MOST_GROUPS} that had a success."
    # A variant that fails everywhere is named once, and not again with each problem.
    rest = table
    for names in [[name] for name in split_by] + [split_by] * (len(split_by) > 1):
        is_lost = (
            (failure_of(rest).fillna(UNKNOWN) != UNKNOWN)
            .groupby([rest[name] for name in names])
            .transform("all")
        )
        lost = [_subject(row, names) for row in rest[is_lost].to_dict("records")]
        if lost:
            yield f"Every run failed for {'; '.join(dict.fromkeys(lost))}."
        rest = rest[~is_lost]


def _limits(table: pd.DataFrame) -> Iterator[str]:
    for line, rows in table.groupby("limited_by", sort=False):
        yield (
            f"Line {line} holds {counted(len(rows), 'run')} back, at a backward error of "
            f"{span(rows[_ERROR], '.0e')}{_in_common(rows, varying_axes(table))}."
        )


def _failures(table: pd.DataFrame, target: float) -> Iterator[str]:
    kinds = [failure_of(table).rename("failure"), on_target(table), table["iterations"] == 0]
    for (cause, is_late, at_once), rows in table.groupby(kinds, sort=False):
        what = _FAILURES.get(cause, f"failed with the cause “{cause}”")
        level, steps = span(rows[_ERROR], ".0e"), span(rows["iterations"], ",")
        if cause == UNKNOWN:
            what = "may have succeeded, which a folder of format version 1 does not tell"
            how = f", at a backward error of {level}"
        elif cause == "singular":
            how = ", so a small backward error only means that x has run away"
        elif is_late:
            how = f", but only past the target of {target:g}, at a backward error of {level}"
        elif at_once:
            how = " before the first iteration ended"
        else:
            how = f" after {steps} iteration{'s' * (steps != '1')}, at a backward error of {level}"
        yield f"{counted(len(rows), 'run')} {what}{how}{_in_common(rows, varying_axes(table))}."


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


def _median_count(counts: pd.Series) -> float:
    """A run that never gets there counts as the slowest."""
    median = np.median(counts.fillna(np.inf))
    return float(median) if median < np.inf else np.nan


def seed_summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each configuration: the median and the range of its measures over the seeds."""
    keys = [name for name in axes_of(table) if name != "seed"]
    groups = table.assign(failed=failed(table)).groupby(
        keys or (lambda _: 0), sort=False, dropna=False
    )
    columns: dict[str, Any] = {"seeds": ("seed", "size"), "failed": ("failed", "sum")}
    for measure in ("backward_error", "forward_error", "iterations"):
        columns |= {f"{measure}_{how}": (measure, how) for how in ("median", "min", "max")}
    columns[f"{SPEED}_median"] = (SPEED, _median_count)
    return groups.agg(**columns).reset_index(drop=not keys)
