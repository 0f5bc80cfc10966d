"""A machine: a program, with the arithmetics, matrices and registers of one run or of a batch."""

import ctypes
import math
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emufloat.engine import program as ops
from emufloat.engine import slices
from emufloat.engine import state as words
from emufloat.engine import unit as layout
from emufloat.engine.operands import Operand, Storage
from emufloat.engine.program import Instruction, Program
from emufloat.engine.randomness import MAX_SEED, derive_key
from emufloat.engine.simd import LANES
from emufloat.engine.state import State
from emufloat.engine.unit import aligned_zeros, blank_unit
from emufloat.engine.vectors import padded_rows
from emufloat.inputs import FloatArray
from emufloat.specs import Spec

_Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)

# Scaling aims no higher than this, which keeps squares well inside float64's range.
_HIGHEST_TARGET = 60


@dataclass(frozen=True)
class Lane:
    """What one run asks of a machine."""

    precision: Mapping[str, Spec]
    seed: int
    scaling: bool

    def scales(self, line: str) -> bool:
        return self.scaling and self.precision[line].has_limited_range

    def storage(self, line: str) -> Storage:
        spec = self.precision[line].elementwise
        seed = derive_key(self.seed, 1, zlib.crc32(line.encode())) if spec.stochastic else 0
        return spec, seed & MAX_SEED, self.scales(line)


@dataclass
class Snapshot:
    """One run's part of a machine, with which it goes on in another."""

    vectors: dict[int, FloatArray]
    summaries: FloatArray
    targets: FloatArray


class Machine:
    """Owns the memory behind `state`. One lane makes a single run; more make a batch of LANES.

    `counted` names the lines whose events are counted; if it is not None, extents are recorded too.
    `spare_vectors` are made for the caller, as the last rows of `state.vectors`.
    """

    def __init__(
        self,
        program: Program,
        rows: int,
        lanes: Sequence[Lane],
        operands: Mapping[str, Operand | Callable[[FloatArray], FloatArray]],
        counted: Collection[str] | None = None,
        traps: Sequence[str] = (),
        spare_vectors: int = 0,
    ) -> None:
        self.program, self.rows, self.operands = program, rows, operands
        self.width = 1 if len(lanes) == 1 else LANES
        self.error: BaseException | None = None
        self._lanes = [*lanes, *[lanes[-1]] * (self.width - len(lanes))]
        self._stored: dict[Any, slices.StoredMatrix] = {}
        self._callback: Any = None

        count, padded = len(program.instructions), padded_rows(rows)
        slots = np.full(len(program.names), -1)
        slots[sorted(program.vectors)] = range(len(program.vectors))
        keys = [derive_key(lane.seed, 0) for lane in self._lanes]
        matrices = [name for name, operand in operands.items() if isinstance(operand, Operand)]
        self.state = State(
            size=rows * self.width,
            width=self.width,
            tracing=counted is not None,
            callback=0,
            code=np.zeros((count, words.WORDS), np.int64),
            units=aligned_zeros(count, layout.PACKS, LANES).view(np.int64),
            matrices=np.zeros((count, slices.HEADER_SIZE), np.int64),
            slots=slots,
            vectors=aligned_zeros(len(program.vectors) + spare_vectors, padded * self.width),
            summaries=aligned_zeros(len(program.names), LANES),
            keys=np.array(keys * (LANES // self.width)),
            clock=np.zeros(LANES, np.int64),
            weights=np.zeros((2 * len(matrices), padded)),
            targets=aligned_zeros(count, LANES),
            extents=aligned_zeros(count, words.EXTENTS, LANES),
        )
        for pc, step in enumerate(program.instructions):
            operation = (step.op, step.out, step.a, step.b, step.c, step.detail)
            self.state.code[pc] = (*operation, False, False, -1, -1)
            if step.line is None or step.op == ops.CALL:
                continue
            specs = tuple(lane.precision[step.line] for lane in self._lanes)
            if step.op == ops.SCALAR:
                specs = tuple(spec.elementwise for spec in specs)
            self.state.units[pc] = blank_unit(specs, step.line in (counted or ()), frozenset(traps))
            self.state.code[pc, words.RANDOM] = any(spec.stochastic for spec in specs)
            self._place_operand(pc, step, step.line, matrices)

    def _place_operand(self, pc: int, step: Instruction, line: str, matrices: list[str]) -> None:
        operand: Any = self.operands[step.operand] if step.operand else None
        if operand is not None:
            key = (step.operand, *(lane.storage(line) for lane in self._lanes))
            if key not in self._stored:
                self._stored[key] = operand.stored(key[1:])
            self.state.matrices[pc] = self._stored[key].header
        if not any(lane.scales(line) for lane in self._lanes):
            return
        self.state.code[pc, words.SCALED] = True
        self.state.targets[pc] = [
            _first_target(lane.precision[line], step, operand) if lane.scales(line) else 0.0
            for lane in self._lanes
        ]
        if step.operand:
            first = 2 * matrices.index(step.operand)
            for offset, weights in enumerate(operand.vector_weights):
                if weights is not None:
                    self.state.weights[first + offset, : self.rows] = weights
                    self.state.code[pc, words.IN_WEIGHTS + offset] = first + offset

    def serve(self, other_requests: Callable[[], None]) -> None:
        """Let compiled code call the operators of a single run, and `other_requests` for pc -1."""

        def answer(pc: int, source: int, target: int) -> int:
            try:
                if pc < 0:
                    other_requests()
                else:
                    operator: Any = self.operands[self.program.instructions[pc].operand or ""]
                    self.write(target, 0, operator(self.read(source, 0)))
            except BaseException as error:  # It cannot cross compiled code: the caller raises it.
                self.error = error
            return self.error is not None

        self._callback = _Callback(answer)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value
        self.state = self.state._replace(callback=address or 0)

    def lanes_of(self, run: int) -> slice:
        """The lanes of a pack that belong to a run."""
        return slice(None) if self.width == 1 else slice(run, run + 1)

    def _rows_of(self, register: int) -> FloatArray:
        vector = self.state.vectors[self.state.slots[register], : self.state.size]
        return vector.reshape(self.rows, self.width)

    def read(self, register: int, run: int) -> Any:
        if register in self.program.vectors:
            return self._rows_of(register)[:, run].copy()
        return float(self.state.summaries[register, run])

    def write(self, register: int, run: int | None, value: Any) -> None:
        """Set a register, of one run or of all."""
        lanes = slice(None) if run is None else self.lanes_of(run)
        if register in self.program.vectors:
            self._rows_of(register)[:, lanes] = value[:, None]
            value = np.abs(value).max()
        self.state.summaries[register, lanes] = value

    def snapshot(self, run: int, registers: Collection[int]) -> Snapshot:
        vectors = {r: self.read(r, run) for r in registers if r in self.program.vectors}
        return Snapshot(
            vectors, self.state.summaries[:, run].copy(), self.state.targets[:, run].copy()
        )

    def restore(self, run: int, snapshot: Snapshot) -> None:
        for register, vector in snapshot.vectors.items():
            self.write(register, run, vector)
        self.state.summaries[:, self.lanes_of(run)] = snapshot.summaries[:, None]
        self.state.targets[:, self.lanes_of(run)] = snapshot.targets[:, None]


def _first_target(spec: Spec, step: Instruction, operand: Operand) -> float:
    """The binade that scaling takes an instruction's operand to: as high as is safe."""
    exponent = min(*(numbers.emax for numbers in spec.formats), _HIGHEST_TARGET) - 1
    if step.op == ops.PRODUCT:
        exponent -= math.ceil(math.log2(operand.growth))
    return 2.0 ** max(exponent - (step.op == ops.SOLVE), spec.format.emin)
