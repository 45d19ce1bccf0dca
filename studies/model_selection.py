"""How often the Bayes factor picks the true model of a price, as the record grows.

The price moves by one tick, about once in a unit of time. Its volatility is constant, or switches
between two regimes, or follows a diffusion. The last two have the same mean, variance and memory of
the log volatility. Each record is judged twice: exactly (on a grid), and by particles.
"""

import math
from functools import cache

import numpy as np

import mcsim as mc

NAMES = ["constant", "regimes", "diffusion"]
METHODS = ["exact", "particles"]
#: The standard deviation of the log volatility, and the time over which it forgets.
SPREAD, MEMORY = 0.4, 25.0
GRID = (-6 * SPREAD, 6 * SPREAD, 61)


def transition(x, dt, z, p):
    decay = math.exp(-dt / MEMORY)
    return decay * x + SPREAD * math.sqrt(1 - decay**2) * z


@cache
def models():
    from scipy.stats import norm

    switch = 1 / (2 * MEMORY)
    wander = mc.Diffusion(
        drift=lambda x, p: -x / MEMORY,
        volatility=lambda x, p: SPREAD * math.sqrt(2 / MEMORY),
        initial=norm(0, SPREAD),
        transition=transition,
    )
    signals = {
        "constant": (mc.MarkovChain([[0.0]]), math.exp(SPREAD**2)),
        "regimes": (mc.MarkovChain([[0, switch], [switch, 0]]), np.exp([-SPREAD, SPREAD])),
        "diffusion": (wander, 1.0),
    }
    return {
        name: mc.tick_model(signal, volatility=volatility, tick=1.0)
        for name, (signal, volatility) in signals.items()
    }


def study(full):
    lengths = np.array([3, 10, 30, 100, 300] + [1000] * full)
    n = 5000 if full else 500

    def trial(rng, source):
        trades = mc.simulate(models()[source], horizon=float(lengths[-1]), max_step=0.25, rng=rng)
        options = {"reference": source, "grid": GRID, "n": n, "max_step": 1.0, "rng": rng}
        running = [mc.compare(models(), trades, method=way, **options).running for way in METHODS]
        factors = np.array([each.asof(lengths.astype(float)) for each in running])
        choices, axes = factors.argmax(axis=2), {"method": METHODS, "length": lengths}
        return {
            "correct": (axes, choices == NAMES.index(source)),
            "probability": (axes, np.exp(-np.logaddexp.reduce(factors, axis=2))),
            "agree": ({"length": lengths}, choices[0] == choices[1]),
        }

    return mc.Study(trial, grid={"source": NAMES}, replications=2000 if full else 150)


def tables(runs):
    def by_length(name):
        return runs[name].mean("replication").to_series().unstack("length").loc[NAMES]

    return {
        "The share of records on which the true model wins, by length": by_length("correct"),
        "The mean posterior probability of the true model": by_length("probability"),
        "The share of records on which particles pick as the exact filter does": by_length("agree"),
    }


def figures(runs):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    table = mc.summarize(runs, "correct").reset_index()
    for (source, method), rows in table.groupby(["source", "method"], sort=False):
        style = {"color": f"C{NAMES.index(source)}", "label": f"{source}, {method}"}
        if method == "exact":
            ax.errorbar(rows.length, rows["mean"], 2 * rows.mean_stderr, capsize=2, **style)
        else:
            ax.plot(rows.length, rows["mean"], "o", fillstyle="none", **style)
    ax.axhline(1 / len(NAMES), color="grey", linestyle=":", label="chance")
    ax.set(xscale="log", xlabel="length of the record", ylim=(0, 1.03))
    ax.set_ylabel("share of records on which the true model wins")
    ax.legend(title="true model, method", fontsize="small", frameon=False, ncols=2)
    return {"correct": figure}
