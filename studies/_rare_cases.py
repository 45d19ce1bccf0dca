"""Rare events of many kinds, each with its true probability.

A truth comes from a closed form or from `exact_hitting_probability`, which shares no code with the
sampler. Cases that differ only in their parameters share their compiled code.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats

import mcsim as mc


@dataclass(frozen=True)
class Case:
    """An event, and its probability if a closed form gives it."""

    model: mc.JumpProcess | mc.MarkovChain
    score: Callable[..., float]
    level: float
    horizon: float | None = None
    avoid: Callable[..., bool] | None = None
    known: float | None = None

    @property
    def event(self):
        names = "score", "level", "horizon", "avoid"
        return {name: getattr(self, name) for name in names}

    def truth(self):
        return self.known or mc.exact_hitting_probability(self.model, **self.event)


def size(y, p):
    return y


def second(y, p):
    return y[1]


def total(y, p):
    return y.sum()


def empty(y, p):
    return y.sum() == 0


QUEUE = mc.JumpProcess(
    [1, -1],
    lambda t, y, p: (p.arrival, p.service * (y > 0) + p.death * y),
    params={"arrival": 1.0, "service": 2.0, "death": 0.0},
)
SEASONAL = mc.JumpProcess([1, -1], lambda t, y, p: (1 + 0.8 * math.sin(t), 2.0 * (y > 0)))
EPIDEMIC = mc.JumpProcess(
    [[-1, 1], [0, -1]], lambda t, y, p: (0.008 * y[0] * y[1], 1.0 * y[1]), initial=(100, 3)
)
TANDEM = mc.JumpProcess(
    [[1, 0], [-1, 1], [0, -1]],
    lambda t, y, p: (1.0, p.first * (y[0] > 0), p.second * (y[1] > 0)),
    params={"first": 2.0, "second": 3.0},
    initial=(1, 0),
)
#: Two kinds of part, which fail seldom and are mended quickly. The score is not a whole number.
PARTS = mc.JumpProcess(
    [[1, 0], [0, 1], [-1, 0], [0, -1]],
    lambda t, y, p: (1e-4 * (4 - y[0]), 3e-5 * (3 - y[1]), 1.0 * (y[0] > 0), 0.5 * (y[1] > 0)),
)
#: A queue that may also get a whole batch at once, which is the likelier way to fill it.
BATCHES = mc.JumpProcess([1, -1, 20], lambda t, y, p: (1.0, 2.0 * (y > 0), 1e-7))
#: A walk that is pulled to zero. Small steps hold 2.5% of its chance to go far, a leap the rest.
LEAPING = mc.JumpProcess([1, -1, 20], lambda t, y, p: (3.0 + max(-y, 0), 3.0 + max(y, 0), 1e-7))
#: Eight independent populations, whose total is Poisson: far too many states for the oracle.
POPULATIONS = mc.JumpProcess(
    np.vstack([np.eye(8, dtype=int), -np.eye(8, dtype=int)]),
    lambda t, y, p: np.concatenate((np.full(8, 0.5), 1.0 * y)),
)


def tandem_chain(room):
    """The queues in tandem as a finite chain, whose states are pairs."""
    states = [(i, j) for i in range(room + 1) for j in range(room + 1 - i)]
    place, rates = {state: k for k, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for i, j in states:
        for to, rate in ((i + 1, j), 1.0), ((i - 1, j + 1), 2.0), ((i, j - 1), 3.0):
            if to in place:
                rates[place[i, j], place[to]] = rate
    return mc.MarkovChain(rates, states=states, initial=np.eye(len(states))[place[1, 0]])


WEARING = mc.MarkovChain(
    lambda t, p: [[0, 1e-4 * t, 0], [1.0, 0, 1e-4 * (1 + t)], [0, 0, 0]],
    states=["sound", "worn", "broken"],
    initial="sound",
)
ONE_POPULATION = Case(QUEUE.replace(arrival=4.0, service=0.0, death=1.0), size, 25, 3.0)

CLASSIC = {
    "births and deaths": Case(QUEUE.replace(service=0.0, death=0.025, initial=40), size, 80, 100.0),
    "queue": Case(QUEUE, size, 25, 20.0),
    "epidemic": Case(EPIDEMIC, second, 40, 10.0),
    "tandem": Case(TANDEM, total, 25, avoid=empty),
}
OTHERS = {
    "tandem, equal servers": Case(TANDEM.replace(second=2.0), total, 25, avoid=empty),
    "tandem, slow second server": Case(TANDEM.replace(first=3, second=2), total, 25, avoid=empty),
    "tandem, as a chain": Case(
        tandem_chain(20), lambda y, p: sum(y) == 20, 1, avoid=lambda y, p: y == (0, 0)
    ),
    "queue, to 150": Case(QUEUE, size, 150, 100.0),
    "queue, for a long time": Case(QUEUE, size, 25, 300.0),
    "queue, from a rare start": Case(
        QUEUE.replace(initial={0: 1 - 1e-6, 20: 1e-6}), size, 25, 20.0
    ),
    "queue with batches": Case(BATCHES, size, 25, 20.0),
    "walk with a rare leap": Case(LEAPING, lambda y, p: abs(y), 16, 2.0),
    "seasonal queue": Case(SEASONAL, size, 25, 20.0),
    "Poisson": Case(
        QUEUE.replace(arrival=10.0, service=0.0), size, 50, 1.0, known=stats.poisson.sf(49, 10)
    ),
    "reliable parts": Case(PARTS, lambda y, p: y[0] / 4 + y[1] / 3, 1.0, 100.0),
    "wearing chain": Case(WEARING, lambda y, p: y == "broken", 1, 10.0),
    "eight populations": Case(POPULATIONS, total, 25, 3.0, known=ONE_POPULATION.truth()),
    "not rare": Case(QUEUE, size, 3, 20.0),
}
CASES = CLASSIC | OTHERS


@cache
def truth(name):
    return CASES[name].truth()
