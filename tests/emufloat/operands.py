"""Operands aimed at ties, subnormals, overflow and cancellation."""

import math

import numpy as np

from tests.oracles import ARITY


def all_numbers(numbers):
    """Every number of a small format, with the infinities and NaN."""
    t = numbers.precision
    positive = {
        math.ldexp(significand, exponent - t + 1)
        for exponent in range(numbers.emin, numbers.emax + 1)
        for significand in range(2**t)
    }
    finite = np.array(sorted(x for x in positive if x <= numbers.max))
    return np.concatenate([finite, -finite, [math.inf, -math.inf, math.nan]])


def _significands(rng, t, size):
    top = 2 ** (t - 1)
    if t == 1:
        return np.ones(size)
    bit = 1 << rng.integers(0, t - 1, size)
    patterns = [rng.integers(0, top, size), 0 * bit, bit, top - bit, top - 1 - bit, bit - 1]
    return (top + np.choose(rng.choice(6, size, p=[0.4] + [0.12] * 5), patterns)) / top


def aimed(rng, numbers, name, size):
    t, emin, emax = numbers.precision, numbers.emin, numbers.emax

    def between(low, high):
        return rng.integers(low, high + 1, size)

    def either(*choices):
        return np.choose(between(0, len(choices) - 1), choices)

    def edge():
        tiny = between(emin - t - 2, emin + 1)
        return either(between(emin, emax), between(-3, 3), tiny, between(emax - 1, emax + 1))

    def number(exponent, precision=t):
        signs = rng.choice([-1.0, 1.0], size)
        return signs * np.ldexp(_significands(rng, precision, size), np.minimum(exponent, emax))

    def near(exponent):
        return exponent - either(between(-2, 2), between(t - 2, t + 2), between(0, 130))

    with np.errstate(all="ignore"):
        first, target = edge(), edge()
        a = number(first)
        if name == "round":
            tie = number(first, min(t + 1, 53))
            nudged = np.nextafter(tie, rng.choice([-np.inf, np.inf], size))
            operands = [either(tie, nudged, 2 * tie, number(first, 53))]
        elif name in ("add", "sub"):
            operands = [a, either(number(near(first)), number(near(first)), -a, a)]
        elif name == "mul":
            operands = [a, either(number(target - first), number(target, min(t + 1, 53)) / a)]
        elif name == "div":
            operands = [a, either(number(first - target), a / number(target, min(t + 1, 53)))]
        elif name == "sqrt":
            operands = [either(a, abs(a), number(first // 2, min(t + 1, 53)) ** 2)]
        else:
            b = number(target - first)
            operands = [
                a,
                b,
                either(number(near(target)), number(2 * target - near(target)), -a * b),
            ]
    specials = [0.0, -0.0, math.inf, -math.inf, math.nan, numbers.max, numbers.min_subnormal]
    assert len(operands) == ARITY[name]
    return [np.where(rng.random(size) < 0.04, rng.choice(specials, size), x) for x in operands]
