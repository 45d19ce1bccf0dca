"""The path of any signal at given times, as that of one particle which nothing weighs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._jit._compile import compiled
from ...data._clock import Clock
from ...data._series import Series
from ...data._visits import Visits
from ...models._description import Model
from ...models.hidden import Ending, HiddenModel, Timeline
from ...models.hidden._covariates import covariates_by_row
from ..movers._diffusion_step_size import STARTS
from ..movers._mover import LOG_WEIGHT, STATE, Kernel, Mover, Schedule, mover
from ..potentials._potential import SignalPath, Weights

Tracer = Callable[[np.random.Generator], SignalPath]


def tracer(model: HiddenModel, frame: Series | Visits, max_step: float | None) -> Tracer:
    """A function that draws the model's signal at the rows of `frame`, which has one subject."""
    signal, reset = mover(model.signal), getattr(model, "reset", ())
    if hasattr(signal, "path_at") and not reset:  # It has a quicker way of its own.
        return lambda rng: signal.path_at(frame, max_step, rng)
    schedule = Schedule(frame, plain_timeline(model, frame), max_step)
    follow, moves = _follower(_kernel(signal, schedule, reset)), np.ones(len(frame), bool)

    def trace(rng: np.random.Generator) -> SignalPath:
        states = follow(signal.start(1, rng), frame.offsets, moves, rng)
        return as_path(signal, frame.times, states)

    return trace


def states_at_rows(
    signal: Mover,
    schedule: Schedule,
    starts: np.ndarray,
    moves: np.ndarray,
    rng: np.random.Generator,
    reset: tuple[int, ...] = (),
) -> np.ndarray:
    """The state at each row, from each subject's one of the `starts`, with a checked step.

    The signal stands still on the way to a row unless it `moves` there.
    """

    def attempt(step: float | None) -> tuple[np.ndarray, np.ndarray]:
        own = (
            first if step is None else _kernel(signal, replace(schedule, earlier_step=step), reset)
        )
        states = _follower(own)(starts, schedule.line.offsets, moves, rng)
        return states, states[np.linspace(0, len(states) - 1, STARTS).astype(int)]

    first = _kernel(signal, schedule, reset)
    return attempt(None)[0] if first.step_check is None else first.step_check.run(attempt, 1)


def as_path(signal: Mover, times: np.ndarray, states: np.ndarray) -> SignalPath:
    """The path that is in one row of `states` from each of the `times` on."""
    if signal.labels is None:
        return SignalPath(times, signal.values(states), np.arange(len(times)))
    points = signal.values(np.arange(len(signal.labels))[:, None])
    return SignalPath(times, points, states[:, 0].astype(np.int64))


def plain_timeline(model: Model, frame: Series | Visits) -> Timeline:
    """The rows of `frame`, with nothing seen in them."""
    times, firsts = frame.times, frame.offsets[:-1]
    gaps = np.roll(frame.widths, 1) if isinstance(frame, Series) else np.diff(times, prepend=0.0)
    gaps[firsts] = 0.0
    ending = Ending(type(frame), frame.subjects or (None,), times[-1], Clock(None))
    line = Timeline(times, frame.offsets, False, ending, gaps, began=times[firsts])
    return replace(line, covariates=covariates_by_row(model, frame, frame.offsets, None, None))


def _kernel(signal: Mover, schedule: Schedule, reset: tuple[int, ...]) -> Kernel:
    observed = np.zeros(len(schedule.gaps), bool)
    return signal.kernel(Weights(log_weight=_nothing, observed=observed, reset=reset), schedule)


def _follower(kernel: Kernel) -> Callable[..., np.ndarray]:
    """``follow(starts, offsets, moves, rng)``, which gives the state at each row."""
    advance = kernel.advance

    def walk(
        particle: np.ndarray,
        steps: np.ndarray,
        fresh: np.ndarray,
        inputs: Any,
        out: np.ndarray,
        rng: Any,
    ) -> None:
        edges = np.arange(2)
        for row in range(len(steps)):
            for j in range(out.shape[1] * fresh[row]):
                particle[STATE + j, 0] = out[row, j]
            for step in range(steps[row]):
                advance(particle, edges, row, step, step == steps[row] - 1, inputs, rng)
                if np.isnan(particle[LOG_WEIGHT, 0]):
                    return
            for j in range(out.shape[1]):
                out[row, j] = particle[STATE + j, 0]

    run = compiled(walk)

    def follow(
        starts: np.ndarray, offsets: np.ndarray, moves: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        particle, inputs = np.zeros((STATE + starts.shape[1], 1)), kernel.inputs(2)
        states, fresh = np.empty((len(moves), starts.shape[1])), np.zeros(len(moves), bool)
        states[offsets[:-1]], fresh[offsets[:-1]] = starts, True
        with kernel.explained(inputs), np.errstate(all="ignore"):
            run(particle, kernel.steps * moves, fresh, inputs, states, rng)
        if np.isnan(particle[LOG_WEIGHT, 0]):
            error = kernel.step_error or (lambda x: InputError(f"the signal cannot leave x = {x}"))
            raise error(particle[STATE:, 0])
        return states

    return follow


def _nothing(terms: Sequence[float], rate: float, row: int, inputs: tuple[float]) -> float:
    return 0.0
