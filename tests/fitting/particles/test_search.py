"""The search by response surfaces, on known functions with a particle filter's noise and bias."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import mcsim as mc
from mcsim.fitting.particles import _fit
from mcsim.fitting.particles._surface import ResponseSurface


@dataclass(frozen=True)
class Noisy:
    function: object
    cost: float  # The variance with one particle.
    n: int = 64
    most: int = 10**6
    guided: bool = False

    def __call__(self, params, seed):
        if not params:
            return 0.0
        variance = self.cost / self.n
        noise = math.sqrt(variance) * np.random.default_rng(seed).standard_normal()
        return self.function(**params) - variance / 2 + noise

    def settled(self, params):
        return self

    def sharper(self, factor, params, rng):
        return replace(self, n=min(math.ceil(self.n * factor), self.most))


@pytest.fixture
def fit(monkeypatch):
    """`mc.fit` with a function of the parameters in place of the filter."""

    def run(function, start, cost=30.0, most=10**6, rng=0, **options):
        likelihood = Noisy(function, cost, most=most)
        monkeypatch.setattr(_fit.ParticleLikelihood, "of", lambda *_: likelihood)
        monkeypatch.setattr(_fit, "particle_filter", lambda *_, **__: None)
        signal = mc.DiscreteChain(lambda k, x, z, p: x, initial=0.0)
        model = mc.StateSpace(signal, lambda x, y, p: 0.0, params=start)
        return mc.fit(model, mc.Series([0.0]), method="particles", rng=rng, **options)

    return run


def skewed(a, b):
    """A rate from 12 events, at a = 2 ± 0.577, and a mean that follows it."""
    if a <= 0:
        raise mc.InputError("a must be positive")
    return 12 * math.log(a / 2) - 6 * (a - 2) - 8 * (b - a) ** 2


def test_higher_terms_take_away_the_bias_of_a_quadratic():
    z = np.random.default_rng(0).standard_normal((4000, 1))
    values = (-(z**2) / 2 + 0.1 * z**3 - 0.02 * z**4)[:, 0]
    quadratic, quartic = (ResponseSurface.through(z, values, degree) for degree in (2, 4))
    assert quadratic.slope[0] > 0.25 and quadratic.curvature[0, 0] > 1.15
    assert (quartic.slope[0], quartic.curvature[0, 0]) == pytest.approx((0, 1), abs=1e-9)


def test_a_skewed_likelihood_from_a_poor_start_has_honest_errors(fit):
    fits = [fit(skewed, {"a": 40.0, "b": -0.01}, rng=seed) for seed in range(20)]
    assert all(each.converged and skewed(**each.params) > -0.1 for each in fits)
    errors = np.array([[each.stderr["a"], each.stderr["b"]] for each in fits])
    assert np.abs(errors / [3**-0.5, math.hypot(3**-0.5, 0.25)] - 1).max() < 0.2
    scores = [(each.params["a"] - 2) / each.monte_carlo_error["a"] for each in fits]
    heights = [(f.log_likelihood - skewed(**f.params)) / f.log_likelihood_stderr for f in fits]
    for z in (scores, heights):  # These hold 99.9% of the root mean squares of 20 normals.
        assert 0.52 < math.sqrt(np.mean(np.square(z))) < 1.55


def test_ten_correlated_parameters_have_their_covariance(fit):
    root = np.random.default_rng(0).normal(size=(10, 10)) + 4 * np.eye(10)
    found = fit(lambda x: -np.square(root @ (x - 1)).sum() / 2, {"x": np.full(10, 3.0)})
    assert np.square(root @ (found.params["x"] - 1)).sum() / 2 < 0.05
    assert np.abs(root @ found.covariance().to_numpy() @ root.T - np.eye(10)).max() < 0.25


@pytest.mark.parametrize("cost", [30.0, 0.0])
def test_a_maximum_on_a_bound(fit, cost):
    found = fit(skewed, {"a": 0.5, "b": 3.0}, cost, bounds={"a": (0.1, 1.0)})
    assert found.converged and found.boundary == ("a",) and found.params["a"] == 1.0
    assert math.isnan(found.stderr["a"]) and found.stderr["b"] == pytest.approx(0.25, rel=0.2)


@pytest.mark.parametrize(
    ("function", "lost"),
    [
        (lambda a, b, c: -50 * (a - 0.7) ** 2 - 8 * c**2, "b"),
        (lambda a, b, c: -50 * (a + b) ** 2 - 8 * c**2, "a, b"),
    ],
)
def test_what_the_data_do_not_determine_is_named(fit, function, lost):
    with pytest.warns(mc.McsimWarning, match=f"do not determine {lost}:"):
        found = fit(function, {"a": 2.0, "b": 1.0, "c": 1.0})
    assert math.isnan(found.stderr["b"]) and found.stderr["c"] == pytest.approx(0.25, rel=0.2)


def test_a_bent_ridge_never_passes_in_silence(fit):
    for seed in range(4):
        with pytest.warns(mc.McsimWarning, match="do not determine|far from quad|not converged"):
            fit(lambda a, b: -50 * (a * b - 0.7) ** 2, {"a": 2.0, "b": 1.0}, rng=seed)


def test_it_says_why_it_has_not_converged(fit):
    def wall(a):
        if a < 0:
            raise mc.InputError("a is negative")
        return -10 * a

    with pytest.warns(mc.McsimWarning, match="not converged.*a is negative.*bounds="):
        assert not fit(wall, {"a": 1.0}).converged
    with pytest.warns(mc.McsimWarning, match="not converged.*max_iterations = 2"):
        assert fit(skewed, {"a": 40.0, "b": 1.0}, max_iterations=2).iterations == 2
    with pytest.warns(mc.McsimWarning, match="not converged.*larger n="):
        assert not fit(skewed, {"a": 2.0, "b": 1.0}, cost=3000.0, most=64).converged


def test_ctrl_c_returns_the_fit_as_it_stands(fit):
    calls = []

    def function(a, b):
        calls.append(a)
        if len(calls) == 150:
            raise KeyboardInterrupt
        return skewed(a, b)

    with pytest.warns(mc.McsimWarning, match="interrupted"):
        found = fit(function, {"a": 9.0, "b": 1.0}, restarts=2)
    assert len(calls) == 150 and not found.converged
    assert skewed(**found.params) > skewed(9.0, 1.0)


def test_restarts_find_the_higher_of_two_maxima(fit):
    def two(a):
        return np.logaddexp(-20 * (a - 1) ** 2, 3 - 5 * (a + 0.3) ** 2)

    assert fit(two, {"a": 1.1}, cost=0.1).params["a"] > 0.9
    assert fit(two, {"a": 1.1}, cost=0.1, restarts=6).params["a"] == pytest.approx(-0.3, abs=0.1)
