"""The independent proposal: its draws have its density, and its tilt follows the target."""

import numpy as np
from scipy import stats

from mcsim.fitting.posteriors._proposal import Proposal

POINTS = np.random.default_rng(0).standard_t(5, (300, 1))
PLAIN, TARGET = Proposal(np.zeros(1), np.eye(1)), stats.gamma(4, -2, 0.5)
X = np.linspace(-40, 40, 8001)


def density(proposal):
    values = np.exp(proposal.log_density(X[:, None]))
    return values / values.sum() / (X[1] - X[0])


def test_the_draws_have_the_density_that_is_reported():
    tilted, rng = PLAIN.fitted(POINTS, TARGET.logpdf(POINTS[:, 0])), np.random.default_rng(1)
    cdf = np.cumsum(density(tilted)) * (X[1] - X[0])
    draws = [tilted.draw(rng)[0] for _ in range(4000)]
    assert stats.kstest(draws, lambda x: np.interp(x, X, cdf)).pvalue > 0.001
    assert stats.kstest(draws, stats.t(5, 0, 1.05).cdf).pvalue < 1e-6


def test_the_tilt_follows_a_skewed_target_and_keeps_heavy_tails():
    tilted = PLAIN.fitted(POINTS, TARGET.logpdf(POINTS[:, 0]))
    before, after = (np.abs(density(each) - TARGET.pdf(X)).sum() for each in (PLAIN, tilted))
    assert after < before / 3
    assert (density(tilted) > density(PLAIN) / 100).all()


def test_points_that_were_all_refused_give_no_tilt():
    assert PLAIN.fitted(POINTS, np.full(len(POINTS), -np.inf)).knots is None
