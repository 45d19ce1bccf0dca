"""Direct maximisation against EM for a diffusion in white noise (Campillo and Le Gland).

The model is (6.1) of "MLE for partially observed diffusions: direct maximization vs. the EM
algorithm", with the signal's noise variance a at 1 and at 0.01. One of its four parameters is free
at a time: theta3, as in the paper, or with --full each in turn. `comparison` makes the study for
any choice. Both methods fit the paper's implicit scheme, from the same start, and EM is plain.
"""

import math
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats

import mcsim as mc

TRUTH = {"theta1": 1.0, "theta2": 0.25, "theta3": 5.0, "theta4": 2.0}
#: The paper gives no starting values. Nor does it give bounds, but 100 samples say so little that
#: some paths have no maximum without them.
START = {"theta1": 0.0, "theta2": 0.4, "theta3": 1.0, "theta4": 1.2}
BOUNDS = {"theta1": (-5, 5), "theta2": (0.07, 2), "theta3": (0, 15), "theta4": (0.2, 20)}
HORIZON, DT = 10.0, 0.1
#: The grid runs from -EDGE to EDGE, with a number of points for each a.
EDGE, POINTS = 14.0, {1.0: 401, 0.01: 3001}
#: EM gives up where the paper's did. Both methods stop about 0.014 standard errors from the top.
MOST_ITERATIONS, TOLERANCE = 200, 1e-4
#: How many of EM's iterations are drawn, as in the paper's figure 4.
DRAWN = 12


def drift(x, p):
    return -p.theta2 * x + p.theta3 * x / (1 + x * x)


def volatility(x, p):
    return math.sqrt(p.a)


def initial(p):
    return scipy.stats.norm(p.theta1, 1.0)


def level(x, p):
    return p.theta4 * math.atan(x / p.theta4)


def experiment(rng, a, free):
    """A path by Euler's method, as the paper drew it; the model at the start; and the options."""
    signal = mc.Diffusion(drift, volatility, initial, params=TRUTH | {"a": a}, scheme="euler")
    model = mc.WhiteNoise(signal, level, noise=1.0)
    data = mc.simulate(model, horizon=HORIZON, dt=DT, rng=rng)
    options = {
        "fixed": [name for name in (*TRUTH, "a", "noise") if name != free],
        "bounds": {free: BOUNDS[free]},
        "grid": mc.Grid(-EDGE, EDGE, POINTS[a]),
        "tolerance": TOLERANCE,
        "stderr": False,
    }
    return model.replace(scheme="implicit", **{free: START[free]}), data, options


def plain_em(model, data, options, most):
    """EM, and the processor time it took. That it may not converge is a result here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "EM has not converged")
        return timed(model, data, accelerate=False, max_iterations=most, **options)


def timed(model, data, **options):
    began = time.process_time()
    return mc.fit(model, data, **options), time.process_time() - began


def trial(rng, a, free):
    model, data, options = experiment(rng, a, free)
    mc.fit(model, data, iterations=1, **options)  # Load the kernels before timing.
    direct, direct_seconds = timed(model, data, method="direct", **options)
    em, em_seconds = plain_em(model, data, options, MOST_ITERATIONS)

    # To see whether the grid is fine enough, find the top precisely on it and on one twice as fine.
    precise = options | {"tolerance": 1e-8, "stderr": True}
    top = mc.fit(direct.model, data, **precise)
    finer = mc.fit(top.model, data, **precise | {"grid": mc.Grid(-EDGE, EDGE, 2 * POINTS[a] - 1)})
    exact = mc.fit(top.model.replace(scheme="exact"), data, **options)
    return {
        "direct_iterations": direct.iterations,
        "em_iterations": em.iterations,
        "em_converged": em.converged,
        "direct_seconds": direct_seconds,
        "em_seconds": em_seconds,
        "error_kept": error_kept(top, free, data),
        "error_kept_finer": error_kept(finer, free, data),
        "grid_shift": abs(finer.params[free] - top.params[free]) / top.stderr[free],
        "direct": direct.params[free],
        "em": em.params[free],
        "exact_scheme": exact.params[free],
        "standard_error": top.stderr[free],
    }


def error_kept(top, free, data):
    """The share of a small error that is left after an EM iteration near the maximum `top`."""
    if math.isnan(top.stderr[free]):  # It lies on a bound.
        return math.nan
    held = [name for name in top.params if name != free]
    shift, ends = min(top.stderr[free] / 20, 0.01), []
    for way in 1, -1:
        start = top.model.replace(**{free: top.params[free] + way * shift})
        step = mc.fit(start, data, fixed=held, grid=top.grid, iterations=1, stderr=False)
        ends.append(step.params[free])
    return (ends[0] - ends[1]) / (2 * shift)


def curves(rng, a, free):
    """What the paper's figures show, for one path."""
    model, data, options = experiment(rng, a, free)
    direct = mc.fit(model, data, method="direct", **options)
    em, _ = plain_em(model, data, options, DRAWN)
    grid, points = options["grid"], np.linspace(0, 1, 41)
    reached = np.append(direct.history[free], TRUTH[free])
    low, high = np.clip(reached.min() + np.ptp(reached) * np.array([-0.1, 1.3]), *BOUNDS[free])
    values, at = low + (high - low) * points, lambda value: model.replace(**{free: value})
    heights = [mc.exact_filter(at(value), data, grid=grid).log_likelihood for value in values]

    # An auxiliary curve may be very sharp, so each is drawn only as far as it stays in sight.
    path, floors = em.history[free].values, em.history.log_likelihood.values
    places, below = np.empty((2, em.iterations, len(points)))
    for k in range(em.iterations):
        q, peak, nudge = mc.auxiliary_function(at(path[k]), data, grid=grid), path[k + 1], 0.01
        fall = q(**{free: peak}) - q(**{free: peak + nudge})
        reach = 1.5 * nudge * math.sqrt(np.ptp(heights) / max(fall, 1e-12))
        places[k] = np.linspace(max(peak - reach, low), min(peak + reach, high), len(points))
        below[k] = [floors[k] + q(**{free: value}) for value in places[k]]

    def iterates(fit, name):
        return {"iteration": fit.history.iteration.values}, fit.history[name].values

    each_curve = {"iteration": np.arange(em.iterations), "point": points}
    return {
        "value": ({"point": points}, values),
        "log_likelihood": ({"point": points}, heights),
        "auxiliary_value": (each_curve, places),
        "auxiliary": (each_curve, below),
        "direct_value": iterates(direct, free),
        "direct_height": iterates(direct, "log_likelihood"),
        "em_value": iterates(em, free),
        "em_height": iterates(em, "log_likelihood"),
    }


def comparison(free, replications):
    """The study's two parts, with each of the parameters in the list `free` estimated in turn."""
    grid = {"free": free, "a": list(POINTS)}
    return {
        "fits": mc.Study(trial, grid=grid, replications=replications),
        "curves": mc.Study(curves, grid=grid, replications=2),
    }


def study(full):
    return comparison(list(TRUTH), 40) if full else comparison(["theta3"], 4)


def tables(runs):
    fits = runs["fits"].to_dataframe().groupby(["free", "a"])
    speed = fits[["direct_iterations", "em_iterations", "direct_seconds", "em_seconds"]].median()
    speed.insert(2, "em_converged", fits.em_converged.mean())
    kept = fits.error_kept.median()
    speed["em_iterations_a_digit"] = np.log(0.1) / np.log(kept)
    grid = {
        "points": [POINTS[a] for _, a in kept.index],
        "largest_shift_in_stderrs": fits.grid_shift.max(),
        "em_iterations_a_digit": speed.em_iterations_a_digit,
        "on_twice_the_points": np.log(0.1) / np.log(fits.error_kept_finer.median()),
    }
    estimates = fits[["direct", "em", "exact_scheme", "standard_error"]].median()
    estimates.insert(0, "truth", [TRUTH[free] for free, _ in estimates.index])
    estimates["on_a_bound"] = fits.standard_error.agg(lambda errors: errors.isna().mean())
    return {
        "Iterations and processor time (medians), and the share of EM runs that converged": speed,
        "Estimates (medians): implicit scheme by each method, and exact scheme": estimates,
        "Is the grid fine enough? What halving its spacing changes": pd.DataFrame(grid),
    }


def figures(runs):
    drawn = {}
    for free in runs["curves"].free.values:
        for a in POINTS:
            paths = runs["curves"].sel(free=free, a=a)
            estimates = paths.direct_value.to_pandas().ffill(axis=1).iloc[:, -1]
            path = paths.sel(replication=(estimates - TRUTH[free]).abs().idxmin())
            for method in "direct", "em":
                drawn[f"{free}-{method}-a{a:g}"] = figure(path, method, free, a)
    return drawn


def figure(path, method, free, a):
    """One of the paper's four figures."""
    fig, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(path.value, path.log_likelihood, color="black", label="log-likelihood")
    ax.set_ylim(ax.get_ylim())
    if method == "em":
        lines = ax.plot(path.auxiliary_value.T, path.auxiliary.T, ":", color="C0", linewidth=1)
        lines[0].set_label("auxiliary curves")
    values, heights = path[f"{method}_value"], path[f"{method}_height"]
    label = f"iterates 0 to {int(values.count()) - 1}"
    ax.plot(values, heights, "o--", color="C3", markersize=4, linewidth=1, label=label)
    name = "EM" if method == "em" else "Direct maximisation"
    ax.set(title=f"{name}, a = {a:g}", xlabel=rf"$\theta_{free[-1]}$", ylabel="log-likelihood")
    ax.legend(framealpha=1)
    return fig
