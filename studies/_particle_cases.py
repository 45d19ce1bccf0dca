"""Hidden models with data, each with its true log-likelihood from the exact filter.

In the `SOUND` cases the data come from the model that filters them. In the `LAGGING` ones the model
moves too slowly for its data, so that the likelihood rests on paths which few particles take.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats

import mcsim as mc


@dataclass(frozen=True)
class Case:
    """A model, `make()`, which gives its data, and the number of particles to filter them with."""

    model: object
    make: Callable[[], object]
    n: int = 1000


def simulated(model, n=1000, source=None, **options):
    """The case of `model` with data from `source`, which by default is the model itself."""
    return Case(model, lambda: mc.simulate(source or model, rng=0, **options), n)


def stepped(model, levels, rows, n=1000):
    """The case of `model` with samples that hold each of the `levels` for so many `rows`."""
    means = np.repeat(levels, rows)
    return Case(model, lambda: mc.Series(np.random.default_rng(0).normal(means), dt=1.0), n)


def shifted(model, height, rows=3000):
    """The case of `model` with its own samples, raised half way by a `height` that then fades."""

    def make():
        after = np.arange(rows) - rows // 2
        values = mc.simulate(model, horizon=0.1 * rows, rng=1).values
        return mc.Series(values + height * (after > 0) * np.exp(-0.01 * after.clip(0)), dt=0.1)

    return Case(model, make)


def level(x, p):
    return x


def noisy_ou(sigma, pull=0.1):
    """An Ornstein-Uhlenbeck signal, sampled every 0.1 with errors of standard deviation 0.3."""
    decay = math.exp(-0.1 * pull)
    variance = sigma**2 * (1 - decay**2) / (2 * pull)
    signal = mc.LinearChain([[decay]], [[variance]], dt=0.1, initial=stats.norm(0, 0.45))
    return mc.WhiteNoise(signal, level, noise=0.3 * math.sqrt(0.1))


def switch(rate, **options):
    return mc.WhiteNoise(mc.MarkovChain([[0, rate], [rate, 0]], **options), [0.0, 1.0], noise=1.0)


def bursts(speed):
    return mc.MMPP(mc.MarkovChain(speed * np.array([[0, 0.1], [0.3, 0]])), intensity=[1.0, 5.0])


RETURNS = mc.StateSpace(
    mc.OUChain(0.02, -0.4, 0.15, dt=1.0, initial="stationary"),
    lambda x, y, p: stats.norm.logpdf(y, 0, math.exp(x / 2)),
    draw=lambda x, rng, p: rng.normal(0, math.exp(x / 2)),
)
EPIDEMIC = mc.StateSpace(
    mc.JumpProcess(
        [[-1, 1], [0, -1]],
        lambda t, y, p: (p.contact * y[0] * y[1], p.removal * y[1]),
        initial=(95, 5),
        params={"contact": 0.015, "removal": 0.4},
    ),
    lambda x, y, p: stats.norm.logpdf(y, x[1], 4.0),
    draw=lambda x, rng, p: rng.normal(x[1], 4.0),
)
RARE_THIRD = mc.WhiteNoise(
    mc.MarkovChain([[0, 0.1, 0], [0.1, 0, 1e-6], [0, 0.01, 0]], initial=0), [0.0, 1.0, 2.5], 1.0
)

SOUND = {
    "OU in noise": simulated(noisy_ou(0.4), horizon=30.0),
    "OU in noise, 200 particles": simulated(noisy_ou(0.4), 200, horizon=30.0),
    "OU in noise, 5,000 rows": simulated(noisy_ou(0.4), horizon=500.0),
    "slow OU in noise": simulated(noisy_ou(0.1), horizon=30.0),
    "returns": simulated(RETURNS, horizon=500),
    "returns, 10,000 rows": simulated(RETURNS, horizon=10_000),
    "two levels": simulated(switch(0.05), horizon=200.0, dt=1.0),
    "bursts": simulated(bursts(1), horizon=100.0),
    "bursts, 4,000 events": simulated(bursts(1), horizon=2000.0),
    "epidemic": simulated(EPIDEMIC, horizon=12.0, dt=0.5),
}
LAGGING = {
    "OU with a quarter of its volatility": simulated(
        noisy_ou(0.1), source=noisy_ou(0.4), horizon=30.0
    ),
    "a mild shift in a long record": shifted(noisy_ou(0.05), 0.5),
    "a rare change of level": stepped(switch(2e-4), [0, 1], 100),
    "a change that no particle makes": stepped(switch(1e-6, initial=0), [0, 1], 100),
    "a third level that no particle reaches": stepped(RARE_THIRD, [0, 1, 2.5], 50),
    "returns whose variance moves a tenth as much": simulated(
        RETURNS.replace(sigma=0.015), source=RETURNS, horizon=1000
    ),
    "bursts at a thousandth of their pace": simulated(
        bursts(1e-3), source=bursts(1), horizon=100.0
    ),
    "an epidemic at a third of its contact rate": simulated(
        EPIDEMIC.replace(contact=0.005), source=EPIDEMIC, horizon=12.0, dt=0.5
    ),
}
CASES = SOUND | LAGGING


@cache
def data(name):
    return CASES[name].make()


@cache
def truth(name):
    return mc.exact_filter(CASES[name].model, data(name)).log_likelihood
