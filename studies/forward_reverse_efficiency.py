"""Accuracy per second of one forward-reverse EM step: published, guided and quasi-Monte Carlo.

The error is that of the updated rate, against the oracle's. The published estimator's mean squared
error is c/N and its time is t·N, so it needs c·t/e² seconds for an RMSE of e. Here c is the mean
over the sizes, and t comes from the size at which it is smallest, which favours that estimator.
"""

import time

import numpy as np

import mcsim as mc

#: A chain, the samples of it, their spacing, and the parameters that are held.
PROBLEMS = {
    "OU": (mc.OUChain(1.1, 0, 1, 0.1), [0, 0.1809, 0.155, 1.1044, 0.5367], 1.0),
    "CIR": (mc.CIRChain(1.1, 5, 0.45, 0.5, 0.1), [5, 5.1809, 5.155, 6.1044, 5.5367], 1.0),
}
SETTINGS = {
    "published": {"guided": False, "bandwidth": mc.Bandwidth.paper()},
    "guided": {},
    "guided, qmc": {"qmc": True},
}


def em_step(model, **options):
    chain, values, spacing = PROBLEMS[model]
    data = mc.Series(values, dt=spacing)
    return mc.em_iterates(chain, data, iterations=1, fixed=["mean", "sigma"], **options)["rate"][0]


def timed(rng, model, setting, n):
    began = time.process_time()
    rate = em_step(model, n=n, rng=rng, **SETTINGS[setting])
    return {"rate": rate, "seconds": time.process_time() - began}


def bridge(estimator, model, **options):
    """Σx² over the largest move in the data."""
    chain, values, spacing = PROBLEMS[model]
    ends = {"start": values[2], "end": values[3], "steps": round(spacing / chain.dt)}
    return {"squares": estimator(chain, lambda x, x_next, p: x * x, **ends, **options)}


def study(full):
    models, sizes = list(PROBLEMS), [2048 * 4**k for k in range(6 if full else 4)]
    return {
        "cost": mc.Study(
            timed,
            grid={"model": models, "setting": list(SETTINGS), "n": sizes},
            truth=lambda model: {"rate": em_step(model, exact=True)},
            replications=100,
        ),
        "coverage": mc.Study(
            lambda rng, model, n: bridge(mc.bridge_expectation, model, n=n, rng=rng, qmc=True),
            grid={"model": models, "n": sizes[1:4] if full else sizes[2:3]},
            truth=lambda model: bridge(mc.exact_bridge, model),
            replications=1000,
        ),
    }


def costs(runs):
    """The RMSE and the median CPU time of each cell, and the gain over the published form."""
    import xarray as xr

    squares = (runs.rate - runs.rate_truth) ** 2
    mse, seconds = squares.mean("replication"), runs.seconds.median("replication")
    relative = squares.std("replication") / mse / np.sqrt(runs.sizes["replication"])
    published = {"setting": "published", "drop": True}
    cost = (mse * runs.n).sel(**published).mean("n") * (seconds / runs.n).sel(**published).min("n")
    gain = cost / mse / seconds
    pooled = (relative.sel(**published) ** 2).mean("n") / runs.sizes["n"]
    columns = {"rmse": np.sqrt(mse), "rmse_stderr": np.sqrt(mse) * relative / 2, "seconds": seconds}
    return xr.Dataset(columns | {"gain": gain, "gain_stderr": gain * np.sqrt(relative**2 + pooled)})


def tables(runs):
    return {
        "One EM step": costs(runs["cost"]).to_dataframe(["model", "setting", "n"]).reset_index(),
        "95% intervals under qmc": mc.summarize(runs["coverage"]),
    }


def figures(runs):
    from matplotlib import pyplot, ticker

    table = costs(runs["cost"])
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    for ax, model in zip(axes, PROBLEMS, strict=True):
        for setting in SETTINGS:
            line = table.sel(model=model, setting=setting)
            ax.errorbar(line.seconds, line.rmse, 2 * line.rmse_stderr, marker="o", label=setting)
        ax.set(xscale="log", yscale="log", xlabel="CPU seconds", title=model)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    axes[0].set_ylabel("RMSE of the updated rate")
    axes[0].legend(frameon=False)
    return {"cost": figure}
