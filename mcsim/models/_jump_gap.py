"""The stretch of a `JumpProcess` or a `MarkovChain` between two times at which it is seen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._checks import finite, positive
from .._errors import InputError
from .._jit._interpret import interpreted
from .._jit._params import pack
from ._alignment import aligned
from ._jump_process import JumpProcess
from ._markov_chain import MarkovChain
from ._validation import float_array, frozen, integer_array, state_index

JumpModel: TypeAlias = JumpProcess | MarkovChain


@dataclass(frozen=True, eq=False)
class JumpGap:
    """A bridge of `model` from `start` at `start_time` to `end`, a time `horizon` later.

    Attributes:
        start, end: Vectors of integers. That of a finite chain holds the position of its state.
        index: The number of the gap among those of a data set, which addresses its random numbers.
    """

    model: JumpModel
    start: np.ndarray
    end: np.ndarray
    horizon: float
    start_time: float = 0.0
    index: int = 0

    def __str__(self) -> str:
        first, last = self.start_time, self.start_time + self.horizon
        start, end = self.shown(self.start), self.shown(self.end)
        return f"the bridge from {start} at time {first:g} to {end} at {last:g}"

    def shown(self, state: np.ndarray) -> Any:
        """A state as the user writes it."""
        labels, shape = self.model._state_space
        return state.reshape(shape).tolist() if labels is None else labels[state[0]]

    def on_jumps(self, f: Callable[..., Any], before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """A row of the values of ``f(y, y_next, p)`` for each jump between two rows of states."""
        f, p, vector = interpreted(f), pack(self.model._values), self.model._state_space[1]
        state = (lambda y: frozen(y.copy())) if vector else self.shown
        rows = [f(state(y), state(z), p) for y, z in zip(before, after, strict=True)]
        if not rows:  # Only the number of values is wanted.
            return np.zeros((0, np.size(f(state(self.start), state(self.end), p))))
        values = float_array("f(y, y_next, p)", rows).reshape(len(rows), -1)
        for i in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
            jump = f"{self.shown(before[i])} to {self.shown(after[i])}"
            raise InputError(f"f must be finite, but is {rows[i]} for the jump from {jump}")
        return values

    @property
    def breaks(self) -> np.ndarray:
        """The model's breaks inside the gap, as times since its start."""
        breaks = self.model.breaks - self.start_time
        return breaks[(breaks > 0) & (breaks < self.horizon) & (not self.model.homogeneous)]

    @property
    def probes(self) -> np.ndarray:
        """Times at which to look for possible jumps: spread out, and one between any two breaks."""
        knots = np.array([0.0, *self.breaks, self.horizon])
        spread = self.horizon * (np.arange(1, 1 if self.model.homogeneous else 65) * 0.618034 % 1)
        return self.start_time + np.union1d(spread, (knots[1:] + knots[:-1]) / 2)


def jump_gap(
    model: Any, start: Any, end: Any, horizon: float | None, start_time: float, **of_steps: bool
) -> JumpGap | None:
    """The bridge that a user's arguments describe, or None if `model` does not move by jumps.

    `of_steps` says which of the options for chains in discrete time were given.
    """
    kind = type(model).__name__
    if not hasattr(type(model), "rates_at"):
        if horizon is not None or start_time != 0:
            raise InputError(
                f"horizon= and start_time= are for a JumpProcess or a MarkovChain, not a {kind}. A "
                "chain in discrete time takes steps= and first_step="
            )
        return None
    for name in (name for name, given in of_steps.items() if given):
        raise InputError(
            f"{name}= is for a chain in discrete time. The bridge of a {kind} takes horizon= and "
            "start_time=, and its halves join where their states are equal"
        )
    if horizon is None:
        raise InputError(f"the bridge of a {kind} needs horizon=, the time from start to end")
    ends = _state(model, "start", start), _state(model, "end", end)
    return JumpGap(model, *ends, positive("horizon", horizon), finite("start_time", start_time))


def _state(model: JumpModel, name: str, value: Any) -> np.ndarray:
    labels, shape = model._state_space
    if labels is not None:
        return np.array([state_index(name, value, labels)])
    state = integer_array(name, aligned(name, value, ("coordinate",), model._labels()))
    if state.shape != shape:
        kind = f"a vector of {shape[0]} whole numbers" if shape else "a whole number"
        raise InputError(f"{name} must be {kind}, like a jump, not {value!r}")
    return state.reshape(-1).copy()
