import numba
import numpy as np
import pytest

import emufloat
from emufloat import scalar
from tests.oracles import ARITY, Mpfr


@numba.njit
def all_seven(h, a, b, c):
    return (
        *(scalar.round(h, a), scalar.add(h, a, b), scalar.sub(h, a, b), scalar.mul(h, a, b)),
        *(scalar.div(h, a, b), scalar.sqrt(h, a), scalar.fma(h, a, b, c)),
    )


@pytest.mark.parametrize("spec", ["fp16", "bf16:up", "t50", "fp64:down"])
def test_a_users_compiled_function_gets_mpfrs_results(spec):
    handle, on = emufloat.Arithmetic(spec).handle, Mpfr(spec)
    for operands in np.random.default_rng(0).lognormal(0, 3, (50, 3)):
        wanted = tuple(on(name, *operands[:arity]) for name, arity in ARITY.items())
        assert all_seven(handle, *operands) == wanted


def test_events_and_the_random_stream_go_through_the_handle():
    half = emufloat.Arithmetic("fp16:stochastic", seed=3, count=True)
    sums = [all_seven(half.handle, 2048.0, 0.5, 0.0)[1] for _ in range(2000)]
    assert np.mean(sums) == pytest.approx(2048.5, abs=0.08)
    all_seven(half.handle, 1.0, 0.0, 0.0)
    assert half.events.divide_by_zero == 1
