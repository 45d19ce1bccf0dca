"""Any potential, compiled into the steps of a signal that has too many states to tabulate.

The mover supplies a `Move`. The closures here call it and the user's functions, and Numba inlines
them all into one loop over the particles.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._errors import InputError
from ..._jit._arguments import as_floats, borrow
from ..._jit._inline_math import vectorized
from ...models.hidden._compiled_covariates import with_covariates
from ...models.hidden._covariates import row_records
from .._normals import draw_words, fill_normal
from ..potentials._potential import StateFunction, Weights
from ._mover import LOG_WEIGHT, RATE, STATE, Kernel, Schedule

#: A state as a user's function receives it: a number in one dimension, and otherwise an array.
State = float | np.ndarray
#: What gives a move its normal draws: `paired_normals`, or a guide's stand-in for it.
Normals = Callable[[int], Callable[..., None]]


class Step(NamedTuple):
    """What a `Move` is told of the step that it is to take."""

    time: float  # When the step begins, on the data's clock.
    duration: float  # It may be zero.
    stale: bool  # Whether the particles' RATE is out of date as the step begins.
    y: float  # The arguments y and p of `event_rate`.
    p: object
    x: np.ndarray  # Scratch space for one state.
    row: int  # The row that the step leads to.
    number: int  # How many steps towards that row have come before.
    covariates: Any  # Those during the step, for `with_covariates`.


class Move(Protocol):
    """A closure that takes all the particles over one step.

    If the potential has a rate of events, the move subtracts its integral from each log weight and
    leaves the rate at the new state in RATE; `with_trapezoid_rule` adds that to a move without it.
    A move that does not follow the signal's own law adds the log of its likelihood ratio too.
    """

    def __call__(
        self,
        particles: np.ndarray,
        edges: np.ndarray,
        step: Step,
        inputs: Any,
        rng: np.random.Generator,
    ) -> None: ...


class _RowPlan(NamedTuple):
    """What the steps need to know of each row."""

    starts: np.ndarray
    durations: np.ndarray
    stale: np.ndarray
    observed: np.ndarray
    y: np.ndarray
    resets: np.ndarray  # Whether the signal has just left a row.
    over_gap: np.ndarray  # The covariates on the way to the row, and at it.
    at_row: np.ndarray


def inlined_kernel(
    move: Move,
    move_inputs: Callable[[int], object],
    dimension: int,
    steps: np.ndarray,
    weights: Weights,
    schedule: Schedule,
    like: np.ndarray | None = None,
) -> Kernel:
    """The kernel that takes each gap in so many equal `steps` of `move`, and then weighs the row.

    ``move_inputs(size)`` makes the argument `inputs` of the move, for `size` particles. Functions
    receive states of the type and shape of `like`: by default a float, or a vector of them.
    """
    line, gaps, (ys, y_index) = schedule.line, schedule.gaps, weights.y_by_row()
    if line.entry is not None and line.entry.any():
        raise InputError("exactly timed states need a MarkovChain signal")
    rows, covariates = np.arange(len(gaps)), line.covariates
    stale = np.append(True, y_index[1:] != y_index[:-1]) | bool(weights.reset or covariates)
    stale[line.offsets[:-1]] = True
    plan = _RowPlan(
        schedule.starts,
        gaps / steps,
        stale,
        np.array(weights.observed),
        ys[y_index] if weights.samples is None else weights.samples[ys[y_index]],
        ~np.isin(rows, line.offsets[int(line.continues) : -1]),
        row_records(covariates, rows, over_gap=True),
        row_records(covariates, rows),
    )
    rate_p, terms_p = (0.0 if f is None else f.p for f in (weights.rate, weights.terms))
    like = np.zeros(dimension).squeeze() if like is None else like

    def inputs(size: int) -> tuple[object, ...]:
        scratch = np.empty(dimension, like.dtype)
        return plan, rate_p, terms_p, weights.inputs, scratch, move_inputs(size)

    return Kernel(_advance(move, like, weights, covariates is not None), steps, inputs)


def _advance(move: Move, like: np.ndarray, weights: Weights, varies: bool) -> Callable[..., None]:
    """If the covariates of a row may not be those on the way to it, `varies` is true."""
    state, terms, rate_at = _state_reader(like), _inlined(weights.terms), event_rate(weights.rate)
    log_weight, reset = vectorized(weights.log_weight), np.array(weights.reset, np.int64)

    def advance(
        particles: np.ndarray,
        edges: np.ndarray,
        row: int,
        step: int,
        last: bool,
        inputs: tuple[Any, ...],
        rng: np.random.Generator,
    ) -> None:
        plan, rate_p, terms_p, weight_inputs, x, move_inputs = borrow(inputs)
        particles, count, dt, y = borrow(particles), edges[-1], plan.durations[row], plan.y[row]
        if step == 0 and plan.resets[row]:
            for coordinate in reset:
                for i in range(count):
                    particles[STATE + coordinate, i] = 0.0
        time, stale = plan.starts[row] + step * dt, step == 0 and plan.stale[row]
        during, at_row = plan.over_gap[row], plan.at_row[row]
        own = Step(time, dt, stale, y, with_covariates(rate_p, during), x, row, step, during)
        move(particles, edges, own, move_inputs, rng)
        if last and plan.observed[row]:
            for_terms, for_rate = with_covariates(terms_p, at_row), with_covariates(rate_p, at_row)
            for i in range(count):
                here = state(particles, i, x)
                values = terms(here, y, for_terms)
                rate = rate_at(here, y, for_rate) if varies else particles[RATE, i]
                particles[LOG_WEIGHT, i] += log_weight(values, rate, row, weight_inputs)

    return advance


def event_rate(rate: StateFunction | None) -> Callable[[State, float, object], float]:
    """``event_rate(x, y, p)``: the sum of the components, or NaN if one is not a rate."""
    components = _inlined(rate)

    def total_rate(x: State, y: float, p: object) -> float:
        total = 0.0
        for component in components(x, y, p):
            total += component if component >= 0 else math.nan
        return total if total < math.inf else math.nan

    return total_rate


def with_trapezoid_rule(move: Move, dimension: int, rate: StateFunction | None) -> Move:
    """`move`, with the integral of the `rate` of events taken from the two ends of each step."""
    if rate is None:
        return move
    state, rate_at = _state_reader(np.zeros(dimension).squeeze()), event_rate(rate)

    def integrate(particles: np.ndarray, count: int, dt: float, step: Step) -> None:
        for i in range(count):
            rate = rate_at(state(particles, i, step.x), step.y, step.p)
            particles[LOG_WEIGHT, i] -= (particles[RATE, i] + rate) * (dt / 2)
            particles[RATE, i] = rate

    def move_and_integrate(
        particles: np.ndarray, edges: np.ndarray, step: Step, inputs: Any, rng: np.random.Generator
    ) -> None:
        if step.stale:
            integrate(particles, edges[-1], 0.0, step)
        if step.duration > 0:
            move(particles, edges, step, inputs, rng)
            integrate(particles, edges[-1], step.duration, step)

    return move_and_integrate


def paired_normals(size: int) -> Callable[..., None]:
    """``draw(edges, z, drawn, rng)`` puts `size` normals in `z` for each particle.

    Neighbours get opposite normals. Each keeps its law, half the draws are saved, and as neighbours
    are often siblings, much of their noise cancels. No pair spans two groups, which the standard
    error takes to be independent. `z` has room for one more particle, and `drawn` for half as many.
    """

    def draw(edges: np.ndarray, z: np.ndarray, drawn: np.ndarray, rng: np.random.Generator) -> None:
        pairs = (edges[-1] + 1) // 2
        fill_normal(draw_words(rng), drawn[: pairs * size])
        for i in range(pairs):
            for j in range(size):
                z[2 * i * size + j] = drawn[i * size + j]
                z[(2 * i + 1) * size + j] = -drawn[i * size + j]
        for edge in edges:
            if edge % 2:
                for j in range(size):
                    z[edge * size + j] = rng.standard_normal()

    return draw


def _inlined(given: StateFunction | None) -> Callable[[State, float, object], Sequence[float]]:
    """A function of (x, y, p) that returns a sequence, however the user's was written."""
    if given is None:
        return lambda x, y, p: (0.0,)
    function = vectorized(given.function)
    if given.takes_y:
        return lambda x, y, p: as_floats(function(x, y, p))
    return lambda x, y, p: as_floats(function(x, p))


def _state_reader(like: np.ndarray) -> Callable[[np.ndarray, int, np.ndarray], State]:
    """``state(particles, i, x)``: the state of particle i, copied into `x` if it is a vector."""
    dimension = like.size

    def scalar(particles: np.ndarray, i: int, x: np.ndarray) -> State:
        return particles[STATE, i]

    def count(particles: np.ndarray, i: int, x: np.ndarray) -> State:
        return int(particles[STATE, i])

    def vector(particles: np.ndarray, i: int, x: np.ndarray) -> State:
        for j in range(dimension):
            x[j] = particles[STATE + j, i]
        return x

    return vector if like.ndim else count if like.dtype.kind == "i" else scalar
