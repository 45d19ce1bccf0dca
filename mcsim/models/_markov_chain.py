"""A Markov chain in continuous time on finitely many states."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import one_of
from .._errors import InputError
from .._limits import check_limit
from .._params import FrozenParams
from ._validation import (
    break_times,
    call,
    check_function,
    float_array,
    generator,
    initial_law,
    non_negative_array,
    state_labels,
)

SCHEMES = ("exact", "euler", "implicit")


@dataclass(frozen=True, eq=False, init=False)
class MarkovChain:
    """A Markov chain in continuous time on finitely many states.

    Attributes:
        rates: The generator (row = from, column = to), dense or SciPy sparse, or a function
            ``rates(t, p)`` that returns it. The diagonal is given as zeros or as minus the row
            sums; a constant matrix is stored with the latter.
        initial: The law at the start. It is given as a law or as one of `states`, and is uniform
            by default.
        states: The labels of the states; 0, 1, ... by default.
        params: The values that functions receive as attributes of ``p``.
        bounds: Upper bounds on time-dependent rates: one number for all, a matrix, or a function
            ``bounds(t, p)`` whose matrix holds from t to the next break or the horizon.
        breaks: The times at which time-dependent rates may step.
        scheme: How the chain moves between the samples of a `Series`: by exp(dt·L) ("exact"),
            I + dt·L ("euler") or (I - dt·L)⁻¹ ("implicit").
    """

    rates: Any
    initial: np.ndarray
    states: Sequence[Hashable]
    params: FrozenParams
    bounds: Any
    breaks: np.ndarray
    scheme: str

    def __init__(
        self,
        rates: Any,
        *,
        initial: Any = None,
        states: Any = None,
        params: Mapping[str, Any] | None = None,
        bounds: Any = None,
        breaks: ArrayLike = (),
        scheme: str = "exact",
    ) -> None:
        values = FrozenParams(params)
        if callable(rates):
            check_function("rates", rates, "t, p")
            # Only the shape counts here: a rate may be infinite at time zero.
            first = float_array("rates(t, p)", call("rates", rates, 0.0, p=values))
            size = len(generator("rates(t, p)", np.zeros_like(first)))
        else:
            rates = generator("rates", rates)
            size = rates.shape[0]
        labels = state_labels(states, size)
        vars(self).update(
            rates=rates,
            initial=initial_law(initial, labels),
            states=labels,
            params=values,
            bounds=_bounds(bounds, size),
            breaks=break_times(breaks),
            scheme=one_of("scheme", scheme, SCHEMES),
        )

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def homogeneous(self) -> bool:
        """Whether the rates are a constant matrix."""
        return not callable(self.rates)

    def rates_at(self, t: float) -> Any:
        """The generator at time `t`, with minus the row sums on its diagonal."""
        if self.homogeneous:
            return self.rates
        return generator(f"rates(t={t:.9g}, p)", call("rates", self.rates, t, p=self.params))

    def replace(self, **changes: Any) -> "MarkovChain":
        """A copy with new values for arguments of the constructor or for keys of `params`."""
        return MarkovChain(**changed_arguments(self, changes))

    def _initial_law(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the possible first states, one in each row, and their probabilities."""
        return np.argwhere(self.initial > 0), self.initial[self.initial > 0]

    def _bounds_at(self, t: float) -> np.ndarray:
        """The checked matrix of bounds, with a zero diagonal."""
        if callable(self.bounds):
            values = call("bounds", self.bounds, t, p=self.params)
            return _bound_matrix(f"bounds(t={t:.9g}, p)", values, self.n_states)
        return self.bounds


def changed_arguments(model: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a dataclass with `changes`, each to a key of its `params` or to a field."""
    arguments = {name: getattr(model, name) for name in model.__dataclass_fields__}
    params = dict(changes.get("params", model.params) or {})
    for name, value in changes.items():
        if name in params:
            params[name] = value
        elif name in arguments:
            arguments[name] = value
        else:
            raise InputError(
                f"this {type(model).__name__} has no parameter {name!r}; "
                f"it has {', '.join([*params, *arguments])}"
            )
    return arguments | {"params": params}


def _bounds(bounds: Any, size: int) -> Any:
    if bounds is None:
        return None
    if callable(bounds):
        return check_function("bounds", bounds, "t, p")
    return _bound_matrix("bounds", bounds, size)


def _bound_matrix(name: str, values: Any, size: int) -> np.ndarray:
    matrix = float_array(name, values)
    if matrix.ndim == 0:
        check_limit("states", size, "a matrix of bounds")
        matrix = np.full((size, size), matrix)
    if matrix.shape != (size, size):
        raise InputError(f"{name} must be one number or a {size} by {size} matrix, not {values!r}")
    np.fill_diagonal(matrix, 0.0)
    return non_negative_array(name, matrix)
