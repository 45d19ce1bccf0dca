"""Intervals, derived quantities and profiles, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import mcsim as mc

DT, Z = 0.25, stats.norm.ppf(0.975)
CHAIN = mc.OUChain(0.5, 1.0, 0.4, DT)
PATH = mc.simulate(CHAIN, start=1.0, steps=200, rng=0)


@pytest.fixture(scope="module")
def ou():
    return mc.fit(CHAIN, mc.Series(PATH, dt=DT), method="direct")


def regression():
    """The slope of the path on its past, that slope's variance, and the number of steps."""
    x, y = PATH[:-1] - PATH[:-1].mean(), PATH[1:] - PATH[1:].mean()
    slope = x @ y / (x @ x)
    return slope, np.mean((y - slope * x) ** 2) / (x @ x), len(x)


def test_a_rates_interval_is_normal_in_its_logarithm(ou):
    slope, variance, _ = regression()
    rate, error = (1 - slope) / DT, math.sqrt(variance) / DT
    expected = rate * np.exp(np.array([-Z, Z]) * error / rate)
    assert ou.interval("rate") == pytest.approx(expected, rel=1e-3)
    assert np.mean(ou.interval("mean", 0.5)) == pytest.approx(ou.params["mean"])
    half_life = ou.derive(lambda model: math.log(2) / model.rate)
    assert half_life.stderr == pytest.approx(math.log(2) * error / rate**2, rel=1e-3)


def test_the_delta_method_keeps_the_correlations(ou):
    found = ou.derive(lambda model: [model.rate * model.sigma, 3.0])
    gradient = np.array([ou.params["sigma"], 0, ou.params["rate"]])
    assert found.stderr == pytest.approx([math.sqrt(gradient @ ou.covariance() @ gradient), 0])


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_profile_interval_of_an_ou_rate_is_that_of_the_regression(ou, level):
    slope, variance, n = regression()
    reach = math.sqrt(n * variance * math.expm1(stats.chi2.ppf(level, 1) / n))
    expected = (1 - slope - reach) / DT, (1 - slope + reach) / DT
    profile = pickle.loads(pickle.dumps(ou)).profile("rate")
    assert profile.interval(level) == pytest.approx(expected, abs=1e-4)
    assert list(profile.table()) == ["log_likelihood", "mean", "sigma"]
    assert profile.plot(level=level).get_xlabel() == "rate"


def test_a_sampled_fit_is_profiled_on_the_exact_likelihood():
    chain, data = CHAIN.replace(dt=DT / 2), mc.Series(PATH[:40], dt=DT)
    sampled, exact = mc.fit(chain, data, rng=0), mc.fit(chain, data, method="direct")
    expected = exact.profile("sigma").interval()
    assert sampled.profile("sigma").interval() == pytest.approx(expected, rel=1e-3)


def test_a_skewed_profile_of_the_only_parameter():
    poisson = mc.MMPP(mc.MarkovChain([[0]]), intensity=[1.0])
    fit = mc.fit(poisson, mc.Events([0.5, 2.0], start=0.0, end=4.0))
    fall = lambda x: 2 * math.log(0.5 / x) + 4 * (x - 0.5) - Z * Z / 2
    expected = optimize.brentq(fall, 1e-9, 0.5), optimize.brentq(fall, 0.5, 9)
    assert fit.profile("intensity[0]").interval() == pytest.approx(expected, rel=1e-4)
    given = fit.profile("intensity[0]", [0.0, 1.0])
    assert given.log_likelihood == pytest.approx([-math.inf, 2 * math.log(0.5) - 2, -4])


def test_an_estimate_on_a_bound_needs_a_profile():
    """Ten subjects stay well for one unit of time, so the log-likelihood is −10 × the rate."""
    chain = mc.MarkovChain([[0, 0.3], [0, 0]], states=["well", "ill"])
    visits = mc.Visits([0, 1] * 11, ["well"] * 20 + ["ill"] * 2, subjects=np.repeat(range(11), 2))
    fit = mc.fit(chain, visits)
    with pytest.warns(mc.McsimWarning, match=r"fit.profile\('rates\[0, 1\]'\)"):
        assert np.isnan(fit.interval("rates[well, ill]")).all()
    with pytest.warns(mc.McsimWarning, match="counts as known"):
        fit.derive(lambda model: model.rates[0, 1] + 1)
    assert fit.profile("rates[well, ill]").interval() == pytest.approx((0, Z * Z / 20), abs=1e-5)


def test_a_probability_stays_between_zero_and_one():
    chain = mc.MarkovChain(np.zeros((3, 3)), initial=[0.3, 0.3, 0.4])
    model = mc.WhiteNoise(chain, level=[0, 10, 20], noise=0.1)
    data = mc.Series(np.repeat([0.0, 10, 20], [3, 10, 7]), dt=1, subjects=range(20))
    fit = mc.fit(model, data, fixed=["level", "noise"])
    logits = math.log(3 / 17) + np.array([-Z, Z]) / math.sqrt(20 * 0.15 * 0.85)
    assert np.array(fit.interval("initial"))[:, 0] == pytest.approx(1 / (1 + np.exp(-logits)), 1e-3)
    falls = stats.binom.logpmf(3, 20, fit.profile("initial[0]").interval())
    assert stats.binom.logpmf(3, 20, 0.15) - falls == pytest.approx(Z * Z / 2, abs=1e-3)


def test_the_profile_of_a_covariance_passes_a_high_correlation():
    chain = mc.LinearChain(np.zeros((2, 2)), [[1, 0.97], [0.97, 1]])
    x = np.random.default_rng(0).multivariate_normal([0, 0], chain.covariance, 31)
    fit = mc.fit(chain, mc.Series(x, dt=1.0), method="direct", fixed=["matrix", "offset"])
    fall = lambda ratio: 30 * (math.log(ratio) + 1 / ratio - 1) - Z**2
    ratios = np.array([optimize.brentq(fall, 0.1, 1), optimize.brentq(fall, 1, 10)])
    expected = np.mean(x[1:, 0] ** 2) * ratios
    assert fit.profile("covariance[0, 0]").interval() == pytest.approx(expected, rel=1e-3)
    assert fit.profile("covariance[0, 1]").interval() == pytest.approx(expected, rel=0.15)


def test_a_derived_quantity_has_the_error_of_the_counted_first_states():
    values = [0, 0] * 20 + [0, 1] * 10 + [1, 1] * 6 + [1, 0] * 4
    visits = mc.Visits([0, 1] * 40, values, subjects=np.arange(40).repeat(2))
    fit = mc.fit(mc.MarkovChain([[0, 1], [1, 0]]), visits)
    assert fit.derive(lambda model: model.initial[1]).stderr == pytest.approx((3 / 16 / 40) ** 0.5)
    later = fit.derive(lambda model: mc.exact_law(model, 1.0)[1])  # A share of 16 in 40.
    assert later.stderr == pytest.approx((0.4 * 0.6 / 40) ** 0.5, rel=1e-2)


def test_a_probability_on_its_bound_does_not_stop_other_quantities():
    chain = mc.MarkovChain([[0, 0.3], [0, 0]], initial=0)
    visits = mc.simulate(mc.CTHMM(chain, [[0.8, 0.2], [0, 1]]), times=np.arange(6), n=40, rng=0)
    fit = mc.fit(mc.CTHMM(chain, [[0.8, 0.2], [0.1, 0.9]]), visits)
    assert "emission[1, 0]" in fit.boundary
    rate = fit.derive(lambda model: model.signal.rates[0, 1])
    assert rate.stderr == pytest.approx(fit.stderr["rates"][0, 1])


def test_a_level_profile_is_not_followed_until_rounding_ends_it():
    walk = mc.Series(np.random.default_rng(0).normal(size=40).cumsum(), dt=DT)
    profile = mc.fit(CHAIN, walk, method="direct").profile("mean")
    with pytest.warns(mc.McsimWarning, match="no limit"):
        assert profile.interval(0.999) == (-math.inf, math.inf)
        assert np.ptp(profile.plot(level=0.999).get_xlim()) < 1e3
    assert np.abs(profile.values).max() < 1e7


def test_what_cannot_be_answered_is_refused(ou):
    held = mc.fit(CHAIN, mc.Series(PATH, dt=DT), method="direct", fixed="mean", stderr=False)
    for call, message in [
        (lambda: ou.interval("speed"), "parameters are rate"),
        (lambda: ou.interval("rate", 95), "between 0 and 1"),
        (lambda: ou.derive(lambda model: model), "must return numbers"),
        (lambda: ou.profile("sigma", [-1]), "outside the range"),
        (lambda: held.interval("rate"), "stderr=False"),
        (lambda: held.profile("mean"), "not estimated"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            call()
