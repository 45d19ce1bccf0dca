"""The particle smoother against that of `particles`, on stochastic volatility.

Each draws as many paths as it has particles, by Dau and Chopin's backward sampler, and takes their
mean at every row. The peer gives no standard errors, so ours are timed in a row of their own.
"""

import time
from collections.abc import Iterator

import numpy as np
from bench_state_space import PARAMS, ROWS, VOLATILITY, absent
from harness import Row
from peers import FAILURES, peer

import mcsim as mc

PEERS = {"particles, its StochVol": "StochVol", "particles, a model in plain NumPy": "volatility"}
#: For each number of particles, the runs that are timed.
SIZES = {1_000: 7, 10_000: 3}
TARGET = 3


def ours(data: mc.Series, exact: np.ndarray, n: int, seed: int) -> tuple[float, float, float]:
    """The processor's seconds for the means, their mean square error, and the seconds in all."""
    start = time.process_time()
    smooth = mc.particle_smoother(VOLATILITY, data, n=n, rng=seed)
    error, seconds = np.square(smooth.mean.values - exact).mean(), time.process_time() - start
    assert (smooth.mean_stderr > 0).all()
    return seconds, error, time.process_time() - start


def against(name: str, data: mc.Series, exact: np.ndarray) -> Iterator[Row]:
    """The two take turns, after a small run of each that compiles it."""
    problem = {"returns": data.values.tolist(), "smoothed": exact.tolist(), **PARAMS}
    with peer("particles", PEERS[name], **problem) as theirs:
        ours(data, exact, 1_000, 0), theirs(100)
        for n, runs in SIZES.items():
            task = f"smoother, stochastic volatility, {ROWS:,} returns, n = {n:,}"
            found = np.array([(*ours(data, exact, n, k), *theirs(n)) for k in range(runs)])
            (own, in_all, other), errors = np.median(found[:, [0, 2, 3]], 0), found[:, [1, 4]]
            errors = np.sqrt(errors.mean(axis=0))
            assert errors[0] < 1.5 * errors[1], "our means are less accurate"
            note = f"root mean square errors {errors[0]:.2g} and {errors[1]:.2g}"
            yield Row(task, name, own, other, at_least=TARGET, note=note)
            yield Row(f"{task}, with standard errors", name, in_all, other, note="it gives none")


def rows() -> Iterator[Row]:
    data = mc.simulate(VOLATILITY, horizon=ROWS, rng=0)
    exact = mc.exact_smoother(VOLATILITY, data).mean.values
    for name in PEERS:
        try:
            yield from list(against(name, data, exact))
        except FAILURES as error:
            yield absent("smoother, stochastic volatility", name, TARGET, error)
