"""A diffusion's likelihood on a grid against banded solves in SciPy, and how its cost grows."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.stats
from harness import Row, best_times
from two_threads import two_threads

import mcsim as mc

SIGNAL = mc.Diffusion(
    lambda x, p: -p.pull * x + p.bend * x / (1 + x * x),
    lambda x, p: p.sigma,
    scipy.stats.norm(1, 1),
    params={"pull": 0.25, "bend": 5.0, "sigma": 1.0},
    scheme="implicit",
)
MODEL = mc.WhiteNoise(SIGNAL, lambda x, p: 2 * np.arctan(x / 2), noise=1.0)
DT, POINTS, SAMPLES, PATHS = 0.1, 1_000, 2_000, 1_000_000


def banded_loop(data: mc.Series, grid: mc.Grid) -> float:
    """The same normalised recursion, with all that can be prepared outside the loop."""
    chain, levels = grid.chain(SIGNAL), 2 * np.arctan(grid.states / 2)
    bands = np.zeros((3, chain.n_states))
    bands[0, 1:], bands[2, :-1] = -DT * chain.rates.diagonal(-1), -DT * chain.rates.diagonal(1)
    bands[1] = 1 - DT * chain.rates.diagonal()
    law, total = chain.initial, len(data) * np.log(DT / (2 * np.pi)) / 2
    for value in data.values:
        law = law * np.exp(-DT / 2 * (value - levels) ** 2)
        mass = law.sum()
        total += np.log(mass)
        law = scipy.linalg.solve_banded(
            (1, 1), bands, law / mass, overwrite_b=True, check_finite=False
        )
    return total


def rows() -> Iterable[Row]:
    long = mc.simulate(MODEL, horizon=4 * SAMPLES * DT, dt=DT, rng=0)
    data, grid = mc.Series(long.values[:SAMPLES], dt=DT), mc.Grid(-13, 13, POINTS)

    def likelihood(data=data, grid=grid):
        return mc.exact_filter(MODEL, data, grid=grid).log_likelihood

    np.testing.assert_allclose(likelihood(), banded_loop(data, grid), rtol=1e-10)
    ours, peer, finer, longer, gradient, floor = best_times(
        likelihood,
        lambda: banded_loop(data, grid),
        lambda: likelihood(grid=mc.Grid(-13, 13, 4 * POINTS)),
        lambda: likelihood(data=long),
        lambda: mc.log_likelihood_gradient(MODEL, data, grid=grid),
        lambda: np.full((SAMPLES, POINTS), 1.0),
    )
    task, note = "diffusion likelihood", "the floor is writing the filter once"
    yield Row(f"{task}, 1,000 points", "solve_banded loop", ours, peer, 3, floor=floor, note=note)
    yield Row(f"{task}, 4 times the points", "1,000 points", finer, ours, at_most=5)
    yield Row(f"{task}, 4 times the samples", "2,000 samples", longer, ours, at_most=5)
    yield Row("diffusion gradient, 4 parameters", "8 likelihoods", gradient, 8 * ours, at_least=1)

    paths = partial(mc.simulate, SIGNAL, times=[5.0], n=PATHS, rng=0)
    yield two_threads("simulate a million paths of a diffusion", paths)
