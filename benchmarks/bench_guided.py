"""The guided filter on stochastic volatility, against the two filters of `particles`.

A filter's cost is the variance of its log-likelihood times the processor's time for one run, which
here includes fitting the guide.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from bench_state_space import PARAMS, ROWS, VOLATILITY, absent, timed
from harness import Row
from peers import FAILURES, peer

import mcsim as mc

PARTICLES, RUNS = 1_000, 25
#: Each peer's task, and the ratio to reach.
PEERS = {"particles, bootstrap": ("StochVol", 100), "particles, guided": ("guided", None)}


def rows() -> Iterator[Row]:
    data = mc.simulate(VOLATILITY, horizon=ROWS, rng=0)
    task = f"stochastic volatility, {ROWS:,} returns, guided, n = {PARTICLES:,}: variance × time"
    run = partial(mc.particle_filter, VOLATILITY, data, n=PARTICLES, guided=True)
    for name, (model, target) in PEERS.items():
        try:
            with peer("particles", model, returns=data.values.tolist(), **PARAMS) as theirs:
                turns = [(timed(partial(run, rng=k)), theirs(PARTICLES)) for k in range(RUNS + 1)]
        except FAILURES as error:
            yield absent(task, name, target, error)
            continue
        times, values = np.array(turns)[1:].T
        times, variances = np.median(times, axis=1), values.var(axis=1, ddof=1)
        apart = np.diff(values.mean(axis=1) + variances / 2).item()
        assert abs(apart) < 6 * math.sqrt(variances.sum() / RUNS), "the answers differ"
        note = "variances {:.2g} and {:.2g}, in {:.2g} and {:.2g} s".format(*variances, *times)
        yield Row(task, name, *(variances * times), at_least=target, note=note)
