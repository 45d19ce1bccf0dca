"""`posterior` against quadrature and conjugate laws."""

import numpy as np
import pytest
import xarray as xr
from inference_cases import DATA, MODEL, log_likelihood
from scipy import signal, stats

import mcsim as mc
from mcsim.fitting.posteriors import _chain, _posterior
from mcsim.fitting.posteriors._diagnostics import diagnose
from mcsim.fitting.posteriors._exact import ExactLikelihood

PRIOR = {"level": stats.norm(0, 2), "noise": stats.halfnorm(0, 2)}
EVENTS = mc.Events([0.9, 1.0, 1.1, 1.2, 2.0, 2.7], start=0.0, end=3.0)
POISSON = mc.MMPP(mc.MarkovChain([[0]]), intensity=[1.0])
THREE = mc.MarkovChain([[0, 1, 1], [1, 0, 1], [0, 1, 0]], states=["a", "b", "c"])


def assert_moments(draws, mean, sd):
    found = diagnose(np.asarray(draws))
    spread = diagnose(np.asarray(draws - mean) ** 2)["mean_stderr"]
    assert abs(np.mean(draws) - mean) < 4 * found["mean_stderr"] < 0.3 * sd
    assert abs(np.mean((draws - mean) ** 2) - sd**2) < 4 * spread


@pytest.fixture
def given(monkeypatch):
    """Puts a function of the parameters in the place of the exact likelihood."""
    return lambda function: monkeypatch.setattr(
        ExactLikelihood, "__call__", lambda self, params, seed: function(params, seed)
    )


def test_particles_agree_with_quadrature():
    level, noise = np.meshgrid(np.linspace(-3, 6, 121), np.linspace(0.01, 6, 121))
    weights = np.exp(log_likelihood(level, noise))
    weights *= PRIOR["level"].pdf(level) * PRIOR["noise"].pdf(noise)
    draws = mc.posterior(MODEL, DATA, prior=PRIOR, draws=600, chains=2, guided=False, rng=0)
    assert draws.method == "particles" and dict(draws.sizes) == {"chain": 2, "draw": 600}
    for name, x in (("level", level), ("noise", noise)):
        mean = np.average(x, weights=weights)
        assert_moments(draws[name], mean, np.average((x - mean) ** 2, weights=weights) ** 0.5)


def test_noise_that_varies_with_the_parameters_does_not_bias_the_draws(given):
    def noisy(params, seed):
        sd = 1.2 * (params["intensity"][0] > 2)
        return sd * np.random.default_rng(seed).standard_normal() - sd**2 / 2

    given(noisy)
    prior = {"intensity": stats.gamma(2)}
    draws = mc.posterior(POISSON, EVENTS, prior=prior, draws=1500, chains=2, rng=0)
    assert_moments(draws.intensity[..., 0], 2, 2**0.5)


def test_an_exact_likelihood_gives_the_conjugate_law_and_a_file(tmp_path):
    prior = {"intensity[0]": stats.gamma(2)}
    draws = mc.posterior(POISSON, EVENTS, prior=prior, draws=400, chains=2, warmup=100, rng=0)
    assert (draws.method, draws.particles) == ("exact", 0)
    assert_moments(draws["intensity[0]"], 2, 0.5**0.5)
    draws.to_netcdf(tmp_path / "draws.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "draws.nc"), draws)


def test_signals_that_are_seen_directly_have_their_exact_likelihoods():
    births = mc.JumpProcess([1], lambda t, y, p: (p.rate,), params={"rate": 1.0})
    counts = ExactLikelihood(births, mc.Visits([0.0, 1.0, 3.0], [0, 2, 5]), None)
    assert counts({"rate": 2.0}, 0) == pytest.approx(stats.poisson.logpmf([2, 3], [2, 4]).sum())
    chain = ExactLikelihood(mc.OUChain(0.5, 0.0, 1.0, 1.0), mc.Series([2.0, 0.5]), None)
    assert chain({"sigma": 3.0}, 0) == pytest.approx(stats.norm.logpdf(0.5, 1.0, 3.0))


def test_with_no_information_each_kind_of_support_gives_its_prior_back(given):
    given(lambda params, seed: 0.0)
    emission = [[0.5, 0.3, 0.2], [0.2, 0.6, 0.2], [0.1, 0.1, 0.8]]
    prior = {
        "rates[a, b]": stats.norm(0, 2),  # The model cuts it off at zero.
        "rates[c]": stats.uniform(3, 2),  # The model's value is outside it.
        "initial": stats.dirichlet([2, 3, 5]),
        "emission[b, 0]": stats.beta(2, 5),
    }
    draws = mc.posterior(mc.CTHMM(THREE, emission), None, prior=prior, chains=2, rng=0)
    assert_moments(draws["rates[a, b]"], stats.halfnorm(0, 2).mean(), stats.halfnorm(0, 2).std())
    assert_moments(draws["rates[c]"].sel(state_to="b"), 4, 3**-0.5)
    assert not draws["rates[c]"].sel(state_to="a").any()
    assert_moments(draws.initial.sel(state="c"), 0.5, (0.25 / 11) ** 0.5)
    assert_moments(draws.initial.sel(state="a"), 0.2, (0.16 / 11) ** 0.5)
    assert_moments(draws["emission[b, 0]"], 2 / 7, stats.beta(2, 5).std())


@pytest.mark.filterwarnings("ignore:the (chains have not|effective sample)")
def test_the_numbers_depend_on_neither_the_workers_nor_the_clock(monkeypatch):
    options = {"prior": PRIOR, "draws": 20, "warmup": 20, "chains": 2, "guided": False, "rng": 3}
    alone = mc.posterior(MODEL, DATA, **options)
    monkeypatch.setattr(_posterior, "_SECONDS", 0.01)
    xr.testing.assert_identical(mc.posterior(MODEL, DATA, n_jobs=2, **options), alone)


def test_short_chains_and_separate_modes_draw_warnings(given):
    prior = {"level": stats.norm(0, 2)}
    model = mc.WhiteNoise(mc.MarkovChain([[0]]), [1.0], 1.0)
    given(lambda params, seed: -200 * (abs(params["level"][0]) - 1) ** 2)
    with pytest.warns(mc.McsimWarning, match="have not mixed: level has an R-hat"):
        mc.posterior(model, None, prior=prior, draws=100, chains=8, warmup=50, rng=0)
    given(lambda params, seed: 0.0)
    with pytest.warns(mc.McsimWarning, match="effective sample size"):
        mc.posterior(model, None, prior=prior, draws=20, chains=2, warmup=50, rng=0)


def test_parameters_that_the_model_refuses_are_reported(given):
    def refusing(params, seed):
        if params["intensity"][0] > 2:
            raise mc.InputError("too intense")
        return 0.0

    given(refusing)
    with pytest.warns(mc.McsimWarning, match="refused.*too intense"):
        draws = mc.posterior(POISSON, EVENTS, prior={"intensity": stats.uniform(0, 4)}, rng=0)
    assert_moments(draws.intensity[..., 0], 1, 3**-0.5)


@pytest.mark.filterwarnings("ignore:the (chains have not|effective sample)")
def test_ctrl_c_keeps_what_has_been_drawn(given, monkeypatch):
    given(lambda params, seed: 0.0)
    options = {"prior": {"intensity": stats.expon()}, "draws": 400, "warmup": 20, "rng": 0}
    whole, step = mc.posterior(POISSON, EVENTS, **options), _chain.Chain._step

    def interrupted(chain):
        if chain.steps == 390:
            raise KeyboardInterrupt
        step(chain)

    monkeypatch.setattr(_chain.Chain, "_step", interrupted)
    with pytest.warns(mc.McsimWarning, match="interrupted, after"):
        part = mc.posterior(POISSON, EVENTS, **options)
    assert 0 < part.sizes["draw"] <= 370
    xr.testing.assert_equal(part, whole.sel(draw=part.draw))


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({}, "one parameter or more"),
        ({"rate": stats.expon()}, "prior names 'rate', but the parameters are"),
        ({"rates": 1.0}, "continuous law"),
        ({"rates": stats.poisson(2)}, "continuous law"),
        ({"rates": stats.gamma}, "with its arguments"),
        ({"rates": stats.uniform(-2, 1)}, "no mass"),
        ({"rates": stats.expon(), "rates[0, 1]": stats.expon()}, "twice"),
        ({"rates": stats.expon([1, 2])}, "does not suit"),
        ({"initial": stats.dirichlet([1, 1])}, "does not suit"),
    ],
)
def test_a_bad_prior_is_refused(prior, words):
    with pytest.raises(mc.InputError, match=words):
        mc.posterior(THREE, None, prior=prior)


def test_the_effective_size_of_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((4, 20_000))
    draws = signal.lfilter([1], [1, -0.8], noise)
    found = diagnose(draws)
    assert found["ess"] == pytest.approx(80_000 / 9, rel=0.1) and found["r_hat"] < 1.005
    assert diagnose(draws * [[1], [1], [1], [3]])["r_hat"] > 1.05
