import numpy as np
import pychop
import pytest

import emufloat
from tests.oracles import same_bits


@pytest.mark.parametrize("widths", [(5, 10), (8, 7), (8, 23), (4, 3)])
@pytest.mark.parametrize(
    ("rmode", "subnormal"),
    [(mode, True) for mode in (1, 2, 3, 4, 7, 8, 9)] + [(mode, False) for mode in (1, 2, 3, 4)],
)
def test_pychop_agrees_on_ordinary_values(widths, rmode, subnormal):
    rng = np.random.default_rng(rmode)
    x = rng.choice([-1, 1], 500) * 2 ** rng.uniform(-27, 7, 500)
    ours, theirs = (module.Chop(*widths, rmode, subnormal) for module in (emufloat, pychop))
    assert np.array_equal(ours(x), theirs(x))
    assert ours.u == theirs.u


# The table in docs/formats.md. `ours` is MPFR's result, or the definition's for the modes 7 to 9.
@pytest.mark.parametrize(
    ("arguments", "x", "theirs", "ours"),
    [
        ((5, 10, 1), 65520.0, 65536.0, np.inf),
        ((5, 10, 1), 70000.0, 0.0, np.inf),
        ((5, 10, 4), 70000.0, 0.0, 65504.0),
        ((5, 10, 4), 140000.0, np.inf, 65504.0),
        ((5, 10, 1), -0.0, 0.0, -0.0),
        ((11, 10, 1), 2.0**-170, 0.0, 2.0**-170),
        ((5, 10, 3), 1024 - 2.0**-43, 1023.0, 1023.5),
        ((5, 10, 7), -2049.0, -2050.0, -2048.0),
        ((5, 10, 8), -2049.0, -2048.0, -2050.0),
        ((5, 10, 7), 2049 + 2.0**-30, 2048.0, 2050.0),
        ((5, 10, 8), 2049 - 2.0**-30, 2050.0, 2048.0),
        ((5, 10, 9), 2048.0, 2050.0, 2048.0),
        ((5, 10, 9, False), 1e-5, 2.0**-10, 0.0),
    ],
)
def test_the_documented_differences(arguments, x, theirs, ours):
    assert same_bits(pychop.Chop(*arguments)(np.array([x])), theirs).all()
    assert same_bits(emufloat.Chop(*arguments)(np.array([x])), ours).all()


@pytest.mark.parametrize(("rmode", "chance"), [(5, 0.25), (6, 0.5)])
def test_stochastic_modes(rmode, chance):
    x, chop = np.full(20_000, 2048.5), emufloat.Chop(5, 10, rmode)
    first, second = chop(x), chop(x)
    assert np.mean(first == 2050) == pytest.approx(chance, abs=0.015)
    assert not np.array_equal(first, second)
    assert np.array_equal(first, emufloat.Chop(5, 10, rmode, random_state=42)(x))


def test_an_unknown_mode():
    with pytest.raises(ValueError, match="rmode must be a whole number from 1 to 9"):
        emufloat.Chop(5, 10, rmode=10)
