"""Forward-reverse estimates: against vectorised NumPy, as the paths grow, and on two cores."""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from harness import Row, best_times
from two_threads import two_threads

import mcsim as mc

DATA = [0, 0.1809, 0.155, 1.1044, 0.5367]
RATE, DT, STEPS, PATHS = 1.1, 0.1, 10, 512_000
OU = mc.OUChain(RATE, 0.0, 1.0, DT)
OWN = mc.DiscreteChain(
    lambda k, x, z, p: x - p.rate * x * p.dt + p.sigma * math.sqrt(p.dt) * z,
    lambda k, x, y, p: (
        -0.5 * math.log(2 * math.pi * p.sigma**2 * p.dt)
        - (y - x + p.rate * x * p.dt) ** 2 / (2 * p.sigma**2 * p.dt)
    ),
    dt=DT,
    params={"rate": RATE, "sigma": 1.0},
)
PUBLISHED = {"guided": False, "bandwidth": mc.Bandwidth.paper(), "kernel": "uniform", "rng": 0}


def numpy_cloud(rng: np.random.Generator, state: float, n: int, reverse: bool) -> list[np.ndarray]:
    """Sorted tips, weights, Σx² and Σxx′ of n half paths, with all paths stepping together."""
    keep = 1 - RATE * DT
    x, log_weights, squares, products = np.full(n, state), np.zeros(n), np.zeros(n), np.zeros(n)
    for _ in range(STEPS // 2):
        noise = rng.standard_normal(n)
        noise *= math.sqrt(DT)
        moved = (2 - keep if reverse else keep) * x
        moved += noise
        if reverse:
            log_weights += noise * noise - (x - keep * moved) ** 2
        squares += moved * moved if reverse else x * x
        products += x * moved
        x = moved
    order = np.argsort(x)
    weights = np.exp(log_weights[order] / (2 * DT)) if reverse else np.ones(n)
    return [x[order], weights, squares[order], products[order]]


def numpy_em_step(n: int) -> float:
    """The published estimator with a uniform kernel, whose windows are differences of sums."""
    rng, totals = np.random.default_rng(0), np.zeros(2)
    for start, end in pairwise(DATA):
        x, _, *heads = numpy_cloud(rng, float(start), n, reverse=False)
        y, weights, *tails = numpy_cloud(rng, end, n, reverse=True)
        low, high = np.searchsorted(y, x - 1 / n), np.searchsorted(y, x + 1 / n)

        def windows(values: np.ndarray, low: np.ndarray = low, high: np.ndarray = high):
            running = np.concatenate([[0.0], np.cumsum(values)])
            return running[high] - running[low]

        met = windows(weights)
        sums = [h @ met + windows(weights * t).sum() for h, t in zip(heads, tails, strict=True)]
        totals += np.array(sums) / met.sum()
    return (1 - totals[1] / totals[0]) / DT


def em_step(n: int) -> float:
    series = mc.Series(DATA, dt=STEPS * DT)
    options = {"iterations": 1, "fixed": ["mean", "sigma"], "n": n, **PUBLISHED}
    return mc.em_iterates(OU, series, **options)["rate"][0]


def bridge(chain: mc.DiscreteChain, n: int, **options: object) -> mc.Estimate:
    f = lambda x, y, p: (x * x, x * y)
    return mc.bridge_expectation(chain, f, start=0.155, end=1.1044, steps=STEPS, n=n, **options)


def draws(count: int) -> None:
    """The floor: as many normal draws, by mcsim's generator, into memory that stays in cache."""
    from mcsim.samplers._normals import LANES, fill_normal, random_words

    words, out = random_words(np.random.default_rng(0), 3, LANES), np.empty(2**15)
    for _ in range(count // len(out)):
        fill_normal(words, out)


def ou_study(jobs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        study = ["run", "ou-table", "--replications", "1000", "--jobs", str(jobs), "--out", folder]
        subprocess.run([sys.executable, "-m", "mcsim", *study], check=True, capture_output=True)


def rows() -> Iterator[Row]:
    if abs(em_step(PATHS) - numpy_em_step(PATHS)) > 0.015:
        raise RuntimeError("mcsim and the NumPy version do not estimate the same thing")
    ours, peer, tenth, floor = best_times(
        partial(em_step, PATHS),
        partial(numpy_em_step, PATHS),
        partial(em_step, PATHS // 10),
        partial(draws, 4 * STEPS * PATHS),
    )
    task = "published OU E-step, 512,000 paths"
    yield Row(task, "vectorised NumPy", ours, peer, at_least=4, floor=floor)
    yield Row(task, "a tenth of the paths", ours, tenth, at_most=15, floor=floor)

    for form, options in {"published": PUBLISHED, "guided": {"rng": 0}}.items():
        times = best_times(*(partial(bridge, chain, PATHS, **options) for chain in (OWN, OU)))
        task = f"user-written OU chain, {form} bridge"
        yield Row(task, "OUChain", *times, at_most=1.5, floor=floor / 4)

    if (os.cpu_count() or 1) > 1:
        large = partial(bridge, OU, 2**23, rng=0)
        yield two_threads("guided bridge, 8.4 million paths", large, floor / 8 * 2**23 / PATHS)
        times = best_times(partial(ou_study, 2), partial(ou_study, 1), repeats=1, warm_up=False)
        task = "`mcsim run ou-table --replications 1000`, two workers"
        yield Row(task, "one worker", *times, at_least=1.7)
