"""`array`: an array whose operations round, through NumPy's protocols."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from emufloat import products
from emufloat.arithmetic import Arithmetic, as_arithmetic
from emufloat.formats import Format
from emufloat.inputs import FloatArray

_ROUNDING_UFUNCS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "div",
    np.sqrt: "sqrt",
}
# These give an operand, its negation or a truth value, so there is nothing to round.
_EXACT_UFUNCS = {
    *(np.negative, np.positive, np.absolute, np.fabs, np.conjugate, np.copysign, np.sign),
    *(np.maximum, np.minimum, np.fmax, np.fmin, np.isfinite, np.isinf, np.isnan, np.signbit),
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
}
# These only select, rearrange or describe the values of their first argument.
_EXACT_FUNCTIONS = {
    *(np.reshape, np.ravel, np.transpose, np.squeeze, np.expand_dims, np.broadcast_to, np.copy),
    *(np.flip, np.roll, np.sort, np.take, np.diag, np.diagonal, np.tril, np.triu),
    *(np.concatenate, np.stack, np.vstack, np.hstack, np.column_stack),
    *(np.zeros_like, np.ones_like, np.max, np.min, np.argmax, np.argmin, np.argsort),
    *(np.shape, np.ndim, np.size, np.any, np.all, np.count_nonzero, np.nonzero),
}


def _not_emulated(what: str) -> TypeError:
    return TypeError(
        f"{what} is not emulated, and would compute in fp64. "
        "To do that on purpose, take the values with .to_numpy() first."
    )


class Array(NDArrayOperatorsMixin):
    """Numbers of one arithmetic; see `array`."""

    def __init__(self, values: Any, arithmetic: Arithmetic) -> None:
        self._values, self.arithmetic = np.asarray(values, np.float64), arithmetic

    def to_numpy(self) -> FloatArray:
        """A float64 copy of the values."""
        return self._values.copy()

    def astype(self, spec: str | Format | Arithmetic) -> Array:
        """The values, rounded to another arithmetic."""
        return array(self, spec)

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    T = property(lambda self: self._like(self._values.T))

    def _like(self, values: Any) -> Any:
        is_floats = isinstance(values, np.ndarray | np.floating) and values.dtype == np.float64
        return Array(values, self.arithmetic) if is_floats else values

    def _operand(self, other: Any) -> Any:
        """The values of another operand; plain numbers are rounded to this arithmetic."""
        if not isinstance(other, Array):
            return other if scipy.sparse.issparse(other) else self.arithmetic.round(other)
        if other.arithmetic != self.arithmetic:
            raise MixedArithmeticError(
                f"cannot mix the arithmetics {self.arithmetic} and {other.arithmetic}: convert one "
                f"operand first, with emufloat.array(x, '{self.arithmetic}') or x.astype(...)"
            )
        return other._values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        # A SciPy sparse matrix lets `A @ x` reach __rmatmul__ only if x converts to an object
        # scalar. It has no other hook, and would multiply in fp64.
        if sys._getframe(1).f_code.co_name == "_matmul_dispatch":
            return np.empty((), object)
        if copy is False:
            raise ValueError("an emulated array gives its values as a copy only")
        return np.array(self._values, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        result: Any
        if ufunc is np.add and method == "reduce":
            result = self.sum(options.pop("axis", 0), **options)
        elif method != "__call__" or options:
            details = "" if method == "__call__" else f".{method}"
            raise _not_emulated(
                f"numpy.{ufunc.__name__}{details}({', '.join(f'{o}=' for o in options)})"
            )
        elif ufunc is np.power and isinstance(inputs[1], int | float) and inputs[1] in (2, 0.5):
            result = self * self if inputs[1] == 2 else np.sqrt(self)
        else:
            result = self._like(self._compute(ufunc, *map(self._operand, inputs)))
        if out is None:
            return result
        if isinstance(out, Array):
            out[...] = result
            return out
        raise TypeError(
            "the result would lose its arithmetic in a plain array: write a = a + b, not a += b"
        )

    def _compute(self, ufunc: Any, *values: Any) -> Any:
        if ufunc is np.matmul:
            return products.array_product(self.arithmetic._context, *values)
        if ufunc is np.square:
            return self.arithmetic.mul(values[0], values[0])
        if ufunc is np.reciprocal:
            return self.arithmetic.div(1, values[0])
        if ufunc in _ROUNDING_UFUNCS:
            return getattr(self.arithmetic, _ROUNDING_UFUNCS[ufunc])(*values)
        if ufunc in _EXACT_UFUNCS:
            return ufunc(*values)
        raise _not_emulated(f"numpy.{ufunc.__name__}")

    def __rmatmul__(self, other: Any) -> Any:
        return self._like(self._compute(np.matmul, self._operand(other), self._values))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}"
        if options.get("out") is not None or options.get("dtype") is not None:
            raise _not_emulated(f"{name} with out= or dtype=")
        if function in _FUNCTIONS:
            first, *others = arguments
            return _FUNCTIONS[function](
                Array(self._operand(first), self.arithmetic), *others, **options
            )
        if function is np.where and len(arguments) == 3:
            return self._like(
                np.where(np.asarray(arguments[0]), *map(self._operand, arguments[1:]))
            )
        if function not in _EXACT_FUNCTIONS or "initial" in options:
            raise _not_emulated(name)
        first, *others = arguments
        values = (
            [self._operand(x) for x in first]
            if isinstance(first, list | tuple)
            else self._operand(first)
        )
        return self._like(function(values, *others, **options))

    def _reduce(self, reduce: Callable[[FloatArray], Any], axis: Any, keepdims: bool) -> Array:
        axes = tuple(range(self.ndim)) if axis is None else normalize_axis_tuple(axis, self.ndim)
        moved = np.moveaxis(self._values, sorted(axes), range(-len(axes), 0))
        kept = moved.shape[: self.ndim - len(axes)]
        results = np.reshape([reduce(moved[index].ravel()) for index in np.ndindex(kept)], kept)
        return self._like(np.expand_dims(results, axes) if keepdims else results)

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Array:
        """The sum in C order, under the arithmetic's kernel options."""
        return self._reduce(lambda x: self.arithmetic.dot(x, np.ones(len(x))), axis, keepdims)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Array:
        """The sum divided by the count, which is itself rounded to the format."""
        total = self.sum(axis, keepdims=keepdims)
        return total / (self.size // max(total.size, 1))

    def norm(self, ord: Any = None, axis: int | None = None, keepdims: bool = False) -> Array:
        """The 1-, 2- or ∞-norm of vectors, or the Frobenius norm, unscaled."""
        of_vectors = self.ndim == 1 or isinstance(axis, int)
        if ord is None or ord == (2 if of_vectors else "fro"):
            return self._reduce(
                lambda x: self.arithmetic.sqrt(self.arithmetic.dot(x, x)), axis, keepdims
            )
        if of_vectors and ord in (1, np.inf):
            return (np.sum if ord == 1 else np.max)(abs(self), axis, keepdims=keepdims)
        raise _not_emulated(f"numpy.linalg.norm with ord={ord!r}")

    def dot(self, other: Any) -> Array:
        return self * other if 0 in (self.ndim, np.ndim(other)) else self @ other

    def max(self, axis: Any = None) -> Array:
        return self._like(self._values.max(axis))

    def min(self, axis: Any = None) -> Array:
        return self._like(self._values.min(axis))

    def copy(self) -> Array:
        return self._like(self._values.copy())

    __copy__ = copy

    def reshape(self, *shape: Any) -> Array:
        return self._like(self._values.reshape(*shape))

    def ravel(self) -> Array:
        return self._like(self._values.ravel())

    def tolist(self) -> Any:
        return self._values.tolist()

    def item(self) -> float:
        return float(self._values.item())

    __float__ = item

    def __bool__(self) -> bool:
        return bool(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Array]:
        return map(self._like, self._values)

    def __getitem__(self, index: Any) -> Array:
        return self._like(self._values[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self._values[index] = self._operand(value)

    def __format__(self, spec: str) -> str:
        return format(self._values, spec)

    def __str__(self) -> str:
        return str(self._values)

    def __repr__(self) -> str:
        values = np.array2string(self._values, separator=", ", prefix="emufloat.array(")
        return f"emufloat.array({values}, '{self.arithmetic}')"


def _in_place(name: str) -> Callable[[Array, Any], Array]:
    """`a += b` changes an array, but rebinds a single number, as NumPy's scalars do."""

    def method(self: Array, other: Any) -> Array:
        result = getattr(self, f"__{name}__")(other)
        if self.ndim == 0:
            return result
        self[...] = result
        return self

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(Array, f"__i{_name}__", _in_place(_name))


class MixedArithmeticError(TypeError, ValueError):
    """Two operands have different arithmetics."""


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: Array.sum,
    np.mean: Array.mean,
    np.dot: Array.dot,
    np.linalg.norm: Array.norm,
    np.inner: lambda a, b: a.dot(np.transpose(b)),
    np.vdot: lambda a, b: a.ravel() @ np.ravel(b),
    np.outer: lambda a, b: a.reshape(-1, 1) * np.ravel(b),
    np.trace: lambda a: np.diagonal(a).sum(),
    np.array_equal: lambda a, b: np.array_equal(a.to_numpy(), np.asarray(b)),
}


def array(x: Any, spec: str | Format | Arithmetic, seed: int | None = None) -> Array:
    """An array whose operators, `@`, sums, dots and norms round after every operation.

    Plain numbers and NumPy arrays that meet it are rounded to its format. A NumPy function that is
    not emulated raises TypeError. `to_numpy()` and `float()` give the values back.

    Parameters
    ----------
    x : array_like
        It is rounded, and copied.
    spec : str, Format or Arithmetic
        Pass an `Arithmetic` to count events or to raise on them.
    seed : int, optional
        For stochastic rounding.

    Examples
    --------
    >>> array(np.ones(5000), "fp16").sum()
    emufloat.array(2048., 'fp16')
    """
    if scipy.sparse.issparse(x):
        raise ValueError(
            "x is sparse: use it as it is, since x @ v computes in the arithmetic of v"
        )
    arithmetic = as_arithmetic(spec, seed)
    return Array(arithmetic.round(x), arithmetic)
