"""Crude simulation, importance sampling and rejection against the forward equation; a rare event.

The samplers are those of Kouritzin, "Sampling and filtering with Markov chains". The first part
estimates the law at time 2 of a three-state chain whose rates change with time. The second
estimates the chance of 30 births where 10 are expected. The third times the first, so it alone
differs from run to run.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import mcsim as mc

HORIZON, STATES = 2.0, [0, 1, 2]
CHAIN = mc.MarkovChain(
    lambda t, p: [[0, 1 + np.sin(2 * t), 0.3], [t / 2, 0, 1], [2, np.exp(-t), 0]], initial=0
)
BOUNDED = CHAIN.replace(bounds=[[0, 2, 0.3], [1, 0, 1], [2, 1, 0]])
PROPOSAL = mc.MarkovChain([[0, 1.5, 0.3], [0.6, 0, 1], [2, 0.6, 0]], initial=0)
SAMPLERS = {
    "crude": partial(mc.simulate, BOUNDED),
    "importance": partial(mc.importance_sample, CHAIN, PROPOSAL),
    "rejection": partial(mc.rejection_sample, BOUNDED, PROPOSAL),
}

BIRTHS = mc.JumpProcess([1], lambda t, y, p: 10 + 5 * np.sin(2 * np.pi * t), bounds=15)
FASTER = mc.JumpProcess([1], lambda t, y, p: 30)
MANY, RARE_PATHS = 30, 40_000


def law(rng, sampler, n):
    paths = SAMPLERS[sampler](horizon=HORIZON, n=n, times=HORIZON, rng=rng)
    shares = paths.mean(paths.at(HORIZON)[:, None] == STATES)
    return {
        "law": mc.Estimate(({"state": STATES}, shares.value), shares.stderr),
        "weight": paths.weights.mean(),
        "acceptance": np.nan if paths.acceptance_rate is None else paths.acceptance_rate,
    }


def rare(rng, sampler):
    options = {"horizon": 1, "n": RARE_PATHS, "times": 1, "rng": rng}
    if sampler == "importance":
        paths = mc.importance_sample(BIRTHS, FASTER, **options)
        return {"tail": paths.mean(paths.at(1) >= MANY)}
    paths = mc.simulate(BIRTHS, **options)
    with warnings.catch_warnings(action="ignore", category=mc.McsimWarning):  # It has no hits.
        return {"tail": paths.mean(paths.at(1) >= MANY)}


def cost(rng, sampler, n):
    began = time.process_time()
    law(rng, sampler, n)
    return {"seconds": time.process_time() - began}


def study(full):
    grid = {"sampler": list(SAMPLERS), "n": [500, 1_500, 5_000, 15_000]}
    exact = {"law": mc.exact_law(CHAIN, HORIZON), "weight": 1.0}
    tail = {"tail": mc.exact_law(BIRTHS, 1).expectation(lambda y: y >= MANY)}
    pair, scale = {"sampler": ["crude", "importance"]}, 10 if full else 1
    return {
        "law": mc.Study(law, grid=grid, truth=exact, replications=200 * scale),
        "rare": mc.Study(rare, grid=pair, truth=tail, replications=50 * scale),
        "cost": mc.Study(cost, grid=grid, replications=9),
    }


def with_errors(summary, *names):
    return summary[[name + end for name in names for end in ("", "_stderr")]]


def tables(runs):
    chain, tails = runs["law"], mc.summarize(runs["rare"]).loc["tail"]
    laws = mc.summarize(chain, "law").loc["law"]
    largest = laws.xs(chain.n.max().item(), level="n")
    slope = mc.convergence_rate(chain, "law", over="n", state=0)
    covered = abs(chain.law - chain.law_truth) <= 1.96 * chain.law_stderr
    columns = {"rate": slope.value, "rate_stderr": slope.stderr}
    for name, values in {"coverage": covered.mean("state"), "weight": chain.weight}.items():
        pooled = values.mean("n")
        columns[name] = pooled.mean("replication")
        columns[f"{name}_stderr"] = pooled.std("replication") / np.sqrt(pooled.replication.size)
    columns["acceptance"] = chain.acceptance.mean(["n", "replication"])
    million = tails.sd / tails.truth * np.sqrt(RARE_PATHS / 1e6)
    return {
        "The law at time 2, from the most paths": pd.concat(
            [largest.truth, with_errors(largest, "mean", "rmse")], axis=1
        ),
        "All sizes: the rate of convergence, 95% intervals and the mean weight": pd.DataFrame(
            {name: column.to_series() for name, column in columns.items()}
        ),
        f"{MANY} births or more, from {RARE_PATHS:,} paths": pd.concat(
            [tails.truth, with_errors(tails, "mean", "coverage")], axis=1
        ).assign(**{"relative error at a million paths": million.where(million > 0)}),
    }


def figures(runs):
    from matplotlib import pyplot, ticker

    chain = runs["law"].sel(state=0, drop=True)
    errors, (by_paths, by_time) = pyplot.subplots(
        1, 2, figsize=(10, 4), sharey=True, layout="constrained"
    )
    mc.plot_convergence(chain, "law", over="n", ax=by_paths)
    by_paths.set(xlabel="paths", ylabel="RMSE of P(state 0 at time 2)")
    rmse = np.sqrt(((chain.law - chain.law_truth) ** 2).mean("replication"))
    rmse, spent = xr.align(rmse, 1000 * runs["cost"].seconds.median("replication"))
    for sampler in rmse.sampler.values:
        by_time.loglog(spent.sel(sampler=sampler), rmse.sel(sampler=sampler), "o-", label=sampler)
    by_time.set(xlabel="CPU time, ms")
    by_time.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    by_time.xaxis.set_major_formatter("{x:g}")
    by_time.xaxis.set_minor_formatter(ticker.NullFormatter())
    by_time.legend(fontsize="small", frameon=False)

    histograms, (common, tail) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    mc.plot_histogram(chain, "law", n=5_000, ax=common)
    common.set(title="5,000 paths", xlabel="P(state 0 at time 2)")
    mc.plot_histogram(runs["rare"], "tail", sampler="importance", ax=tail)
    tail.set(title=f"{RARE_PATHS:,} weighted paths", xlabel=f"P({MANY} births or more)")
    return {"convergence": errors, "histograms": histograms}
