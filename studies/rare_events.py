"""Crude, hand-made and tuned proposals for a queue, as the length that it must reach grows.

Customers arrive at the rate 1 and are served at the rate 2, and the event is that the queue reaches
a level by time 20. The hand-made proposal is the textbook one, which swaps the two rates. The
second part tunes proposals for events of many kinds. The times differ from run to run.
"""

import time
import warnings

import _rare_cases as cases
import numpy as np
import pandas as pd

import mcsim as mc

HORIZON, PATHS, LEVELS = 20.0, 10_000, [5, 10, 15, 20, 25, 35]
QUEUE = cases.QUEUE
PROPOSALS = {"crude": QUEUE, "hand-made": QUEUE.replace(arrival=2.0, service=1.0), "tuned": None}


def measure(rng, case, truth, proposal=None):
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=mc.McsimWarning) as caught:
        estimate = mc.hitting_probability(
            case.model, **case.event, proposal=proposal, n=PATHS, rng=rng
        )
    seconds, (low, high) = time.process_time() - began, estimate.interval()
    results = {
        "ratio": estimate.value / truth,
        "covers": low <= truth <= high,
        "warns": bool(caught),
    }
    return {name: float(value) for name, value in results.items()} | {"seconds": seconds}


def queue_case(level):
    return cases.Case(QUEUE, cases.size, level, HORIZON)


def queue(rng, proposal, level):
    case = queue_case(level)
    return measure(rng, case, case.truth(), PROPOSALS[proposal])


def kinds(rng, event):
    return measure(rng, cases.CASES[event], cases.truth(event))


def study(full):
    grid = {"proposal": list(PROPOSALS), "level": LEVELS}
    events = {"event": list(cases.CASES if full else cases.CLASSIC)}
    return {
        "queue": mc.Study(queue, grid=grid, replications=500 if full else 20),
        "kinds": mc.Study(kinds, grid=events, replications=500 if full else 20),
    }


def scores(part):
    error = np.sqrt(((part.ratio - 1) ** 2).mean("replication"))
    seconds = part.seconds.median("replication")  # The first call compiles.
    columns = {
        "relative error": error,
        "covers": part.covers.mean("replication"),
        "warns": part.warns.mean("replication"),
        "misses in silence": ((1 - part.covers) * (1 - part.warns)).mean("replication"),
        "seconds": seconds,
        "seconds for 1%": (seconds * (100 * error) ** 2).where(part.ratio.any("replication")),
    }
    return pd.DataFrame({name: column.to_series() for name, column in columns.items()})


def tables(runs):
    by_level, by_kind = scores(runs["queue"]), scores(runs["kinds"])
    levels = by_level.index.get_level_values("level")
    by_level.insert(0, "probability", [queue_case(level).truth() for level in levels])
    by_kind.insert(0, "probability", by_kind.index.map(cases.truth))
    return {
        f"A queue reaches a level by time {HORIZON:g}, from {PATHS:,} paths": by_level,
        f"Tuned proposals for other events, from {PATHS:,} paths": by_kind,
    }


def figures(runs):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharex=True, layout="constrained")
    labels = {
        "relative error": f"relative RMSE from {PATHS:,} paths",
        "seconds for 1%": "CPU seconds for a relative error of 1%",
    }
    for proposal, rows in scores(runs["queue"]).groupby("proposal", sort=False):
        truths = [queue_case(level).truth() for level in rows.index.get_level_values("level")]
        for ax, column in zip(axes, labels, strict=True):
            ax.loglog(truths, rows[column], "o-", label=proposal)
    for ax, label in zip(axes, labels.values(), strict=True):
        ax.set(xlabel="probability of the event", ylabel=label)
    axes[0].invert_xaxis()
    axes[0].legend(fontsize="small", frameon=False)
    return {"cost": figure}
