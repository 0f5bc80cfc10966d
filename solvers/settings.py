"""The choices that define a run, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from emufloat.engine.machine import Lane
from emufloat.engine.randomness import MAX_SEED
from emufloat.formats import whole_number
from emufloat.naming import unknown_name
from emufloat.specs import Spec, as_spec
from solvers.notation import Factors
from solvers.scripts import script_of
from solvers.variants import VARIANTS

LINES = ("r0", "left", "right", "matvec", "rho", "curvature", "alpha", "x", "r", "beta", "p")
GROUPS = {"apply": ("left", "right"), "dots": ("rho", "curvature")}
MAX_ITERATIONS = 10**12


@cache
def lines_of(variant: str) -> tuple[str, ...]:
    """The eleven lines, and any that the variant adds."""
    return tuple(dict.fromkeys(LINES + script_of(variant, Factors((), ())).lines))


ALL_LINES = tuple(dict.fromkeys(line for variant in VARIANTS for line in lines_of(variant)))
PRECISION_KEYS = (*ALL_LINES, "working", *GROUPS, "factor")


def checked_variant(variant: Any) -> str:
    if not isinstance(variant, str) or variant.lower() not in VARIANTS:
        raise unknown_name("variant", variant, VARIANTS)
    return variant.lower()


def checked_precision(precision: Any) -> dict[str, Spec]:
    """The user's keys with their arithmetics. One arithmetic alone is the working precision."""
    if not isinstance(precision, Mapping):
        precision = {} if precision is None else {"working": precision}
    checked = {}
    for key, value in precision.items():
        if key not in PRECISION_KEYS:
            raise unknown_name("line in precision:", key, PRECISION_KEYS)
        try:
            checked[key] = as_spec(value)
        except ValueError as error:
            raise ValueError(f"precision of {key!r}: {error}") from None
    return checked


def resolve_precision(variant: str, precision: Any) -> dict[str, Spec]:
    """Every line's arithmetic: its own key's, else its group's, else the working one."""
    given, lines = checked_precision(precision), lines_of(variant)
    for key in given.keys() & set(ALL_LINES) - set(lines):
        raise ValueError(f"precision: the variant {variant!r} has no line {key!r}")
    resolved = dict.fromkeys(lines, given.get("working", Spec()))
    for group, members in GROUPS.items():
        resolved.update({line: given[group] for line in members if group in given})
    return resolved | {line: given[line] for line in lines if line in given}


@dataclass(frozen=True)
class Settings:
    variant: str
    specs: tuple[Spec, ...]  # in the order of `lines_of(variant)`
    rtol: float | None
    maxiter: int
    scaling: bool
    refinements: int
    seed: int
    record_every: int
    traced_lines: frozenset[str] | None = None  # whose events to count; None records no trace

    @classmethod
    def checked(
        cls,
        n: int,
        variant: Any = "split",
        precision: Any = None,
        rtol: Any = None,
        maxiter: Any = None,
        scaling: Any = False,
        refinements: Any = 0,
        seed: Any = 0,
        record_every: Any = 1,
    ) -> Settings:
        """Settings from a user's arguments, for a system of n unknowns."""
        variant = checked_variant(variant)
        if rtol is not None and not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < np.inf):
            raise ValueError(f"rtol must be None or a finite number >= 0, not {rtol!r}")
        if not isinstance(scaling, bool | np.bool_):
            raise ValueError(f"scaling must be True or False, not {scaling!r}")
        maxiter = max(10 * n, 5000) if maxiter is None else maxiter
        return cls(
            variant,
            tuple(resolve_precision(variant, precision).values()),
            None if rtol is None else float(rtol),
            whole_number("maxiter", maxiter, 0, MAX_ITERATIONS),
            bool(scaling),
            whole_number("refinements", refinements, 0, 1000),
            whole_number("seed", seed, 0, MAX_SEED),
            whole_number("record_every", record_every, 1, MAX_ITERATIONS),
        )

    @cached_property
    def precision(self) -> dict[str, Spec]:
        return dict(zip(lines_of(self.variant), self.specs, strict=True))

    @cached_property
    def lane(self) -> Lane:
        return Lane(self.precision, self.seed, self.scaling)

    @cached_property
    def shape(self) -> tuple[Any, ...]:
        """Runs share a batch only if these agree, since they decide the order of operations."""
        kernels = tuple((spec.fused, spec.summation) for spec in self.specs)
        return self.variant, self.traced_lines is not None, kernels

    def with_lines(self, changes: Mapping[str, Spec]) -> Settings:
        return replace(self, specs=tuple((self.precision | dict(changes)).values()))
