"""An MMPP seen as counts in bins, against its exact event times, as the bins shrink.

The scheme "euler" is the robust discretisation of Elliott and Malcolm. Each replication bins one
record of events at every width, and holds the filter, the log-likelihood and the estimates against
those from the event times themselves.
"""

import numpy as np
import pandas as pd
from scipy.special import gammaln

import mcsim as mc

MODEL = mc.MMPP(mc.MarkovChain([[-0.5, 0.5], [1.0, -1.0]]), intensity=[2.0, 12.0])
HORIZON = 200.0
WIDTHS = 0.5 ** np.arange(9, 2, -1)
#: The filters are compared at these times, where a bin of every width ends.
CHECKS = np.arange(1.0, HORIZON + 1)
SCHEMES = ["exact", "euler"]
ERRORS = {
    "filter": "filter",
    "log_likelihood": "log-likelihood",
    "estimates": "estimates, in standard errors",
}


def binned_errors(model, events, width, exact_filter, exact_fit):
    """How far the three results from bins of this width lie from the exact ones."""
    bins = round(HORIZON / width)
    counts = np.bincount((events.times / width).astype(int), minlength=bins)
    data = mc.Series(counts, dt=width)
    binned = mc.exact_filter(model, data)
    gap = binned.mean.values[(CHECKS / width).astype(int) - 1] - exact_filter.mean.values
    # Given the counts, the times are uniform in their bins: this makes it a density of the times.
    density = binned.log_likelihood + np.sum(gammaln(counts + 1) - counts * np.log(width))
    fit, exact = mc.fit(model, data, fixed=["initial"], stderr=False), exact_fit.table()
    shifts = (fit.table().estimate - exact.estimate) / exact.stderr
    return rms(gap), density - exact_filter.log_likelihood, rms(shifts)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def trial(rng):
    events = mc.simulate(MODEL, horizon=HORIZON, rng=rng)
    exact = mc.exact_filter(MODEL, events, times=CHECKS), mc.fit(MODEL, events, fixed=["initial"])
    errors = np.array(
        [
            [binned_errors(MODEL.replace(scheme=scheme), events, dt, *exact) for dt in WIDTHS]
            for scheme in SCHEMES
        ]
    )
    labels = {"scheme": SCHEMES, "dt": WIDTHS}
    return {name: (labels, errors[..., i]) for i, name in enumerate(ERRORS)}


def study(full):
    return mc.Study(trial, truth=dict.fromkeys(ERRORS, 0.0), replications=400 if full else 40)


def tables(runs):
    summary, errors, orders = mc.summarize(runs), {}, {}
    for name in ERRORS:
        errors |= {name: summary.rmse[name], f"{name}_stderr": summary.rmse_stderr[name]}
        order = mc.convergence_rate(runs, name, over="dt")
        orders |= {name: order.value.to_series(), f"{name}_stderr": order.stderr.to_series()}
    return {
        "Root mean squared error against the event times": pd.DataFrame(errors),
        "Fitted order of convergence": pd.DataFrame(orders),
    }


def figures(runs):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, len(ERRORS), figsize=(12, 3.8), layout="constrained")
    for ax, (name, title) in zip(axes, ERRORS.items(), strict=True):
        mc.plot_convergence(runs, name, over="dt", ax=ax)
        ax.set(title=title, xlabel="width of a bin", ylabel="root mean squared error")
        ax.set_xticks(WIDTHS, [f"1/{1 / width:.0f}" for width in WIDTHS])
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    return {"convergence": figure}
