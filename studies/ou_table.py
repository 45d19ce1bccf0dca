"""Forward-reverse EM for an OU chain: the two tables and three figures of the paper.

The paper is Bayer, Mai and Schoenmakers, "Forward-reverse EM algorithm for Markov chains". It does
not give its observations, so these were fitted to its printed maxima, likelihoods and row means.
The drift is −λX, as in its (4.5); its (4.8) has lost the sign.
"""

from functools import partial

import numpy as np

import mcsim as mc

STEPS = 10
OBSERVATIONS = {
    0.1: [0, 0.1809, 0.155, 1.1044, 0.5367],
    0.05: [0, -0.5538, -0.4448, 0.2726, 0.8605],
}
PATHS = mc.SampleSizes(2000, growth=4)
PUBLISHED = {"n": PATHS, "bandwidth": mc.Bandwidth.paper(), "guided": False}

#: For each (dt, start), the printed rows: the mean and sd of λ, and those of the log-likelihood.
PRINTED = {
    (0.1, 0.5): [
        (0.972, 0.0135, -3.402, 0.00290),
        (1.098, 0.00841, -3.383, 0.00062),
        (1.132, 0.00476, -3.381, 0.000123),
        (1.151, 0.00236, -3.381, 2.783e-05),
        (1.157, 0.00117, -3.381, 4.745e-06),
        (1.159, 0.000581, -3.381, 1.005e-06),
    ],
    (0.05, 0.5): [
        (1.160, 0.0141, -3.107, 0.000854),
        (1.247, 0.00872, -3.103, 9.867e-05),
        (1.253, 0.00468, -3.103, 1.329e-05),
        (1.265, 0.00225, -3.103, 3.772e-06),
        (1.265, 0.00111, -3.103, 6.005e-07),
    ],
    (0.1, 2.0): [
        (1.554, 0.0353, -3.457, 0.0134),
        (1.312, 0.0127, -3.393, 0.00221),
        (1.217, 0.00544, -3.382, 0.000351),
        (1.185, 0.00245, -3.381, 5.817e-05),
        (1.168, 0.00121, -3.381, 1.227e-05),
    ],
    (0.05, 2.0): [
        (1.390, 0.0248, -3.108, 0.00238),
        (1.289, 0.00925, -3.103, 0.000130),
        (1.261, 0.00471, -3.103, 1.451e-05),
        (1.266, 0.00221, -3.103, 2.538e-06),
        (1.266, 0.00113, -3.103, 5.855e-07),
    ],
}
PARTS = {"rate": slice(0, 2), "log_likelihood": slice(2, 4)}


def iterate(dt, start, most, **options):
    """λ and the exact log-likelihood after each EM step, for at most `most` of the paper's rows."""
    chain, data = mc.OUChain(start, 0.0, 1.0, dt), mc.Series(OBSERVATIONS[dt], dt=STEPS * dt)
    rows = min(most, len(PRINTED[dt, start]))
    rates = mc.em_iterates(chain, data, iterations=rows, fixed=["mean", "sigma"], **options)["rate"]
    likelihoods = [mc.exact_log_likelihood(chain.replace(rate=rate), data) for rate in rates]
    labels = {"iteration": np.arange(1, rows + 1)}
    return {"rate": (labels, rates), "log_likelihood": (labels, likelihoods)}


def study(full):
    most = 6 if full else 3
    return mc.Study(
        lambda rng, dt, start: iterate(dt, start, most, rng=rng, **PUBLISHED),
        grid={"dt": [0.1, 0.05], "start": [0.5, 2.0]},
        truth=lambda dt, start: iterate(dt, start, most, exact=True),
        replications=1000 if full else 200,
    )


def tables(runs):
    import pandas as pd

    def rows(start, name):
        for dt in OBSERVATIONS:
            for k, printed in enumerate(PRINTED[dt, start][: runs.sizes["iteration"]]):
                cell = runs.sel(dt=dt, start=start, iteration=k + 1)
                values, (mean, sd) = cell[name].to_series(), printed[PARTS[name]]
                yield {
                    "dt": dt,
                    "N": PATHS(k),
                    "bandwidth": 1 / PATHS(k),
                    "mean": values.mean(),
                    "mean_stderr": values.sem(),
                    "exact EM": float(cell[f"{name}_truth"]),
                    "printed": mean,
                    "sd": float(f"{values.std():.3g}"),
                    "printed sd": sd,
                }

    return {
        f"Table {number}, from {start:g}: {name.replace('_', '-')}": pd.DataFrame(rows(start, name))
        for number, start in [(1, 0.5), (2, 2.0)]
        for name in PARTS
    }


def figures(runs):
    from matplotlib import pyplot

    panels = partial(pyplot.subplots, 1, 2, figsize=(9, 3.4), layout="constrained")
    drawn = {}
    for name in PARTS:
        drawn[name.replace("_", "-")], axes = panels()
        for ax, iteration in zip(axes, (1, min(5, runs.sizes["iteration"])), strict=True):
            mc.plot_histogram(runs, name, ax=ax, dt=0.1, start=0.5, iteration=iteration)
    drawn["iterations"], axes = panels(sharey=True)
    for ax, dt in zip(axes, OBSERVATIONS, strict=True):
        mc.plot_trajectories(runs, "rate", ax=ax, dt=dt)
    return drawn
