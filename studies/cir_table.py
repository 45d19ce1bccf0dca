"""Forward-reverse EM for the three parameters of a CIR chain, against the grid oracle.

The layout and the estimator are those of ou-table. The observations are simulated once for each
gamma, around a mean of 5, so that no bridge comes near zero.
"""

import numpy as np

import mcsim as mc

DT, STEPS, GAPS = 0.05, 4, 16
NAMES = ("rate", "mean", "sigma")
TRUE = (1.0, 5.0, 0.4)
STARTS = {"low": (0.5, 4.0, 0.35), "high": (2.0, 6.0, 0.6)}
PATHS = mc.SampleSizes(2000, growth=4)
PUBLISHED = {"n": PATHS, "bandwidth": mc.Bandwidth.paper(), "guided": False}


def observations(gamma):
    path = mc.simulate(mc.CIRChain(*TRUE, gamma, DT), start=9.0, steps=STEPS * GAPS, rng=0)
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
        replications=1000 if full else 50,
    )


def tables(runs):
    import pandas as pd

    cells = runs.stack(row=("gamma", "start", "iteration"))
    paths = np.array([PATHS(k - 1) for k in cells.iteration.values])

    def table(name):
        values = cells[name].transpose("row", "replication").to_pandas()
        columns = {"N": paths, "bandwidth": 1 / paths, "mean": values.mean(axis=1)}
        columns |= {"mean_stderr": values.sem(axis=1), "exact EM": cells[f"{name}_truth"]}
        columns["sd"] = [float(f"{sd:.3g}") for sd in values.std(axis=1)]
        return values[[]].assign(**columns).droplevel("iteration").reset_index()

    def maximum(gamma):
        fit = mc.fit(mc.CIRChain(*TRUE, gamma, DT), observations(gamma), method="direct")
        return {"gamma": gamma, **fit.params, "log_likelihood": fit.log_likelihood}

    maxima = pd.DataFrame(map(maximum, runs.gamma.values.tolist()))
    iterates = {name: table(name) for name in (*NAMES, "log_likelihood")}
    return iterates | {"Where EM is heading: the maximum on the grid": maxima}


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
