"""The models and short records that the particle filter's tests share, to compile few loops."""

import math

import numpy as np
import scipy.stats

import mcsim as mc


def ou_transition(x, dt, z, p):
    decay = math.exp(-p.pull * dt)
    return decay * x + p.sigma * math.sqrt((1 - decay**2) / (2 * p.pull)) * z


def growth(x, p):
    return p.base * math.exp(x) + p.floor


def two_symbols(x, p):
    return 1 / (1 + math.exp(2 * x)), 1 / (1 + math.exp(-2 * x))


def birth_and_death(x, y, p):
    return 2 * math.exp(x), 0.5 * y


CHAIN = mc.MarkovChain([[0, 0.5, 0.2], [1.0, 0, 0.4], [0.1, 1.5, 0]], initial=[0.6, 0.3, 0.1])
OU = mc.Diffusion(
    drift=lambda x, p: -p.pull * x,
    volatility=lambda x, p: p.sigma,
    initial=scipy.stats.norm(0.3, 0.5),
    params={"pull": 1.0, "sigma": 0.8},
    transition=ou_transition,
)

TIMES = [0.0, 0.4, 0.7, 0.7, 1.9, 2.0, 2.1, 2.6, 3.7]
ARRIVALS = mc.Events(TIMES[1:], start=0.0, end=4.0)
SYMBOLS = mc.Events(TIMES, [0, 0, 1, 1, np.nan, 0, 1, 1, 0], end=4.0)
WALK = mc.Events(TIMES, [1, 2, 3, 2, 2, 1, 0, 1, 2], end=4.0)
SAMPLES = mc.Series([0.2, -0.4, 1.1, 1.6, np.nan, 0.9, -0.8, -1.2, 0.1], dt=0.4)

#: The eight pairs of a signal and a way of seeing it, each with its data.
PAIRS = {
    "chain, MMPP": (mc.MMPP(CHAIN, [0.5, 4.0, 2.0]), ARRIVALS),
    "chain, CTHMM": (
        mc.CTHMM(CHAIN, [[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]], update_rate=[1.0, 3.0, 2.0]),
        SYMBOLS,
    ),
    "chain, CMOM": (mc.CMOM(CHAIN, birth_and_death, jumps=[1, -1]), WALK),
    "chain, WhiteNoise": (mc.WhiteNoise(CHAIN, [-1.0, 1.0, 0.3], 0.5), SAMPLES),
    "diffusion, MMPP": (mc.MMPP(OU, growth, params={"base": 2.0, "floor": 0.0}), ARRIVALS),
    "diffusion, CTHMM": (mc.CTHMM(OU, two_symbols, update_rate=2.0), SYMBOLS),
    "diffusion, CMOM": (mc.CMOM(OU, birth_and_death, jumps=[1, -1]), WALK),
    "diffusion, WhiteNoise": (mc.WhiteNoise(OU, lambda x, p: x, 0.5), SAMPLES),
}
GRID = (-4.0, 4.0, 401)


def exact(model, data):
    diffusion = isinstance(getattr(model, "signal", None), mc.Diffusion)
    return mc.exact_filter(model, data, grid=GRID if diffusion else None)


def assert_agrees(model, data, *, n=40_000, **options):
    """The likelihood, and the mean in every row, are within 4.5 of their own standard errors."""
    truth, result = exact(model, data), mc.particle_filter(model, data, n=n, rng=0, **options)
    assert abs(result.log_likelihood - truth.log_likelihood) <= 4.5 * result.estimate.stderr + 1e-9
    assert np.array_equal(result.times, truth.times)
    assert (abs(result.mean - truth.mean) <= 4.5 * result.mean_stderr + 1e-9).all()
    return result, truth
