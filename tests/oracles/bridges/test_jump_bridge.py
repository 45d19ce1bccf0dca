"""The oracle for the bridges of jump processes, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from jump_bridge_cases import EYAM_LOGS, cases
from scipy import linalg, sparse, stats

import mcsim as mc


def log_probability(model, **bridge):
    return mc.exact_transition_density(model, log=True, **bridge)


def test_eyam():
    logs = [log_probability(cases.SIR, **cases.eyam_gap(i).bridge) for i in range(7)]
    assert logs == pytest.approx(EYAM_LOGS, abs=1e-6)


@pytest.mark.parametrize("ends", [(3, 6, 1.0), (3, 120, 1.0), (300, 0, 0.5), (0, 7, 300.0)])
def test_far_ends_keep_their_relative_accuracy(ends):
    case = cases.servers(*ends)
    truth = math.log(cases.servers_law(*ends[:2], 4.0, 1.0, ends[2])[0])
    assert log_probability(case.model, **case.bridge) == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize("end", [4, 35])
def test_rates_that_vary_follow_the_start_time(end):
    mean = 10 * (0.5 + 0.8 * (math.cos(0.6 * math.pi) - math.cos(1.6 * math.pi)) / (2 * math.pi))
    births = cases.SEASONAL.replace(service=0.0)
    found = log_probability(births, start=2, end=2 + end, horizon=0.5, start_time=0.3)
    assert found == pytest.approx(stats.poisson.logpmf(end, mean), abs=1e-7)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("horizon", [0.7, 1e7])
def test_a_chain_with_labels(form, horizon):
    rates = np.array([[-1.0, 1, 0], [0.5, -2.5, 2], [3, 0, -3]])
    chain = mc.MarkovChain(form(rates), states=["a", "b", "c"])
    found = mc.exact_transition_density(chain, start="c", end="b", horizon=horizon)
    assert found == pytest.approx(linalg.expm(min(horizon, 100) * rates)[2, 1], rel=1e-9)


def test_sums_over_the_jumps():
    # Given that nobody is left, all who came have gone, and their number is Poisson.
    f = lambda y, y_next, p: (y_next > y, y_next - y)
    found = mc.exact_bridge(cases.SERVERS, f, start=3, end=0, horizon=2.0)
    assert found == pytest.approx([4 * (2 - (1 - math.exp(-2))), -3], rel=1e-8)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (cases.SIR, (254, 7), (255, 7)),
        (cases.SIR, (254, 0), (250, 1)),
        (cases.SERVERS, 3, -1),
        (mc.MarkovChain([[0, 1], [0, 0]]), 1, 0),
    ],
)
def test_an_end_out_of_reach(model, start, end):
    bridge = {"start": start, "end": end, "horizon": 1.0}
    with pytest.warns(mc.McsimWarning, match="cannot be reached"):
        assert mc.exact_transition_density(model, **bridge) == 0
    with pytest.raises(mc.InputError, match="impossible"):
        mc.exact_bridge(model, lambda y, y_next, p: 1.0, **bridge)


def test_an_end_that_endless_states_do_not_include():
    pairs = mc.JumpProcess([2, -2], cases.SERVERS.rates, params=cases.SERVERS.params)
    with pytest.warns(mc.McsimWarning, match="impossible, or"):
        assert mc.exact_transition_density(pairs, start=0, end=1, horizon=1.0) == 0


def test_too_many_states_are_refused(monkeypatch):
    monkeypatch.setattr("mcsim.oracles.bridges._jumps._MOST_STATES", 2000)
    case = cases.CASES["four species"]
    with pytest.raises(mc.LimitError, match="transition_density"):
        mc.exact_transition_density(case.model, **case.bridge)


def test_a_way_back_that_lies_beyond_two_truncations():
    stock = mc.JumpProcess([-1, 1000], lambda t, y, p: (1000.0 * (y > 0), 50.0 * (y == 0)))
    rates = np.diag([1000.0] * 1000, -1)
    rates[0, 1000] = 50.0
    law = linalg.expm(rates - np.diag(rates.sum(axis=1)))[1000]
    found = log_probability(stock, start=1000, end=990, horizon=1.0)
    assert found == pytest.approx(math.log(law[990]), abs=1e-8)
