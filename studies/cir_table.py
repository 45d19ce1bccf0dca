"""Forward-reverse EM for the three parameters of a CIR chain, against the grid oracle.

The layout and the estimator are those of ou-table. The observations are simulated once for each
gamma, around a mean of 5, so that no bridge comes near zero.
"""

import numpy as np

import mcsim as mc

DT, STEPS, GAPS = 0.1, 5, 12
NAMES = ("rate", "mean", "sigma")
TRUE = (1.0, 5.0, 0.4)
STARTS = {"low": (0.5, 4.0, 0.35), "high": (2.0, 6.0, 0.6)}
PATHS = mc.SampleSizes(2000, growth=4)
PUBLISHED = {"n": PATHS, "bandwidth": mc.Bandwidth.paper(), "guided": False}


def observations(gamma):
    path = mc.simulate(mc.CIRChain(*TRUE, gamma, DT), start=7.0, steps=STEPS * GAPS, rng=0)
    return mc.Series(path[::STEPS].round(4), dt=STEPS * DT)


def iterate(gamma, start, rows, **options):
    """The parameters and the exact log-likelihood after each of `rows` EM steps."""
    chain, data = mc.CIRChain(*STARTS[start], gamma, DT), observations(gamma)
    iterates = mc.em_iterates(chain, data, iterations=rows, **options)
    values = {name: iterates[name] for name in NAMES}
    chains = [mc.CIRChain(*point, gamma, DT) for point in zip(*values.values(), strict=True)]
    values["log_likelihood"] = [mc.exact_log_likelihood(chain, data) for chain in chains]
    return {name: ({"iteration": np.arange(1, rows + 1)}, v) for name, v in values.items()}


def study(full):
    rows = 5 if full else 3
    return mc.Study(
        lambda rng, gamma, start: iterate(gamma, start, rows, rng=rng, **PUBLISHED),
        grid={"gamma": [0.3, 0.5], "start": list(STARTS)},
        truth=lambda gamma, start: iterate(gamma, start, rows, exact=True),
        replications=1000 if full else 100,
    )


def tables(runs):
    import pandas as pd

    def row(gamma, start, iteration):
        cell, paths = runs.sel(gamma=gamma, start=start, iteration=iteration), PATHS(iteration - 1)
        columns = {"gamma": gamma, "N": paths, "bandwidth": 1 / paths}
        for name in (*NAMES, "log_likelihood"):
            values, label = cell[name].to_series(), name.replace("_likelihood", "-lik")
            columns |= {
                label: values.mean(),
                f"{label}_stderr": values.sem(),
                f"exact {label}": float(cell[f"{name}_truth"]),
                f"sd {label}": values.std(),
            }
        return columns

    return {
        f"From (rate, mean, sigma) = {point}": pd.DataFrame(
            row(gamma, start, iteration)
            for gamma in runs.gamma.values.tolist()
            for iteration in runs.iteration.values.tolist()
        )
        for start, point in STARTS.items()
    }


def figures(runs):
    from matplotlib import pyplot

    drawn = {}
    for key in ("histograms", "iterations"):
        drawn[key], axes = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained")
        for row, gamma in zip(axes, runs.gamma.values.tolist(), strict=True):
            for ax, name in zip(row, NAMES, strict=True):
                if key == "histograms":
                    last = runs.sizes["iteration"]
                    mc.plot_histogram(runs, name, ax=ax, gamma=gamma, start="low", iteration=last)
                else:
                    mc.plot_trajectories(runs, name, ax=ax, gamma=gamma)
    return drawn
