"""A unit: the arithmetics of eight lanes as run-time data, with their counters.

It is an int64 array of packs. Pack 0 holds what all lanes share; the others have a word per lane.
"""

import math
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from emufloat.engine.simd import LANES
from emufloat.formats import FP64, Format
from emufloat.specs import ROUNDINGS, SUMMATIONS, Spec

Unit = NDArray[np.int64]

EVENTS = ("inexact", "underflow", "overflow", "invalid", "divide_by_zero", "to_zero")

# Tiers: the cheapest way of computing that is right for every lane.
NATIVE, SHORT, EXACT = range(3)

# Words of pack 0. WIDTH is the number of runs side by side, 1 or LANES.
TIER, ROUNDING_TIER, WIDTH, FUSED, SUMMATION, ACCUMULATES, TRAPS, CALLS = range(8)
COUNTING = 1 << len(EVENTS)  # Beside each kind's bit in TRAPS, this one asks for counts.
RECURSIVE, PAIRWISE, COMPENSATED = range(3)

# Packs of a grid, which describes the numbers that a result may take. From MAX on they are floats.
(
    EMIN,
    TINY_QUANTUM,
    FLUSHES,
    LAST_PLACE,
    BELOW_HALF,
    KEPT_BITS,
    MAX,
    INFINITY,
    POSITIVE_OVERFLOW,
    NEGATIVE_OVERFLOW,
    ROUNDS_TO_MAX,
    MIN_NORMAL,
    SHIFT,
    TINY_BELOW,
    TINY_SHIFTER,
    SMALLEST,
    UNSAFE_BELOW,
    ZERO,
    GRID_SIZE,
) = range(19)

# Packs of a unit. LAST_RANDOM_BIT is 0 unless `bits=` cuts the 52 bits of a draw short.
MODE, LAST_RANDOM_BIT, FORMAT_GRID = 1, 2, 3
SUM_GRID = FORMAT_GRID + GRID_SIZE
KEY = SUM_GRID + GRID_SIZE
COUNTS = KEY + 1
TRAP = COUNTS + len(EVENTS)
PARTIAL_SUMS = TRAP + 7  # A trap has its place, operation, events, three operands and result.
PACKS = PARTIAL_SUMS + 32

NOT_TRAPPED = np.iinfo(np.int64).max


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no pack straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + LANES)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def make_unit(specs: Sequence[Spec], count: bool = False, traps: Collection[str] = ()) -> Unit:
    """A unit for one arithmetic, or for LANES of them that agree on `fma` and `sum`."""
    unit = aligned_zeros(PACKS, LANES).view(np.int64)
    lanes = [_lane(spec) for spec in specs]
    unit[:KEY] = np.array(lanes).T
    watched = count or bool(traps)
    unit[0, TIER] = EXACT if watched else max(map(_tier, specs))
    unit[0, ROUNDING_TIER] = EXACT if watched else max(map(_rounding_tier, specs))
    unit[0, WIDTH] = len(specs)
    unit[0, FUSED] = specs[0].fused
    unit[0, SUMMATION] = SUMMATIONS.index(specs[0].summation)
    unit[0, ACCUMULATES] = any(spec.accumulator for spec in specs)
    unit[0, TRAPS] = sum(1 << EVENTS.index(kind) for kind in set(traps)) + COUNTING * watched
    unit[TRAP] = NOT_TRAPPED
    return unit


@lru_cache(maxsize=1024)
def blank_unit(specs: tuple[Spec, ...], count: bool, traps: frozenset[str]) -> Unit:
    """A unit to copy, never to compute with."""
    return make_unit(specs, count, traps)


def cost_rank(spec: Spec) -> int:
    """Higher for a slower arithmetic. A batch pays for its highest rank, so group runs by it."""
    return _tier(spec)


def is_unusual(spec: Spec) -> bool:
    """Whether only the whole rule knows how to round for it."""
    unusual = any(f.precision == 1 or not f.has_negative_zero for f in spec.formats)
    return unusual or spec.random_bits is not None


def _rounding_tier(spec: Spec) -> int:
    """The tier for rounding a float64, where no second rounding can do harm."""
    if spec.rounding != "nearest" or is_unusual(spec):
        return EXACT
    plain = spec.underflow == "gradual" and not spec.saturate
    return NATIVE if plain and spec.format == FP64 else SHORT


def _tier(spec: Spec) -> int:
    """The tier for operations.

    Rounding to nearest twice, first to 53 bits, is harmless for operands of t bits if 53 >= 2t + 2
    (Figueroa, 1995). A sum's operands have t bits only if the accumulator holds the whole format.
    """
    stored, summed = spec.formats
    if spec.rounding != "nearest" or summed.precision < stored.precision or is_unusual(spec):
        return EXACT
    plain = spec.underflow == "gradual" and not spec.saturate
    if plain and stored == summed == FP64:
        return NATIVE
    harmless = all(f.precision <= 25 or (plain and f == FP64) for f in spec.formats)
    return SHORT if harmless else EXACT


@lru_cache(maxsize=4096)
def _lane(spec: Spec) -> NDArray[np.int64]:
    grids = [_grid(spec, numbers) for numbers in spec.formats]
    last_random_bit = 1 << 52 - spec.random_bits if spec.random_bits else 0
    return np.concatenate([[0, ROUNDINGS.index(spec.rounding), last_random_bit], *grids])


def _grid(spec: Spec, numbers: Format) -> NDArray[np.int64]:
    t, dropped = numbers.precision, 53 - numbers.precision
    tiny_quantum = numbers.emin if spec.underflow == "nosub" else numbers.emin - t + 1
    flushes = spec.underflow == "ftz"
    saturates = spec.saturate or numbers.specials == "finite"
    infinity = numbers.max if saturates else math.inf if numbers.has_infinities else math.nan
    # Under ftz the values from the last midpoint on are not tiny. With 53 bits none is a float64.
    last_midpoint = numbers.min_normal - math.ldexp(1.0, numbers.emin - t - 1)
    rounds_in_float64_subnormals = numbers.emin - 2 * t - 2 < FP64.emin and numbers != FP64

    grid = np.zeros(GRID_SIZE, np.int64)
    grid[EMIN] = numbers.emin
    grid[TINY_QUANTUM], grid[FLUSHES] = tiny_quantum, flushes
    grid[KEPT_BITS] = -1 << dropped
    # With 53 bits nothing may be added, so the "last bit" is a magnitude's sign, which is clear.
    grid[LAST_PLACE], grid[BELOW_HALF] = (dropped, (1 << dropped - 1) - 1) if dropped else (63, 0)
    floats = grid.view(np.float64)
    floats[MAX], floats[INFINITY] = numbers.max, infinity
    floats[POSITIVE_OVERFLOW] = (
        numbers.max if spec.rounding in ("zero", "odd", "down") else infinity
    )
    floats[NEGATIVE_OVERFLOW] = numbers.max if spec.rounding in ("zero", "odd", "up") else infinity
    # The last magnitude that rounds to nearest without overflow; a tie goes to the even side.
    midpoint = numbers.max + math.ldexp(t < 53, numbers.emax - t)
    tie_stays = t == 53 or numbers.specials in ("nan", "extended")
    floats[ROUNDS_TO_MAX] = midpoint if tie_stays else math.nextafter(midpoint, 0)
    floats[MIN_NORMAL], floats[SHIFT] = numbers.min_normal, 2.0**dropped
    floats[TINY_BELOW] = last_midpoint if flushes and t < 53 else numbers.min_normal
    floats[TINY_SHIFTER] = 2.0 ** (1000 if flushes else tiny_quantum + 52)
    floats[SMALLEST] = 2.0**tiny_quantum
    floats[UNSAFE_BELOW] = 2 * FP64.min_normal if rounds_in_float64_subnormals else 0.0
    floats[ZERO] = -0.0 if numbers.has_negative_zero else 0.0  # Adding it changes only a -0.
    return grid
