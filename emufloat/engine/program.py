"""Programs: straight lists of vector and scalar instructions, each in the arithmetic of its line.

An algorithm is a program, not compiled code, so one compiled interpreter runs them all.
"""

from dataclasses import dataclass, field
from typing import Any

# out = a, unrounded; out = a, rounded; out = matrix @ a; out = matrix⁻¹ a; out = aᵀb;
# out = a ± c b; out = a ∘ b on numbers; out = operator(a), by the caller; out ↔ a.
COPY, ROUND, PRODUCT, SOLVE, DOT, UPDATE, SCALAR, CALL, SWAP = range(9)

# The first registers of every program belong to the interpreter.
SCRATCH_VECTORS = ENTERED, SCALED_A, SCALED_B = range(3)
NUMBER_A, NUMBER_B = range(3, 5)


@dataclass(frozen=True)
class Instruction:
    op: int
    out: int
    a: int
    b: int = -1
    c: int = -1
    line: str | None = None
    operand: str | None = None  # the name of the matrix or operator
    detail: int = 0  # an update's sign, or the operation on numbers

    @property
    def inputs(self) -> list[int]:
        return [register for register in (self.a, self.b, self.c) if register >= 0]


@dataclass
class Program:
    instructions: list[Instruction] = field(default_factory=list)
    names: list[str] = field(default_factory=lambda: [f"scratch {i}" for i in range(5)])
    vectors: set[int] = field(default_factory=lambda: set(SCRATCH_VECTORS))

    def register(self, name: str, is_vector: bool) -> int:
        """The register of that name, which is made on first use."""
        if name not in self.names:
            self.names.append(name)
            if is_vector:
                self.vectors.add(len(self.names) - 1)
        return self.names.index(name)

    def emit(self, op: int, out: int, a: int, **fields: Any) -> None:
        self.instructions.append(Instruction(op, out, a, **fields))
