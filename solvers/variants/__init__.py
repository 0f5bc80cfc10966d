"""The variants of PCG. To add one, write its file and give it a row here."""

from dataclasses import dataclass
from types import ModuleType

from solvers.variants import algorithm2, chronopoulos_gear, pipelined, saad


@dataclass(frozen=True)
class Variant:
    algorithm: ModuleType  # it has `start` and `step`, and the variables b, x and r
    side: str = "split"  # where M is applied: "left", "right" or "split"
    accuracy_lines: tuple[str, ...] = ()  # besides r0, matvec, x and r: they widen the residual gap
    preconditioned_residual: bool = False  # whether r holds M_L⁻¹ times the residual


VARIANTS = {
    "left": Variant(algorithm2, side="left"),
    "right": Variant(algorithm2, side="right"),
    "split": Variant(algorithm2),
    "saad": Variant(saad, accuracy_lines=("left",), preconditioned_residual=True),
    "chronopoulos-gear": Variant(chronopoulos_gear, accuracy_lines=("p", "w")),
    "pipelined": Variant(pipelined, accuracy_lines=("p", "w", "q", "y", "u", "z")),
}
