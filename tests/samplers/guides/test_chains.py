"""The guides of finite chains, against the exact filter."""

import math

import numpy as np
import pandas as pd
import pytest
from particle_cases import CHAIN, PAIRS, SAMPLES, assert_agrees
from state_space_cases import pair

import mcsim as mc

DEATH = mc.MarkovChain([[0, 0.5, 0.1], [0.2, 0, 0.3], [0, 0, 0]], initial=0)
CASES = {name: case for name, case in PAIRS.items() if name.startswith("chain")} | {
    "euler": (mc.WhiteNoise(CHAIN, [-1.0, 1.0, 0.3], 0.5, scheme="euler"), SAMPLES),
    "implicit": (mc.WhiteNoise(CHAIN, [-1.0, 1.0, 0.3], 0.5, scheme="implicit"), SAMPLES),
    "visits": (CHAIN, mc.Visits([0, 1e-6, 500, 0, 2], [0, 2, 1, 1, 0], subjects=[0, 0, 0, 1, 1])),
    "every jump": (CHAIN, mc.Events([0, 1, 2, 2.5], [0, 2, 1, 0], end=3)),
    "timed death": (DEATH, mc.Visits([0, 1, 2.5], [0, 1, 2], exact=[2])),
}


@pytest.mark.parametrize("name", CASES)
def test_constant_rates_are_guided_without_error(name):
    result, truth = assert_agrees(*CASES[name], n=4_000, guided=True)
    assert result.estimate.stderr < 1e-8
    assert result.log_predictive.sum() == pytest.approx(truth.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(result.log_predictive, truth.log_predictive, atol=0.1)


def test_a_change_that_no_plain_particle_makes_is_found():
    model = mc.WhiteNoise(mc.MarkovChain([[0, 2e-4], [2e-4, 0]]), [0.0, 1.0], 1.0)
    data = mc.Series(np.repeat([0, 1], 100) + np.random.default_rng(0).normal(size=200))
    result, truth = assert_agrees(model, data, n=1_000, guided=True)
    assert abs(result.probabilities - truth.probabilities).max() < 0.1


def test_impossible_data_are_refused_at_their_own_row():
    with pytest.warns(mc.McsimWarning, match="every particle died at row 3"):
        data = mc.Visits([0, 1, 2, 3, 4], [0, 1, 2, 1, 1])
        result = mc.particle_filter(DEATH, data, n=100, rng=0, guided=True)
    assert result.log_likelihood == result.log_predictive[3] == -math.inf


def test_pieces_give_the_likelihood_of_the_whole():
    model, result = PAIRS["chain, WhiteNoise"][0], None
    for start, stop in (0, 4), (4, 9):
        piece = mc.Series(SAMPLES.values[start:stop], times=SAMPLES.times[start:stop])
        result = mc.particle_filter(model, piece, rng=0, guided=True, after=result)
    truth = mc.exact_filter(model, SAMPLES)
    assert abs(result.log_likelihood - truth.log_likelihood) < 4 * result.estimate.stderr < 0.1
    assert abs(result.mean.values - truth.mean.values[4:]).max() < 0.05


def test_rates_that_change_with_the_time_and_a_covariate():
    model, _ = pair("varying chain", "MMPP events")
    data = mc.Events(
        [0.4, 0.7, 1.9, 2.1, 3.7], start=0.0, end=4.0, covariates={"dose": [0, 1, 1, -2, 0]}
    )
    result, _ = assert_agrees(model, data, n=4_000, guided=True)
    assert result.estimate.stderr < 0.005


def test_rates_that_change_with_a_covariate_alone_are_guided_without_error():
    chain = mc.MarkovChain(
        lambda t, p: ((0.0, 1e-5 * math.exp(p.dose)), (0.5, 0.0)), covariates={"dose": 0.0}
    )
    doses = {"dose": [0, 1, 1, 2, -1]}
    data = mc.Visits([0, 1, 2, 0, 3], [0, 1, 0, 0, 1], subjects=[0, 0, 0, 1, 1], covariates=doses)
    result, _ = assert_agrees(chain, data, n=100, guided=True)
    assert result.estimate.stderr < 1e-8


def test_all_of_cav_agrees(shared_data, reference):
    fixed, rows = reference["cav_misclassification"]["fixed"], pd.read_csv(shared_data / "cav.csv")
    model = mc.CTHMM(mc.MarkovChain(fixed["rates"], initial=0), fixed["emission"])
    data = mc.Visits(rows.time, rows.state - 1, subjects=rows.subject)
    estimate = mc.particle_filter(model, data, n=100, rng=0, guided=True).estimate
    assert abs(estimate.value - mc.exact_filter(model, data).log_likelihood) < 1e-8
