"""Kernels for a caller that builds the same ones thousands of times, at other parameters.

`compiled` finds a kernel's machine code by a digest of all that it reads, down to the globals of
the user's functions, and that takes as long as a small filter does. While those functions are known
to stay as they are, it is enough to see that the kernel is made of the same parts.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from .._jit._compile import compiled
from .._jit._fingerprint import closure_values, is_ours

_MOST_KEPT = 16
#: By outline, a kernel and its compiled form. Holding the first keeps the ids of its parts in use.
_kept: ContextVar[dict[Hashable, tuple[object, Callable[..., Any]]]] = ContextVar("kept")


@contextmanager
def fixed_functions() -> Iterator[None]:
    """Promise that nothing which a user's function reads, other than its arguments, changes."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def reused(kernel: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`compiled`, but quick for a kernel that it has met within the present `fixed_functions`."""
    kept = _kept.get(None)
    try:
        outline = None if kept is None else (_outline(kernel), repr(options))
    except (TypeError, RecursionError):
        outline = None
    if kept is None or outline is None:
        return compiled(kernel, **options)
    if outline not in kept:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        kept[outline] = kernel, compiled(kernel, **options)
    return kept[outline][1]


def _outline(value: Any) -> Hashable:
    """The code and the values in mcsim's closures, and the identities of the user's functions."""
    if isinstance(value, FunctionType):
        cells = _outline(closure_values(value)) if is_ours(value) else id(value.__closure__)
        marks = tuple((name, id(mark)) for name, mark in vars(value).items())
        defaults = id(value.__defaults__), id(value.__kwdefaults__)
        return id(value.__code__), id(value.__globals__), cells, defaults, marks
    if isinstance(value, tuple | list):
        return type(value), *map(_outline, value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return repr(type(value)), value.dtype, value.shape, value.tobytes()
    if isinstance(value, int | float | str | None):
        return repr(value)
    if isinstance(value, type | ModuleType | BuiltinFunctionType | np.ufunc) or is_jitted(value):
        return id(value)
    raise TypeError(f"a {type(value).__name__} may have changed")
