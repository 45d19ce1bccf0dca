"""The published forward-reverse estimator's error against N, in 1, 2, 4 and 6 dimensions.

With the paper's bandwidths the RMSE falls as N^(−1/2) up to four dimensions, and as N^(−4/(4+d))
above. The coordinates are independent OU chains, so the truth comes from one dimension.
"""

import math

import numpy as np

import mcsim as mc

OU = mc.OUChain(rate=1.0, mean=0.0, sigma=0.8, dt=0.1)
START, END, STEPS = 0.0, 0.2, 4
DIMENSIONS = [1, 2, 4, 6]


def step(k, x, z, p):
    return (1 - p.rate * p.dt) * x + p.sigma * math.sqrt(p.dt) * z


def log_density(k, x, x_next, p):
    variance, squares = p.sigma**2 * p.dt, 0.0
    for i in range(len(x)):
        squares += (x_next[i] - (1 - p.rate * p.dt) * x[i]) ** 2
    return -0.5 * (len(x) * math.log(2 * math.pi * variance) + squares / variance)


def mean_square(x, x_next, p):
    total = 0.0
    for value in x:
        total += value * value
    return total / len(x)


def trial(rng, dimension, n):
    estimate = mc.bridge_expectation(
        mc.DiscreteChain(step, log_density, dt=OU.dt, params=OU.params),
        mean_square,
        start=np.full(dimension, START),
        end=np.full(dimension, END),
        steps=STEPS,
        n=n,
        rng=rng,
        bandwidth=mc.Bandwidth.paper(),
        guided=False,
    )
    return {"mean_square": estimate}


def study(full):
    truth = mc.exact_bridge(OU, lambda x, x_next, p: x * x, start=START, end=END, steps=STEPS)
    return mc.Study(
        trial,
        grid={"dimension": DIMENSIONS, "n": [500 * 4**k for k in range(6 if full else 4)]},
        truth={"mean_square": truth},
        replications=1000 if full else 200,
    )


def tables(runs):
    import pandas as pd

    rates = [mc.convergence_rate(runs, "mean_square", over="n", dimension=d) for d in DIMENSIONS]
    slopes = {
        "dimension": DIMENSIONS,
        "slope": [rate.value for rate in rates],
        "slope_stderr": [rate.stderr for rate in rates],
        "theory": [-min(1 / 2, 4 / (4 + d)) for d in DIMENSIONS],
    }
    return {"Errors": mc.summarize(runs), "Slopes of log RMSE on log N": pd.DataFrame(slopes)}


def figures(runs):
    return {"rmse": mc.plot_convergence(runs, "mean_square", over="n").figure}
