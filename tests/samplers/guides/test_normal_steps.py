"""The guide of signals that move by normal draws, against Kalman's filter and a grid."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from particle_cases import OU, PAIRS, SAMPLES, assert_agrees
from scipy import stats

import mcsim as mc
from mcsim.models.hidden import timeline
from mcsim.samplers.movers._mover import Schedule
from mcsim.samplers.particles._feynman_kac import FeynmanKac

PLANE = mc.WhiteNoise(
    mc.LinearChain([[0.9, 0.3], [-0.1, 0.8]], [[0.25, 0.1], [0.1, 0.13]], initial="stationary"),
    np.array([[1.0], [-2.0]]),
    0.1,
)
NORMAL, VOLATILITY, CAUCHY, SQUARE, UNIFORM = range(5)
few_particles = pytest.mark.filterwarnings("ignore::mcsim.McsimWarning")


def density(x, y, p):
    """Several ways of seeing, which then share their compiled code."""
    if p.kind == VOLATILITY:
        return -0.5 * (math.log(2 * math.pi) + x + y * y * math.exp(-x))
    error = (y - (x * x if p.kind == SQUARE else x)) / p.scale
    if p.kind == UNIFORM:
        return 0.0 if abs(error) < 1 else -math.inf
    return -math.log(1 + error * error) if p.kind == CAUCHY else -0.5 * error * error


def seen(kind, scale=1.0, *, rate=0.1, mean=0.0, sigma=0.5, dt=1.0, initial="stationary"):
    signal = mc.OUChain(rate, mean, sigma, dt, initial=initial)
    return mc.StateSpace(signal, density, params={"kind": kind, "scale": scale})


def path(rows, rng):
    x = [rng.normal()]
    for _ in range(rows - 1):
        x.append(0.9 * x[-1] + 0.5 * rng.normal())
    return np.array(x)


def errors(model, data, truth, seeds, **options):
    runs = (mc.particle_filter(model, data, rng=seed, **options) for seed in range(seeds))
    return np.array([run.log_likelihood - truth for run in runs])


def assert_unbiased(log_ratios):
    ratios = np.exp(log_ratios)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(len(ratios))


@pytest.mark.parametrize("branching", ["residual", "systematic", None])
def test_a_linear_model_is_guided_without_error(branching):
    values = mc.simulate(PLANE, horizon=60, dt=1.0, rng=1).values.copy()
    values[[0, 7, 8]] = np.nan
    data = mc.Series(values, subjects=np.arange(len(values)) // 25)
    result = mc.particle_filter(PLANE, data, n=5, rng=0, guided=True, branching=branching)
    exact = mc.exact_filter(PLANE, data).log_likelihood
    assert abs(result.log_likelihood - exact) < 4 * result.estimate.stderr < 1e-6


def test_the_laws_are_the_filters_and_not_the_smoothers():
    model = PLANE.replace(noise=1.0)
    data = mc.simulate(model, horizon=20, dt=1.0, rng=1)
    result, truth = assert_agrees(model, data, n=20_000, guided=True)  # It has several islands.
    assert (abs(mc.exact_smoother(model, data).mean - truth.mean) > 20 * result.mean_stderr).any()
    np.testing.assert_allclose(result.sd, truth.sd, rtol=0.05)
    np.testing.assert_allclose(result.log_predictive, truth.log_predictive, atol=0.1)
    assert result.log_predictive.sum() == pytest.approx(result.log_likelihood)


def test_pieces_give_the_likelihood_of_the_whole():
    data, result = mc.simulate(PLANE, horizon=20, dt=1.0, rng=1), None
    for rows in slice(0, 8), slice(8, None):
        piece = mc.Series(data.values[rows], times=data.times[rows])
        result = mc.particle_filter(PLANE, piece, rng=0, guided=True, after=result)
    exact = mc.exact_filter(PLANE, data).log_likelihood
    assert abs(result.log_likelihood - exact) < 4 * result.estimate.stderr < 0.1


def test_a_model_that_is_too_slow_for_its_data_does_not_lag():
    rng = np.random.default_rng(0)
    data = mc.Series(np.cumsum(rng.normal(0, 0.13, 300)) + rng.normal(size=300), dt=0.1)
    model = seen(NORMAL, sigma=0.1, dt=0.1, initial=stats.norm(0, 0.67))
    exact = mc.exact_filter(model, data, grid=(-5, 5, 801)).log_likelihood
    assert abs(errors(model, data, exact, 2, n=100, guided=True)).max() < 1e-5


@few_particles
@pytest.mark.parametrize("kind", [CAUCHY, UNIFORM, SQUARE], ids=["Cauchy", "uniform", "square"])
def test_a_density_that_is_far_from_normal_is_unbiased_and_no_worse_for_guiding(kind):
    rng = np.random.default_rng(0)
    x, model = path(25, rng), seen(kind, 0.5)
    noise = rng.standard_cauchy(25) if kind == CAUCHY else rng.uniform(-1, 1, 25)
    data = mc.Series((x * x if kind == SQUARE else x) + 0.5 * noise)
    exact = mc.exact_filter(model, data, grid=(-8, 8, 3201)).log_likelihood
    guided, plain = (errors(model, data, exact, 60, n=400, guided=g) for g in (True, False))
    assert_unbiased(guided)
    assert guided.std() < 1.5 * plain.std()


def test_a_distant_second_mode_is_not_lost():
    """The fit finds one sign of the signal, whose mirror image holds half of the likelihood."""
    model = seen(SQUARE, 2.0, rate=1e-3, sigma=0.05, initial=stats.norm(0.01, 4.0))
    data = mc.Series([25.0, 27.0, 24.0, 25.0, 26.0])
    exact = mc.exact_filter(model, data, grid=(-20, 20, 4001)).log_likelihood
    estimate = mc.particle_filter(model, data, n=20_000, rng=0, guided=True).estimate
    assert abs(estimate.value - exact) < 4 * estimate.stderr < math.log(2) / 2


def test_a_second_mode_that_lasts_is_not_lost_in_silence():
    rng, model = np.random.default_rng(0), seen(SQUARE, 0.3, rate=0.005, mean=0.2, sigma=0.2)
    squares = (3 + 0.2 * rng.normal(size=100).cumsum()) ** 2
    data = mc.Series(rng.normal(squares, 0.3))
    exact, silent = mc.exact_filter(model, data).log_likelihood, 0
    for seed in range(30):
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = mc.particle_filter(model, data, n=1000, rng=seed, guided=True).estimate
        low, high = estimate.interval()
        silent += not (caught or low <= exact <= high)
    assert silent <= 5
    with pytest.warns(mc.McsimWarning, match="degenerate"):  # Few first particles fit either mode.
        mc.particle_filter(model.replace(scale=0.02), mc.Series(squares), n=500, rng=0, guided=True)


def test_an_initial_law_that_is_not_normal_is_kept():
    model, data = seen(NORMAL, initial=stats.expon()), mc.Series([-0.5, 0.3, 2.0, 1.0])
    guided, plain = (mc.particle_filter(model, data, rng=0, guided=g).estimate for g in (1, 0))
    assert abs(guided.value - plain.value) < 4 * math.hypot(guided.stderr, plain.stderr) < 0.15


def test_a_diffusion_that_is_seen_through_events():
    assert_agrees(*PAIRS["diffusion, MMPP"], n=4_000, guided=True)


def test_a_guide_can_start_from_another():
    model, data = seen(VOLATILITY), mc.Series(path(50, np.random.default_rng(0)))
    schedule, other = Schedule(data, timeline(model, data)), model.replace(sigma=0.45)
    near, states = FeynmanKac.of(model, schedule, guided=True), np.array([[-0.5], [0.5]])
    cold, warm = (FeynmanKac.of(other, schedule, guided=True, near=n).guide for n in (None, near))
    np.testing.assert_allclose(warm.look_ahead(states, 9), cold.look_ahead(states, 9), atol=0.05)


def test_the_implicit_scheme_is_refused():
    model = mc.WhiteNoise(OU, lambda x, p: x, 0.5, scheme="implicit")
    with pytest.raises(mc.InputError, match="has no normal draws to tilt"):
        mc.particle_filter(model, SAMPLES, guided=True)


@few_particles
def test_the_sp500_has_a_hundredth_of_the_variance_and_no_bias(shared_data):
    data = mc.Series(pd.read_csv(shared_data / "sp500.csv")["return"].to_numpy())
    model, exact = seen(VOLATILITY, rate=0.01203, mean=-0.393, sigma=0.12545), -3437.86843
    guided, plain = (errors(model, data, exact, 15, n=1_000, guided=g) for g in (True, False))
    assert guided.var() < plain.var() / 100
    assert_unbiased(errors(model, data, exact, 50, n=20, guided=True))
