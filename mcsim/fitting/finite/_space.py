"""The parameters of a hidden finite chain, and where a fit may move them."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError, warn
from ...data._events import Events
from ...data._series import Series
from ...models._description import Constraint, Generator, Parameter, Real
from ...models._markov_chain import MarkovChain
from ...models._validation import is_sparse
from ...models.hidden import WhiteNoise, reading, timeline
from ..search._model_space import model_space
from ..search._space import Bounds, Fixed, Space, entries
from ._rate_function import RateFunction


def chain_of(model: Any) -> MarkovChain:
    return getattr(model, "signal", model)


def observed_parameters(model: Any) -> list[Parameter]:
    """The observation's arguments that are numbers rather than functions."""
    return [] if model is chain_of(model) else model._declared_parameters()


def function_params(model: Any) -> dict[str, Any]:
    """The `params` that the observation's functions read."""
    if model is not chain_of(model) and model._has_functions:
        return {**model.signal.params, **model.params}
    return {}


def state_entries(model: Any, states: Iterable[int]) -> list[str]:
    """The rows of parameters that matter only while the signal is in one of `states`."""
    arrays = [each.name for each in observed_parameters(model) if each.dims[:1] == ("state",)]
    arrays = ["rates"] * isinstance(chain_of(model).rates, np.ndarray) + arrays
    return [f"{name}[{state}]" for state in states for name in arrays]


def hidden_space(
    model: Any,
    data: Any,
    fixed: Fixed,
    bounds: Bounds,
    ceiling: float,
    function: RateFunction | None = None,
) -> Space:
    """The space of a fit. It leaves out `params` that no function can read, and sparse rates.

    `function` gives the rates, if they are not a matrix.
    """
    chain, observed = chain_of(model), observed_parameters(model)
    varies = function is not None or callable(chain.rates)
    read = {**(chain.params if varies else {}), **function_params(model)}
    keys = (Parameter(name, value) for name, value in read.items())
    own = [each for each in chain._declared_parameters() if not is_sparse(each.value)]
    refined: dict[str, Constraint] = {"rates": Generator(_fastest_exit(chain, data))}
    if {"level", "noise"} <= {parameter.name for parameter in observed}:
        refined["level"] = Real(scale=_level_scale(model, data))
    held = entries(fixed) + state_entries(model, unreachable(model, data)) + chain._held()
    if is_sparse(chain.rates):
        held = [entry for entry in held if str(entry).strip() != "rates"]
    space = partial(
        model_space,
        model,
        fixed=held + ["initial"] * (model is chain),
        bounds=bounds,
        parameters=[*own, *observed, *keys],
        ceiling=ceiling,
    )
    if function is not None:
        refined |= function.constraints(space(refined=refined).free)
    return space(refined=refined)


def tie_ceiling(model: Any, data: Any) -> float:
    """The highest rate of events that data with tied times can attest to; else infinity.

    It is twice the largest tie in the shortest gap. Without it, a brief state of ever higher
    intensity would gain without limit at each tie.
    """
    untimed = model is not chain_of(model) and not model._event_rates
    if untimed or not isinstance(data, Events) or not data.ties:
        return math.inf
    gaps = data._gaps()
    largest = np.diff(np.flatnonzero(gaps != 0), append=len(gaps)).max()
    tick = np.min(gaps, where=gaps > 0, initial=(data.ends - data.starts).max())
    ceiling = 2 * largest / tick if tick else math.inf
    warn(
        f"{data.ties:,} of the events have the same time as the one before, so the likelihood has "
        f"no maximum, and rates of events are kept below {ceiling:.3g}, or twice their highest "
        "start if that is more. Give the tick of the clock, as in Events(..., resolution=...), to "
        "spread the ties over it"
    )
    return float(ceiling)


def count_observations(model: Any, data: Any) -> int:
    """The number of observations that the likelihood covers, of which there must be some."""
    observations = reading(model)._count(data)
    if observations <= 0:
        raise InputError("the data hold no observation that says anything about this model")
    return observations


def _fastest_exit(chain: MarkovChain, data: Any) -> float:
    """The highest rate of leaving a state at which every Euler step is a probability matrix."""
    if chain.scheme != "euler" or not isinstance(data, Series):
        return math.inf
    longest = data.dt or np.delete(data.widths, data.offsets[1:] - 1).max(initial=0)
    return 1 / longest if longest else math.inf


def _level_scale(model: WhiteNoise, data: Series) -> np.ndarray:
    """The spread of the samples as the starting model sees it, wherever their origin lies."""
    return np.hypot(model.level.std(axis=0), model.noise / math.sqrt(data.widths.mean()))


def unreachable(model: Any, data: Any) -> list[int]:
    """The states that no path of rates leads to from where the signal can start."""
    chain = chain_of(model)
    if not isinstance(chain.rates, np.ndarray):
        return []
    reached = chain.initial > 0
    if model is chain:
        line = timeline(chain, data)
        reached = np.isin(np.arange(chain.n_states), line.symbol)
        if line.censoring is not None:
            reached[np.nonzero(line.sets[line.censoring[line.censoring >= 0]])[1]] = True
    while (more := (chain.rates[reached] > 0).any(axis=0) & ~reached).any():
        reached |= more
    return np.flatnonzero(~reached).tolist()
