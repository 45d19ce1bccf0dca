"""Compilation with Numba: `jit` for mcsim's fixed kernels, `compiled` for those around user code.

Both release the GIL, divide as NumPy does (to inf or NaN, not to an exception) and cache on disk.
"""

import re
import threading
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numba
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.registry import cpu_target
from numba.extending import is_jitted

from ._errors import warn
from ._fingerprint import closure_values, fingerprint, is_library, is_ours, referenced_globals
from ._kernel_cache import enable_cache

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_lock = threading.RLock()
_dispatchers: dict[str, Any] = {}
_refused: set[str] = set()
_warned: set[str] = set()


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate a kernel that calls no user function: ``@jit`` or ``@jit(fastmath={...})``."""
    if function is None:
        return lambda function: jit(function, **options)
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    if is_jitted(dispatcher):  # It is not under NUMBA_DISABLE_JIT.
        enable_cache(dispatcher)
    return dispatcher


def compiled(kernel: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `kernel`, a plain closure over user functions, with those functions inlined.

    Every plain function that it reaches is compiled too. Closed-over numbers become constants, so
    pass whatever varies as an argument. Equal closures share their machine code, in this process
    and on disk. If Numba refuses the code, the kernel runs as Python after one warning.
    """
    key = fingerprint((kernel, options))
    with _lock:
        if key not in _dispatchers:
            cpu_target.typing_context.refresh()
            _dispatchers[key] = _translate(kernel, key, options, {})
            if is_jitted(_dispatchers[key]):
                enable_cache(_dispatchers[key])
    dispatcher = _dispatchers[key]

    def call(*args: Any) -> Any:
        if key not in _refused:
            try:
                return dispatcher(*args)
            except (NumbaError, UnsupportedBytecodeError) as error:
                _refuse(key, error)
        return kernel(*args)

    return call


def _translate(value: Any, key: str, options: dict[str, Any], done: dict[int, Any]) -> Any:
    """A jitted copy of a plain function, whose callees are jitted copies; else `value` itself."""
    if is_jitted(value) and not is_ours(value):
        value = value.py_func
    if isinstance(value, tuple) and any(isinstance(item, FunctionType) for item in value):
        return tuple(_translate(item, key, options, done) for item in value)
    if not isinstance(value, FunctionType) or _known_to_numba(value):
        return value
    if id(value) in done:
        return done[id(value)]

    space = {"__name__": "mcsim._compile", "__builtins__": __builtins__}
    cells = tuple(CellType() for _ in value.__closure__ or ())
    copy = FunctionType(value.__code__, space, value.__name__, value.__defaults__, cells)
    # Symbols are named after functions: two lambdas loaded from the cache must not share a name.
    copy.__qualname__ = f"{value.__name__}_{key}_{len(done)}"
    own = options if is_ours(value) else {"boundscheck": True}
    # A callee is never called from Python, and a wrapper for that would double the compile time.
    callee = {"forceinline": bool(done), "no_cpython_wrapper": bool(done)}
    done[id(value)] = numba.njit(**_OPTIONS | callee | own)(copy)
    for name, item in referenced_globals(value).items():
        space[name] = _translate(item, key, options, done)
    for cell, item in zip(cells, closure_values(value), strict=True):
        cell.cell_contents = _translate(item, key, options, done)
    return done[id(value)]


def _known_to_numba(function: FunctionType) -> bool:
    """Whether Numba has its own implementation, as for much of NumPy and for an ``@overload``."""
    if is_library(function) and function.__module__.startswith(("numpy", "scipy")):
        return True
    try:
        cpu_target.typing_context.resolve_value_type(function)
    except (ValueError, NumbaError):
        return False
    return True


def _refuse(key: str, error: Exception) -> None:
    """Remember that a kernel cannot be compiled, and say why once for each cause."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    reason = next((x for x in lines if x and not x.startswith("Failed in")), type(error).__name__)
    place = next((f" ({x.rstrip(':')})" for x in lines if x.startswith('File "')), "")
    with _lock:
        _refused.add(key)
        if reason + place in _warned:
            return
        _warned.add(reason + place)
    warn(f"a function cannot be compiled, so it runs as Python, far more slowly: {reason}{place}")
