"""A variant's statements, recorded as a program with what the loop must know about it."""

from dataclasses import dataclass, field
from functools import cache, cached_property

from emufloat.engine import program as ops
from emufloat.engine.program import Program
from solvers.notation import Expression, Factors, Lines, Variables
from solvers.variants import VARIANTS

_SYMBOLS = {"rho": "ρ", "rho_old": "ρ_old", "gamma": "γ", "alpha": "α", "beta": "β", "delta": "δ"}


@dataclass(eq=False)
class Script:
    """The instructions before `loop_start` run once; the rest are one iteration.

    The registers `rhs` and `solution` hold the system's b and iterate. They are the algorithm's own
    b and x, unless it is solving for a correction to `base`.
    """

    program: Program = field(default_factory=Program)
    demands: dict[int, int] = field(default_factory=dict)
    refining: bool = False
    loop_start: int = 0
    commit: int = 0  # once this instruction has run, an update of x is complete
    rhs: int = 0
    solution: int = 0

    def precedes_commit(self, pc: int) -> bool:
        """Whether an instruction belongs to an iteration that is not yet counted when it runs."""
        return self.loop_start <= pc <= self.commit

    def symbol(self, register: int) -> str:
        name = self.program.names[register].removeprefix("next ")
        return _SYMBOLS.get(name, name)

    @cached_property
    def lines(self) -> tuple[str, ...]:
        """The lines that compute anything, in order."""
        return tuple(dict.fromkeys(step.line for step in self.program.instructions if step.line))

    @cached_property
    def carried(self) -> set[int]:
        """The registers whose values pass from one iteration to the next."""
        carried = {self.rhs, self.solution}
        written: set[int] = set()
        for step in self.program.instructions[self.loop_start :]:
            carried |= set(step.inputs) - written
            written.add(step.out)
        return carried


@cache
def script_of(variant: str, factors: Factors, matrix: str = "A", refining: bool = False) -> Script:
    script = Script(refining=refining)
    program = script.program
    on = Lines(program, matrix)
    one = program.register("1", is_vector=False)

    def record(name: str, expression: Expression) -> int:
        out = program.register(name, expression.is_vector)
        expression.record(out)
        script.demands[len(program.instructions) - 1] = expression.demand
        return out

    def assign(name: str, expression: Expression) -> None:
        if name != "x":
            record(name, expression)
            return
        # A new iterate replaces the old one only once it is known to be finite.
        swaps = {v.x: record("next x", expression)}
        if refining:
            swaps[script.solution] = record("next solution", on.x.plus(v.base, one, swaps[v.x]))
        for current, new in swaps.items():
            program.emit(ops.SWAP, current, new)
        script.commit = len(program.instructions) - 1

    v = Variables(program, assign)
    script.rhs, script.solution = (program.register(name, is_vector=True) for name in "bx")
    if refining:
        script.rhs, script.solution = (program.register(n, True) for n in ("rhs", "solution"))
        v.base = script.solution
        v.b = on.r0.residual(script.rhs, v.base)
    algorithm = VARIANTS[variant].algorithm
    algorithm.start(on, v, factors)
    script.loop_start = len(program.instructions)
    algorithm.step(on, v, factors)
    return script
