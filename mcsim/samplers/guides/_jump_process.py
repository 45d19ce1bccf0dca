"""The guide of a jump process: a normal look-ahead, toward which the rates are changed.

The look-ahead is fitted to the diffusion with the same drift and variance, at whole numbers.
The rate of the jump ν from x is then multiplied by h(x + ν) / h(x), with h taken in the middle of
each step, and the path carries Kouritzin's weight for that change. It is the conditioned hazard of
Golightly and Wilkinson (2015), "Bayesian inference for Markov jump processes with informative
observations", with all the later data in view.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._jit._arguments import as_floats, borrow
from ..._jit._params import pack
from ...models._jump_process import JumpProcess
from ...models.hidden._compiled_covariates import with_covariates
from ..jumps._channels import PROPOSAL, TARGET, channels
from ..jumps._next_jump import NO_JUMP
from ..movers._inlining import Move, Step, event_rate, inlined_kernel
from ..movers._jump_process import JumpMover
from ..movers._jumps import Jumper
from ..movers._mover import LOG_WEIGHT, RATE, STATE, Kernel, Schedule, whole_steps
from ..potentials._potential import Weights
from ._guide import Carried, guide
from ._laplace import Path, blank_path
from ._look_ahead import LookAhead, add_mixture, evaluate, first_laws, fitted, moments

#: A gap between rows has at least so many steps, unless the rows are events, and at most so many.
_FEWEST_STEPS, _MOST_STEPS = 8, 1_000
#: In a step, a coordinate changes its own drift by no more than this part of its distance.
_LARGEST_PULL = 0.2
#: No rate is changed by more than the exponential of this.
_LARGEST_TILT = 4.0
#: The rows of the scratch space.
_LOOK, _WORK = range(2)


class _Plan(NamedTuple):
    """By node and jump, the rate from x is multiplied by exp(levels - slopes @ x)."""

    look: LookAhead
    levels: np.ndarray
    slopes: np.ndarray
    firsts: np.ndarray
    numbers: np.ndarray
    share: float


@guide.register(JumpMover)
class JumpGuide:
    """A normal look-ahead, and the jumps whose rates it changes."""

    misfit = math.inf
    _steps: np.ndarray
    _path: Path

    def __init__(
        self,
        mover: JumpMover,
        weights: Weights,
        schedule: Schedule,
        carried: Carried | None,
        near: "JumpGuide | None",
    ) -> None:
        self._process, self._weights, self._schedule = mover._process, weights, schedule
        process, d, gaps = mover._process, mover.dimension, schedule.gaps
        self._jumper = Jumper(channels, process, schedule.starts.min(), schedule.line.times.max())
        law = moments(*process._initial_law())
        starts = first_laws(law[:, d], law[:, :d], schedule, carried)
        fewest = np.where((gaps > 0) & (weights.rate is None), _FEWEST_STEPS, 1)
        fewest = np.maximum(fewest, mover.kernel(weights, schedule).steps)
        steps = whole_steps(
            np.minimum(gaps * _pace(process, schedule) / _LARGEST_PULL, _MOST_STEPS)
        )
        self._steps = np.maximum(steps, fewest) if near is None else near._steps
        look = self._fit(starts, None if near is None else near._path)
        if (steps := self._steps_needed()).sum() > 1.5 * self._steps.sum():
            self._steps = steps
            look = self._fit(starts, None)
        levels, slopes = self._tilts()
        self._plan = _Plan(look, levels, slopes, self._path.firsts, self._path.numbers, 1.0)

    def _fit(self, starts: np.ndarray, near: Path | None) -> LookAhead:
        process, like = self._process, self._process._one_state()[0]
        on_data = self._steps, self._weights, self._schedule
        self._path = path = blank_path(*on_data, starts, len(process.jumps))._replace(lattice=True)
        own = pack(process._values), process.jumps.reshape(len(process.jumps), -1), path.normals
        kernel = inlined_kernel(_diffuse(process), lambda size: own, like.size, *on_data, like)
        advance = kernel.advance

        def drive(
            points: np.ndarray, count: int, row: int, number: int, z: Any, inputs: Any, rng: Any
        ) -> None:
            own, _, edges = inputs
            edges[1] = count
            advance(points, edges, row, number, False, own, rng)

        return fitted(path, drive, kernel.inputs(0), *on_data, like, near)[0]

    def _steps_needed(self) -> np.ndarray:
        """The number of steps to each row that suits the states along the fitted path."""
        path, most = self._path, np.ones(len(self._steps))
        pulls = np.abs(np.einsum("kii->ki", path.slopes) - 1)
        pulls[:, list(self._weights.reset)] = 0.0
        moved = (path.numbers >= 0) & path.slopes.any(axis=(1, 2))
        np.maximum.at(most, path.rows[moved], pulls[moved].max(axis=1) / _LARGEST_PULL)
        return np.maximum(self._steps, whole_steps(np.minimum(self._steps * most, _MOST_STEPS)))

    def _tilts(self) -> tuple[np.ndarray, np.ndarray]:
        """The `levels` and `slopes` from the look-ahead half a step before each node."""
        path, d = self._path, self._process.dimension
        ahead, before = path.sites + path.futures, np.roll(path.centres, 1, axis=0)[..., None]
        drifts = path.noises[..., d:] + path.slopes @ before
        before[np.ix_(path.numbers == 0, self._weights.reset)] = 0.0
        ahead[..., d:] -= ahead[..., :d] @ (drifts - before) / 2
        ahead = np.linalg.solve(np.eye(d) + ahead[..., :d] @ path.noises[..., :d] / 2, ahead)
        jumps = self._jumper.inputs().work.moves
        slopes = jumps @ ahead[..., :d]
        return (jumps @ ahead[..., d:])[..., 0] - (slopes * jumps).sum(axis=2) / 2, slopes

    def look_ahead(self, states: np.ndarray, row: int) -> np.ndarray:
        return self._plan.look.at(states, self._plan.firsts[row] + self._steps[row] - 1)

    def kernel(self, share: float) -> Kernel:
        process, jumper, plan = self._process, self._jumper, self._plan._replace(share=share)
        kernel = inlined_kernel(
            _tilted_move(process, jumper, self._weights),
            lambda size: (plan, np.empty((2, size)), jumper.inputs()),
            process.dimension,
            self._steps,
            self._weights,
            self._schedule,
            like=process._one_state()[0],
        )
        return kernel._replace(explained=lambda inputs: jumper.explained(inputs[-1][-1]))


def _pace(process: JumpProcess, schedule: Schedule) -> float:
    """How fast the drift responds to the state, at a first state."""
    x, t = process._initial_law()[0][0], schedule.line.times.mean()
    try:
        changes = [
            process.rates_at(t, x + unit) - process.rates_at(t, x) for unit in np.eye(len(x))
        ]
    except (ValueError, LookupError, ArithmeticError):  # The neighbours need not be states.
        return 0.0
    return float(np.abs((changes @ process.jumps.reshape(len(process.jumps), -1)).diagonal()).max())


def _state_of(process: JumpProcess) -> Callable[[np.ndarray], Any]:
    return (lambda y: y) if process.jumps.ndim > 1 else lambda y: y[0]


def _diffuse(process: JumpProcess) -> Move:
    """An Euler step in which each jump happens a normal number of times, by given normals."""
    rates, state = process.rates, _state_of(process)

    def move(particles: np.ndarray, edges: np.ndarray, step: Step, inputs: Any, rng: Any) -> None:
        p, jumps, normals = inputs
        p = with_covariates(p, step.covariates)
        for i in range(edges[-1] if step.duration > 0 else 0):
            for j in range(len(step.x)):
                step.x[j] = particles[STATE + j, i]
            values = as_floats(rates(step.time + step.duration / 2, state(step.x), p))
            for k in range(min(len(values), len(jumps))):
                mean = values[k] * step.duration if 0 < values[k] < math.inf else 0.0
                for j in range(len(step.x)):
                    particles[STATE + j, i] += jumps[k, j] * (
                        mean + math.sqrt(mean) * normals[i, k]
                    )

    return move


def _tilted_move(process: JumpProcess, jumper: Jumper, weights: Weights) -> Move:
    begin, hold, jump, read = jumper.begin, jumper.hold, jumper.jump, jumper.read
    d, rate_at, state = process.dimension, event_rate(weights.rate), _state_of(process)

    def at_steady_rates(t: float, stop: float, total: float, knots: Any, work: Any) -> float:
        return total * (stop - t)

    def by_quadrature(t: float, stop: float, total: float, knots: Any, work: Any) -> float:
        return integral(t, stop, knots, work)

    steady = process.homogeneous
    integral: Any = None if steady else jumper.exposure()
    exposure = at_steady_rates if steady else by_quadrature

    def tilt(plan: _Plan, node: int, work: Any) -> float:
        """Put the changed rates beside the true ones, and return their sum."""
        total = 0.0
        for k in range(work.rates.shape[1]):
            level = plan.levels[node, k]
            for j in range(d):
                level -= plan.slopes[node, k, j] * work.state[j]
            factor = math.exp(min(max(level, -_LARGEST_TILT), _LARGEST_TILT))
            work.rates[PROPOSAL, k] = work.rates[TARGET, k] * factor
            total += work.rates[PROPOSAL, k]
        return total

    def choose(level: float, work: Any) -> int:
        total, channel = 0.0, 0
        for k in range(work.rates.shape[1] - 1):
            total += work.rates[PROPOSAL, k]
            channel += total <= level
        return channel

    def move(
        particles: np.ndarray, edges: np.ndarray, step: Step, inputs: Any, rng: Generator
    ) -> None:
        plan, scratch, own = borrow(inputs)
        work, start = begin(own, step.covariates, step.duration), step.time - own.origin
        node, stop, share = plan.firsts[step.row] + step.number, start + step.duration, plan.share
        looks, log_weights = scratch[_LOOK, : edges[-1]], particles[LOG_WEIGHT]
        for side in range(0 if plan.numbers[node - 1] < 0 else 1, 2):
            evaluate(plan.look, node - 1, math.log1p(-share), particles, looks, scratch[_WORK])
            if side == 0:  # A subject's first particles have no factor ψ yet.
                add_mixture(math.log(share), looks, 1.0, log_weights)
        for i in range(edges[-1]):
            for j in range(d):
                work.state[j] = particles[STATE + j, i]
            plain = rng.random() * (share + np.exp(looks[i])) < share
            t, count, rate = start, 0, rate_at(state(work.state), step.y, step.p)
            while t < stop and not math.isnan(rate):
                true = read((t + stop) / 2, work)
                total = tilt(plan, node, work)
                if plain:
                    time, channel = hold(t, stop, own.knots, work, rng)
                else:
                    time = min(t + rng.standard_exponential() / abs(total), stop)
                    channel = choose(rng.random() * total, work) if time < stop else NO_JUMP
                log_weights[i] -= rate * (time - t)
                looks[i] += exposure(t, time, true, own.knots, work) - total * (time - t)
                t, count = time, count + 1
                if channel != NO_JUMP:
                    if not steady:
                        read(t, work)
                    looks[i] += np.log(work.rates[PROPOSAL, channel] / work.rates[TARGET, channel])
                    if looks[i] == math.inf:  # The process cannot make this jump now.
                        break
                    jump(t, channel, count, work)
                    rate = rate_at(state(work.state), step.y, step.p)
            log_weights[i] += 0.0 * rate
            particles[RATE, i] = rate
            for j in range(d):
                particles[STATE + j, i] = work.state[j]
        add_mixture(math.log(share), looks, -1.0, log_weights)
        evaluate(plan.look, node, math.log1p(-share), particles, looks, scratch[_WORK])
        add_mixture(math.log(share), looks, 1.0, log_weights)

    return move
