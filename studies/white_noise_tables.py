"""A chain in white noise: the tables and EM figures of James, Krishnamurthy and Le Gland.

The example is that of section VII of "Time discretization of continuous-time filters and smoothers
for HMM parameter estimation". The paper shows one path; this study draws many.
"""

import numpy as np
import pandas as pd

import mcsim as mc

RATES = np.array([[-17.0, 10, 7], [5, -7, 2], [20, 1, -21]])
LEVELS = np.array([-1.0, 0.0, 1.0])
HORIZON, DT, NOISE = 40.0, 0.002, 0.05
TRUE = mc.WhiteNoise(mc.MarkovChain(RATES, scheme="euler"), LEVELS, NOISE)
START = TRUE.replace(rates=3 * (1 - np.eye(3)), level=[-0.5, 0.2, 0.5])
ITERATIONS = np.arange(31)
#: The iterations at which the states are estimated.
JUDGED = [0, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30]

MOVES = ~np.eye(3, dtype=bool)
PAIRS = [f"{i + 1}{j + 1}" for i, j in np.argwhere(MOVES)]
SUMS = ["J1", "J2", "J3", "G1", "G2", "G3", *(f"N{pair}" for pair in PAIRS)]
PARAMETERS = [*(f"a{pair}" for pair in PAIRS), "g1", "g2", "g3", "β"]
TRUE_VALUES = np.array([*RATES[MOVES], *LEVELS, NOISE])
ESTIMATORS = {"filter": mc.exact_filter, "smoother": mc.exact_smoother}
PRINTED_ERRORS = {0.05: [15.035, 7.27], 0.1: [30.71, 22.315]}
#: For the order in the time step: the record's length, the steps, and one that stands for zero.
SHORT, COARSE, FINE = 1.0, DT / 2 ** np.arange(6), DT / 512
ORDERED = ["state probabilities", "occupation times J", "level sums G", "jump counts N"]


def percent_wrong(model, data):
    """The share of samples whose most probable state is not the true one, for each estimator."""
    laws = [estimator(model, data).probabilities.values for estimator in ESTIMATORS.values()]
    return 100 * (np.argmax(laws, axis=-1) != data.states).mean(axis=-1)


def actual_sums(data):
    """The occupation times J, level sums G and jump counts N of the hidden path."""
    states = data.states
    jumps = np.bincount(3 * states[:-1] + states[1:], minlength=9).reshape(3, 3)
    times, levels = np.bincount(states, minlength=3), np.bincount(states, data.values, minlength=3)
    return np.array([*DT * times, *DT * levels, *jumps[MOVES]])


def expected_sums(model, data, method):
    sums = mc.expected_statistics(model, data, method=method)
    return np.array([*sums.occupation_time, *sums.level_sum.ravel(), *sums.jumps[MOVES]])


def estimate_states(rng, noise):
    model = TRUE.replace(noise=noise)
    data = mc.simulate(model, horizon=HORIZON, dt=DT, rng=rng)
    actual = actual_sums(data)
    filtered, smoothed = (expected_sums(model, data, method) for method in ESTIMATORS)
    by_sum = {"statistic": SUMS}
    return {
        "percent_wrong": ({"estimator": list(ESTIMATORS)}, percent_wrong(model, data)),
        "actual": (by_sum, actual),
        "filtered": (by_sum, filtered),
        "smoothed": (by_sum, smoothed),
        "miss": (by_sum, smoothed - actual),
    }


def estimate_parameters(rng, noise):
    data = mc.simulate(TRUE, horizon=HORIZON, dt=DT, rng=rng)
    start, fixed = (START, ["noise"]) if noise == "known" else (START.replace(noise=0.1), [])

    def iterates(method):
        options = {"iterations": ITERATIONS[-1], "fixed": ["initial", *fixed], "stderr": False}
        history = mc.fit(start, data, method=method, **options).history
        return history["rates"].values, history["level"].values, history["noise"].values

    def flat(rates, level, noise):
        return np.column_stack([rates[:, MOVES], level, noise])

    filtered, (rates, level, sd) = iterates("filter-em"), iterates("em")
    models = [start.replace(rates=rates[k], level=level[k], noise=sd[k]) for k in JUDGED]
    errors = [percent_wrong(model, data) for model in models]
    return {
        "estimate": ({"iteration": ITERATIONS, "parameter": PARAMETERS}, flat(*filtered)),
        "percent_wrong": ({"after": JUDGED, "estimator": list(ESTIMATORS)}, np.array(errors)),
        "difference": np.abs(flat(*filtered) - flat(rates, level, sd)).max(),
    }


def discretization_errors(rng):
    """How far the filters at each step lie from those at a far finer one, on the same record."""
    fine = mc.simulate(TRUE, horizon=SHORT, dt=FINE, rng=rng).values

    def filtered(dt):
        data = mc.Series(fine.reshape(-1, round(dt / FINE)).mean(axis=1), dt=dt)
        each = round(DT / dt)  # The filters are compared where a sample of every width ends.
        law = mc.exact_filter(TRUE, data).probabilities.values[each - 1 :: each]
        return law, *np.split(expected_sums(TRUE, data, "filter"), [3, 6])

    limits = filtered(FINE)
    rms = lambda x, limit: np.sqrt(np.mean((x - limit) ** 2))
    errors = np.array([list(map(rms, filtered(dt), limits)) for dt in COARSE])
    return {"error": ({"of": ORDERED, "dt": COARSE}, errors.T)}


def study(full):
    return {
        "states": mc.Study(
            estimate_states,
            grid={"noise": list(PRINTED_ERRORS)},
            truth={"miss": 0.0},
            replications=2000 if full else 200,
        ),
        "em": mc.Study(
            estimate_parameters,
            grid={"noise": ["known", "unknown"]},
            truth={"estimate": np.tile(TRUE_VALUES, (len(ITERATIONS), 1))},
            replications=400 if full else 40,
        ),
        "order": mc.Study(discretization_errors, truth=0.0, replications=400 if full else 100),
    }


def paper_table(runs):
    """The paper's rows for one path, and what the estimates miss by over all the paths."""
    first = runs.isel(replication=0)
    rows = {"actual": first.actual, "filters": first.filtered, "smoothers": first.smoothed}
    table = pd.DataFrame({name: row.to_series() for name, row in rows.items()})
    misses = mc.summarize(runs, "miss").loc["miss"]
    columns = ["bias", "bias_stderr", "rmse", "rmse_stderr"]
    return table.join(misses[columns]).loc[SUMS]


def order_table(runs):
    order = mc.convergence_rate(runs, "error", over="dt")
    table = pd.DataFrame({"order": order.value, "order_stderr": order.stderr}, ORDERED)
    return {"The order of the filters' errors in the time step": table.rename_axis("of")}


def tables(runs):
    states, em = runs["states"], runs["em"]
    spread = ["mean", "mean_stderr", "sd", "sd_stderr"]
    errors = mc.summarize(states, "percent_wrong").loc["percent_wrong", spread]
    errors["printed"] = np.ravel(list(PRINTED_ERRORS.values()))
    last = mc.summarize(em.isel(iteration=-1, drop=True), "estimate").loc["estimate"]
    last = last.drop(index=("known", "β"))
    differences = [abs(states.filtered - states.smoothed).max(), em.difference.max()]
    return {
        "Samples whose state is estimated wrongly, percent": errors,
        **{
            f"Noise {noise}: the first path, and the estimates' errors over all paths": paper_table(
                states.sel(noise=noise, drop=True)
            )
            for noise in PRINTED_ERRORS
        },
        f"Estimates after {ITERATIONS[-1]} iterations of EM": last[["truth", *spread]],
        "Filters against smoothers": pd.DataFrame(
            {"largest difference": np.array(differences)},
            pd.Index(["J, G and N", "EM iterates"], name="in"),
        ),
    } | (order_table(runs["order"]) if "order" in runs else {})  # Version 0.1 had no such part.


def em_figure(runs, noise):
    """The mean iterates, within a band of one standard deviation over the paths."""
    from matplotlib import pyplot

    runs = runs.sel(noise=noise)
    panels = {"rates": PARAMETERS[:6], "levels": PARAMETERS[6:9]}
    panels |= {"noise": PARAMETERS[9:]} if noise == "unknown" else {}
    count = len(panels) + 1
    figure, axes = pyplot.subplots(1, count, figsize=(3.3 * count, 3.4), layout="constrained")

    def draw(ax, values, along, label):
        mean, sd = values.mean("replication"), values.std("replication", ddof=1)
        colour = ax.plot(values[along], mean, label=label)[0].get_color()
        ax.fill_between(values[along], mean - sd, mean + sd, color=colour, alpha=0.15, linewidth=0)
        return colour

    for ax, (title, names) in zip(axes, panels.items(), strict=False):
        for name in names:
            colour = draw(ax, runs.estimate.sel(parameter=name), "iteration", name)
            ax.axhline(TRUE_VALUES[PARAMETERS.index(name)], color=colour, ls="--", linewidth=0.8)
        low, high = ax.get_ylim()
        ax.set(title=title, ylim=(low, high + 0.2 * (high - low)))
    for name in ESTIMATORS:
        draw(axes[-1], runs.percent_wrong.sel(estimator=name), "after", name)
    axes[-1].set(title="states wrong, percent", ylim=(0, None))
    for ax in axes:
        ax.set_xlabel("iteration")
        ax.legend(fontsize="small", frameon=False, ncols=3, loc="upper right", columnspacing=1)
    figure.suptitle(f"EM with the noise {noise}: mean ± sd over paths, true values dashed")
    return figure


def figures(runs):
    ax = mc.plot_histogram(runs["states"], "percent_wrong")
    for i, printed in enumerate(np.ravel(list(PRINTED_ERRORS.values()))):
        ax.axvline(printed, color="black", ls="--", linewidth=1, label=None if i else "printed")
    ax.set(xlabel="samples whose state is estimated wrongly, percent")
    ax.legend(fontsize="small", framealpha=1)
    em = {f"em-{noise}": em_figure(runs["em"], noise) for noise in ("known", "unknown")}
    drawn = {"errors": ax.figure, **em}
    if "order" in runs:
        drawn["order"] = mc.plot_convergence(
            runs["order"], "error", over="dt", slope=[0.5, 1]
        ).figure
    return drawn
