"""`chop`: rounding in one call."""

from typing import Any

from numpy.typing import ArrayLike

from emufloat.arithmetic import Arithmetic, as_arithmetic
from emufloat.formats import Format
from emufloat.inputs import FloatArray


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
