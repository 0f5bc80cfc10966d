"""Operations on emulated arrays, small and large."""

import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import apytypes
import numpy as np

import emufloat
from benchmarks.timing import Row, at_most, best_times, faster

OPERATORS = {"+": operator.add, "/": operator.truediv}


def _operands(size: int) -> tuple[np.ndarray, list[Any], list[Any]]:
    values = np.random.default_rng(0).standard_normal((2, size))
    ours = [emufloat.array(x, "bf16") for x in values]
    return values, ours, [apytypes.APyFloatArray.from_float(x, 8, 7) for x in values]


def rows() -> Iterator[Row]:
    (x, y), ours, theirs = _operands(100)
    time_small = partial(best_times, rounds=200, calls=100)
    for symbol, function in OPERATORS.items():
        times = time_small(partial(function, *ours), partial(function, *theirs))
        yield at_most(f"`emufloat.array` `a {symbol} b`, 100 elements, bf16", "APyTypes", times, 2)

    brain, convert = emufloat.Arithmetic("bf16"), apytypes.APyFloatArray.from_float
    for work, *contenders in [
        ("`a * 0.1`", lambda: ours[0] * 0.1, lambda: theirs[0] * 0.1),
        ("`chop`", lambda: emufloat.chop(x, "bf16"), lambda: convert(x, 8, 7)),
        ("`Arithmetic.add`", lambda: brain.add(x, y), lambda: convert(x, 8, 7) + convert(y, 8, 7)),
    ]:
        yield at_most(f"{work}, 100 elements, bf16", "APyTypes", time_small(*contenders))

    _, ours, theirs = _operands(10**6)
    for symbol, function in OPERATORS.items():
        times = best_times(partial(function, *ours), partial(function, *theirs), rounds=20)
        work = f"`emufloat.array` `a {symbol} b`, 10⁶ elements, bf16"
        yield faster(work, "APyTypes", times, 8 if symbol == "+" else 0)
