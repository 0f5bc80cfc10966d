"""Rounding a pack to a grid, without branches: two short ways for a float64, and the whole rule."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from emufloat.engine import unit as layout
from emufloat.engine.simd import LANES, Floats, Ints, Mask, Memory, maximum, minimum, where
from emufloat.specs import ROUNDINGS

_EXPONENT_FIELD, _ONE = 0x7FF << 52, 1023 << 52
_EXPONENT_OF_ZERO = -5000


@dataclass
class Grid:
    """One of a unit's two grids."""

    unit: Memory
    start: Ints | int

    def ints(self, field: int) -> Ints:
        return self.unit.pack((self.start + field) * LANES)

    def floats(self, field: int) -> Floats:
        return self.ints(field).as_floats()

    def mode_is(self, name: str) -> Mask:
        return self.unit.pack(layout.MODE * LANES) == ROUNDINGS.index(name)


class Exact(NamedTuple):
    """The number (head + tail) * 2**exponent, where head is head + tail rounded to nearest.

    The tail may be approximate, but has the right sign and is on the right side of half an ulp.
    """

    head: Floats
    tail: Floats
    exponent: Ints


def power_of_two(exponent: Ints) -> Floats:
    return (minimum(maximum(exponent, -1022), 1023) + 1023 << 52).as_floats()


def is_finite(x: Floats) -> Mask:
    return abs(x) < math.inf


def split(x: Floats) -> tuple[Floats, Ints]:
    """m and e with x = m * 2**e and 1 <= |m| < 2; a zero, an infinity or a NaN is its own m."""
    subnormal = abs(x) < 2.0**-1022
    bits = where(subnormal, x * 2.0**64, x).bits
    exponent = ((bits & _EXPONENT_FIELD) >> 52) - where(subnormal, 1023 + 64, 1023)
    significand = (bits & ~_EXPONENT_FIELD | _ONE).as_floats()
    ordinary = is_finite(x) & (x != 0.0)
    return where(ordinary, significand, x), where(ordinary, exponent, _EXPONENT_OF_ZERO)


def round_to_nearest(grid: Grid, x: Floats) -> Floats:
    """Round to nearest, ties to even, under any underflow and overflow rule."""
    magnitude = abs(x)
    bits = magnitude.bits
    # Adding just under half a place, and the last kept bit, carries exactly when rounding goes up.
    last_bit = bits >> grid.ints(layout.DROPPED_BITS) & grid.ints(layout.LAST_BIT)
    normal = bits + grid.ints(layout.BELOW_HALF) + last_bit & grid.ints(layout.KEPT_BITS)
    # Tiny numbers are evenly spaced, and the shifter's last place is that spacing. NaN comes here.
    shifter = grid.floats(layout.TINY_SHIFTER)
    tiny = magnitude + shifter - shifter
    rounded = where(magnitude >= grid.floats(layout.TINY_BELOW), normal.as_floats(), tiny)
    overflows = rounded > grid.floats(layout.MAX)
    return where(overflows, grid.floats(layout.INFINITY), rounded).with_sign_of(x)


def round_gradually(grid: Grid, x: Floats, random: Floats | None) -> Floats:
    """Round in any mode, with gradual underflow. `random` is None if no lane is stochastic."""
    magnitude = abs(x)
    lowest = grid.ints(layout.EMIN) + 1023 << 52
    binade = minimum(maximum(magnitude.bits & _EXPONENT_FIELD, lowest), 2046 << 52)
    precision = grid.ints(layout.PRECISION)
    # 2 / binade is a normal number even for the top binade, where 1 / binade is not.
    places = magnitude * (_EXPONENT_FIELD - binade).as_floats() * power_of_two(precision - 2)
    below = places.floor()
    up = _rounds_up(grid, x < 0.0, below, places - below - 0.5, random) & (places > below)
    rounded = where(up, below + 1.0, below) * power_of_two(1 - precision) * binade.as_floats()
    return _limited(grid, x, rounded).with_sign_of(x)


def round_exactly(grid: Grid, value: Exact, random: Floats) -> tuple[Floats, dict[str, Mask]]:
    """Round by the whole rule, and say which events that raised."""
    head, negative = value.head, value.head < 0.0
    significand, shift = split(head)
    tail = where(negative, -value.tail, value.tail) * power_of_two(0 - shift)
    # Just under a power of two, the number belongs to the binade below.
    drops = (abs(significand) == 1.0) & (tail < 0.0)
    significand, tail = where(drops, 2.0, abs(significand)), where(drops, tail + tail, tail)
    exponent = value.exponent + shift - where(drops, 1, 0)

    def to_multiple_of(quantum: Ints) -> tuple[Floats, Mask]:
        scale = power_of_two(maximum(exponent - quantum, -300))
        places = significand * scale
        whole = places.floor()
        below = where((places == whole) & (tail < 0.0), whole - 1.0, whole)
        inexact = (places != whole) | (tail != 0.0)
        up = _rounds_up(grid, negative, below, places - below - 0.5 + tail * scale, random)
        return where(up & inexact, below + 1.0, below), inexact

    precision, emin = grid.ints(layout.PRECISION), grid.ints(layout.EMIN)
    unbounded_quantum = exponent - precision + 1
    carries = to_multiple_of(unbounded_quantum)[0] == power_of_two(precision)
    ordinary = is_finite(head) & (head != 0.0)
    tiny = ordinary & (exponent + where(carries, 1, 0) < emin)

    quantum = where(exponent < emin, grid.ints(layout.TINY_QUANTUM), unbounded_quantum)
    count, inexact = to_multiple_of(quantum)
    half = quantum.signed_shift(1)
    rounded = count * power_of_two(half) * power_of_two(quantum - half)
    flushed = tiny & (grid.ints(layout.FLUSHES) != 0)
    rounded = where(ordinary, where(flushed, 0.0, rounded), abs(head))

    result = _limited(grid, head, rounded)
    overflow = (rounded > grid.floats(layout.MAX)) & (ordinary | (result != rounded))
    inexact = ordinary & inexact | flushed | overflow
    events = {
        "inexact": inexact,
        "underflow": tiny & inexact,
        "overflow": overflow,
        "to_zero": ordinary & (rounded == 0.0),
    }
    return result.with_sign_of(head), events


def _rounds_up(
    grid: Grid, negative: Mask, below: Floats, past_midpoint: Floats, random: Floats | None
) -> Mask:
    """Whether an inexact magnitude goes from `below` places to the next number of places."""
    odd = (below * 0.5).floor() * 2.0 != below
    threshold = where(
        negative,
        grid.unit.pack(layout.NEGATIVE_THRESHOLD * LANES).as_floats(),
        grid.unit.pack(layout.POSITIVE_THRESHOLD * LANES).as_floats(),
    )
    threshold = where(grid.mode_is("odd"), where(odd, 1.0, -1.0), threshold)
    if random is not None:
        threshold = where(grid.mode_is("stochastic"), random - 0.5, threshold)
        coin = where(random < 0.5, -1.0, 1.0)
        threshold = where(grid.mode_is("stochastic-equal"), coin, threshold)
    tie_goes_up = grid.mode_is("nearest-away") | grid.mode_is("nearest") & odd
    return (past_midpoint > threshold) | (past_midpoint == threshold) & tie_goes_up


def _limited(grid: Grid, x: Floats, rounded: Floats) -> Floats:
    """Apply the overflow rule to the rounded magnitude of x."""
    finite_overflow = where(
        x < 0.0, grid.floats(layout.NEGATIVE_OVERFLOW), grid.floats(layout.POSITIVE_OVERFLOW)
    )
    overflow = where(is_finite(x), finite_overflow, grid.floats(layout.INFINITY))
    return where(rounded > grid.floats(layout.MAX), overflow, rounded)
