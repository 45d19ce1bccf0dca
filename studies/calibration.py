"""Every sampler, at its defaults, on a zoo of models: coverage, warnings and silent misses.

An "ordinary" row should cover 95% of the time, and seldom warn. An "awkward" one has a far end, a
poor proposal or a model that is too slow for its data. It may miss, but should then say so. The
models and their truths are in the files _*_cases.py beside this one.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import _bridge_cases as bridges
import _jump_cases as jumps
import _particle_cases as hidden
import _path_cases as paths
import _rare_cases as rare
import numpy as np

import mcsim as mc


class Row(NamedTuple):
    """`estimates(rng)` gives an Estimate of each quantity, and `truths()` their true values."""

    quantities: tuple[str, ...]
    estimates: Callable[..., tuple[mc.Estimate, ...]]
    truths: Callable[[], tuple[float, ...]]
    is_awkward: bool


def bridge_row(name):
    case = bridges.CASES[name]

    def estimates(rng):
        sample = mc.bridge_sample(case.chain, rng=rng, **case.bridge)
        sums = case.f(sample.paths[:, :-1].T, None, None).sum(axis=0)
        return sample.log_density, sample.mean(sums)

    truths = partial(bridges.truth, name)
    return Row(("log density", "mean"), estimates, truths, name in bridges.EXTREME)


def kernel_row(chain, **bridge):
    """A bridge that is close to normal, for which the default is the paper's kernel."""
    estimates = lambda rng: [mc.bridge_expectation(chain, bridges.square, rng=rng, **bridge)]
    truths = cache(lambda: [mc.exact_bridge(chain, bridges.square, **bridge)])
    return Row(("mean",), estimates, truths, False)


def jump_row(name):
    case, truths = jumps.CASES[name], partial(jumps.truth, name)
    return Row(("log density", "mean"), case.estimates, truths, name in jumps.FAR)


def path_row(case, is_awkward):
    estimates, truths = (lambda rng: [case.estimate(rng)]), cache(lambda: [case.truth()])
    return Row(("probability",), estimates, truths, is_awkward)


def rare_row(name):
    case = rare.CASES[name]
    estimates = lambda rng: [mc.hitting_probability(case.model, rng=rng, **case.event)]
    return Row(("probability",), estimates, lambda: [rare.truth(name)], name not in rare.CLASSIC)


def filter_row(name, **options):
    model = hidden.CASES[name].model
    run = lambda rng: [mc.particle_filter(model, hidden.data(name), rng=rng, **options).estimate]
    return Row(("log-likelihood",), run, lambda: [hidden.truth(name)], name in hidden.LAGGING)


def smoother_row(model, **design):
    data = cache(lambda: mc.simulate(model, rng=0, **design))

    def estimates(rng):
        found = mc.particle_smoother(model, data(), rng=rng)
        return [mc.Estimate(found.mean[i].item(), found.mean_stderr[i].item()) for i in (0, -1)]

    truths = cache(lambda: mc.exact_smoother(model, data()).mean.values[[0, -1]])
    return Row(("first mean", "last mean"), estimates, truths, False)


ZOO = {
    "bridges": {
        "OU": kernel_row(mc.OUChain(1.0, 0.0, 1.0, 0.1), start=0.2, end=1.1, steps=10),
        "CIR": kernel_row(mc.CIRChain(0.2, 5.0, 0.6, 0.5, 0.0625), start=3.0, end=4.0, steps=4),
    }
    | {
        name: bridge_row(name)
        for name in [
            "geometric Brownian motion",
            "walk with jumps, to 15",
            "Cauchy steps",
            "bounded",
            "two branches, varying in time",
            "three populations, 3-d",
            "linear, 6-d, half seen",
            "Cauchy, to 10,000",
            "Laplace, to 35",
        ]
    },
    "jump bridges": {
        name: jump_row(name)
        for name in [
            "Eyam, gap 1",
            "four species",
            "chain with waves",
            "servers, to 40",
            "three failures",
        ]
    },
    "paths": {
        name: path_row(case, name in paths.POOR)
        for name, case in (paths.ORDINARY | paths.POOR).items()
    },
    "rare events": {
        name: rare_row(name)
        for name in ["queue", "epidemic", "reliable parts", "walk with a rare leap"]
    },
    "filters": {
        name: filter_row(name)
        for name in [
            "OU in noise",
            "returns",
            "bursts",
            "epidemic",
            "OU with a quarter of its volatility",
            "a change that no particle makes",
            "an epidemic at a third of its contact rate",
        ]
    },
    "guided filters": {
        name: filter_row(name, guided=True)
        for name in ["two levels", "epidemic", "OU with a quarter of its volatility"]
    },
    "smoothers": {
        "returns": smoother_row(hidden.RETURNS, horizon=40),
        "two levels": smoother_row(hidden.switch(0.05), horizon=40.0, dt=1.0),
    },
}


def trial(part, rng, model):
    row = ZOO[part][model]
    truths = row.truths()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mc.McsimWarning)
        try:
            intervals = [estimate.interval() for estimate in row.estimates(rng)]
        except mc.SamplingError as error:  # A refusal is no silent miss.
            intervals = [(math.nan, math.nan)] * len(truths)
            caught.append(error)
    covers = [float(low <= x <= high) for x, (low, high) in zip(truths, intervals, strict=True)]
    return {"covers": ({"of": row.quantities}, covers), "warns": float(bool(caught))}


def study(full):
    size = 1000 if full else 20
    return {
        part: mc.Study(partial(trial, part), grid={"model": list(rows)}, replications=size)
        for part, rows in ZOO.items()
    }


def percentages(runs):
    """A line for each sampler, model and quantity."""
    import pandas as pd

    lines = []
    for part, found in runs.items():
        for model in found["model"].values.tolist():
            row, warns = ZOO[part][model], found["warns"].sel(model=model)
            for quantity in row.quantities:
                covers = found["covers"].sel(model=model, of=quantity)
                shares = {"covers": covers, "warns": warns}
                shares["misses in silence"] = (1 - covers) * (1 - warns)
                lines.append(
                    {"sampler": part, "model": model, "quantity": quantity}
                    | {"seeds": int(covers.count()), "awkward": row.is_awkward}
                    | {name: round(100 * float(x.mean()), 1) for name, x in shares.items()}
                )
    return pd.DataFrame(lines)


def tables(runs):
    table = percentages(runs)
    is_awkward = table.pop("awkward")
    return {
        "Ordinary rows, percent of runs": table[~is_awkward].reset_index(drop=True),
        "Awkward rows, percent of runs": table[is_awkward].reset_index(drop=True),
    }


def figures(runs):
    from matplotlib import pyplot

    table = percentages(runs)[::-1]
    names = table["sampler"] + ": " + table["model"] + ", " + table["quantity"]
    figure, ax = pyplot.subplots(figsize=(9, 1 + 0.17 * len(table)), layout="constrained")
    share = table["misses in silence"] / 100
    reach = 200 * np.sqrt(share * (1 - share) / table["seeds"])
    ax.errorbar(100 * share, names, xerr=reach, fmt="o", markersize=3, linewidth=1)
    ax.axvline(5, color="black", linestyle="--", linewidth=1, label="a right 95% interval")
    ax.set(xlabel="runs that miss with no warning, percent", xlim=(-0.2, None))
    ax.tick_params(axis="y", labelsize="x-small")
    ax.margins(y=0.01)
    figure.legend(frameon=False, loc="outside lower center")
    return {"silent": figure}
