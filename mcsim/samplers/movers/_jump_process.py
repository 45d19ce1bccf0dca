"""The mover of a jump process. Its jumps are exact, and so is the integral of a rate of events."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._checks import positive
from ..._jit._arguments import borrow
from ..._jit._compile import jit
from ...models._jump_process import JumpProcess
from .._normals import LANES, draw_words
from ..jumps._channels import Channels, Work, channels
from ..jumps._lanes import (
    FEW,
    PATIENCE,
    WIDTH,
    Block,
    Lanes,
    committer,
    drop,
    lane_state,
    list_due,
    new_block,
    reach,
    suits_lanes,
    turner,
    used,
)
from ..jumps._next_jump import NO_JUMP
from ..potentials._potential import SignalPath, Weights
from ._inlining import Move, Step, event_rate, inlined_kernel
from ._jumps import Jumper, JumpInputs, next_knot
from ._mover import LOG_WEIGHT, RATE, STATE, Kernel, Schedule, mover, whole_steps

#: A silence is cut into steps, between which particles can branch, of so many expected events.
_EVENTS_A_STEP = 2.0
_MOST_STEPS_A_GAP = 100_000


class _Inputs(NamedTuple):
    """What one thread needs to move its particles."""

    jumps: JumpInputs
    block: Block
    clocks: np.ndarray  # The time that each particle has reached, or inf if it has ended the step.


@mover.register(JumpProcess)
class JumpMover:
    """The mover of a `JumpProcess`."""

    labels = None

    def __init__(self, process: JumpProcess) -> None:
        self._process, self.dimension = process, process.dimension

    def start(self, n: int, rng: Generator) -> np.ndarray:
        states, law = self._process._initial_law()
        return states[rng.choice(len(law), n, p=law)]

    def values(self, states: np.ndarray) -> np.ndarray:
        shape = len(states), *self._process.jumps.shape[1:]
        return states.astype(np.int64, order="C").reshape(shape)

    def kernel(self, weights: Weights, schedule: Schedule) -> Kernel:
        gaps, starts, x = schedule.gaps, schedule.starts, self._process._one_state()
        jumper = Jumper(channels, self._process, starts.min(), schedule.line.times.max())
        row = gaps.argmax()
        jumper.check(x[0], starts[row] + gaps[row] / 2)
        rate = weights.values_at(x, 0)[1]
        if schedule.max_step not in (None, math.inf):
            steps = gaps / positive("max_step", schedule.max_step)
        elif schedule.max_step is None and weights.rate is not None and gaps.any():
            steps = gaps * max(rate, 1 / gaps.mean()) / _EVENTS_A_STEP
        else:
            steps = np.zeros(len(gaps))
        kernel = inlined_kernel(
            self._move(jumper, weights),
            lambda size: _Inputs(jumper.inputs(), new_block(jumper.view), np.empty(size)),
            self.dimension,
            whole_steps(np.minimum(steps, _MOST_STEPS_A_GAP)),
            weights,
            schedule,
            like=x[0],
        )
        return kernel._replace(explained=lambda inputs: jumper.explained(inputs[-1].jumps))

    def whole_path(self, horizon: float, max_step: float | None, rng: Generator) -> SignalPath:
        jumper, (start,) = Jumper(channels, self._process, 0.0, horizon), self.start(1, rng)
        jumper.check(start, horizon / 2)
        times, states = jumper.path(start, rng)
        return SignalPath(times, self.values(states), np.arange(len(times)))

    def _move(self, jumper: Jumper, weights: Weights) -> Move:
        begin, hold, jump = jumper.begin, jumper.hold, jumper.jump
        d, rate_at = self.dimension, event_rate(weights.rate)
        state = (lambda y: y) if self._process.jumps.ndim > 1 else lambda y: y[0]
        together = _in_lanes(jumper.view, lambda y, step: rate_at(state(y), step.y, step.p))

        def move(
            particles: np.ndarray, edges: np.ndarray, step: Step, inputs: _Inputs, rng: Generator
        ) -> None:
            own, block, clocks = borrow(inputs)
            work, start = begin(own, step.covariates, step.duration), step.time - own.origin
            for i in range(edges[-1]):
                clocks[i] = start
            together(particles, clocks[: edges[-1]], step, own.knots, block, work, rng)
            for i in range(edges[-1]):
                if clocks[i] == np.inf:
                    continue
                for j in range(d):
                    work.state[j] = particles[STATE + j, i]
                t, count, exposure = clocks[i], 0, 0.0
                while True:
                    rate = rate_at(state(work.state), step.y, step.p)
                    time, channel = hold(t, start + step.duration, own.knots, work, rng)
                    t, count, exposure = time, count + 1, exposure + rate * (time - t)
                    if channel == NO_JUMP or math.isnan(rate):
                        break
                    jump(t, channel, count, work)
                particles[LOG_WEIGHT, i] -= exposure
                particles[RATE, i] = rate
                for j in range(d):
                    particles[STATE + j, i] = work.state[j]

        return move


def _in_lanes(view: Channels, rate_at: Callable[[np.ndarray, Step], float]) -> Callable[..., None]:
    """What takes most particles over a step in lanes, and sets the `clocks` of all that it moves.

    It leaves the last few of each block part of the way, and any that may be exploding.
    """
    if not suits_lanes(view):
        return lambda particles, clocks, step, knots, block, work, rng: None
    turn, commit, dimension, longest = (
        turner(view),
        committer(view),
        view.dimension,
        view.longest_jump,
    )

    def together(
        particles: np.ndarray,
        clocks: np.ndarray,
        step: Step,
        knots: np.ndarray,
        block: Block,
        work: Work,
        rng: Generator,
    ) -> None:
        lanes, stop = block.lanes[0], clocks[0] + step.duration
        if len(clocks) < FEW or not clocks[0] < stop:
            return
        _seed(lanes, len(clocks), rng)
        for first in range(0, len(clocks), WIDTH):
            largest = _load(lanes, block.states, particles, clocks, first, stop, knots)
            for _ in range(min(PATIENCE, reach(largest, longest))):
                if lanes.count < FEW:
                    break
                turn(block, work)
                for i in range(used(lanes)):
                    rate = rate_at(lane_state(block.states, i, dimension), step)
                    lanes.log_weight[i] -= rate * (lanes.next[i] - lanes.time[i])
                    lanes.other[i] = rate
                _attend(lanes, block.states, particles, clocks, stop, knots)
                commit(block, work)
            for i in range(lanes.count if lanes.turn else 0):
                _store(lanes, block.states, i, particles)
                clocks[lanes.path[i]] = lanes.time[i]

    return together


@jit
def _seed(lanes: Lanes, count: int, rng: Generator) -> None:
    for first in range(0, min(count, WIDTH), LANES):
        words = draw_words(rng)
        for i in range(LANES):
            lanes.a[first + i], lanes.b[first + i] = words[0, i], words[1, i]
            lanes.c[first + i], lanes.counter[first + i] = words[2, i], 0


@jit
def _load(
    lanes: Lanes,
    states: np.ndarray,
    particles: np.ndarray,
    clocks: np.ndarray,
    first: int,
    stop: float,
    knots: np.ndarray,
) -> float:
    """Fill the lanes from particle `first` on. Returns the largest size of a coordinate."""
    lanes.count, lanes.turn, largest = min(WIDTH, len(clocks) - first), 0, 0
    start = clocks[first]
    end = next_knot(start, stop, knots)
    for i in range(used(lanes)):
        lanes.path[i], lanes.time[i], lanes.log_weight[i] = first + i, start, 0.0
        lanes.end[i] = lanes.alarm[i] = end
    for j in range(len(states)):
        row = particles[STATE + j, first:]
        for i in range(used(lanes)):
            states[j, i] = int(row[i])
            largest = max(largest, abs(int(row[i])))
    return float(largest)


@jit
def _attend(
    lanes: Lanes,
    states: np.ndarray,
    particles: np.ndarray,
    clocks: np.ndarray,
    stop: float,
    knots: np.ndarray,
) -> None:
    """Serve the lanes that reach a break or the end, or whose rate of events is not allowed."""
    states, particles, clocks, knots = borrow((states, particles, clocks, knots))
    for i in range(used(lanes)):
        lanes.next[i] = max(lanes.next[i], stop if math.isnan(lanes.other[i]) else -np.inf)
    for place in range(list_due(lanes) - 1, -1, -1):
        i = lanes.due[place]
        if lanes.next[i] < stop:
            lanes.end[i] = lanes.alarm[i] = next_knot(lanes.next[i], stop, knots)
            continue
        _store(lanes, states, i, particles)
        particles[RATE, lanes.path[i]], clocks[lanes.path[i]] = lanes.other[i], np.inf
        drop(lanes, states, i)


@jit(forceinline=True)
def _store(lanes: Lanes, states: np.ndarray, i: int, particles: np.ndarray) -> None:
    particles[LOG_WEIGHT, lanes.path[i]] += lanes.log_weight[i]
    for j in range(len(states)):
        particles[STATE + j, lanes.path[i]] = states[j, i]
