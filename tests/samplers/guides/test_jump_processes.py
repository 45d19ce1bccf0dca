"""The guide of a jump process, against the exact filter."""

import math

import numpy as np
import pytest
from particle_cases import assert_agrees

import mcsim as mc

pytestmark = pytest.mark.filterwarnings("ignore::mcsim.McsimWarning")


def infect_and_recover(t, y, p):
    return p.infection * y[0] * y[1], 0.5 * y[1]


def reported(x, y, p):
    if p.exactly:
        return 0.0 if x[2] == y else -math.inf
    mean = 0.7 * x[2] + 0.1
    return y * math.log(mean) - mean - math.lgamma(y + 1)


def epidemic(infection, exactly=False):
    """The third coordinate counts the infections since the last row."""
    sir = mc.JumpProcess(
        [[-1, 1, 1], [0, -1, 0]],
        infect_and_recover,
        initial=[37, 3, 0],
        params={"infection": infection},
    )
    return mc.StateSpace(sir, reported, reset=[2], params={"exactly": float(exactly)})


CASES = mc.Series([0, 4, 8, np.nan, 7, 3, 1])


def test_a_hidden_epidemic():
    assert_agrees(epidemic(0.04), CASES, n=10_000, guided=True)


@pytest.mark.parametrize("exactly", [False, True])
def test_an_epidemic_that_is_too_slow_for_its_data_is_unbiased_and_gains(exactly):
    model = epidemic(0.012, exactly)
    exact = mc.exact_filter(model, CASES).log_likelihood
    guided, plain = (
        np.exp(
            [
                mc.particle_filter(model, CASES, n=300, rng=k, guided=g).log_likelihood - exact
                for k in range(40)
            ]
        )
        for g in (True, False)
    )
    assert abs(guided.mean() - 1) < 4 * guided.std() / math.sqrt(40)
    assert np.median(abs(guided - 1)) < np.median(abs(plain - 1)) / 2
