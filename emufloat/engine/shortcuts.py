"""Short ways to round a float64. Each gives the bits of the whole rule, but counts no events."""

from emufloat.engine import unit as layout
from emufloat.engine.rounding import EXPONENT_FIELD, Grid, limit
from emufloat.engine.simd import Floats, Mask, branch, maximum, where


def _carried_to_nearest(grid: Grid, magnitude: Floats) -> Floats:
    # Adding just under half a place, and the last kept bit, carries exactly when rounding goes up.
    last_bit = magnitude.bits >> grid.ints(layout.LAST_PLACE) & 1
    total = magnitude.bits + grid.ints(layout.BELOW_HALF) + last_bit
    return (total & grid.ints(layout.KEPT_BITS)).as_floats()


def _finished(grid: Grid, x: Floats, rounded: Floats) -> Floats:
    """Give a magnitude that was rounded to nearest its overflow rule and its sign."""
    overflows = abs(x) > grid.floats(layout.ROUNDS_TO_MAX)
    sign = x.bits ^ abs(x).bits
    return (where(overflows, grid.floats(layout.INFINITY), rounded).bits | sign).as_floats()


def round_to_nearest(grid: Grid, x: Floats) -> Floats:
    """Round to nearest, ties to even, under any underflow and overflow rule."""
    # Tiny numbers are evenly spaced, and the shifter's last place is that spacing. NaN comes here.
    magnitude, shifter = abs(x), grid.floats(layout.TINY_SHIFTER)
    normal, tiny = _carried_to_nearest(grid, magnitude), magnitude + shifter - shifter
    return _finished(grid, x, where(magnitude >= grid.floats(layout.TINY_BELOW), normal, tiny))


def round_fused_to_nearest(
    grid: Grid, a: Floats, b: Floats, c: Floats, native: Floats
) -> tuple[Floats, Mask]:
    """The same for float64's a * b + c, and whether that may have been rounded onto a midpoint."""
    rounded, product = round_to_nearest(grid, native), native - c
    is_exact = (a.fma(b, -product) == 0.0) & (native - product == c) & (product != 0.0)
    may_tie = (native.bits & grid.ints(layout.BELOW_HALF) == 0) & ~is_exact
    near_underflow = abs(native) < 1 / layout.SAFE_SIZE
    return rounded, ((may_tie | near_underflow) & (rounded != native) & (native == native)).any()


def round_narrow_to_nearest(grid: Grid, x: Floats) -> Floats:
    """The same with gradual underflow, where there is room above the format for any shifter."""
    binade = maximum((x.bits & EXPONENT_FIELD).as_floats(), grid.floats(layout.MIN_NORMAL))
    shifter = binade * grid.floats(layout.SHIFT)
    return _finished(grid, x, abs(x) + shifter - shifter)


def round_wide_to_nearest(grid: Grid, x: Floats) -> Floats:
    """The same for float64's range, where a carry is right for subnormals and overflow too."""
    return where(x != x, x, _carried_to_nearest(grid, abs(x))).with_sign_of(x)


def _any_at_an_edge(grid: Grid, magnitude: Floats) -> Mask:
    inside = (magnitude >= grid.floats(layout.MIN_NORMAL)) & (magnitude <= grid.floats(layout.MAX))
    return (~inside & (magnitude != 0.0)).any()


def may_change(grid: Grid, x: Floats) -> Mask:
    """False if every lane holds 0 or a normal number of the format."""
    magnitude = abs(x)
    inside = (magnitude >= grid.floats(layout.MIN_NORMAL)) & (magnitude <= grid.floats(layout.MAX))
    kept = x.bits & grid.ints(layout.KEPT_BITS) == x.bits
    return (~(inside & kept) & (x.bits != x.bits & grid.ints(layout.ZERO))).any()


def round_directed(grid: Grid, x: Floats) -> Floats:
    """Round up, down or toward zero, with gradual underflow."""
    magnitude, kept = abs(x), grid.ints(layout.KEPT_BITS)
    outward = (x < 0.0) & grid.mode_is("down") | (x > 0.0) & grid.mode_is("up")
    normal = (where(outward, magnitude.bits + (kept ^ -1), magnitude.bits) & kept).as_floats()

    def at_the_edges() -> Floats:
        shifter, spacing = grid.floats(layout.TINY_SHIFTER), grid.floats(layout.SMALLEST)
        nearest = magnitude + shifter - shifter
        tiny = where(outward & (nearest < magnitude), nearest + spacing, nearest)
        tiny = where(~outward & (nearest > magnitude), nearest - spacing, tiny)
        return limit(grid, x, where(magnitude >= grid.floats(layout.TINY_BELOW), normal, tiny))

    return branch(_any_at_an_edge(grid, magnitude), at_the_edges, lambda: normal).with_sign_of(x)
