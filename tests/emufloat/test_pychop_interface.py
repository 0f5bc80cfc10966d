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


def test_arguments_by_position():
    x = np.full(200, 2048.5)
    seeded = emufloat.Chop(5, 10, 5, random_state=7)(x)
    with pytest.warns(UserWarning, match="seed here, but chunk_size in pychop"):
        assert np.array_equal(emufloat.Chop(5, 10, 5, True, 7)(x), seeded)
    assert np.array_equal(emufloat.Chop(5, 10, 5, True, 800, 7, 0)(x), seeded)
    assert np.array_equal(emufloat.Chop(5, 10, 5, True, 800, random_state=7)(x), seeded)


def test_later_assignments_are_honoured():
    chop = emufloat.Chop(5, 10)
    chop.rmode = 2
    assert chop(2048.5) == 2050
    chop.sig_bits = 7
    assert (chop(2048.5), chop.u) == (2064, 2**-8)
    chop.subnormal = False
    assert chop(1e-5) == 0
    chop.exp_bits = 8
    assert chop(2.0**-20) == 2.0**-20
    with pytest.raises(ValueError, match="rmode"):
        chop.rmode = 10
    with pytest.raises(AttributeError):
        chop.u = 0.5
    assert chop.rmode == 2

    x = np.full(200, 2056.0)
    chop.rmode, chop.random_state = 5, 7
    first = chop(x)
    assert np.array_equal(first, emufloat.Chop(8, 7, 5, random_state=7)(x))
    chop.rmode = 5
    assert not np.array_equal(chop(x), first)


LACKING = "angle bitwise_and bitwise_or bitwise_xor conj erf erfc frexp gamma imag modf real"
BINARY = "add subtract multiply divide power hypot dot matmul logaddexp maximum minimum mod"


@pytest.mark.parametrize("settings", [(5, 10, 1), (8, 7, 2), (5, 10, 3, False)])
def test_methods_agree_with_pychop(settings):
    ours, theirs = emufloat.Chop(*settings), pychop.Chop(*settings)
    x, y = np.random.default_rng(0).uniform(0.5, 0.95, (2, 3, 3))
    theirs(x)
    names = {n for n, f in vars(type(theirs._impl)).items() if callable(f) and n[0] != "_"}
    assert {name for name in names if not hasattr(ours, name)} == set(LACKING.split())
    operands = dict.fromkeys([*BINARY.split(), "floor_divide"], (x, y))
    operands |= {"arccosh": (x + 1,), "clip": (x, 0.6, 0.7), "ldexp": (x, 3), "sum": (x, 1)}
    for name in sorted(names - set(LACKING.split())):
        given = operands.get(name, (x,))
        assert np.array_equal(getattr(ours, name)(*given), getattr(theirs, name)(*given)), name
    assert np.array_equal(ours.dot(x=x, y=y), theirs.dot(x=x, y=y))
    assert np.array_equal(ours.add(x, y=y), theirs.add(x, y=y))


def test_a_result_is_flushed_before_it_is_rounded():
    chop = emufloat.Chop(5, 10, 2, subnormal=False)
    assert chop.multiply([2**-14, 2**-14], [1 - 2**-11, 1]).tolist() == [0, 2**-14]
