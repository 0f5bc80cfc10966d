"""The seven operations on packs. Each takes the cheapest path that is right for its unit.

Sums and products round to the accumulator; `rounded`, `divide` and `root` round to the format.
Operands must already be numbers of the format or of the accumulator.
"""

from collections.abc import Callable
from functools import partial

from emufloat.engine import carries, exact, shortcuts
from emufloat.engine import unit as layout
from emufloat.engine.bridge import traced
from emufloat.engine.randomness import random_bits
from emufloat.engine.rounding import Grid
from emufloat.engine.simd import Floats, Ints, Mask, Memory, branch, out_of_line


def _grid_of(operation: int, unit: Memory) -> Grid:
    in_format = operation in (exact.ROUND, exact.DIV, exact.SQRT)
    return Grid(unit, layout.FORMAT_GRID if in_format else layout.SUM_GRID)


def _tier_of(operation: int, unit: Memory) -> Ints:
    return unit.fixed.item(layout.ROUNDING_TIER if operation == exact.ROUND else layout.TIER)


def _exactly(operation: int, grid: Grid, operands: tuple[Floats, ...], place: Ints) -> Floats:
    constant = place.constant
    padded = [*operands, *[constant(0.0).broadcast()] * (3 - len(operands))]
    return exact.exact_operation(
        constant(operation), grid.unit, constant(grid.start), *padded, place.broadcast()
    )


def _by_carry(
    operation: int,
    grid: Grid,
    operands: tuple[Floats, ...],
    place: Ints,
    leading: Ints,
    count: carries.Counter = lambda events: None,
) -> Floats:
    value = carries.estimate(operation, grid, operands)
    whole_rule = partial(_exactly, operation, grid, operands, place)
    closer_look = partial(carries.round_by_carry, grid, value, leading, whole_rule, count)
    return carries.round_at_a_glance(grid, value, leading, closer_look, count)


def _in_any_arithmetic(operation: int, unit: Memory, place: Ints, *operands: Floats) -> Floats:
    """The tiers from CARRY on."""
    grid, tier = _grid_of(operation, unit), _tier_of(operation, unit)
    whole_rule = partial(_exactly, operation, grid, operands, place)

    def count(events: Callable[[], dict[str, Mask]]) -> None:
        watched = unit.fixed.item(layout.TRAPS) != 0
        branch(watched, lambda: exact.tally(unit, events(), place), lambda: None)

    def by_carry() -> Floats:
        leading = branch(
            tier == layout.RANDOM_CARRY,
            lambda: carries.leading_bits(grid, exact.draw_at(unit, place)),
            lambda: place & 0,
        )
        return _by_carry(operation, grid, operands, place, leading, count)

    def by_tier() -> Floats:
        return branch(tier == layout.EXACT, whole_rule, by_carry, rare=True)

    if operation != exact.ROUND:
        return by_tier()
    # Most operands are numbers of the format already.
    return branch(shortcuts.may_change(grid, operands[0]), by_tier, lambda: operands[0])


_ROUTINES = [
    out_of_line(partial(_in_any_arithmetic, operation), f"{__name__}.{name}")
    for operation, name in enumerate(exact.OPERATIONS)
]


def _by_tier(
    operation: int, unit: Memory, operands: tuple[Floats, ...], place: Ints, native: Floats
) -> Floats:
    grid, tier = _grid_of(operation, unit), _tier_of(operation, unit)

    def emulated() -> Floats:
        needs_more = tier > layout.SHORT
        if operation in (exact.MUL, exact.DIV):
            # Among its own subnormals, float64 has too few spare bits to be rounded again.
            unsafe = (abs(native) < grid.floats(layout.UNSAFE_BELOW)) & (native != 0.0)
            needs_more = needs_more | unsafe.any()
        return branch(
            needs_more,
            lambda: _ROUTINES[operation](unit, place.broadcast(), *operands),
            lambda: shortcuts.round_to_nearest(grid, native),
            rare=True,
        )

    return branch(tier == layout.NATIVE, lambda: native, emulated)


@traced
def rounded(unit: Memory, x: Floats, place: Ints) -> Floats:
    return _by_tier(exact.ROUND, unit, (x,), place, x)


@traced
def add(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.ADD, unit, (a, b), place, a + b)


@traced
def subtract(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.SUB, unit, (a, b), place, a - b)


@traced
def multiply(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.MUL, unit, (a, b), place, a * b)


@traced
def divide(unit: Memory, a: Floats, b: Floats, place: Ints) -> Floats:
    return _by_tier(exact.DIV, unit, (a, b), place, a / b)


@traced
def root(unit: Memory, a: Floats, place: Ints) -> Floats:
    return _by_tier(exact.SQRT, unit, (a,), place, a.sqrt())


@traced
def fused(unit: Memory, a: Floats, b: Floats, c: Floats, place: Ints) -> Floats:
    """a * b + c. No precision makes its second rounding harmless, so the short path checks it."""
    grid, tier, native = Grid(unit, layout.SUM_GRID), unit.fixed.item(layout.TIER), a.fma(b, c)

    def emulated() -> Floats:
        short, harmed = branch(
            tier == layout.SHORT,
            lambda: shortcuts.round_fused_to_nearest(grid, a, b, c, native),
            lambda: (native, tier == tier),
        )
        routine = partial(_ROUTINES[exact.FMA], unit, place.broadcast(), a, b, c)
        return branch(harmed, routine, lambda: short, rare=True)

    return branch(tier == layout.NATIVE, lambda: native, emulated)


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
def rounded_by_carry(unit: Memory, x: Floats) -> Floats:
    grid = Grid(unit, layout.FORMAT_GRID)
    return _by_carry(exact.ROUND, grid, (x,), x.constant(0), x.bits & 0)


@traced
def rounded_at_random(unit: Memory, x: Floats, place: Ints) -> Floats:
    grid = Grid(unit, layout.FORMAT_GRID)
    leading = carries.leading_bits(grid, random_bits(grid.shared(layout.KEY), place))
    return _by_carry(exact.ROUND, grid, (x,), place, leading)
