"""Stochastic volatility against `particles` and pypomp, and a smoother against dynamax."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
import scipy.stats
from harness import Row, best_times
from peers import FAILURES, peer

import mcsim as mc

ROWS, SAMPLES, DT = 2_780, 1_000_000, 0.002
PARAMS = {"rate": 0.02, "mean": -0.4, "sigma": 0.15}
VOLATILITY = mc.StateSpace(
    mc.OUChain(**PARAMS, dt=1.0, initial="stationary"),
    lambda x, y, p: scipy.stats.norm.logpdf(y, 0, math.exp(x / 2)),
    draw=lambda x, rng, p: rng.normal(0, math.exp(x / 2)),
)
#: The same model, with its density written out as it is for the peer in plain NumPy.
WRITTEN_OUT = mc.StateSpace(
    VOLATILITY.signal, lambda x, y, p: -0.5 * (math.log(2 * math.pi) + x + y * y * math.exp(-x))
)
#: Each peer's environment and task.
PEERS = {
    "particles, its StochVol": ("particles", "StochVol"),
    "particles, a model in plain NumPy": ("particles", "volatility"),
    "pypomp": ("jax", "volatility"),
}
#: The peer, the number of particles, the speed-up to reach, the number of runs, and our model. A
#: library's law meets a library's law, and a formula meets the same formula.
FILTERS = [
    (name, n, 5, 15, model)
    for name, model in zip(PEERS, (VOLATILITY, WRITTEN_OUT), strict=False)
    for n in (1_000, 10_000)
]
FILTERS += [("particles, a model in plain NumPy", 10_000, 3, 15, VOLATILITY)]
FILTERS += [("pypomp", 10_000, 10, 6, VOLATILITY)]


def timed(run: Callable[[], mc.FilterResult]) -> tuple[float, float]:
    """The processor's seconds for one run, and its log-likelihood."""
    start = time.process_time()
    log_likelihood = run().log_likelihood
    return time.process_time() - start, log_likelihood


def absent(task: str, name: str, target: float, error: Exception) -> Row:
    print(error, getattr(error, "stderr", None) or "", file=sys.stderr)
    return Row(task, name, math.nan, math.nan, target, note=f"{name} could not be installed or run")


def volatility(
    data: mc.Series, name: str, n: int, target: int, runs: int, model: mc.StateSpace
) -> Row:
    """The two take turns, after a first run of each that compiles it."""
    task = f"stochastic volatility, {ROWS:,} returns, n = {n:,}"
    task += ", as a formula" if model is WRITTEN_OUT else ", by scipy.stats"
    ours = [partial(mc.particle_filter, model, data, n=n, rng=k) for k in range(runs + 1)]
    try:
        with peer(*PEERS[name], returns=data.values.tolist(), **PARAMS) as theirs:
            found = np.array([(timed(run), theirs(n)) for run in ours])[1:]
    except FAILURES as error:
        return absent(task, name, target, error)
    variances = found[..., 1].var(axis=0, ddof=1)
    apart = np.diff(found[..., 1].mean(axis=0) + variances / 2).item()
    assert abs(apart) < 6 * math.sqrt(variances.sum() / runs), "the answers differ"
    note = f"variances {variances[0]:.2g} and {variances[1]:.2g}, from {runs} runs each"
    return Row(task, name, *np.median(found[..., 0], axis=0), at_least=target, note=note)


def smoother() -> Row:
    task, rates = "smoother, 10⁶ samples, 3 states", [[-17, 10, 7], [5, -7, 2], [20, 1, -21]]
    model = mc.WhiteNoise(mc.MarkovChain(rates), [-1.0, 0.0, 1.0], 0.05)
    data = mc.simulate(model, horizon=SAMPLES * DT, dt=DT, rng=0)
    problem = {
        "samples": data.values.tolist(),
        "initial": model.signal.initial.tolist(),
        "transition": scipy.linalg.expm(DT * model.signal.rates).tolist(),
        "level": model.level.tolist(),
        "sd": model.noise / math.sqrt(DT),
    }
    ours = partial(mc.exact_smoother, model, data)
    try:
        with peer("jax", "smoother", **problem) as theirs:
            found = np.array([(timed(ours), theirs(SAMPLES)) for _ in range(6)])[1:]
    except FAILURES as error:
        return absent(task, "dynamax", 5, error)
    np.testing.assert_allclose(found[:, 0, 1], found[:, 1, 1], rtol=1e-9)
    return Row(task, "dynamax", *np.median(found[..., 0], axis=0), at_least=5)


def linear_time() -> Iterator[Row]:
    values = mc.simulate(VOLATILITY, horizon=100_000, rng=0).values
    rows = (mc.Series(values[:size]) for size in (100_000, 10_000))
    subjects = (
        mc.Series(values[:size], subjects=np.arange(size) // 100) for size in (10**5, 10**4)
    )
    for sets, large, small in (rows, "10⁵ rows", "10⁴ rows"), (subjects, "1,000 subjects", "100"):
        runs = (partial(mc.particle_filter, VOLATILITY, data, n=4_000, rng=0) for data in sets)
        task = f"stochastic volatility, n = 4,000, {large}"
        yield Row(task, small, *best_times(*runs, repeats=2, warm_up=False), at_most=13)


def rows() -> Iterator[Row]:
    data = mc.simulate(VOLATILITY, horizon=ROWS, rng=0)
    for setting in FILTERS:
        yield volatility(data, *setting)
    yield smoother()
    yield from linear_time()
