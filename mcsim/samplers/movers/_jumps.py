"""Exact jumps at rates that a user's function gives, drawn as `simulate` draws them."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._errors import SamplingError
from ..._jit._arguments import borrow
from ..._jit._compile import compiled, jit
from ..._limits import check_limit, current_limits
from ...models.hidden._compiled_covariates import with_covariates
from ..jumps._channels import FAULT_TIME, TARGET, WIDEST, WIDTH, Channels, Work
from ..jumps._driver import TOLERANCE
from ..jumps._next_jump import NO_JUMP, stepper
from ..jumps._rate_integral import STOP, integrator
from ..potentials._potential import ROW_BYTES

#: A particle that jumps more often than this in one step is taken to explode.
MOST_JUMPS = 10_000_000
#: The store of integrated rates is as large as for so many paths. It is emptied at every step.
_PATHS = 64


class Explosion(Exception):
    """Raised inside a kernel, which has left the state and the time in its `Work`."""


class JumpInputs(NamedTuple):
    """What one thread needs to draw jumps."""

    work: Work
    knots: np.ndarray  # The breaks, and then infinity.
    span: float
    origin: float  # The time on the data's clock at which the clock of the jumps reads zero.


class Jumper:
    """The closures that draw the jumps of ``view.target`` from the time `first` to `last`.

    Attributes:
        view: The signal's channels.
        begin: ``begin(inputs, covariates, duration)`` is the `Work` for one step of all particles.
        hold: ``hold(t, stop, knots, work, rng)`` gives the time and the channel of the next jump
            from ``work.state``, or `stop` and `NO_JUMP`.
        jump: ``jump(t, channel, count, work)`` makes that jump, the step's number `count`.
        read: ``read(t, work)`` puts the rates from ``work.state`` in `work`, and gives their sum.
    """

    def __init__(self, layout: Callable[[Any], Channels], signal: Any, first: float, last: float):
        # The quadrature is written for times that are not negative.
        self._origin = 0.0 if signal.homogeneous else min(first, 0.0)
        self._span, self._knots = last - first, np.append(signal.breaks - self._origin, np.inf)
        self.view = view = layout(_delayed(signal, self._origin) if self._origin else signal)
        step, move = stepper(view), view.move

        def hold(
            t: float, stop: float, knots: np.ndarray, work: Work, rng: Generator
        ) -> tuple[float, int]:
            channel = NO_JUMP
            while t < stop and channel == NO_JUMP:
                draws = rng.random(), rng.standard_exponential(), 0.0
                t, channel = step(t, next_knot(t, stop, knots), draws, work)
            return t, channel

        def jump(t: float, channel: int, count: int, work: Work) -> None:
            if count > MOST_JUMPS:
                work.notes[FAULT_TIME] = t
                raise Explosion
            move(work, channel)

        self.begin, self.hold, self.jump, self.read = _begin, hold, jump, view.reader(TARGET)

    def exposure(self) -> Callable[[float, float, np.ndarray, Work], float]:
        """``exposure(t, stop, knots, work)``, the integral of the rate of leaving the state."""
        integral = integrator(self.view.reader(TARGET))

        def exposure(t: float, stop: float, knots: np.ndarray, work: Work) -> float:
            total = 0.0
            while t < stop:
                end = next_knot(t, stop, knots)
                total, t = total + integral(t, end, end, work), end
            return total

        return exposure

    def inputs(self) -> JumpInputs:
        """Fresh inputs."""
        work = self.view.work(TOLERANCE, self._span, _PATHS)
        return JumpInputs(work, self._knots, self._span, self._origin)

    def check(self, state: np.ndarray, t: float) -> None:
        """Try the rates in Python, which gives a clearer error than compiling them would."""
        self.view.values(TARGET, t - self._origin, state.astype(np.int64))

    @contextmanager
    def explained(self, inputs: JumpInputs) -> Iterator[None]:
        """Turn what a kernel raises into an error that names the cause."""
        try:
            with self.view.explained(inputs.work):
                yield
        except Explosion:
            t, state = inputs.work.notes[FAULT_TIME] + self._origin, inputs.work.state
            raise SamplingError(
                f"the signal made {MOST_JUMPS:,} jumps in one step, by t = {t:.9g}, and reached "
                f"{self.view.label(state)}: it may explode. If it cannot, give a smaller max_step"
            ) from None

    def path(self, start: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """One path over the span: the times at which it enters each state, and those states."""
        hold, jump, inputs = self.hold, self.jump, self.inputs()
        most = current_limits()["array_bytes"] // (ROW_BYTES * len(start))

        def draw(inputs: JumpInputs, most: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
            work, knots, horizon, _ = borrow(inputs)
            times, states = [0.0], list(work.state)
            t, channel = hold(0.0, horizon, knots, work, rng)
            while channel != NO_JUMP and len(times) <= most:
                jump(t, channel, len(times), work)
                times.append(t)
                for value in work.state:
                    states.append(value)
                t, channel = hold(t, horizon, knots, work, rng)
            return np.array(times), np.array(states)

        inputs.work.state[:] = start
        with self.explained(inputs):
            times, states = compiled(draw)(inputs, most, rng)
        check_limit("array_bytes", ROW_BYTES * len(states), "the signal's path")
        return times, states.reshape(len(times), -1)


def _begin(inputs: JumpInputs, covariates: Any, duration: float) -> Work:
    state, rates, notes, panels, moves, (own, bounds, proposal) = inputs.work
    notes[WIDEST] = notes[WIDTH] = min(duration, inputs.span / 8)
    for i in range(len(panels)):
        panels[i, STOP] = -1.0
    data = with_covariates(own, covariates), with_covariates(bounds, covariates), proposal
    return Work(state, rates, notes, panels, moves, data)


@jit(forceinline=True)
def next_knot(t: float, stop: float, knots: np.ndarray) -> float:
    """The first break after t, or `stop` if that is sooner."""
    return stop if len(knots) == 1 else min(stop, knots[np.searchsorted(knots, t, side="right")])


def _delayed(signal: Any, origin: float) -> Any:
    """`signal`, with functions whose time is counted from `origin`."""

    def delayed(function: Any) -> Any:
        if not callable(function):
            return function
        if hasattr(signal, "jumps"):
            return lambda t, y, p: function(t + origin, y, p)
        return lambda t, p: function(t + origin, p)

    twin = copy.copy(signal)
    vars(twin).update(rates=delayed(signal.rates), bounds=delayed(signal.bounds))
    return twin
