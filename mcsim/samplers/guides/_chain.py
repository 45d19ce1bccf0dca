"""The guide of a finite chain, whose look-ahead is a table over the states.

The rate from x to y is changed to rate · ψ(y) / ψ(x), where ψ runs backward in time from the end of
the step. Kouritzin's weight of such a path, a product over its jumps and an integral between them,
collapses to ψ at the start over ψ at the end. The jumps are drawn exactly, by uniformization: the
chain has chances to jump at the times of a Poisson process, and each term of a series holds the
paths with so many chances. With rates that are constant over each step the look-ahead is exact.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._jit._compile import jit
from ..._limits import check_limit
from ...models._markov_chain import SCHEMES
from ..movers._chain import ChainMover
from ..movers._chain_tables import FiniteMover, Tables
from ..movers._mover import LOG_WEIGHT, STATE, Kernel, Schedule, scheme_on, whole_steps
from ..potentials._potential import Weights
from ._guide import Carried, Guide, Nodes, guide, lay_nodes

_EULER, _IMPLICIT = SCHEMES.index("euler"), SCHEMES.index("implicit")
#: A step has at most this many chances to jump, on average.
_CHANCES_A_STEP = 32.0
#: No factor of the look-ahead is smaller than this beside its largest, unless the data rule it out.
_LEAST = 1e-140
#: From a state whose series has a smaller sum, which rounding would spoil, the data are impossible.
TINY = 1e-300
#: The rows of the scratch space. The terms of the series follow.
SUM, AT_END, RATIOS, STAY, TERMS = range(5)


class Rates(NamedTuple):
    """The jumps from state i are entries ``first[i]:first[i + 1]``, with a rate in each case."""

    first: np.ndarray
    destinations: np.ndarray
    rates: np.ndarray  # By (case, entry).
    exits: np.ndarray  # Their sums, by (case, state).
    cases: np.ndarray  # The case of the step to each node.


class Plan(NamedTuple):
    """All that the tilted steps read."""

    jumps: Rates
    tables: Tables
    nodes: Nodes
    scheme: int
    initial: np.ndarray
    first: np.ndarray  # The first subject's law, which may come from an earlier piece.
    continues: bool  # Whether that subject's particles keep their states, in place of new draws.
    psi: np.ndarray  # By (node, state).


class ChainGuide:
    """The look-ahead of a finite chain with these `jumps`, on the steps of the `tables`."""

    misfit = 0.0
    #: Whether the `jumps` are the chain's own at all times, so that the tables hold no error.
    exact = True

    def __init__(
        self,
        mover: FiniteMover,
        jumps: Rates,
        tables: Tables,
        schedule: Schedule,
        carried: Carried | None,
    ) -> None:
        chain, nodes, size = mover._chain, lay_nodes(tables.steps, schedule), len(mover._points)
        scheme = SCHEMES.index(scheme_on(schedule.data, chain.scheme))
        chances = jumps.exits.max() * tables.durations.max() if scheme == _IMPLICIT else 0.0
        self._shape = TERMS + 120 + min(size, 400) + math.ceil(40 * chances), size
        check_limit("array_bytes", 8 * size * (3 * len(nodes.rows) + self._shape[0]), "the guide")
        first = initial = np.array(chain.initial)
        if carried is not None:
            first = np.bincount(carried.states[:, 0].astype(int), carried.weights, size)
        continues = schedule.line.continues and not (carried is not None and carried.exact)
        psi = np.ones((len(nodes.rows), size))
        self._plan = Plan(jumps, tables, nodes, scheme, initial, first, continues, psi)
        _sweep_back(self._plan, self.scratch())

    def last_law(self) -> Carried | None:
        """The filter's law at the end, if it is exact. Particles would lose its rare states."""
        size = self._shape[1]
        return (
            Carried(np.arange(size)[:, None], self._laws()[-1].copy(), True) if self.exact else None
        )

    def smoothed(self) -> np.ndarray:
        """The probability of each state at each row, given all the data."""
        laws = (self._laws() * self._plan.psi)[self._plan.nodes.last]
        return laws / laws.sum(axis=1, keepdims=True)

    def _laws(self) -> np.ndarray:
        laws = np.empty_like(self._plan.psi)
        _sweep_forward(self._plan, self.scratch(), laws)
        return laws

    @cached_property
    def _scaled(self) -> np.ndarray:
        """The look-ahead that goes with a share, with a mean of one under the filter.

        A share is there for the sake of the filter's law, so half of this gives each state as many
        particles as any other. The errors of small probabilities are then small beside them.
        """
        plan, laws = self._plan, self._laws()
        even = 1 / np.maximum(laws, _LEAST)
        scaled = np.mean([h / (h * laws).sum(axis=1)[:, None] for h in (plan.psi, even)], axis=0)
        scaled[np.roll(plan.nodes.numbers < 0, -1)] = 1.0
        return scaled

    def scratch(self) -> np.ndarray:
        """Room for the series of one step."""
        return np.empty(self._shape)

    def plan(self, share: float) -> Plan:
        """The plan with this `share`."""
        return self._plan._replace(psi=share + (1 - share) * self._scaled) if share else self._plan

    def look_ahead(self, states: np.ndarray, row: int) -> np.ndarray:
        node = self._plan.nodes.firsts[row] + self._plan.tables.steps[row] - 1
        return np.log(self._scaled[node])[states[:, 0].astype(np.int64)]

    def kernel(self, share: float) -> Kernel:
        plan = self.plan(share)
        return Kernel(_advance, plan.tables.steps, lambda size: (plan, self.scratch()))


@guide.register(ChainMover)
def _constant_guide(
    mover: ChainMover, weights: Weights, schedule: Schedule, carried: Carried | None, near: object
) -> Guide:
    first, destinations, rates, exits = mover._jumps
    if weights.sees_jumps:
        rates, exits = np.zeros_like(rates), np.zeros_like(exits)
    tables = mover._tables(weights, schedule)
    if scheme_on(schedule.data, mover._chain.scheme) == "exact":
        tables = refined(tables, steps_for(exits.max(), tables))
    cases = np.zeros(tables.steps.sum() + len(schedule.line.offsets) - 1, np.int64)
    jumps = Rates(first, destinations, rates[None], exits[None], cases)
    return ChainGuide(mover, jumps, tables, schedule, carried)


def steps_for(exit_rates: np.ndarray, tables: Tables) -> np.ndarray:
    """The number of steps to each row, if these are the largest `exit_rates` on the way."""
    rates = exit_rates + np.ptp(tables.event_rates, axis=1)[tables.cases]
    return whole_steps(rates * tables.durations * tables.steps / _CHANCES_A_STEP)


def refined(tables: Tables, steps: np.ndarray) -> Tables:
    """`tables` with other `steps`."""
    return tables._replace(steps=steps, durations=tables.durations * tables.steps / steps)


@jit(_nrt=False)
def _sum_series(plan: Plan, node: int, forward: bool, scratch: np.ndarray) -> float:
    """Carry the row TERMS over the step to `node`: back as a function, or `forward` as a law.

    The result is the row SUM times the exponential of what is returned. Term k is in the row TERMS
    + k, and is the one before it, moved by one chance to jump, over k if the step is exact.
    """
    (first, destinations, rates, exits, cases), tables = plan.jumps, plan.tables
    row, case, size = plan.nodes.rows[node], cases[node], scratch.shape[1]
    duration, killing = tables.durations[row], tables.event_rates[tables.cases[row]]
    least, pace = math.inf, 0.0
    for x in range(size):
        least, pace = min(least, killing[x]), max(pace, exits[case, x] + killing[x])
    chances = 1.0 if plan.scheme == _EULER else (pace - least) * duration
    for x in range(size):
        scratch[STAY, x] = max(chances - (exits[case, x] + killing[x] - least) * duration, 0.0)
        scratch[SUM, x] = 0.0 if plan.scheme == _EULER else scratch[TERMS, x]
    for k in range(1, len(scratch) - TERMS):
        old, new = scratch[TERMS + k - 1], scratch[TERMS + k]
        for x in range(size):
            new[x] = scratch[STAY, x] * old[x]
        for x in range(size):
            for entry in range(first[x], first[x + 1]):
                if forward:
                    new[destinations[entry]] += duration * rates[case, entry] * old[x]
                else:
                    new[x] += duration * rates[case, entry] * old[destinations[entry]]
        divisor, done = 1 + chances if plan.scheme == _IMPLICIT else k, True
        for x in range(size):
            new[x] /= divisor
            scratch[SUM, x] += new[x]
            done &= new[x] <= 1e-16 * scratch[SUM, x]
        if done or plan.scheme == _EULER:
            break
    if plan.scheme == _EULER:
        return 0.0
    return -math.log1p(chances) if plan.scheme == _IMPLICIT else -chances - least * duration


@jit(_nrt=False)
def _fill_end(plan: Plan, node: int, ahead: bool, scratch: np.ndarray) -> None:
    """Put in AT_END the log of what a state gains at `node`, and in TERMS about that, scaled."""
    row, last, top = plan.nodes.rows[node], plan.nodes.last[node], -math.inf
    landing = plan.tables.landings[row] if last else -1
    for x in range(scratch.shape[1]):
        scratch[AT_END, x] = plan.tables.log_weights[row, x] if last else 0.0
        top = max(top, scratch[AT_END, x])
    for x in range(scratch.shape[1]):
        psi = plan.psi[node, x if landing < 0 else landing] if ahead else 1.0
        seen = scratch[AT_END, x]
        scratch[TERMS, x] = max(math.exp(seen - top), _LEAST) * psi if seen != -math.inf else 0.0
        scratch[AT_END, x] += math.log(psi)


@jit(_nrt=False)
def _sweep_back(plan: Plan, scratch: np.ndarray) -> None:
    for node in range(len(plan.psi) - 1, 0, -1):
        if plan.nodes.numbers[node] >= 0:
            _fill_end(plan, node, True, scratch)
            _sum_series(plan, node, False, scratch)
            top = 0.0
            for x in range(scratch.shape[1]):
                top = max(top, scratch[SUM, x])
            for x in range(scratch.shape[1]):  # Impossible data are left for their row to refuse.
                plan.psi[node - 1, x] = max(scratch[SUM, x] / top, _LEAST) if top > 0 else 1.0


@jit(_nrt=False)
def _sweep_forward(plan: Plan, scratch: np.ndarray, laws: np.ndarray) -> None:
    """Fill in the filter's law at each node."""
    for node in range(len(laws)):
        law = laws[node]
        if plan.nodes.numbers[node] >= 0:
            for x in range(len(law)):
                scratch[TERMS, x] = laws[node - 1, x]
            _sum_series(plan, node, True, scratch)
            _fill_end(plan, node, False, scratch)
        landing = plan.tables.landings[plan.nodes.rows[node]] if plan.nodes.last[node] else -1
        total = 0.0
        for x in range(len(law)):
            if plan.nodes.numbers[node] >= 0:
                law[x] = scratch[SUM, x] * scratch[TERMS, x] if landing < 0 else x == landing
            else:
                law[x] = plan.initial[x] if node else plan.first[x]
            total += law[x]
        for x in range(len(law)):
            law[x] = law[x] / total if total > 0 else 1 / len(law)


@jit(_nrt=False)
def begin_step(
    plan: Plan, node: int, particles: np.ndarray, count: int, scratch: np.ndarray, rng: Generator
) -> float:
    """Make the series of the step to `node`, as `_sum_series` does, and start a new subject."""
    psi = plan.psi[node - 1]
    if plan.nodes.numbers[node - 1] < 0 and node == 1 and plan.continues:
        for i in range(count):
            particles[LOG_WEIGHT, i] += math.log(psi[int(particles[STATE, i])])
    elif plan.nodes.numbers[node - 1] < 0:
        total, sums = 0.0, scratch[SUM]
        for x in range(len(psi)):
            sums[x] = total = total + (plan.first[x] if node == 1 else plan.initial[x]) * psi[x]
        log_total = math.log(total)
        for i in range(count):
            level, low, high = rng.random() * total, 0, len(psi) - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if sums[middle] <= level else (low, middle)
            particles[STATE, i] = low
            particles[LOG_WEIGHT, i] += log_total
    _fill_end(plan, node, True, scratch)
    return _sum_series(plan, node, False, scratch)


@jit(_nrt=False, forceinline=True)
def draw_chances(plan: Plan, x: int, scratch: np.ndarray, uniform: float) -> int:
    """How many chances to jump a particle in the state x has, if SUM is above TINY there."""
    if plan.scheme == _EULER:
        return 1
    k, level, total = 0, uniform * scratch[SUM, x], scratch[TERMS, x]
    while total <= level:  # These are the very additions that made the sum.
        k += 1
        total += scratch[TERMS + k, x]
    return k


@jit(_nrt=False, forceinline=True)
def take_chance(
    plan: Plan, node: int, x: int, left: int, scratch: np.ndarray, uniform: float
) -> int:
    """The state after a chance to jump from x, when so many are `left` after it."""
    first, destinations, rates, _, cases = plan.jumps
    duration, ahead = plan.tables.durations[plan.nodes.rows[node]], scratch[TERMS + left]
    total, y = scratch[STAY, x] * ahead[x], x
    for entry in range(first[x], first[x + 1]):
        total += duration * rates[cases[node], entry] * ahead[destinations[entry]]
    level, total = uniform * total, scratch[STAY, x] * ahead[x]
    for entry in range(first[x], first[x + 1]):
        y = destinations[entry] if total <= level else y
        total += duration * rates[cases[node], entry] * ahead[destinations[entry]]
    return y


@jit(_nrt=False)
def _advance(
    particles: np.ndarray,
    edges: np.ndarray,
    row: int,
    step: int,
    last: bool,
    inputs: tuple[Plan, np.ndarray],
    rng: Generator,
) -> None:
    plan, scratch = inputs
    node, landing = plan.nodes.firsts[row] + step, plan.tables.landings[row] if last else -1
    log_scale = begin_step(plan, node, particles, edges[-1], scratch, rng)
    for x in range(scratch.shape[1]):
        scratch[RATIOS, x] = log_scale + np.log(scratch[SUM, x] / plan.psi[node - 1, x])
        scratch[AT_END, x] -= np.log(scratch[TERMS, x]) if scratch[TERMS, x] > 0 else 0.0
    for i in range(edges[-1]):
        x = int(particles[STATE, i])
        particles[LOG_WEIGHT, i] += scratch[RATIOS, x] if scratch[SUM, x] > TINY else -math.inf
        if scratch[SUM, x] > TINY:
            for left in range(draw_chances(plan, x, scratch, rng.random()) - 1, -1, -1):
                x = take_chance(plan, node, x, left, scratch, rng.random())
            particles[LOG_WEIGHT, i] += scratch[AT_END, x]
        particles[STATE, i] = x if landing < 0 else landing
