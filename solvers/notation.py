"""The notation in which variants are written. Running a variant's statements records a program.

In `v.w = on.matvec.product(v.p)`, `v` holds the variables, and `on.matvec` is a line: it rounds
what it reads, and after every operation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from emufloat.engine import exact
from emufloat.engine import program as ops
from emufloat.engine.program import Program

# A variable reads as its register. Type checkers would take it for the expression last assigned.
Register = Any

# What a result must be, besides finite, for a run to go on.
FINITE, NONZERO, POSITIVE = range(3)

# The operands that hold functions of the user's, not matrices.
OPERATOR_PREFIX = "operator "


class Factors(NamedTuple):
    """M_L and M_R, each as the names of the operands to solve with, in order."""

    left: tuple[str, ...]
    right: tuple[str, ...]


@dataclass(frozen=True)
class Expression:
    """A right-hand side, which is recorded once its variable is known."""

    record: Callable[[int], None]
    is_vector: bool
    demand: int = FINITE


def nonzero(expression: Expression) -> Expression:
    """A zero here is a breakdown."""
    return replace(expression, demand=NONZERO)


def positive(expression: Expression) -> Expression:
    """Anything else here is a breakdown."""
    return replace(expression, demand=POSITIVE)


class Line:
    def __init__(self, program: Program, name: str, matrix: str) -> None:
        self._program, self._name, self._matrix = program, name, matrix

    def _emit(self, op: int, out: int, a: int, **fields: Any) -> None:
        self._program.emit(op, out, a, line=self._name, **fields)

    def _single(self, op: int, is_vector: bool, a: int, **fields: Any) -> Expression:
        return Expression(lambda out: self._emit(op, out, a, **fields), is_vector)

    def _apply(self, op: int, operand: str, out: int, x: int) -> None:
        if operand.startswith(OPERATOR_PREFIX):
            self._emit(ops.ROUND, out, x)
            self._emit(ops.CALL, out, out, operand=operand)
            self._emit(ops.ROUND, out, out)
        else:
            self._emit(op, out, x, operand=operand)

    def round(self, x: Register) -> Expression:
        return self._single(ops.ROUND, True, x)

    def product(self, x: Register) -> Expression:
        """A x."""
        return Expression(lambda out: self._apply(ops.PRODUCT, self._matrix, out, x), True)

    def residual(self, b: Register, x: Register) -> Expression:
        """b − A x."""

        def record(out: int) -> None:
            self.product(x).record(out)
            self.minus(b, self._program.register("1", is_vector=False), out).record(out)

        return Expression(record, True)

    def solve(self, factors: tuple[str, ...], x: Register) -> Expression:
        """M⁻¹ x. Without factors M is the identity, which rounds nothing."""

        def record(out: int) -> None:
            if not factors and out != x:
                self._program.emit(ops.COPY, out, x)
            for index, operand in enumerate(factors):
                self._apply(ops.SOLVE, operand, out, out if index else x)

        return Expression(record, True)

    def dot(self, x: Register, y: Register) -> Expression:
        return self._single(ops.DOT, False, x, b=y)

    def plus(self, y: Register, factor: Register, x: Register) -> Expression:
        """y + factor x."""
        return self._single(ops.UPDATE, True, y, b=x, c=factor, detail=1)

    def minus(self, y: Register, factor: Register, x: Register) -> Expression:
        """y − factor x."""
        return self._single(ops.UPDATE, True, y, b=x, c=factor, detail=-1)

    def div(self, a: Register, b: Register) -> Expression:
        return self._single(ops.SCALAR, False, a, b=b, detail=exact.DIV)

    def mul(self, a: Register, b: Register) -> Expression:
        return self._single(ops.SCALAR, False, a, b=b, detail=exact.MUL)

    def sub(self, a: Register, b: Register) -> Expression:
        return self._single(ops.SCALAR, False, a, b=b, detail=exact.SUB)


class Lines:
    """`on`: a `Line` for every attribute."""

    def __init__(self, program: Program, matrix: str) -> None:
        self._program, self._matrix = program, matrix

    def __getattr__(self, name: str) -> Line:
        return Line(self._program, name, self._matrix)


class Variables:
    """`v`: reading an attribute gives its register, and assigning to one records a statement."""

    _program: Program
    _assign: Callable[[str, Expression], None]

    def __init__(self, program: Program, assign: Callable[[str, Expression], None]) -> None:
        vars(self).update(_program=program, _assign=assign)

    def __getattr__(self, name: str) -> Any:
        if name not in self._program.names:
            raise AttributeError(f"the variable {name!r} is read before it is assigned")
        return self._program.names.index(name)

    def __setattr__(self, name: str, value: Expression | int) -> None:
        program = self._program
        if not isinstance(value, Expression):
            source = value
            value = Expression(
                lambda out: program.emit(ops.COPY, out, source), source in program.vectors
            )
        self._assign(name, value)
