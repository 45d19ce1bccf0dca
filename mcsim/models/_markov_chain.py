"""A Markov chain in continuous time on finitely many states."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import one_of
from .._errors import InputError
from .._params import FrozenParams, pack
from ._validation import (
    break_times,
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
            size = _size_of(rates, values)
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
        return generator(f"rates({t:.9g}, p)", self.rates(np.float64(t), pack(self.params)))

    def replace(self, **changes: Any) -> "MarkovChain":
        """A copy with new values for arguments of the constructor or for keys of `params`."""
        return MarkovChain(**changed_arguments(self, changes))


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


def _size_of(rates: Any, params: FrozenParams) -> int:
    """The number of states, from the shape alone: a rate may be infinite at time zero."""
    try:
        with np.errstate(all="ignore"):
            first = rates(np.float64(0.0), pack(params))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"rates(0.0, p) failed: {error}") from error
    return len(generator("rates(t, p)", np.zeros_like(float_array("rates(t, p)", first))))


def _bounds(bounds: Any, size: int) -> Any:
    if bounds is None:
        return None
    if callable(bounds):
        return check_function("bounds", bounds, "t, p")
    matrix = float_array("bounds", bounds)
    if matrix.shape not in ((), (size, size)):
        raise InputError(f"bounds must be one number or a {size} by {size} matrix, not {bounds!r}")
    if matrix.ndim:
        np.fill_diagonal(matrix, 0.0)
    return non_negative_array("bounds", matrix)
