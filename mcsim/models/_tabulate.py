"""The values of a user's function of the state, at many states of a chain or a grid at once."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, TypeAlias

import numpy as np

from .._checks import finite, positive
from .._errors import InputError
from .._jit._arguments import borrow, flatten
from .._jit._compile import compiled
from .._jit._interpret import interpreted
from .._jit._params import pack
from .._limits import check_limit
from ._jump_process import JumpProcess
from ._markov_chain import MarkovChain
from ._validation import check_function, frozen, try_call

#: Given states as integers, one in each row, it gives one number for each.
OnRows: TypeAlias = Callable[[np.ndarray], np.ndarray]

#: Up to this many calls, Python takes less time than finding the compiled function would.
_FEW_CALLS = 100


def tabulate(
    call: str,
    function: Callable[..., Any],
    points: np.ndarray,
    p: Any,
    *,
    seen: np.ndarray | None = None,
    signed: bool = False,
) -> np.ndarray:
    """``function(x, p)`` for each x in `points`, or ``function(x, y, p)`` for each y in `seen` too.

    The result has the axes (y, x, component); the first has length one without `seen`. `call`
    names the function in messages. Values must be finite, and not negative unless `signed`.
    """
    evaluate, as_python = function, interpreted(function, nan=False)
    if seen is None:
        evaluate, as_python = _of_state(evaluate), _of_state(as_python)
    ys = np.zeros(1) if seen is None else seen
    if not len(ys):
        return np.empty((0, len(points), 1))
    try:
        with np.errstate(all="ignore"):
            first = np.array(as_python(points[0], ys[0], p), dtype=float)
            if first.ndim > 1:
                raise ValueError(f"it must return a number or a tuple of them, not {first!r}")
            check_limit("array_bytes", 8 * len(ys) * len(points) * first.size, call)
            table = np.empty((len(ys), len(points), first.size))
            few = len(ys) * len(points) <= _FEW_CALLS
            (_filler(as_python) if few else compiled(_filler(evaluate)))(points, ys, p, table)
    except (TypeError, AttributeError, LookupError, ValueError, ArithmeticError) as error:
        if isinstance(error, InputError):
            raise
        unknown = isinstance(error, AttributeError) and error.obj is p
        reason = f"params has no {error.name!r}" if unknown else error  # type: ignore[union-attr]
        raise InputError(f"{call} fails: {reason}") from error

    bad = ~np.isfinite(table) if signed else ~(np.isfinite(table) & (table >= 0))
    if bad.any():
        j, i, c = np.argwhere(bad)[0]
        where = f"x = {points[i]}" + ("" if seen is None else f", y = {ys[j]}")
        wanted = "finite" if signed else "finite and not negative"
        raise InputError(f"{call} must be {wanted}, but gives {table[j, i, c]} at {where}, p = {p}")
    return table


def _of_state(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y, p: function(x, p)


def _filler(function: Callable[..., Any]) -> Callable[..., None]:
    def fill(points: np.ndarray, ys: np.ndarray, p: Any, table: np.ndarray) -> None:
        points, table = borrow(points), borrow(table)
        for j in range(len(ys)):
            for i in range(len(points)):
                if flatten(function(points[i], ys[j], p), table[j, i], 0) != table.shape[2]:
                    raise ValueError("it must always return the same number of values")

    return fill


@singledispatch
def on_rows(model: object, name: str, function: Callable[..., Any]) -> OnRows:
    """``function(y, p)`` for many states at once. It sees a chain's states by their labels."""
    raise InputError(f"{name} needs a MarkovChain or JumpProcess, not a {type(model).__name__}")


@on_rows.register
def _of_chain(model: MarkovChain, name: str, function: Callable[..., Any]) -> OnRows:
    plain, call = interpreted(check_function(name, function, "y, p"), nan=False), f"{name}(y, p)"
    _one_value(call, function, model.states[0], model._p)
    table = np.empty(model.n_states)
    p = model._p
    for i, state in enumerate(model.states):
        try:
            table[i] = plain(state, p)
        except (TypeError, LookupError, ValueError, ArithmeticError) as error:
            raise InputError(f"{call} fails at y = {state!r}: {error}") from error
        if not np.isfinite(table[i]):
            raise InputError(f"{call} must be finite, but gives {table[i]} at y = {state!r}")
    return lambda rows: table[rows[:, 0]]


@on_rows.register
def _of_process(model: JumpProcess, name: str, function: Callable[..., Any]) -> OnRows:
    check_function(name, function, "y, p")
    call, p = f"{name}(y, p)", pack(model._values)
    _one_value(call, function, frozen(model._one_state())[0], p)

    def values(rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.empty(0)
        states = frozen(np.array(rows).reshape(len(rows), *model.jumps.shape[1:]))
        return tabulate(call, lambda y, p: 1.0 * function(y, p), states, p, signed=True)[0, :, 0]

    return values


def _one_value(call: str, function: Callable[..., Any], state: object, p: object) -> None:
    value = try_call(call, function, state, p)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise InputError(f"{call} must return one number or truth value, not {value!r}")


class Hitting:
    """The checked event that ``score(y, p)`` reaches `level` by the horizon, and before `avoid`.

    `scores`, `reached` and `failed` take states as integers, one in each row.
    """

    def __init__(
        self,
        model: MarkovChain | JumpProcess,
        score: Callable[..., Any],
        level: float,
        horizon: float | None,
        avoid: Callable[..., Any] | None,
    ) -> None:
        self.model, self.score, self.avoid = model, score, avoid
        self.scores, self.level = on_rows(model, "score", score), finite("level", level)
        self._avoided = None if avoid is None else on_rows(model, "avoid", avoid)
        self.horizon = None if horizon in (None, np.inf) else positive("horizon", horizon)
        if self.horizon is None and avoid is None:
            raise InputError("give a finite horizon=, or avoid= for the states where a path fails")

    def reached(self, states: np.ndarray) -> np.ndarray:
        """Whether the score is at the level or above."""
        return self.scores(states) >= self.level

    def failed(self, states: np.ndarray) -> np.ndarray:
        """Whether `avoid` holds, with the score below the level."""
        if self._avoided is None:
            return np.zeros(len(states), bool)
        return (self._avoided(states) != 0) & ~self.reached(states)

    def first_horizon(self) -> float:
        """A horizon to try first where none is given: about one jump, or past every break."""
        model: Any = self.model
        states = model._initial_law()[0]
        going = states[~(self.reached(states) | self.failed(states))][:1]
        # A process needs a state for its rates, and a chain gives those of all its states.
        arguments = [()] if model._state_space[0] else [(state,) for state in going]
        pace = max((model.rates_at(0.382, *each).max() for each in arguments), default=0.0)
        return float(max([1 / (pace or 1.0), *(2 * model.breaks)]))
