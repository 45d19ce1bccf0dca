"""Bridges of jump processes, each with its true log probability and the true mean of a quantity.

A truth comes from a closed form or from the oracle. Neither shares code with the sampler.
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
    """A bridge, and a quantity whose mean over it is known.

    Without `solve`, the oracle gives the truths, and the quantity is `f` summed over the jumps.
    With it, ``solve(case)`` gives them, and the quantity is the first coordinate half way.
    """

    model: mc.JumpProcess | mc.MarkovChain
    start: object
    end: object
    horizon: float
    start_time: float = 0.0
    f: Callable[..., float] = lambda y, y_next, p: 1.0
    solve: Callable[["Case"], tuple[float, float]] | None = None

    @property
    def bridge(self):
        ends = {"start": self.start, "end": self.end}
        return ends | {"horizon": self.horizon, "start_time": self.start_time}

    def estimates(self, rng, **options):
        """The sampler's `Estimate` of each of the two truths, from the same paths."""
        options |= self.bridge | {"rng": rng}
        if self.solve:
            bridges = mc.bridge_sample(self.model, **options)
            half_way = bridges.at(self.horizon / 2).reshape(len(bridges), -1)[:, 0]
            return bridges.log_density, bridges.mean(half_way)
        log_density = mc.transition_density(self.model, log=True, **options)
        return log_density, mc.bridge_expectation(self.model, self.f, **options)

    def truth(self):
        if self.solve:
            return self.solve(self)
        log_density = mc.exact_transition_density(self.model, log=True, **self.bridge)
        return log_density, mc.exact_bridge(self.model, self.f, **self.bridge)


SIR = mc.JumpProcess(
    [[-1, 1], [0, -1]],
    lambda t, y, p: (p.contact * y[0] * y[1], p.removal * y[1]),
    params={"contact": 0.02, "removal": 3.0},
)
#: The susceptible and infected villagers in the plague at Eyam, by month (Raggett 1982).
EYAM_MONTHS = [0, 0.5, 1, 1.5, 2, 2.5, 3, 4]
EYAM = [(254, 7), (235, 14), (201, 22), (153, 29), (121, 20), (110, 8), (97, 8), (83, 0)]

#: Arrivals, each of which stays for an exponential time.
SERVERS = mc.JumpProcess(
    [1, -1], lambda t, y, p: (p.arrival, p.service * y), params={"arrival": 4.0, "service": 1.0}
)
SEASONAL = mc.JumpProcess(
    [1, -1],
    lambda t, y, p: (p.arrival * (1 + p.swing * math.sin(2 * math.pi * t)), p.service * y),
    params={"arrival": 10.0, "swing": 0.8, "service": 1.0},
)
#: Four species, each of which is made and decays by itself. The oracle cannot hold their states.
MADE, DECAY = np.array([40.0, 30.0, 60.0, 20.0]), np.array([0.5, 0.3, 0.6, 0.25])
FOUR = mc.JumpProcess(
    np.vstack([np.eye(4), -np.eye(4)]),
    lambda t, y, p: (
        *(p.made[0], p.made[1], p.made[2], p.made[3]),
        *(p.decay[0] * y[0], p.decay[1] * y[1], p.decay[2] * y[2], p.decay[3] * y[3]),
    ),
    params={"made": MADE, "decay": DECAY},
)
PREDATORS = mc.JumpProcess(
    [[1, 0], [-1, 1], [0, -1]],
    lambda t, y, p: (p.birth * y[0], p.meal * y[0] * y[1], p.death * y[1]),
    params={"birth": 0.5, "meal": 0.02, "death": 0.3},
)
#: Three parts that seldom fail and are soon repaired. The state counts the broken ones.
REPAIRS = mc.MarkovChain([[0, 3e-3, 0, 0], [2, 0, 2e-3, 0], [0, 2, 0, 1e-3], [0, 0, 2, 0]])
WAVES = mc.MarkovChain(
    lambda t, p: np.array([[0, 1 + np.sin(2 * t), 0.3], [t / 2, 0, 1], [2, np.exp(-t), 0]])
)


def servers_law(start, end, arrival, service, time):
    """Those who remain are binomial, and those who came and stayed are Poisson."""
    stays, remain = math.exp(-service * time), np.arange(np.max(start) + 1)[:, None]
    come = stats.poisson.pmf(end - remain, arrival / service * (1 - stays))
    return (stats.binom.pmf(remain, start, stays) * come).sum(axis=0)


def independent_servers(case):
    arrivals, services = (np.atleast_1d(value) for value in case.model.params.values())
    parts = list(zip(*map(np.atleast_1d, (case.start, case.end)), arrivals, services, strict=True))
    log_density = sum(math.log(servers_law(*part, case.horizon)[0]) for part in parts)
    (start, end, *rates), middle = parts[0], np.arange(400)
    weights = servers_law(start, middle, *rates, case.horizon / 2)
    weights *= servers_law(middle, end, *rates, case.horizon / 2)
    return log_density, float(weights @ middle / weights.sum())


def infected_at_removal(y, y_next, p):
    return y[1] * (y_next[1] < y[1])


def eyam_gap(i, model=SIR):
    horizon = EYAM_MONTHS[i + 1] - EYAM_MONTHS[i]
    return Case(model, EYAM[i], EYAM[i + 1], horizon, f=infected_at_removal)


def servers(start, end, horizon, model=SERVERS):
    return Case(model, start, end, horizon, solve=independent_servers)


#: Ends that the model might well reach.
ORDINARY = {
    **{f"Eyam, gap {i + 1}": eyam_gap(i) for i in range(7)},
    "servers": servers(3, 6, 1.0),
    "servers, long after the start": servers(0, 7, 30.0),
    "four species": servers((80, 100, 100, 80), (84, 97, 105, 78), 0.5, FOUR),
    "four species, few of each": servers((8, 10, 10, 8), (20, 18, 28, 14), 0.3, FOUR),
    "predators": Case(PREDATORS, (30, 15), (36, 22), 1.0),
    "seasonal arrivals": Case(SEASONAL, 8, 12, 1.5, start_time=0.3),
    "chain with waves": Case(WAVES, 0, 2, 1.5, start_time=0.5),
}
#: Ends that only tilted rates reach.
FAR = {
    "servers, to 40": servers(3, 40, 1.0),
    "servers, to 25 after long": servers(4, 25, 20.0),
    "servers, emptied": servers(30, 0, 0.5),
    "four species, far": servers((80, 100, 100, 80), (110, 80, 120, 70), 0.5, FOUR),
    "Eyam, slow contact": eyam_gap(2, SIR.replace(contact=0.005)),
    "Eyam, slow removal": eyam_gap(6, SIR.replace(removal=0.7)),
    "seasonal arrivals, to 45": Case(SEASONAL, 8, 45, 1.5, start_time=0.3),
    "three failures": Case(REPAIRS, 0, 3, 5.0),
}
CASES = ORDINARY | FAR


@cache
def truth(name):
    return CASES[name].truth()
