"""The test of a way to draw against a log density, on laws written in NumPy and SciPy."""

import re

import numpy as np
import pytest
from scipy import stats

from mcsim.checking._agreement import Law, agreement

CORRELATED = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
TWO_MODES = stats.Mixture([stats.Normal(mu=-8, sigma=0.3), stats.Normal(mu=5, sigma=1)])
BAD = 1e-4


def outcome(drawn, stated=None, *, observed=False, points=200_000, seed=0):
    """`drawn` is a SciPy law or a function (n, rng), and `stated` a law or a log density."""
    stated = stated or drawn
    log_density = getattr(stated, "logpdf", None) or getattr(stated, "logpmf", stated)

    def draw(n, rng):
        rows = drawn(n, rng) if callable(drawn) else drawn.rvs(size=n, random_state=rng)
        return np.reshape(rows, (n, -1)).astype(float)

    def extremes(rng):
        rows = draw(4000, rng)
        unbounded = [-np.inf, np.inf] * np.ones((rows.shape[1], 1))
        is_bounded = callable(drawn) and drawn is not two_modes
        return rows if is_bounded else unbounded.T

    law = Law("here", draw, lambda y: log_density(y.squeeze()), None if observed else extremes)
    return agreement(("step", "log_density"), [law] * 4, points, np.random.default_rng(seed))


def two_modes(n, rng):
    return TWO_MODES.sample(n, rng=rng)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1e6, 1e-3),
        stats.cauchy(),
        stats.lognorm(2.0),
        stats.uniform(),
        stats.beta(0.5, 0.5),
        stats.multivariate_t(shape=CORRELATED, df=2),
    ],
)
def test_a_right_law_passes(law):
    assert outcome(law).p_value > 0.01


def test_the_p_value_is_a_bound():
    p_values = [outcome(two_modes, TWO_MODES, points=4000, seed=i).p_value for i in range(60)]
    assert np.mean(np.array(p_values) < 0.2) <= 0.2


@pytest.mark.parametrize(
    ("drawn", "stated", "cause"),
    [
        (stats.norm(0, 1.05), stats.norm(), "5% more noise"),
        (stats.t(3, 0.1), stats.t(3), "another drift .* higher"),
        (stats.norm(), lambda y: -0.5 * y * y, "integrates to about 2.5"),
        (lambda n, rng: rng.exponential(size=n), lambda y: -y, "finite where step never goes"),
        (lambda n, rng: abs(rng.normal(2, 1, n)), stats.norm(2), "finite where step never goes"),
        (stats.norm(), stats.truncnorm(-3, 3), "step goes where log_density is -inf"),
        (lambda n, rng: rng.normal(1, 1, n).clip(0), stats.norm(1), "exactly 0 again"),
        (lambda n, rng: np.full(n, np.nan), stats.norm(), "returns nan"),
        (
            stats.multivariate_normal(cov=[[1, 0.1], [0.1, 1]]),
            stats.multivariate_normal(cov=np.eye(2)),
            "more correlation between coordinates 0 and 1",
        ),
        (
            stats.multivariate_normal([0, 0, 0.05, 0], CORRELATED),
            stats.multivariate_normal(cov=CORRELATED),
            "drift than log_density in coordinate 2",
        ),
    ],
)
def test_a_wrong_law_fails_with_its_cause(drawn, stated, cause):
    finding = outcome(drawn, stated)
    assert finding.p_value < BAD
    assert re.search(cause, finding.cause), finding.cause


@pytest.mark.parametrize("mean", [0.01, 3.0, 1e5])
def test_counts_are_compared_by_their_probabilities(mean):
    law = stats.poisson(mean)
    assert outcome(law, observed=True, points=40_000).p_value > 0.01
    assert outcome(stats.poisson(mean + 0.3 * mean**0.5), law, observed=True).p_value < BAD


def test_an_observations_density_may_be_anything_outside_its_range():
    coin = lambda y: y * np.log(0.3) + (1 - y) * np.log(0.7)
    assert outcome(stats.bernoulli(0.3), coin, observed=True).p_value > 0.01


def test_a_censored_observation_is_left_out_and_said_to_be():
    note = outcome(lambda n, rng: rng.normal(size=n).clip(0), stats.norm(), observed=True)
    assert "not compared" in note
