"""Users' functions with an exp and a log that let a compiled loop over particles vectorise.

The C library's are called one number at a time, which costs as much as the rest of a step.
"""

import math
from collections.abc import Callable
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.extending import overload

from .. import _vector_math
from .._compile import _known_to_numba
from .._fingerprint import closure_values, is_library, referenced_globals


def vectorized(value: Any, enclosing: tuple[Any, ...] = ()) -> Any:
    """A copy of a plain function, and of those it calls, that uses the stand-ins; else `value`."""
    if id(value) in _STAND_INS:
        return _STAND_INS[id(value)]
    if not isinstance(value, FunctionType) or is_library(value) or value in enclosing:
        return value
    if enclosing:  # A helper may have an ``@overload``, which its copy would lack.
        cpu_target.typing_context.refresh()
        if _known_to_numba(value):
            return value
    inner = (*enclosing, value)
    space = {name: vectorized(item, inner) for name, item in referenced_globals(value).items()}
    space["__name__"] = value.__module__
    cells = tuple(CellType(vectorized(item, inner)) for item in closure_values(value))
    copy = FunctionType(value.__code__, space, value.__name__, value.__defaults__, cells)
    copy.__kwdefaults__ = value.__kwdefaults__
    return copy


def _stand_in(usual: Any, fast: Any) -> Callable[..., Any]:
    """A function that is `usual` in Python and for arrays, and `fast` for a compiled float."""

    def function(*args: Any, **options: Any) -> Any:
        return usual(*args, **options)

    @overload(function, jit_options={"forceinline": True})
    def implement(*args: Any) -> Any:
        chosen = fast if args == (types.float64,) else usual

        def call(*args: Any) -> Any:
            return chosen(*args)

        return call

    return function


def _stand_ins() -> dict[int, Any]:
    """What replaces each of the modules and each of their two functions, by its identity."""
    found: dict[int, Any] = {}
    for module in (math, np):
        found[id(module)] = twin = ModuleType(f"{__name__}.{module.__name__}")
        vars(twin)["__getattr__"] = module.__getattribute__
        for name in ("exp", "log"):
            usual = getattr(module, name)
            found[id(usual)] = vars(twin)[name] = _stand_in(usual, getattr(_vector_math, name))
    return found


_STAND_INS = _stand_ins()
