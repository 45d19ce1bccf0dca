"""The mover of a diffusion. It takes small steps, with the user's functions compiled into them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..._checks import positive
from ..._jit._arguments import borrow
from ..._jit._inline_math import vectorized
from ..._limits import check_limit
from ...data._series import Series
from ...data._visits import Visits
from ...models._diffusion import Diffusion
from ...models.hidden._compiled_covariates import with_covariates
from ..potentials._potential import ROW_BYTES, SignalPath, Weights
from ._diffusion_paths import sample_states
from ._diffusion_step_size import StepCheck, step_limit
from ._diffusion_steps import Stepping, noise_count, step_error, stepper, stepping_for, workspace
from ._inlining import Move, Normals, Step, inlined_kernel, paired_normals, with_trapezoid_rule
from ._mover import LOG_WEIGHT, STATE, Kernel, Schedule, mover, scheme_on, whole_steps

#: By default a step is no longer than this many mean gaps between events.
_MEAN_GAPS_A_STEP = 2.0


class _Inputs(NamedTuple):
    """The signal's parameters and longest step, and scratch space."""

    p: object
    max_step: float
    work: np.ndarray
    normals: np.ndarray  # Those of every particle.
    drawn: np.ndarray  # Those of every pair of particles.


@mover.register(Diffusion)
class DiffusionMover:
    """The mover of a `Diffusion`."""

    labels = None

    def __init__(self, signal: Diffusion) -> None:
        self._signal, self.dimension = signal, signal.dimension
        self.signal = signal

    def start(self, n: int, rng: Generator) -> np.ndarray:
        return self._signal._law.draw(n, rng)

    def values(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states if states.shape[1] > 1 else states[:, 0])

    def kernel(
        self, weights: Weights, schedule: Schedule, normals: Normals = paired_normals
    ) -> Kernel:
        scheme, window = scheme_on(schedule.data, self._signal.scheme), _window(schedule)
        stepping = stepping_for(self._signal, scheme, schedule.max_step, window)
        signal, d, max_step = stepping.signal, self.dimension, math.inf
        if scheme != "euler":
            max_step = _longest_step(stepping, schedule, has_rate=weights.rate is not None)
        # Trying the functions at one state gives a clearer error than compiling them would.
        weights.values_at(self.values(signal._law.centre[None]), 0)
        steps = whole_steps(schedule.gaps / (math.inf if scheme == "implicit" else max_step))
        move = with_trapezoid_rule(_move(stepping, scheme == "implicit", normals), d, weights.rate)
        p, noises = signal._p, noise_count(signal)

        def inputs(size: int) -> _Inputs:
            normals, drawn = np.empty((size + 1) * noises), np.empty((size + 1) // 2 * noises)
            return _Inputs(p, max_step, workspace(signal), normals, drawn)

        kernel = inlined_kernel(move, inputs, d, steps, weights, schedule)
        check = StepCheck(stepping, window, max_step, float(schedule.gaps.max()))
        return kernel._replace(
            max_step=max_step,
            step_error=partial(step_error, signal),
            step_check=check if stepping.corrected else None,
        )

    def path_at(self, frame: Series | Visits, max_step: float | None, rng: Generator) -> SignalPath:
        return self._path(frame.times, max_step, scheme_on(frame, self._signal.scheme), rng)

    def whole_path(self, horizon: float, max_step: float | None, rng: Generator) -> SignalPath:
        stepping = stepping_for(self._signal, "exact", max_step, (0.0, horizon))
        step = step_limit(stepping, max_step, (0.0, horizon), always=True)
        check_limit("array_bytes", ROW_BYTES * horizon / step, "the signal's path")
        times = np.linspace(0, horizon, math.ceil(horizon / step), endpoint=False)
        return self._path(times, max_step, "exact", rng, always=True)

    def _path(
        self,
        times: np.ndarray,
        max_step: float | None,
        scheme: str,
        rng: Generator,
        always: bool = False,
    ) -> SignalPath:
        (states,) = sample_states(self._signal, times, 1, rng, max_step, scheme, always=always)
        return SignalPath(times, self.values(states), np.arange(len(times)))


def _window(schedule: Schedule) -> tuple[float, float]:
    """The first and the last time of the subject that is watched longest."""
    line, gaps = schedule.line, schedule.gaps
    spans = np.add.reduceat(gaps, line.offsets[:-1])
    row = line.offsets[spans.argmax()]
    first = float(schedule.starts[row])
    return first, first + float(spans.max())


def _longest_step(stepping: Stepping, schedule: Schedule, *, has_rate: bool) -> float:
    """An exact transition needs no small steps, but the integral of a rate of events does."""
    max_step, earlier, gaps = schedule.max_step, schedule.earlier_step, schedule.gaps
    if max_step == math.inf:
        return math.inf
    if max_step is not None:
        max_step = positive("max_step", max_step)
    elif earlier is not None and earlier < math.inf:
        return earlier
    limit = step_limit(stepping, max_step, _window(schedule), always=has_rate)
    if max_step is None and has_rate and gaps.any():
        limit = min(limit, _MEAN_GAPS_A_STEP * gaps.mean())
    return float(limit)


def _during(step: Step, inputs: _Inputs) -> _Inputs:
    """`inputs`, with the covariates of `step`."""
    own = borrow(inputs)
    return _Inputs(with_covariates(own[0], step.covariates), *own[1:])


def _move(stepping: Stepping, implicit: bool, normals: Normals) -> Move:
    """A step of all the particles, over its duration or, if `implicit`, an exponential time.

    A particle whose step is not finite stays where it is, with a log weight of NaN.
    """
    signal = stepping.signal
    one_step, d, noises = vectorized(stepper(stepping)), signal.dimension, noise_count(signal)

    def scalar(
        particles: np.ndarray, i: int, t: float, dt: float, k: int, x: np.ndarray, own: _Inputs
    ) -> None:
        old = particles[STATE, i]
        new = one_step(t, old, dt, own.normals[k], own.p)
        particles[LOG_WEIGHT, i] += 0.0 * new
        particles[STATE, i] = new if abs(new) < math.inf else old

    def vector(
        particles: np.ndarray, i: int, t: float, dt: float, k: int, x: np.ndarray, own: _Inputs
    ) -> None:
        for j in range(d):
            x[j] = particles[STATE + j, i]
        one_step(t, x, dt, own.normals[k * noises : (k + 1) * noises], own.p, own.work)
        for j in range(d):
            particles[LOG_WEIGHT, i] += 0.0 * x[j]
        if not math.isnan(particles[LOG_WEIGHT, i]):
            for j in range(d):
                particles[STATE + j, i] = x[j]

    move_one, draw = scalar if d == 1 else vector, normals(noises)

    def fixed_time(
        particles: np.ndarray, edges: np.ndarray, step: Step, inputs: _Inputs, rng: Generator
    ) -> None:
        if step.duration == 0:
            return
        inputs, x = _during(step, inputs), borrow(step.x)
        draw(edges, inputs.normals, inputs.drawn, rng)
        for i in range(edges[-1]):
            move_one(particles, i, step.time, step.duration, i, x, inputs)

    def exponential_time(
        particles: np.ndarray, edges: np.ndarray, step: Step, inputs: _Inputs, rng: Generator
    ) -> None:
        if step.duration == 0:
            return
        inputs, x = _during(step, inputs), borrow(step.x)
        for i in range(edges[-1]):
            duration = step.duration * rng.standard_exponential()
            steps = max(1, math.ceil(duration / inputs.max_step))
            for _ in range(steps):
                for j in range(noises):
                    inputs.normals[j] = rng.standard_normal()
                move_one(particles, i, step.time, duration / steps, 0, x, inputs)

    return exponential_time if implicit else fixed_time
