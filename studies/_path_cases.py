"""Probabilities that plain, weighted or accepted paths estimate, each with its true value.

A truth comes from a closed form or from an oracle. The path samplers have no default number of
paths, so each case draws 10,000.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import mcsim as mc


@dataclass(frozen=True)
class Case:
    """The chance that `model` is at `level` or above at the horizon."""

    sampler: Callable[..., object]
    model: object
    level: float
    horizon: float
    proposal: object = None
    known: float | None = None

    def estimate(self, rng):
        models = [self.model] if self.proposal is None else [self.model, self.proposal]
        paths = self.sampler(*models, horizon=self.horizon, times=[self.horizon], n=10_000, rng=rng)
        return paths.mean(paths.at(self.horizon) >= self.level)

    def truth(self):
        if self.known is not None:
            return self.known
        return float(mc.exact_law(self.model, self.horizon)[int(self.level) :].sum())


def line(arrival, service=0.0):
    return LINE.replace(arrival=arrival, service=service)


LINE = mc.JumpProcess(
    [1, -1],
    lambda t, y, p: (p.arrival, p.service * (y > 0)),
    params={"arrival": 1.0, "service": 0.0},
)
SEASONAL = mc.JumpProcess(
    [1, -1],
    lambda t, y, p: (10 + 5 * math.sin(2 * math.pi * t), 0.0),
    bounds=lambda t, y, p: (15.0, 0.0),
)
THREE = mc.MarkovChain([[0, 1, 0.3], [0.5, 0, 1], [2, 0.2, 0]], initial=0)
EVEN = THREE.replace(rates=1 - np.eye(3))
GROWTH = mc.Diffusion(lambda x, p: 0.1 * x, lambda x, p: 0.6 * x, initial=1.0)
ROOT = mc.Diffusion(
    lambda x, p: 1.0 - x, lambda x, p: math.sqrt(max(x, 0.0)), initial=0.2, domain=(0, math.inf)
)


def poisson(sampler, model, level, proposal=None):
    """A count that is Poisson with the mean 10 at time 1."""
    return Case(sampler, model, level, 1.0, proposal, stats.poisson.sf(level - 1, 10))


def queue_reaches(level, horizon):
    """For arrivals at the rate 1 and services at 2, from empty, on a long truncated line."""
    from scipy.linalg import expm

    rates = np.eye(100, k=1) + 2 * np.eye(100, k=-1)
    return expm(horizon * (rates - np.diag(rates.sum(axis=1))))[0, level:].sum()


_SCALE = -math.expm1(-1) / 4
ORDINARY = {
    "simulated queue": Case(mc.simulate, line(1, 2), 3, 5.0, known=queue_reaches(3, 5)),
    "simulated geometric Brownian motion": Case(
        mc.simulate, GROWTH, 2.0, 1.0, known=stats.norm.sf(math.log(2), -0.08, 0.6)
    ),
    "simulated square-root diffusion": Case(
        mc.simulate, ROOT, 1.0, 1.0, known=stats.ncx2.sf(1 / _SCALE, 4, 0.2 / math.e / _SCALE)
    ),
    "Poisson 10 weighted from 30, to 30": poisson(mc.importance_sample, line(10), 30, line(30)),
    "three states, weighted": Case(mc.importance_sample, THREE, 2, 2.0, EVEN),
    "three states, by rejection": Case(mc.rejection_sample, THREE, 2, 2.0, EVEN),
    "seasonal births, by rejection": poisson(mc.rejection_sample, SEASONAL, 14, line(12)),
}
POOR = {
    "Poisson 10 weighted from 4, to 10": poisson(mc.importance_sample, line(10), 10, line(4)),
    "queue weighted from swapped rates": Case(
        mc.importance_sample, line(1, 2), 8, 20.0, line(2, 1), queue_reaches(8, 20)
    ),
}
