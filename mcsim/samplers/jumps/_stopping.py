"""Stopping a path, by making the states where it is to stop absorbing.

With every rate zero in the target and in the proposal, neither a path nor its weight changes any
more, so no sampler needs to know of the rule.
"""

import copy
from collections.abc import Callable
from functools import singledispatch
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import overload
from numpy.typing import ArrayLike
from scipy import sparse

from ..._checks import positive
from ..._jit._arguments import as_floats
from ..._jit._params import pack
from ...models._jump_process import JumpProcess
from ...models._markov_chain import MarkovChain
from ...models._tabulate import on_rows
from ...models._validation import is_sparse
from ._channels import Channels, JumpModel, Kernel, channel_pair, channels
from ._driver import PathSampler, checked_times
from ._paths import Paths
from ._records import Jumps, Record

_Model = TypeVar("_Model", bound=JumpModel)


class Stopping:
    """The rule ``until(y, p)``, whose ``p`` is the target's. With None, no path stops."""

    def __init__(self, target: JumpModel, until: Kernel | None) -> None:
        self.target, self.until, self.p = target, until, pack(target._values)
        if until is not None:
            self.holds = on_rows(target, "until", until)

    def view(self, view: Channels) -> Channels:
        """`view`, with no way out of the states where the rule holds."""
        if self.until is None:
            return view
        target = _absorbing(view.target, self)
        if view.proposal is None:
            return channels(target)
        return channel_pair(target, _absorbing(view.proposal, self))

    def sampler(self, view: Channels, step: Kernel, **options: Any) -> PathSampler:
        """A sampler that also keeps the last state, which tells whether a path has stopped."""
        if self.until is not None and options["times"] is not None:
            horizon = positive("horizon", options["horizon"])
            options["times"] = np.append(checked_times("times", options["times"], horizon), horizon)
        return PathSampler(view, step, stops=self.until is not None, **options)

    def paths(
        self, record: Record, sampler: PathSampler, times: ArrayLike | None, **facts: Any
    ) -> Paths:
        """The `Paths` of a `record` from `sampler`, at the `times` that the user asked for."""
        kept = sampler.times
        if self.until is not None:
            if isinstance(record, Jumps):
                last = np.cumsum(record.counts + 1) - 1
                ends, states = record.times[last], record.states[last]
            else:
                ends, states = record.last_jumps, record.states[:, -1]
                kept = np.unique(checked_times("times", np.asarray(times), sampler.horizon))
                record = record._replace(states=record.states[:, : len(kept)])
            facts["stop_times"] = np.where(self.holds(states) != 0, ends, np.inf)
        return Paths(self.target, record, sampler.horizon, kept, **facts)


@singledispatch
def _absorbing(model: JumpModel, rule: Stopping) -> JumpModel:
    """A copy of `model` for sampling alone, whose rates and bounds are zero where `rule` holds."""
    raise NotImplementedError


def _with(model: _Model, values: dict[str, Any], **arguments: Any) -> _Model:
    """A copy whose functions find `values` in ``p``, and the model's own ``p`` as ``p.own``."""
    twin = copy.copy(model)
    vars(twin).update(arguments, params={"own": pack(model._values), **values}, covariates={})
    return twin


@_absorbing.register
def _absorbing_process(model: JumpProcess, rule: Stopping) -> JumpProcess:
    until: Any = rule.until
    zeros = (0.0,) * len(model.jumps)

    def gated(function: Kernel) -> Kernel:
        def values(t: float, y: Any, p: Any) -> Any:
            return zeros if until(y, p.target) else shaped_like(zeros, function(t, y, p.own))

        return values

    def constant(t: float, y: Any, p: Any) -> Any:
        return zeros if until(y, p.target) else shaped_like(zeros, p.bounds)

    values, bounds = {"target": rule.p}, model.bounds
    if callable(bounds):
        bounds = gated(bounds)
    elif bounds is not None:
        values["bounds"], bounds = np.full(len(zeros), bounds), constant
    return _with(model, values, rates=gated(model.rates), bounds=bounds)


def shaped_like(zeros: tuple[float, ...], values: Any) -> Any:
    """`values`, which in compiled code get the type of `zeros`; NaNs if their number is wrong."""
    return values


@overload(shaped_like, jit_options={"forceinline": True})
def _compiled_like(zeros, values):  # type: ignore[no-untyped-def]
    if isinstance(values, types.BaseTuple) and len(values) == len(zeros):
        return lambda zeros, values: as_floats(values)

    def copied(zeros, values):  # type: ignore[no-untyped-def]
        floats, result = as_floats(values), zeros
        for k in range(len(zeros)):
            result = tuple_setitem(result, k, floats[k] if len(floats) == len(zeros) else np.nan)
        return result

    return copied


@_absorbing.register
def _absorbing_chain(model: MarkovChain, rule: Stopping) -> MarkovChain:
    size = model.n_states
    going = rule.holds(np.arange(size)[:, None]) == 0

    def gated(source: Any) -> Any:
        if is_sparse(source):
            return type(source)(sparse.diags_array(going * 1.0) @ source)
        if not callable(source):
            return None if source is None else source * going[:, None]
        function: Callable[..., Any] = source

        return lambda t, p: times_matrix(function(t, p.own), p.going)

    return _with(
        model,
        {"going": np.broadcast_to(going[:, None], (size, size))},
        rates=gated(model.rates),
        bounds=gated(model.bounds),
    )


def times_matrix(values: Any, factors: np.ndarray) -> np.ndarray:
    """A function's matrix, times `factors` entry by entry; NaNs if its shape is wrong."""
    matrix, size, product = as_floats(values), len(factors), np.empty(factors.shape)
    for i in range(size):
        fits = len(matrix) == size and len(matrix[i]) == size
        for j in range(size):
            value = matrix[i][j] if fits else np.nan
            product[i, j] = value * factors[i, j] if factors[i, j] else 0.0
    return product
