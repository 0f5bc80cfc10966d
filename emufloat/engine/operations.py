"""The seven operations on packs. Each takes the cheapest path that is right for its unit.

Sums and products round to the accumulator; `rounded`, `divide` and `root` round to the format.
Operands must already be numbers of the format or of the accumulator.
"""

from collections.abc import Callable

from emufloat.engine import exact, shortcuts
from emufloat.engine import unit as layout
from emufloat.engine.bridge import traced
from emufloat.engine.randomness import random_bits, uniform
from emufloat.engine.rounding import Exact, Grid, is_extreme, round_exactly
from emufloat.engine.simd import LANES, Floats, Ints, Memory, branch


def _exactly(operation: int, grid: Grid, operands: tuple[Floats, ...], place: Ints) -> Floats:
    constant = place.constant
    padded = [*operands, *[constant(0.0).broadcast()] * (3 - len(operands))]
    return exact.exact_operation(
        constant(operation), grid.unit, constant(grid.start), *padded, place.broadcast()
    )


def _by_tier(
    operation: int, grid: Grid, operands: tuple[Floats, ...], place: Ints, native: Floats
) -> Floats:
    def slow() -> Floats:
        return _exactly(operation, grid, operands, place)

    def short() -> Floats:
        return shortcuts.round_to_nearest(grid, native)

    def guarded() -> Floats:
        # Among its own subnormals, float64 has too few spare bits to be rounded again.
        unsafe = (abs(native) < grid.floats(layout.UNSAFE_BELOW)) & (native != 0.0)
        return branch(unsafe.any(), slow, short, rare=True)

    tier = grid.unit.fixed.item(layout.ROUNDING_TIER if operation == exact.ROUND else layout.TIER)
    fast: Callable[[], Floats] = guarded if operation in (exact.MUL, exact.DIV) else short
    return branch(
        tier == layout.NATIVE,
        lambda: native,
        lambda: branch(tier == layout.EXACT, slow, fast, rare=True),
    )


@traced
def rounded(unit: Memory, x: Floats, place: Ints) -> Floats:
    return _by_tier(exact.ROUND, Grid(unit, layout.FORMAT_GRID), (x,), place, x)


@traced
def add(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.ADD, Grid(unit, layout.SUM_GRID), (a, b), place, a + b)


@traced
def subtract(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.SUB, Grid(unit, layout.SUM_GRID), (a, b), place, a - b)


@traced
def multiply(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.MUL, Grid(unit, layout.SUM_GRID), (a, b), place, a * b)


@traced
def divide(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.DIV, Grid(unit, layout.FORMAT_GRID), (a, b), place, a / b)


@traced
def root(unit: Memory, a: Floats, place: Ints) -> Floats:
    return _by_tier(exact.SQRT, Grid(unit, layout.FORMAT_GRID), (a,), place, a.sqrt())


@traced
def fused(unit: Memory, a: Floats, b: Floats, c: Floats, place: Ints) -> Floats:
    """a * b + c. No precision makes its second rounding harmless, so it has no short path."""
    return branch(
        unit.fixed.item(layout.TIER) == layout.NATIVE,
        lambda: a.fma(b, c),
        lambda: _exactly(exact.FMA, Grid(unit, layout.SUM_GRID), (a, b, c), place),
    )


@traced
def narrowed(unit: Memory, total: Floats, place: Ints) -> Floats:
    """A sum, taken from the accumulator to the format."""
    accumulates = unit.fixed.item(layout.ACCUMULATES) != 0
    return branch(accumulates, lambda: rounded(unit, total, place), lambda: total, rare=True)


@traced
def rounded_to_nearest(unit: Memory, x: Floats) -> Floats:
    return shortcuts.round_to_nearest(Grid(unit, layout.FORMAT_GRID), x)


@traced
def rounded_narrow(unit: Memory, x: Floats) -> Floats:
    return shortcuts.round_narrow_to_nearest(Grid(unit, layout.FORMAT_GRID), x)


@traced
def rounded_wide(unit: Memory, x: Floats) -> Floats:
    return shortcuts.round_wide_to_nearest(Grid(unit, layout.FORMAT_GRID), x)


@traced
def rounded_by_direction(unit: Memory, x: Floats) -> Floats:
    return shortcuts.round_directed(Grid(unit, layout.FORMAT_GRID), x)


@traced
def rounded_at_random(unit: Memory, x: Floats, place: Ints) -> Floats:
    grid = Grid(unit, layout.FORMAT_GRID, ("stochastic", "stochastic-equal"))
    draw = random_bits(unit.fixed.pack(layout.KEY * LANES), place)

    def in_place() -> Floats:
        """Written here, the whole rule sheds the events and the other modes."""
        zero = exact.unsplit(x)[1]
        return round_exactly(grid, Exact(x, zero.as_floats(), zero), uniform(draw))[0]

    def out_of_line() -> Floats:
        return _exactly(exact.ROUND, grid, (x,), place)

    return shortcuts.round_at_random(
        grid, x, draw, lambda: branch(is_extreme(x).any(), out_of_line, in_place, rare=True)
    )
