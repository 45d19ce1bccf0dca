"""The guide of a finite chain whose rates are a function, of covariates or of the time.

The look-ahead is that of the chain with each step's mean rates. If the rates change within a step,
a path drawn from that chain gets Kouritzin's weight for the change to the true rates. A few
particles move by the true rates, so that a jump which the means have missed can still happen.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from ..._jit._arguments import borrow
from ..._jit._bytecode import ignores_first_argument
from ..._jit._compile import compiled
from ..._limits import check_limit
from ...models.hidden._covariates import row_records
from ..jumps._channels import TARGET
from ..jumps._next_jump import NO_JUMP
from ..movers._jumps import Jumper
from ..movers._mover import LOG_WEIGHT, STATE, Kernel, Schedule
from ..movers._varying_chain import VaryingChainMover
from ..potentials._potential import Weights
from ._chain import (
    AT_END,
    SUM,
    TERMS,
    TINY,
    ChainGuide,
    Plan,
    Rates,
    begin_step,
    draw_chances,
    refined,
    steps_for,
    take_chance,
)
from ._guide import Carried, Guide, Unguided, guide, lay_nodes

#: The part of the particles that take a step by the true rates.
_UNTILTED = 0.005
#: Rates are read at so many times in a step. It is halved while they vary by more than this part.
_READINGS, _LARGEST_CHANGE, _MOST_HALVINGS = 6, 0.3, 5


@guide.register(VaryingChainMover)
def _varying_guide(
    mover: VaryingChainMover,
    weights: Weights,
    schedule: Schedule,
    carried: Carried | None,
    near: object,
) -> Guide:
    if weights.sees_jumps:
        return Unguided(mover.kernel(weights, schedule))
    return VaryingGuide(mover, weights, schedule, carried)


class VaryingGuide(ChainGuide):
    """The guide of a `MarkovChain` with a function ``rates(t, p)``."""

    def __init__(
        self,
        mover: VaryingChainMover,
        weights: Weights,
        schedule: Schedule,
        carried: Carried | None,
    ) -> None:
        tables, size, self._starts = (
            mover._tables(weights, schedule),
            len(mover._points),
            schedule.starts,
        )
        self._jumper = mover._jumper(self._starts.min(), schedule.line.times.max())
        self._records = row_records(
            schedule.line.covariates, np.arange(len(self._starts)), over_gap=True
        )
        self.exact = ignores_first_argument(mover._chain.rates)
        for halvings in range(_MOST_HALVINGS + 1):
            nodes = lay_nodes(tables.steps, schedule)
            check_limit("array_bytes", 16 * len(nodes.rows) * size**2, "the guide")
            durations = tables.durations[nodes.rows] * (nodes.numbers >= 0)
            begins = self._starts[nodes.rows] + nodes.numbers * durations
            rates, ranges = self._read(nodes.rows, begins, durations, size)
            # A change matters if it is a large part of the rate, or of one jump in the step.
            rough = ranges > _LARGEST_CHANGE * np.minimum(
                rates, 1 / durations.clip(1e-300)[:, None, None]
            )
            needed = np.zeros(len(tables.steps))
            np.maximum.at(needed, nodes.rows, rates.sum(axis=2).max(axis=1))
            steps = tables.steps.copy()
            steps[nodes.rows[rough.any(axis=(1, 2))]] *= 2
            steps = np.maximum(steps, steps_for(needed, tables))
            if (steps == tables.steps).all() or halvings == _MOST_HALVINGS:
                break
            tables = refined(tables, steps)
        first, destinations = np.arange(size + 1) * size, np.tile(np.arange(size), size)
        cases = np.arange(len(rates))
        jumps = Rates(first, destinations, rates.reshape(len(rates), -1), rates.sum(axis=2), cases)
        super().__init__(mover, jumps, tables, schedule, carried)

    def _read(
        self, rows: np.ndarray, begins: np.ndarray, durations: np.ndarray, size: int
    ) -> np.ndarray:
        """The mean of the rates over the step to each node, and their range."""
        jumper, inputs = self._jumper, self._jumper.inputs()
        begin, read, readings = jumper.begin, jumper.read, 1 if self.exact else _READINGS

        def fill(
            records: np.ndarray,
            begins: np.ndarray,
            durations: np.ndarray,
            own: Any,
            out: np.ndarray,
        ) -> None:
            own = borrow(own)
            for k in np.flatnonzero(durations):
                work = begin(own, records[k], durations[k])
                for x in range(out.shape[2]):
                    work.state[0] = x
                    for j in range(readings):
                        read(begins[k] + durations[k] * (j + 0.5) / readings - own.origin, work)
                        for y in range(out.shape[3]):
                            rate, mean = work.rates[TARGET, y], out[0, k, x, y]
                            change = 2 * abs(rate - mean) if j else 0.0
                            out[0, k, x, y] += (rate - mean) / (j + 1)
                            out[1, k, x, y] = max(out[1, k, x, y], change)

        out = np.zeros((2, len(rows), size, size))
        with jumper.explained(inputs):
            compiled(fill)(self._records[rows], begins, durations, inputs, out)
        return out

    def kernel(self, share: float) -> Kernel:
        if self.exact:
            return super().kernel(share)
        plan, jumper = self.plan(share), self._jumper
        return Kernel(
            _advance(jumper),
            plan.tables.steps,
            lambda size: (plan, self.scratch(), self._starts, self._records, jumper.inputs()),
            explained=lambda inputs: jumper.explained(inputs[-1]),
        )


def _advance(jumper: Jumper) -> Callable[..., None]:
    begin, hold, read, exposure = jumper.begin, jumper.hold, jumper.read, jumper.exposure()

    def walk(
        plan: Plan, node: int, t: float, scratch: np.ndarray, knots: Any, work: Any, rng: Generator
    ) -> tuple[float, float]:
        """The logs of a path's weight for silence, and of its density at the means to the true."""
        row, size, x = plan.nodes.rows[node], scratch.shape[1], work.state[0]
        stop, killing = (
            t + plan.tables.durations[row],
            plan.tables.event_rates[plan.tables.cases[row]],
        )
        tilted = scratch[SUM, x] > TINY and rng.random() >= _UNTILTED
        left, chance = draw_chances(plan, x, scratch, rng.random()) if tilted else 0, t
        silence = log_ratio = 0.0
        while True:
            y, time = NO_JUMP, stop
            if not tilted:
                time, y = hold(t, stop, knots, work, rng)
            while left > 0 and y == NO_JUMP:
                chance += (stop - chance) * -math.expm1(-rng.standard_exponential() / left)
                left -= 1
                y = take_chance(plan, node, x, left, scratch, rng.random())
                y, time = (NO_JUMP, stop) if y == x else (y, chance)
            silence -= killing[x] * (time - t)
            log_ratio += exposure(t, time, knots, work) - plan.jumps.exits[node, x] * (time - t)
            if y == NO_JUMP:
                return silence, log_ratio
            read(time, work)
            log_ratio += np.log(plan.jumps.rates[node, x * size + y] / work.rates[TARGET, y])
            t, x, work.state[0] = time, y, y

    def advance(
        particles: np.ndarray,
        edges: np.ndarray,
        row: int,
        step: int,
        last: bool,
        inputs: tuple[Any, ...],
        rng: Generator,
    ) -> None:
        plan, scratch, starts, records, own = borrow(inputs)
        node, duration = plan.nodes.firsts[row] + step, plan.tables.durations[row]
        work, t = begin(own, records[row], duration), starts[row] + step * duration - own.origin
        landing = plan.tables.landings[row] if last else -1
        log_scale = begin_step(plan, node, particles, edges[-1], scratch, rng)
        for i in range(edges[-1]):
            work.state[0] = x = int(particles[STATE, i])
            silence, log_ratio = walk(plan, node, t, scratch, own.knots, work, rng)
            y, density = work.state[0], 1.0  # That of the path as it was drawn, over the true one.
            if scratch[SUM, x] > TINY and scratch[TERMS, y] > 0:
                tilt = scratch[TERMS, y] / scratch[SUM, x] * np.exp(silence + log_ratio - log_scale)
                density = _UNTILTED + (1 - _UNTILTED) * tilt
            gain = silence + scratch[AT_END, y] - np.log(density * plan.psi[node - 1, x])
            particles[LOG_WEIGHT, i] += gain
            particles[STATE, i] = y if landing < 0 else landing

    return advance
