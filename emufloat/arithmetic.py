"""`Arithmetic` and `chop`: the engine, for NumPy arrays."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emufloat.engine import exact, kernels
from emufloat.engine import unit as layout
from emufloat.engine.randomness import checked_seed, derive_key
from emufloat.engine.simd import LANES
from emufloat.engine.slices import GENERAL, LOWER, UPPER, Slices, StoredMatrix
from emufloat.engine.unit import EVENTS, Unit, aligned_zeros, blank_unit, make_unit
from emufloat.events import EventError, Events, Trap
from emufloat.formats import Format
from emufloat.inputs import (
    FloatArray,
    canonical_matrix,
    flat,
    real_array,
    real_vector,
    triangular_matrix,
)
from emufloat.naming import unknown_name
from emufloat.scalar import Handle
from emufloat.specs import Spec, as_spec


class Arithmetic:
    """A format with a way of computing in it. Every operation is correctly rounded.

    Operands are rounded to the format first, and broadcast as in NumPy. Results are float64.

    Parameters
    ----------
    spec : str, Format or Arithmetic
        For example ``"fp16"``, ``"bf16:up"`` or ``"e4m3:sat:acc=fp32"``.
    seed : int, optional
        For stochastic rounding. The same seed and the same calls give the same bits.
    count : bool
        Whether to count `events`.
    raise_on : str or iterable of str
        Kinds of event at the first of which to raise `EventError`; see also `errstate`.

    Examples
    --------
    >>> half = Arithmetic("fp16", count=True)
    >>> float(half.add(2048, 1)), float(half.mul(1e-4, 1e-4)), half.events.to_zero
    (2048.0, 0.0, 1)
    """

    def __init__(
        self,
        spec: str | Format | Arithmetic | Spec = "fp64",
        seed: int | None = None,
        count: bool = False,
        raise_on: str | Iterable[str] = (),
    ) -> None:
        self.spec = as_spec(spec)
        self._seed = 0 if seed is None and not self.spec.stochastic else checked_seed(seed)
        self._calls = 0
        self._counts = np.zeros(len(EVENTS), np.int64) if count else None
        self._traps = _event_kinds([raise_on] if isinstance(raise_on, str) else raise_on)

    def __str__(self) -> str:
        return str(self.spec)

    def __repr__(self) -> str:
        return f"Arithmetic({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return self.spec == other.spec if isinstance(other, Arithmetic) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.spec)

    @property
    def format(self) -> Format:
        return self.spec.format

    @property
    def events(self) -> Events:
        """The events so far, those of rounding operands included."""
        if self._counts is None:
            raise ValueError(f"events are not counted: use Arithmetic({str(self)!r}, count=True)")
        counts = self._counts
        if "handle" in vars(self):
            counts = counts + _counts_of(self.handle.unit)
        return Events(*counts.tolist())

    @cached_property
    def handle(self) -> Handle:
        """What the functions of `emufloat.scalar` take in compiled code."""
        unit = make_unit([self.spec.elementwise], count=self._counts is not None)
        unit[layout.KEY] = derive_key(self._seed, 1, 0)
        return Handle(unit)

    @contextlib.contextmanager
    def errstate(self, **actions: str) -> Iterator[Arithmetic]:
        """Within a block, "raise" on or "ignore" kinds of event, as `numpy.errstate` does."""
        for action in set(actions.values()) - {"raise", "ignore"}:
            raise unknown_name("action", action, ["raise", "ignore"])
        before = self._traps
        raising = {kind for kind, action in actions.items() if action == "raise"}
        self._traps = before - _event_kinds(actions) | raising
        try:
            yield self
        finally:
            self._traps = before

    def round(self, x: ArrayLike, out: FloatArray | None = None) -> Any:
        """Round a number or an array. `out` is a float64 array of its shape, and may be `x`."""
        values = real_array("x", x)
        if out is None:
            return self._rounded(values, "round")[()]
        if not isinstance(out, np.ndarray) or out.dtype != np.float64 or out.shape != values.shape:
            raise ValueError(f"out must be a float64 array of shape {values.shape}")
        if not out.flags.writeable:
            raise ValueError("out is read-only")
        in_place = out is values or not np.may_share_memory(out, values)
        if in_place and out.flags.c_contiguous and out.flags.aligned and not self._traps:
            return self._rounded(values, "round", out)
        out[...] = self._rounded(values, "round")
        return out

    def add(self, a: ArrayLike, b: ArrayLike) -> Any:
        """a + b."""
        return self._elementwise(exact.ADD, a, b)

    def sub(self, a: ArrayLike, b: ArrayLike) -> Any:
        """a - b."""
        return self._elementwise(exact.SUB, a, b)

    def mul(self, a: ArrayLike, b: ArrayLike) -> Any:
        """a * b."""
        return self._elementwise(exact.MUL, a, b)

    def div(self, a: ArrayLike, b: ArrayLike) -> Any:
        """a / b."""
        return self._elementwise(exact.DIV, a, b)

    def sqrt(self, a: ArrayLike) -> Any:
        """The square root of a."""
        return self._elementwise(exact.SQRT, a)

    def fma(self, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> Any:
        """a * b + c, rounded once."""
        return self._elementwise(exact.FMA, a, b, c)

    def dot(self, x: ArrayLike, y: ArrayLike) -> np.float64:
        """The inner product of two vectors."""
        first = real_vector("x", x)
        second, result = real_vector("y", y, len(first)), np.empty(LANES)
        unit = self._unit(self.spec)
        kernels.dot(unit, first, second, x is y, result)
        self._settle(unit, "dot", lambda trap: (min(trap.element, len(first) - 1),))
        return result[0]

    def matvec(self, A: Any, x: ArrayLike) -> FloatArray:
        """A @ x for a dense or sparse matrix. Zeros of A take no part."""
        matrix = canonical_matrix("A", A)
        vector = self._rounded(real_vector("x", x, matrix.shape[1]), "matvec, rounding x")
        return self._by_rows(kernels.product, "matvec", matrix, GENERAL, vector)

    def solve_triangular(self, T: Any, b: ArrayLike, lower: bool = True) -> FloatArray:
        """T⁻¹ b by substitution, for a dense or sparse triangular matrix."""
        matrix = triangular_matrix("T", T, lower)
        vector, kind = real_vector("b", b, matrix.shape[0]), LOWER if lower else UPPER
        return self._by_rows(kernels.solve, "solve_triangular", matrix, kind, vector)

    def _unit(self, spec: Spec) -> Unit:
        unit = aligned_zeros(layout.PACKS, LANES).view(np.int64)
        unit[...] = blank_unit((spec,), self._counts is not None, self._traps)
        if spec.stochastic:
            unit[layout.KEY] = derive_key(self._seed, 0, self._calls)
            self._calls += 1
        return unit

    def _settle(self, unit: Unit, context: str, locate: Callable[[Trap], Any]) -> None:
        if self._counts is not None:
            self._counts += _counts_of(unit)
        if self._traps and (trap := Trap.read(unit)):
            raise EventError.at(trap, f"{self} {context}", tuple(map(int, locate(trap))))

    def _rounded(self, x: FloatArray, context: str, out: Any = None, locate: Any = None) -> Any:
        out = np.empty(x.shape) if out is None else out
        unit, way = self._unit(self.spec), kernels.BY_TIER
        if self._counts is None and not self._traps:
            way = kernels.quickest_way(self.spec)
        kernels.round_array(unit, way, flat(x), np.asarray(out).reshape(-1))
        self._settle(unit, context, locate or (lambda t: np.unravel_index(t.element, x.shape)))
        return out

    def _elementwise(self, operation: int, *operands: ArrayLike) -> Any:
        name = exact.OPERATIONS[operation]
        arrays = {key: real_array(key, x) for key, x in zip("abc", operands, strict=False)}
        try:
            shape = np.broadcast_shapes(*(x.shape for x in arrays.values()))
        except ValueError:
            shapes = " and ".join(f"{key} has shape {x.shape}" for key, x in arrays.items())
            raise ValueError(f"{name}: the operands do not broadcast: {shapes}") from None
        rounded = [self._rounded(x, f"{name}, rounding {key}") for key, x in arrays.items()]
        full = [flat(x if x.shape == shape else np.broadcast_to(x, shape)) for x in rounded]
        out, unit = np.empty(shape), self._unit(self.spec.elementwise)
        a, b, c = itertools.islice(itertools.cycle(full), 3)
        kernels.elementwise(unit, operation, a, b, c, out.reshape(-1))
        self._settle(unit, name, lambda trap: np.unravel_index(trap.element, shape))
        return out[()]

    def _by_rows(self, kernel: Any, name: str, matrix: Any, kind: int, x: FloatArray) -> FloatArray:
        def entry(trap: Trap) -> tuple[Any, Any]:
            row = np.searchsorted(matrix.indptr, trap.element, side="right") - 1
            return row, matrix.indices[trap.element]

        values = self._rounded(matrix.data, f"{name}, rounding the matrix", locate=entry)
        slices = Slices.of(matrix, kind, width=1)
        stored = StoredMatrix(slices, values[slices.entries])
        out, unit = np.empty(matrix.shape[0]), self._unit(self.spec)
        kernel(unit, stored.header, x, out, np.empty(LANES))
        self._settle(unit, name, lambda trap: (trap.row(len(out), descending=kind == UPPER),))
        return out


def _counts_of(unit: Unit) -> Any:
    return unit[layout.COUNTS : layout.TRAP].sum(axis=1)


def _event_kinds(kinds: Iterable[str]) -> frozenset[str]:
    chosen = frozenset(kinds)
    for kind in chosen - set(EVENTS):
        raise unknown_name("kind of event", kind, EVENTS)
    return chosen


def as_arithmetic(spec: str | Format | Arithmetic, seed: int | None) -> Arithmetic:
    """The user's own `Arithmetic`, with its counters and random stream, unless a seed is given."""
    return spec if isinstance(spec, Arithmetic) and seed is None else Arithmetic(spec, seed)


def chop(
    x: ArrayLike,
    spec: str | Format | Arithmetic,
    out: FloatArray | None = None,
    seed: int | None = None,
) -> Any:
    """Round a number or an array of any shape.

    Parameters
    ----------
    x : array_like
    spec : str, Format or Arithmetic
        An `Arithmetic` uses its own counters and random stream, unless `seed` is given.
    out : ndarray of float64, optional
        Where to write the result; it may be `x`.
    seed : int, optional
        For stochastic rounding; without one, every call draws afresh.

    Examples
    --------
    >>> float(chop(0.1, "bf16")), float(chop(0.1, "bf16:down"))
    (0.10009765625, 0.099609375)
    """
    return as_arithmetic(spec, seed).round(x, out)
