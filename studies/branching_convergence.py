"""Particle filters against the exact filter: the error by N, over time, and by threshold.

Kouritzin ("Sampling and filtering with Markov chains", Conjecture 3.3) expects the residual
branching filter to converge at the rate N^(-1/2). The parts measure that rate for all eight pairs
of a signal and a way of seeing it, follow four kinds of branching over a long record, vary the
threshold r, and check that the likelihood is unbiased with 20 particles.
"""

import math
import warnings
from functools import cache

import numpy as np

import mcsim as mc

SIGNALS, OBSERVATIONS = ["chain", "diffusion"], ["MMPP", "CTHMM", "CMOM", "WhiteNoise"]
RULES = ["residual", "stratified", "systematic"]
#: The errors of these steps and this grid are far below that of the most particles.
MAX_STEP, GRID = 0.05, (-3.5, 3.5, 351)
#: The long record is cut into blocks that end at these events.
BLOCKS = np.array([2, 5, 10, 20, 50, 100, 200, 400, 600, 800, 1000])
COPIES = 10


def transition(x, dt, z, p):
    decay = math.exp(-dt)
    return decay * x + math.sqrt((1 - decay**2) / 2) * 0.8 * z


def rate(x, p):
    return 2 * math.exp(x)


def emission(x, p):
    return 1 / (1 + math.exp(2 * x)), 1 / (1 + math.exp(-2 * x))


def birth_and_death(x, y, p):
    return 2 * math.exp(x), 0.5 * y


def hidden_model(signal, observation):
    if signal == "chain":
        rates = [[0, 0.25, 0.1], [0.3, 0, 0.2], [0.05, 0.4, 0]]
        hidden = mc.MarkovChain(rates, states=[-1.0, 0.0, 1.0])
    else:
        hidden = mc.Diffusion(lambda x, p: -x, lambda x, p: 0.8, 0.0, transition=transition)
    if observation == "MMPP":
        return mc.MMPP(hidden, rate)
    if observation == "CTHMM":
        return mc.CTHMM(hidden, emission, update_rate=rate)
    if observation == "CMOM":
        return mc.CMOM(hidden, birth_and_death, jumps=[1, -1])
    return mc.WhiteNoise(hidden, lambda x, p: x, noise=0.5)


@cache
def short_record(signal, observation):
    model = hidden_model(signal, observation)
    sampling = {"dt": 0.25} if observation == "WhiteNoise" else {}
    return model, mc.simulate(model, horizon=4.0, rng=0, **sampling)


@cache
def long_record(events):
    model = hidden_model("chain", "MMPP")
    data = mc.Events(mc.simulate(model, horizon=1000.0, rng=0).times[:events], start=0.0)
    return model, data, mc.exact_filter(model, data)


def run_filter(model, data, **options):
    with warnings.catch_warnings():  # Degenerate filters are part of the experiment.
        warnings.filterwarnings("ignore", "the (weights are|log-likelihood has)", mc.McsimWarning)
        return mc.particle_filter(model, data, **options)


def answers(result):
    """The conjecture is about σ(f), the unnormalised filter; here f(x) = x + 4 at the end."""
    mean = result.mean.values[-1]
    return {"mean": mean, "unnormalized": math.exp(result.log_likelihood) * (mean + 4)}


def by_size(rng, signal, observation, n):
    result = run_filter(*short_record(signal, observation), n=n, rng=rng, max_step=MAX_STEP)
    return {"log_likelihood": result.estimate} | answers(result)


def by_size_truth(signal, observation):
    grid = GRID if signal == "diffusion" else None
    result = mc.exact_filter(*short_record(signal, observation), grid=grid)
    return {"log_likelihood": result.log_likelihood} | answers(result)


def over_time(rng, branching):
    model, data, exact = long_record(BLOCKS[-1])
    rule = None if branching == "weighted" else branching
    result = run_filter(model, data, n=1000, rng=rng, branching=rule)
    blocks = np.split(result.mean.values - exact.mean.values, BLOCKS[:-1])
    return {
        "log_likelihood": result.estimate,
        "error": ({"event": BLOCKS}, [math.sqrt(np.mean(block**2)) for block in blocks]),
        "population_sd": result.population.values.std(),
    }


def over_time_truth():
    exact = long_record(BLOCKS[-1])[2]
    return {"log_likelihood": exact.log_likelihood, "error": np.zeros(len(BLOCKS))}


def by_threshold(rng, branching, r):
    model, data, _ = long_record(200)
    result = run_filter(model, data, n=300, rng=rng, branching=branching, r=r)
    return {"log_likelihood": result.estimate}


def twenty_particles(rng, branching, r):
    """Subjects are filtered independently, so one call gives several likelihoods."""
    model, data, exact = long_record(10)
    subjects = np.repeat(range(COPIES), len(data))
    copies = mc.Events(np.tile(data.times, COPIES), start=0.0, subjects=subjects)
    result = run_filter(model, copies, n=20, rng=rng, branching=branching, r=r)
    logs = result.log_predictive.reshape(COPIES, -1).sum(axis=1)
    return {"likelihood_ratio": np.exp(logs - exact.log_likelihood).mean()}


def study(full):
    sizes = [40, 200, 1000, 5000] + [25_000] * full
    replications = 1000 if full else 100
    parts = {
        "size": (by_size, {"signal": SIGNALS, "observation": OBSERVATIONS, "n": sizes}),
        "time": (over_time, {"branching": ["weighted", *RULES]}),
        "threshold": (by_threshold, {"branching": RULES, "r": [1, 1.5, 2, 3, 5, 10, 30]}),
        "bias": (twenty_particles, {"branching": RULES, "r": [1, 2, 10, 100]}),
    }
    truths = {
        "size": by_size_truth,
        "time": over_time_truth,
        "threshold": lambda: {"log_likelihood": long_record(200)[2].log_likelihood},
        "bias": {"likelihood_ratio": 1.0},
    }
    return {
        name: mc.Study(trial, grid=grid, truth=truths[name], replications=replications)
        for name, (trial, grid) in parts.items()
    }


def honesty(runs):
    """The root mean square of the stated standard errors, over the spread across seeds."""
    stated = np.sqrt(np.square(runs.log_likelihood_stderr).mean("replication"))
    return stated / runs.log_likelihood.std("replication", ddof=1)


def tables(runs):
    import pandas as pd

    rates = {}
    for name in ("log_likelihood", "mean", "unnormalized"):
        rate = mc.convergence_rate(runs["size"], name, over="n")
        rates[name], rates[f"{name}_stderr"] = rate.value.to_series(), rate.stderr.to_series()
    ratios = honesty(runs["size"])
    rates["least stderr/sd"] = ratios.min("n").to_series()
    rates["most stderr/sd"] = ratios.max("n").to_series()

    long = runs["time"]
    errors = np.sqrt(np.square(long.error).mean("replication"))
    record = mc.summarize(long, "log_likelihood")[["bias", "bias_stderr", "sd", "sd_stderr"]]
    record = record.droplevel(0).assign(
        **{f"mean's RMSE at {k}": errors.sel(event=k).to_series() for k in (2, 100, 1000)},
        population_sd=long.population_sd.mean("replication").to_series(),
    )
    record.insert(4, "stderr/sd", honesty(long).to_series())
    threshold = mc.summarize(runs["threshold"])[["rmse", "rmse_stderr"]].droplevel(0)
    return {
        "Rates of convergence in N": pd.DataFrame(rates),
        "1,000 events and 1,000 particles: the log-likelihood, and the filter's mean": record,
        "The log-likelihood by threshold": threshold,
        "The likelihood over the exact one, with 20 particles": mc.summarize(runs["bias"])[
            ["mean", "mean_stderr"]
        ].droplevel(0),
    }


def figures(runs):
    import matplotlib.pyplot as plt

    def panels(count, **options):
        return plt.subplots(1, count, figsize=(1 + 5 * count, 4), layout="constrained", **options)

    size, axes = panels(2, sharey=True)
    for ax, signal in zip(axes, SIGNALS, strict=True):
        mc.plot_convergence(runs["size"], "log_likelihood", over="n", signal=signal, ax=ax)

    time, ax = panels(1)
    np.sqrt(np.square(runs["time"].error).mean("replication")).plot.line(x="event", marker="o")
    ax.set(xscale="log", yscale="log", ylabel="RMSE of the filter's mean", title="n = 1000")

    threshold, ax = panels(1)
    table = mc.summarize(runs["threshold"]).reset_index()
    for name, rows in table.groupby("branching", sort=False):
        ax.errorbar(rows.r, rows.rmse, 2 * rows.rmse_stderr, marker="o", capsize=2, label=name)
    ax.set(xscale="log", xlabel="r", ylabel="RMSE of the log-likelihood", title="n = 300")
    ax.legend(frameon=False)

    likelihood, (left, right) = panels(2)
    mc.plot_histogram(runs["time"], "log_likelihood", branching=RULES, ax=left)
    mc.plot_histogram(runs["time"], "log_likelihood", branching="weighted", ax=right)
    return {"size": size, "time": time, "threshold": threshold, "likelihood": likelihood}
