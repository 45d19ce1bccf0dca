"""Forward-reverse EM for an OU chain: the two tables and three figures of the paper.

The paper is Bayer, Mai and Schoenmakers, "Forward-reverse EM algorithm for Markov chains". It does
not give its observations, so these were fitted to its printed maxima, likelihoods and row means.
The drift is −λX, as in its (4.5); its (4.8) has lost the sign.

The part "variant" is one reading of how the printed standard deviations came about: its kernel is
40 times as wide, and each of its iterations starts from exact EM's iterate.
"""

import numpy as np
from _em_tables import Estimator, chain_steps, guide_if_needed, iterate_rows, recorded

import mcsim as mc

STEPS = 10
OBSERVATIONS = {
    0.1: [0, 0.1809, 0.155, 1.1044, 0.5367],
    0.05: [0, -0.5538, -0.4448, 0.2726, 0.8605],
}
SIMULATED_RATE, WIDER = 1.2, 40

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


def observations(dt, steps, mean, sigma):
    """Those fitted to the paper where it has these settings, and otherwise five simulated ones."""
    if dt in OBSERVATIONS and (steps, mean, sigma) == (STEPS, 0, 1):
        return mc.Series(OBSERVATIONS[dt], dt=steps * dt)
    chain = mc.OUChain(SIMULATED_RATE, mean, sigma, dt)
    path = mc.simulate(chain, start=mean, steps=4 * steps, rng=0)
    return mc.Series(path[::steps], dt=steps * dt)


def settings_for_data(data, dt, start, steps, mean, sigma, **settings):
    dts = chain_steps(dt, steps, data, usual=((), STEPS))[0]
    chains = [mc.OUChain(rate, mean, sigma, step) for step in dts for rate in start]
    return guide_if_needed(chains, data, settings)


def study(
    full,
    dt=(),
    start=(0.5, 2.0),
    steps=None,
    mean=0.0,
    sigma=1.0,
    iterations=None,
    n=2000,
    growth=4.0,
    bandwidth=1.0,
    guided=None,
    data=None,
):
    estimator = Estimator(n, growth, bandwidth, guided)
    dts, steps = chain_steps(dt, steps, data, usual=(tuple(OBSERVATIONS), STEPS))
    series = lambda dt: observations(dt, steps, mean, sigma) if data is None else data

    def rates(dt, start, rows, **options):
        chain, fixed = mc.OUChain(start, mean, sigma, dt), ["mean", "sigma"]
        return mc.em_iterates(chain, series(dt), iterations=rows, fixed=fixed, **options)["rate"]

    def rows(dt, start):
        if iterations is not None:
            return iterations
        return len(PRINTED.get((dt, start), range(5))) if full else 3

    def results(dt, found):
        chains = [mc.OUChain(rate, mean, sigma, dt) for rate in found]
        likelihoods = [mc.exact_log_likelihood(chain, series(dt)) for chain in chains]
        labels = {"iteration": np.arange(1, len(found) + 1)}
        return {"rate": (labels, found), "log_likelihood": (labels, likelihoods)}

    def published(rng, dt, start):
        return results(dt, rates(dt, start, rows(dt, start), rng=rng, **estimator.options()))

    def variant(rng, dt, start):
        before = [start, *rates(dt, start, rows(dt, start), exact=True)[:-1]]
        each = (estimator.options(first=k, wider=WIDER) | {"rng": rng} for k in range(len(before)))
        return results(dt, [rates(dt, x, 1, **o)[0] for x, o in zip(before, each, strict=True)])

    exact = lambda dt, start: results(dt, rates(dt, start, rows(dt, start), exact=True))
    for step in dts:  # Bad settings are refused here, once, and not in every replication.
        for rate in start:
            exact(step, rate)
    shared = {"grid": {"dt": dts, "start": start}, "truth": exact}
    return {
        "published": mc.Study(published, replications=1000 if full else 200, **shared),
        "variant": mc.Study(variant, replications=400 if full else 200, **shared),
    }


def parts(runs):
    """The published estimator's runs and the variant's. Files of version 0.1 have no variant."""
    return (runs["published"], runs["variant"]) if isinstance(runs, dict) else (runs, None)


def tables(runs):
    runs, variant = parts(runs)
    settings, data = recorded(runs)
    as_printed = data is None and Estimator.of(settings) == Estimator()
    as_printed &= (settings.get("steps") or STEPS, settings.get("sigma", 1)) == (STEPS, 1)
    as_printed &= settings.get("mean", 0) == 0

    def table(start, name):
        found = iterate_rows(runs.sel(start=start, drop=True), name, Estimator.of(settings))
        if variant is not None:
            wide = iterate_rows(variant.sel(start=start, drop=True), name, Estimator.of(settings))
            found["variant sd"] = wide["sd"]
        printed = np.full((len(found), 2), np.nan)
        for i, (dt, k) in enumerate(found.index):
            if as_printed and k <= len(PRINTED.get((dt, start), ())):
                printed[i] = PRINTED[dt, start][k - 1][PARTS[name]]
        if not np.isnan(printed).all():
            found.insert(found.columns.get_loc("sd"), "printed", printed[:, 0])
            found["printed sd"] = printed[:, 1]
        return found.droplevel("iteration").reset_index()

    return {
        f"Table {number}, from {start:g}: {name.replace('_', '-')}": table(start, name)
        for number, start in enumerate(runs.start.values.tolist(), 1)
        for name in PARTS
    }


def figures(runs):
    runs, drawn = parts(runs)[0], {}
    cell = {"dt": runs.dt.values[0], "start": runs.start.values[0], "truth_label": "exact EM"}
    cell["iteration"] = sorted({1, min(5, runs.sizes["iteration"])})
    for name in PARTS:
        panels = mc.plot_histogram(runs, name, col="iteration", normal=name == "rate", **cell)
        drawn[name.replace("_", "-")] = panels.figure
    panels = mc.plot_trajectories(runs, "rate", col="dt", truth_label="exact EM")
    return drawn | {"iterations": panels.figure}
