"""Which value of an axis does best, in sentences. It compares runs that are otherwise alike."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from studies.reports.outcomes import SPEED, in_words, values_along
from studies.reports.wording import counted, listed, span
from studies.sweeps.tables import failed, precision_axes, switches_of, unit_roundoff, varying_axes

_MOST_AXES, _MOST_PARTS = 4, 8
# Beyond so many values, a finding tells only their ends. A series needs its middle less.
_MOST_VALUES, _MOST_IN_A_SERIES = 20, 12
_ERROR = "least_backward_error"
# Errors, and medians of iterations, within these factors count as alike.
_LIKE_ERRORS, _LIKE_COUNTS = 3, 1.03


def comparisons(table: pd.DataFrame, target: float) -> Iterator[str]:
    """A finding for each axis that chooses a method or an arithmetic."""
    goal, counts = f"a backward error of {target:g}", table[SPEED]
    spacings = table.get("record_every", 1)
    if "rtol" in table and (table["rtol"] > 0).all():  # They may stop short of the target.
        goal, counts, spacings = "rtol", table["iterations"].mask(failed(table)), 1
    # A run that ends between two records would seem faster than one that goes on.
    counts = np.ceil(counts / spacings) * spacings
    axes, precisions = varying_axes(table), precision_axes(table)
    is_low = any((table[name] != "fp64").any() for name in precisions)
    options = ("scaling", "refinements")
    compared = [name for name in ("variant", "precond", *precisions, *options) if name in axes]
    for name in compared[:_MOST_AXES]:
        prefix = f"{name} " * (name in options)
        words = {value: prefix + in_words(name, value) for value in values_along(table, name)}
        others = [other for other in axes if other != name]
        runs = pd.DataFrame(
            {
                "setting": table.groupby(others, dropna=False).ngroup() if others else 0,
                "value": table[name].map(words),
                "count": counts.astype(float),
                "error": table[_ERROR].fillna(np.inf),
                "spacing": spacings,
            }
        )
        # A row for each setting of the other axes that has a run for every value of this one.
        cells = runs.groupby(["setting", "value"]).first().unstack()
        cells = cells[cells["error"].notna().all(axis=1)]
        if cells.empty:
            continue
        speeds, errors = (cells[key][list(words.values())] for key in ("count", "error"))
        is_series = name in precisions and _is_series(speeds.columns)
        in_brief = len(words) > (_MOST_IN_A_SERIES if is_series else _MOST_VALUES)
        standings = _standings(speeds, errors, in_brief)
        spacing = cells["spacing"].max(axis=None)
        sought = goal + f" (looked for every {spacing:,.0f} iterations)" * bool(spacing > 1)
        sentences = [f"By {name}: {_reach(standings, speeds, sought, name in precisions)}."]
        if name == "variant" and is_low:
            sentences.append(
                f"Low precision does the least harm to {listed(standings[0].index.tolist())}."
                if len(standings) > 1
                else "None stands low precision clearly better than another."
            )
        sentences += [*_speed(speeds, in_brief), *_storage(speeds)]
        if "switches" in table and name in precisions:
            sentences += _earliest_switch(table[counts.notna()], counts, name, speeds)
        yield " ".join(sentences)


def _is_series(precisions: pd.Index) -> bool:
    return len(set(map(unit_roundoff, precisions))) == len(precisions)


def _alike(values: pd.Series, factor: float) -> list[pd.Series]:
    """Groups, from the least up, within which no value is over `factor` times the first."""
    groups, rest = [], values
    while len(rest):
        is_near = ~(rest > factor * rest.min())
        groups.append(rest[is_near])
        rest = rest[~is_near]
    return groups


def _standings(speeds: pd.DataFrame, errors: pd.DataFrame, in_brief: bool) -> list[pd.Series]:
    """Groups of values, best first: by how often they get there, then by their errors if not."""
    logarithms = np.log(errors.where(speeds.isna()).clip(lower=1e-300))
    reached, levels = speeds.count(), np.exp(logarithms.mean())
    factor = np.inf if in_brief else _LIKE_ERRORS
    counts = sorted(set(reached), reverse=True)
    return [group for count in counts for group in _alike(levels[reached == count], factor)]


def _reach(standings: list[pd.Series], speeds: pd.DataFrame, goal: str, is_precision: bool) -> str:
    if speeds.notna().all(axis=None):
        return f"every run reaches {goal}"
    parts = []
    for levels in standings:
        names = _named(levels.index, speeds, is_precision)
        reached = int(speeds[levels.index[0]].count())
        level = f"{'typically ' * (len(speeds) - reached > 1)}{span(levels, '.0e')}"
        if reached == len(speeds):
            parts.append(f"{'always ' * (len(speeds) > 1)}with {names}")
        elif reached == 0:
            parts.append(f"never with {names} (least error {level})")
        else:
            parts.append(f"in {reached} of {len(speeds)} with {names} (otherwise {level})")
    parts = parts if len(parts) <= _MOST_PARTS else [*parts[:2], "…", *parts[-2:]]
    return f"runs reach {goal} {'; '.join(parts)}"


def _named(values: pd.Index, speeds: pd.DataFrame, is_precision: bool) -> str:
    """A long stretch of ever coarser precisions goes by its ends."""
    places = speeds.columns.get_indexer(values)
    is_stretch = len(values) > 4 and places[-1] - places[0] == len(values) - 1
    if is_precision and is_stretch and _is_series(values):
        return f"{values[0]} down to {values[-1]}"
    return listed(values.tolist())


def _speed(speeds: pd.DataFrame, in_brief: bool) -> list[str]:
    contenders = speeds.dropna(axis=1, how="all")
    # Leave out the values that get there least often, until the rest can be compared.
    while contenders.shape[1] > 1 and contenders.dropna().empty:
        contenders = contenders.drop(columns=contenders.count().idxmin())
    if contenders.shape[1] < 2:
        return []
    common = contenders.dropna()
    fastest, *slower = _alike(common.median().round(), _LIKE_COUNTS)
    over = f" (medians over the {len(common)} settings where each gets there)"
    if len(common) == 1:
        over = " (in the one setting where each gets there)" * (len(speeds) > 1)
    steps = f"{span(fastest, ',.0f')} iteration{'s' * int(fastest.max() != 1)}"
    if not slower:
        return [f"Those that get there are equally fast, at {steps}{over}."]
    is_cut = in_brief and len(slower) > 1
    slower = slower[-1:] if is_cut else slower
    against = [f"{span(group, ',.0f')} with {listed(group.index.tolist(), 4)}" for group in slower]
    return [
        f"The fastest {'is' if len(fastest) == 1 else 'are'} {listed(fastest.index.tolist(), 6)}, "
        f"at {steps}, against {'up to ' * is_cut}"
        f"{'; '.join(against)}{over}."
    ]


def _storage(speeds: pd.DataFrame) -> list[str]:
    """For each format, what storing in it costs, beside computing in it too."""
    sentences, costs = [], []
    for value in speeds:
        stored = value.removeprefix("fp64:store=")
        if stored == value or stored not in speeds:
            continue
        pair = speeds[[value, stored]]
        reached, medians = pair.count(), pair.dropna().median()
        if reached[value] != reached[stored]:
            sentences.append(
                f"Only storing in {stored} gets there in {reached[value]} of "
                f"{counted(len(pair), 'run')}, and computing in it too in {reached[stored]}."
            )
        elif medians.notna().all():
            costs.append(f"from {medians[value]:,.0f} to {medians[stored]:,.0f} in {stored}")
    lead = "Computing in a format, rather than only storing in it, takes the iterations"
    return [f"{lead} {listed(costs)}." for _ in costs[:1]] + sentences


def _earliest_switch(
    rows: pd.DataFrame, counts: pd.Series, name: str, speeds: pd.DataFrame
) -> list[str]:
    """Of the schedules that always get there, the one that spends least in its first arithmetic."""
    shares: dict[str, list[float]] = {}
    precisions = precision_axes(rows)
    for index, row in zip(rows.index, rows.to_dict("records"), strict=True):
        scheduled = [axis for axis in precisions if "@" in row[axis]]
        if scheduled == [name] and speeds[row[name]].notna().all() and counts[index] > 0:
            # The axis may be a group of lines, which all switch together.
            steps = min(switches_of(row).values(), default=[np.inf])
            shares.setdefault(row[name], []).append(max(0, 1 - (steps[0] - 1) / counts[index]))
    medians = pd.Series({value: np.median(some) for value, some in shares.items()}, dtype=float)
    if not medians.max() > 0:
        return []
    return [
        f"Of the schedules that {'always ' * (len(speeds) > 1)}get there, {medians.idxmax()} "
        f"switches soonest: {medians.max():.0%} of its iterations come after the switch."
    ]
