"""The warning for heavy tails: it should come when intervals miss, and seldom otherwise."""

import warnings

import numpy as np
import pytest
from jump_models import POISSON
from scipy import stats

import mcsim as mc
from mcsim.samplers._weighted_mean import weighted_mean


def rates(draw, truth, runs=200):
    """The shares of runs that warn, and that miss without a warning."""
    rng, warned, silent = np.random.default_rng(0), 0, 0
    for _ in range(runs):
        values, log_weights = draw(rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = weighted_mean(values, len(values), log_weights, False).interval()
        warned += bool(caught)
        silent += not caught and not low <= truth <= high
    return warned / runs, silent / runs


def poisson(rate, value):
    """Counts at this rate, weighted for the rate 10."""

    def draw(rng):
        counts = rng.poisson(rate, 5_000)
        return value(counts), rate - 10 + counts * np.log(10 / rate)

    return draw


def lognormal(sd):
    return lambda rng: (np.ones(5_000), rng.normal(-sd * sd / 2, sd, 5_000))


POOR = [
    (poisson(4, lambda k: k), 10),
    (poisson(4, lambda k: k >= 10), stats.poisson.sf(9, 10)),
    (lognormal(2.5), 1),
]
GOOD = [
    (poisson(8, lambda k: k), 10),
    (poisson(13, lambda k: k), 10),
    (poisson(30, lambda k: k >= 30), stats.poisson.sf(29, 10)),
    (lognormal(1), 1),
]


@pytest.mark.parametrize(("draw", "truth"), POOR)
def test_a_poor_proposal_seldom_misses_in_silence(draw, truth):
    assert rates(draw, truth)[1] <= 0.05


@pytest.mark.parametrize(("draw", "truth"), GOOD)
def test_a_good_proposal_seldom_warns(draw, truth):
    assert rates(draw, truth)[0] <= 0.03


@pytest.mark.parametrize("self_normalized", [False, True])
def test_the_mean_of_weighted_paths_warns(self_normalized):
    target, proposal = POISSON.replace(level=10), POISSON.replace(level=4.5)
    paths = mc.importance_sample(target, proposal, horizon=1, n=100_000, times=1, rng=0)
    with pytest.warns(mc.McsimWarning, match="heavy tail"):
        paths.mean(paths.at(1), self_normalized=self_normalized)
