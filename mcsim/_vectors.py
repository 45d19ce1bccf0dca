"""Passing vectors to user functions and taking their values, in compiled code or in Python."""

from typing import Any

import numpy as np
from numba import types
from numba.core.cgutils import get_null_value
from numba.extending import intrinsic, overload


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
