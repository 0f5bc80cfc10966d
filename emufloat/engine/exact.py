"""Any operation in any arithmetic: the exact result by error-free transformations, rounded once.

Operands are split from their exponents first, so no step can overflow or underflow.
"""

from emufloat.engine import unit as layout
from emufloat.engine.bridge import traced
from emufloat.engine.randomness import uniform
from emufloat.engine.rounding import Exact, Grid, power_of_two, round_exactly, split
from emufloat.engine.simd import (
    LANES,
    Floats,
    Ints,
    Mask,
    Memory,
    branch,
    maximum,
    out_of_line,
    switch,
    where,
)

OPERATIONS = ("round", "add", "sub", "mul", "div", "sqrt", "fma")
ROUND, ADD, SUB, MUL, DIV, SQRT, FMA = range(len(OPERATIONS))

# A place numbers an operation within its kernel call. This bit marks a lane that only repeats
# another, so that its events do not count.
SILENT = -(2**63)

# An approximate tail is shrunk a little, so that it cannot pass for an exact tie.
_SHRINK = 1 - 2.0**-50


@traced
def two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@traced
def two_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    product = a * b
    return product, a.fma(b, -product)


def _aligned(x: Floats, exponent: Ints, common: Ints) -> Floats:
    # Further down than this, an addend matters only by its sign and by not being zero.
    return x * power_of_two(maximum(exponent - common, -200))


def _with_signed_zero(grid: Grid, total: Floats, a: Floats, b: Floats) -> Floats:
    """When rounding down, a sum that is exactly zero is -0 unless both addends are +0."""
    cancelled = (total == 0.0) & grid.mode_is("down")
    return where(cancelled, total.with_sign_of((a.bits | b.bits).as_floats()), total)


def _sum(grid: Grid, a: Floats, b: Floats) -> Exact:
    (a, exponent_a), (b, exponent_b) = split(a), split(b)
    common = maximum(exponent_a, exponent_b)
    head, tail = two_sum(_aligned(a, exponent_a, common), _aligned(b, exponent_b, common))
    return Exact(_with_signed_zero(grid, head, a, b), tail, common)


def _product(a: Floats, b: Floats) -> Exact:
    (a, exponent_a), (b, exponent_b) = split(a), split(b)
    return Exact(*two_product(a, b), exponent_a + exponent_b)


def _quotient(a: Floats, b: Floats) -> Exact:
    (a, exponent_a), (b, exponent_b) = split(a), split(b)
    head = a / b
    return Exact(head, (-head).fma(b, a) / b * _SHRINK, exponent_a - exponent_b)


def _root(a: Floats) -> Exact:
    a, exponent = split(a)
    a = where(exponent & 1 == 1, a + a, a)
    head = a.sqrt()
    return Exact(head, (-head).fma(head, a) / (head + head) * _SHRINK, exponent.signed_shift(1))


def _fused(grid: Grid, a: Floats, b: Floats, c: Floats) -> Exact:
    """a * b + c, with the error term of Boldo and Muller (2011)."""
    (a, exponent_a), (b, exponent_b), (c, exponent_c) = split(a), split(b), split(c)
    common = maximum(exponent_a + exponent_b, exponent_c)
    a, c = _aligned(a, exponent_a + exponent_b, common), _aligned(c, exponent_c, common)
    head = a.fma(b, c)
    product, product_error = two_product(a, b)
    low, low_error = two_sum(c, product_error)
    high, high_error = two_sum(product, low)
    tail, rest = two_sum((high - head) + high_error, low_error)
    tail = where(rest == 0.0, tail, tail * _SHRINK)
    return Exact(_with_signed_zero(grid, head, product, c), tail, common)


def _exact_result(operation: Ints, grid: Grid, a: Floats, b: Floats, c: Floats) -> Exact:
    zeros = a.constant(0.0).broadcast()
    cases = {
        ROUND: lambda: Exact(a, zeros, zeros.bits),
        ADD: lambda: _sum(grid, a, b),
        SUB: lambda: _sum(grid, a, -b),
        MUL: lambda: _product(a, b),
        DIV: lambda: _quotient(a, b),
        SQRT: lambda: _root(a),
        FMA: lambda: _fused(grid, a, b, c),
    }
    return Exact(*switch(operation, cases))


@out_of_line
def exact_operation(
    operation: Ints, unit: Memory, grid_start: Ints, a: Floats, b: Floats, c: Floats, place: Ints
) -> Floats:
    """One of OPERATIONS, correctly rounded, with its events counted. Unused operands are zero."""
    grid = Grid(unit, grid_start)
    value = _exact_result(operation, grid, a, b, c)
    random = uniform(unit.pack(layout.KEY * LANES), place & ~SILENT)
    result, events = round_exactly(grid, value, random)
    events["invalid"] = (value.head != value.head) & (a == a) & (b == b) & (c == c)
    pole = (b == 0.0) & (a != 0.0) & (a - a == 0.0)
    events["divide_by_zero"] = pole & (operation == DIV)

    raised = place & 0
    for bit, kind in enumerate(layout.EVENTS):
        occurred = where(events[kind] & (place >= 0), 1, 0)
        counter = (layout.COUNTS + bit) * LANES
        unit.put(counter, unit.pack(counter) + occurred)
        raised = raised | occurred << bit
    trapped = raised & unit.item(layout.TRAPS) != 0
    record = [place, operation, raised, a.bits, b.bits, c.bits, result.bits]
    branch(trapped.any(), lambda: _keep_earliest(unit, trapped, record), lambda: None, rare=True)
    return result


def _keep_earliest(unit: Memory, trapped: Mask, record: list[Ints]) -> None:
    earlier = trapped & (record[0] < unit.pack(layout.TRAP * LANES))
    for field, value in enumerate(record):
        offset = (layout.TRAP + field) * LANES
        unit.put(offset, where(earlier, value, unit.pack(offset)))
