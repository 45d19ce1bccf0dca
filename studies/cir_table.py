"""Forward-reverse EM for the three parameters of a CIR chain, against the grid oracle.

The layout and the estimator are those of ou-table. The observations are simulated once for each
gamma, around a mean of 5, so that no bridge comes near zero.
"""

import itertools

import numpy as np
from _em_tables import Estimator, chain_steps, guide_if_needed, iterate_rows, recorded

import mcsim as mc

DT, STEPS, GAPS = 0.05, 4, 16
NAMES = ("rate", "mean", "sigma")
TRUE = (1.0, 5.0, 0.4)
STARTS = {"low": (0.5, 4.0, 0.35), "high": (2.0, 6.0, 0.6)}


def observations(gamma, dt, steps):
    path = mc.simulate(mc.CIRChain(*TRUE, gamma, dt), start=9.0, steps=steps * GAPS, rng=0)
    return mc.Series(path[::steps].round(4), dt=steps * dt)


def first_values(start):
    """The parameters that a start stands for: a name, or numbers with colons between them."""
    try:
        given = STARTS.get(start) or tuple(map(float, start.split(":")))
    except ValueError:
        given = ()
    if not 1 <= len(given) <= 3:
        raise mc.InputError(f"start must be low, high or RATE:MEAN:SIGMA, not {start!r}")
    return given + STARTS["low"][len(given) :]


def settings_for_data(data, gamma, start, dt, steps, **settings):
    cells = itertools.product(start, gamma, chain_steps(dt, steps, data, usual=((), STEPS))[0])
    chains = [mc.CIRChain(*first_values(first), *rest) for first, *rest in cells]
    return guide_if_needed(chains, data, settings)


def study(
    full,
    gamma=(0.3, 0.5),
    start=("low", "high"),
    dt=(),
    steps=None,
    iterations=None,
    n=2000,
    growth=4.0,
    bandwidth=1.0,
    guided=None,
    data=None,
):
    estimator = Estimator(n, growth, bandwidth, guided)
    dts, steps = chain_steps(dt, steps, data, usual=((DT,), STEPS))
    rows = (5 if full else 3) if iterations is None else iterations

    def iterate(gamma, start, dt, rows, **options):
        """The parameters and the exact log-likelihood after each of `rows` EM steps."""
        series = observations(gamma, dt, steps) if data is None else data
        chain = mc.CIRChain(*first_values(start), gamma, dt)
        iterates = mc.em_iterates(chain, series, iterations=rows, **options)
        values = {name: iterates[name] for name in NAMES}
        chains = [mc.CIRChain(*point, gamma, dt) for point in zip(*values.values(), strict=True)]
        values["log_likelihood"] = [mc.exact_log_likelihood(chain, series) for chain in chains]
        return {name: ({"iteration": np.arange(1, rows + 1)}, v) for name, v in values.items()}

    def trial(rng, gamma, start, dt=DT):
        return iterate(gamma, start, dt, rows, rng=rng, **estimator.options())

    for cell in itertools.product(gamma, start, dts):  # Bad settings are refused here, once.
        iterate(*cell, min(rows, 1), exact=True)
    return mc.Study(
        trial,
        grid={"gamma": gamma, "start": start} | ({"dt": dts} if dt or data is not None else {}),
        truth=lambda cell: iterate(
            cell["gamma"], cell["start"], cell.get("dt", DT), rows, exact=True
        ),
        replications=100 if full else 50,
    )


def tables(runs):
    import pandas as pd

    settings, data = recorded(runs)

    def table(name):
        rows = iterate_rows(runs, name, Estimator.of(settings))
        return rows.droplevel("iteration").reset_index()

    def maximum(gamma, dt):
        series = observations(gamma, dt, settings.get("steps") or STEPS) if data is None else data
        cell = runs.sel(gamma=gamma).sel({"dt": dt} if "dt" in runs.dims else {})
        last = [float(cell[f"{name}_truth"].isel(start=0, iteration=-1)) for name in NAMES]
        fit = mc.fit(mc.CIRChain(*last, gamma, dt), series, method="direct")
        return {"gamma": gamma, "dt": dt, **fit.params, "log_likelihood": fit.log_likelihood}

    dts = runs.dt.values.tolist() if "dt" in runs.dims else [DT]
    maxima = pd.DataFrame(maximum(gamma, dt) for gamma in runs.gamma.values.tolist() for dt in dts)
    iterates = {name: table(name) for name in (*NAMES, "log_likelihood")}
    return iterates | {"Where EM is heading: the maximum on the grid": maxima}


def figures(runs):
    from matplotlib import pyplot

    runs, drawn = runs.isel(dt=0, missing_dims="ignore"), {}
    last = {"start": runs.start.values[0], "iteration": runs.sizes["iteration"], "normal": True}
    plots = {"histograms": (mc.plot_histogram, last), "iterations": (mc.plot_trajectories, {})}
    gammas = runs.gamma.values.tolist()
    for key, (plot, options) in plots.items():
        layout = {"figsize": (11, 3 * len(gammas)), "layout": "constrained", "squeeze": False}
        drawn[key], axes = pyplot.subplots(len(gammas), len(NAMES), **layout)
        for ax, (gamma, name) in zip(axes.flat, itertools.product(gammas, NAMES), strict=True):
            plot(runs, name, ax=ax, gamma=gamma, truth_label="exact EM", **options)
    return drawn
