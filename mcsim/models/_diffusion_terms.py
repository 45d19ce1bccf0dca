"""The drift and volatility of a `Diffusion` as flat arrays, however its functions return them."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core.cgutils import get_null_value
from numba.extending import intrinsic, overload

from .._compile import compiled
from ._diffusion import Diffusion


def borrow(array: np.ndarray) -> np.ndarray:
    """`array` without its reference count, for a kernel's argument that outlives every use.

    Counting references to the row that a user function receives costs ten times the function.
    """
    return array


@intrinsic
def _uncounted(typing_context, array):  # type: ignore[no-untyped-def]
    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        view = context.make_array(array)(context, builder, args[0])
        view.meminfo = get_null_value(view.meminfo.type)
        return view._getvalue()

    return array(array), generate


@overload(borrow, jit_options={"forceinline": True})
def _borrow(array):  # type: ignore[no-untyped-def]
    return lambda array: _uncounted(array)


def flatten(value: Any, out: np.ndarray, at: int) -> int:
    """Write a number, or nested sequences of numbers, from ``out[at]`` on; return where it ends."""
    flat = np.ravel(value)
    out[at : at + flat.size] = flat
    return at + flat.size


@overload(flatten, jit_options={"forceinline": True})
def _flatten(value, out, at):  # type: ignore[no-untyped-def]
    def number(value, out, at):  # type: ignore[no-untyped-def]
        if at < len(out):
            out[at] = value
        return at + 1

    def sequence(value, out, at):  # type: ignore[no-untyped-def]
        for i in range(len(value)):
            at = flatten(value[i], out, at)
        return at

    if isinstance(value, types.Number):
        return number
    if isinstance(value, types.Tuple):  # Of mixed types, as in (x[1], 0), so it has no loop.
        if len(value) == 0:
            return lambda value, out, at: at
        return lambda value, out, at: flatten(value[1:], out, flatten(value[0], out, at))
    return sequence


def term_count(signal: Diffusion) -> int:
    """How many numbers the drift and the volatility hold together."""
    return signal.dimension + math.prod(signal._volatility_shape)


def tabulate_terms(signal: Diffusion, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The drift (n, d) and the covariance (n, d, d) at `states` (n, d), finite or not."""
    drift, volatility, d = signal.drift, signal.volatility, signal.dimension

    def scalars(states: np.ndarray, p: Any, out: np.ndarray) -> None:
        for i in range(len(states)):
            out[i, 0] = drift(states[i, 0], p)
            out[i, 1] = volatility(states[i, 0], p)

    def vectors(states: np.ndarray, p: Any, out: np.ndarray) -> None:
        states, out = borrow(states), borrow(out)
        for i in range(len(states)):
            flatten(drift(states[i], p), out[i], 0)
            flatten(volatility(states[i], p), out[i], d)

    out = np.full((len(states), term_count(signal)), np.nan)
    with np.errstate(all="ignore"):
        compiled(scalars if d == 1 else vectors)(np.array(states, order="C"), signal._p, out)
        if len(signal._volatility_shape) < 2:
            return out[:, :d], np.square(out[:, d:, None]) * np.eye(d)
        loadings = out[:, d:].reshape(len(states), d, -1)
        return out[:, :d], loadings @ loadings.transpose(0, 2, 1)
