"""The exact probability of reaching a level, against closed forms, to a relative tolerance."""

import math

import numpy as np
import pytest
from jump_models import BIRTHS, POISSON, QUEUE
from scipy import sparse, stats

import mcsim as mc


def size(y, p):
    return y


def is_zero(y, p):
    return y == 0


def close(truth, rel=1e-8):
    return pytest.approx(truth, rel=rel, abs=0)


@pytest.mark.parametrize("level", [5, 45, 250])
def test_a_poisson_tail(level):
    exact = mc.exact_hitting_probability(POISSON, score=size, level=level, horizon=0.4)
    assert exact == close(stats.poisson.sf(level - 1, 12))


@pytest.mark.parametrize("level", [12, 90])
def test_a_poisson_tail_with_a_rate_that_varies_and_steps(level):
    births = BIRTHS.replace(step=4, when=0.5, breaks=[0.5])
    exact = mc.exact_hitting_probability(births, score=size, level=level - 0.5, horizon=1)
    assert exact == close(stats.poisson.sf(level - 1, 12))


def test_births_and_deaths():
    model = QUEUE.replace(birth=1, death=0.025, initial=40)
    exact = mc.exact_hitting_probability(model, score=size, level=80, horizon=100)
    assert exact == close(2.985961e-7, 1e-6)


@pytest.mark.parametrize("horizon", [None, 1e4, 1e12])
def test_the_gamblers_ruin(horizon):
    walk = QUEUE.replace(birth=1, death=0, leak=2, initial=1)
    exact = mc.exact_hitting_probability(
        walk, score=size, level=200, avoid=is_zero, horizon=horizon
    )
    assert exact == close(1 / (2.0**200 - 1))


def test_a_walk_that_is_unbounded_below():
    walk = QUEUE.replace(birth=1, death=0, leak=2)
    assert mc.exact_hitting_probability(walk, score=size, level=30, horizon=600) == close(2.0**-30)


def test_two_ends_that_are_both_very_rare():
    up, down = np.repeat([4.0, 1.0], 40), np.repeat([1.0, 4.0], 40)
    chain = mc.MarkovChain(sparse.diags_array([up, down], offsets=[1, -1]).tocsr(), initial=40)
    exact = mc.exact_hitting_probability(chain, score=size, level=78, avoid=is_zero)
    resistances = np.cumprod(np.append(1, down[:77] / up[1:78]))
    assert exact == close(resistances[:40].sum() / resistances.sum())


def test_rates_that_vary_with_no_horizon():
    chain = mc.MarkovChain(lambda t, p: [[0, 0, 0], [1, 0, 1e-30 * t], [0, 0, 0]], initial=1)
    assert mc.exact_hitting_probability(chain, score=size, level=2, avoid=is_zero) == close(1e-30)


def test_starts_that_decide_and_states_that_lead_nowhere():
    rates = [[0, 0, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    chain = mc.MarkovChain(rates, initial=[0, 0.5, 0.25, 0.25])
    event = {"score": lambda y, p: y == 2, "avoid": is_zero}
    assert mc.exact_hitting_probability(chain, level=1, **event) == close(0.5)
    assert mc.exact_hitting_probability(chain, level=2, **event) == 0
    assert mc.exact_hitting_probability(POISSON, score=size, level=0, horizon=1) == 1
    assert mc.exact_hitting_probability(POISSON, score=size, level=3, avoid=is_zero) == 0


def test_a_truncation_that_is_left_too_often_warns(monkeypatch):
    monkeypatch.setattr("mcsim.oracles.laws._hitting._MOST_STATES", 128)
    with pytest.warns(mc.McsimWarning, match="may be too small"):
        mc.exact_hitting_probability(POISSON, score=size, level=500, horizon=math.pi)
