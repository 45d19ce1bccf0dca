"""The interface between a kind of signal and the samplers."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._errors import InputError
from ...data._rows import Rows
from ...data._series import Series
from ...models.hidden import Timeline
from ..potentials._potential import Weights
from ._diffusion_step_size import StepCheck

#: The rows of an array of particles, which has a column for each. RATE holds the rate of events at
#: a particle's state. The coordinates start at STATE, and branching copies any further rows too.
LOG_WEIGHT, RATE, STATE = range(3)


@dataclass(frozen=True)
class Schedule:
    """When the signal is seen, and how finely it is to move in between.

    Attributes:
        data: The data.
        line: Their timeline, whose rows are those of the filter.
        max_step: The longest step that the user allows, or None for the mover's default.
        earlier_step: The longest step that was allowed on the piece of data before this one.
    """

    data: Rows
    line: Timeline
    max_step: float | None = None
    earlier_step: float | None = None

    @cached_property
    def gaps(self) -> np.ndarray:
        """The time for which the signal moves before each row."""
        return self.line.span(0, len(self.line.times))[0]

    @cached_property
    def starts(self) -> np.ndarray:
        """When each of the `gaps` begins, on the data's clock."""
        return self.line.times - self.gaps

    def describe(self, row: int) -> str:
        """Words that name a row of the timeline."""
        source = row if self.line.source is None else self.line.source[row]
        if source < 0:
            return f"the end of the window (time {self.line.times[row]:.10g})"
        return self.data.describe_row(source)


class Kernel(NamedTuple):
    """A mover's steps over one set of data, with the weights of a potential built in.

    Attributes:
        advance: ``advance(particles, edges, row, step, last, inputs, rng)`` takes step number
            `step` of those on the way to `row`, and adds to the log weights; the `last` step adds
            the row's own. There are ``edges[-1]`` particles, and those in different groups
            ``edges[g]:edges[g + 1]`` must move independently. A particle that meets a value that
            is not allowed keeps its state, and gets a log weight of NaN.
        steps: The number of steps on the way to each row. Particles can branch between steps.
        inputs: ``inputs(size)`` makes that argument, with scratch space for `size` particles.
        max_step: The longest step allowed, for the next piece of data to keep to.
        step_error: ``step_error(state)`` is the error for a step from `state` that failed.
        step_check: What finds a `max_step` that is short enough, if the user has not chosen it.
        explained: ``explained(inputs)`` is a context that turns what `advance` raises into an error
            for the user.
    """

    advance: Callable[..., None]
    steps: np.ndarray
    inputs: Callable[[int], tuple[object, ...]]
    max_step: float | None = None
    step_error: Callable[[np.ndarray], InputError] | None = None
    step_check: StepCheck | None = None
    explained: Callable[[Any], AbstractContextManager[Any]] = nullcontext


class StepDensity(NamedTuple):
    """The density of each of a `Kernel`'s steps. The weight of a step must not depend on its start.

    Attributes:
        log_density: ``log_density(row, step, before, after, out, inputs)`` is a closure that puts
            in `out` the log density of that step from each column of `before` to that of `after`.
            It may write over `before`.
        inputs: ``inputs(size)`` makes its last argument, with scratch space for `size` columns.
    """

    log_density: Callable[..., None]
    inputs: Callable[[int], tuple[object, ...]]


class Mover(Protocol):
    """A kind of signal, as the particle filter and `simulate` need it.

    For `simulate`, it may also have two methods. ``whole_path(horizon, max_step, rng)`` is one path
    from time zero to the horizon, constant in pieces, which events need. ``path_at(frame, max_step,
    rng)`` is one path at the rows of `frame`, if there is a quicker way to it than the kernel.
    For the smoother, it may have ``log_density(weights, schedule)``: a `StepDensity`, or None.

    Attributes:
        dimension: The number of coordinates that hold a particle's state.
        labels: The names of the states if there are finitely many, and otherwise None. A particle
            then holds the position of its state among them.
    """

    dimension: int
    labels: Sequence[Hashable] | None

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` states from the initial law, as rows."""

    def values(self, states: np.ndarray) -> np.ndarray:
        """The ``x`` that a user's function receives for each row of `states`."""

    def kernel(self, weights: Weights, schedule: Schedule) -> Kernel:
        """The steps that carry particles through the `schedule` and give them these `weights`."""


@singledispatch
def mover(signal: object) -> Mover:
    """The mover of a signal. A kind of signal adds its own by ``mover.register``."""
    raise InputError(f"a {type(signal).__name__} has no mover, so particles cannot follow it")


def scheme_on(data: Rows, scheme: str) -> str:
    """How a signal moves between the rows: by its own `scheme` on a `Series`, and else exactly."""
    return scheme if isinstance(data, Series) else "exact"


def whole_steps(steps: np.ndarray) -> np.ndarray:
    """Numbers of steps, rounded up, and at least one."""
    # The factor keeps a rounding error from adding a step to a whole number of them.
    return np.maximum(np.ceil(steps * (1 - 1e-9)), 1).astype(np.int64)
