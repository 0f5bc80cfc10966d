"""`Chop`, which takes the place of pychop's class of that name for NumPy arrays."""

from typing import Any

import numpy as np

from emufloat.arithmetic import Arithmetic
from emufloat.formats import ieee_style, whole_number
from emufloat.inputs import real_array

_MODES = (
    "nearest",
    "up",
    "down",
    "zero",
    "stochastic",
    "stochastic-equal",
    "nearest-zero",
    "nearest-away",
    "odd",
)


class Chop:
    """Rounds arrays when called, with pychop's arguments. docs/arrays.md lists where they differ.

    Parameters
    ----------
    exp_bits, sig_bits : int
        The exponent bits and the stored significand bits.
    rmode : int
        1 nearest (ties to even), 2 up, 3 down, 4 toward zero, 5 stochastic, 6 stochastic with equal
        chances, 7 nearest (ties toward zero), 8 nearest (ties away), 9 odd.
    subnormal : bool
        If False, inputs below the smallest normal number become zero before rounding.
    random_state : int, optional
        The seed.
    chunk_size, verbose
        Accepted by keyword, and without effect.

    Examples
    --------
    >>> Chop(exp_bits=5, sig_bits=10)([0.1, 70000]).tolist()
    [0.0999755859375, inf]
    """

    def __init__(
        self,
        exp_bits: int,
        sig_bits: int,
        rmode: int = 1,
        subnormal: bool = True,
        random_state: int | None = 42,
        *,
        chunk_size: int = 800,
        verbose: int = 0,
    ) -> None:
        self.exp_bits, self.sig_bits = exp_bits, sig_bits
        self.rmode, self.subnormal, self.random_state = rmode, subnormal, random_state
        mode = _MODES[whole_number("rmode", rmode, 1, len(_MODES)) - 1]
        self._arithmetic = Arithmetic(f"{ieee_style(exp_bits, sig_bits)}:{mode}", random_state)
        self.u = self._arithmetic.format.unit_roundoff

    def __call__(self, x: Any) -> Any:
        values = real_array("x", x)
        if not self.subnormal:
            tiny = abs(values) < self._arithmetic.format.min_normal
            values = np.where(tiny, np.copysign(0.0, values), values)
        return self._arithmetic.round(values)
