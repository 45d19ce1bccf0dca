"""Compilation with Numba: `jit` for mcsim's fixed kernels, `compiled` for those around user code.

Both release the GIL, divide as NumPy does (to inf or NaN, not to an exception) and cache on disk.
"""

import functools
import importlib
import inspect
import re
import sys
import threading
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import event
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.registry import cpu_target
from numba.extending import intrinsic, is_jitted

from .._errors import warn
from .._notice import Notice
from ._chance import warn_of_own_draws
from ._copies import Copier
from ._fingerprint import STAND_INS, is_ours, is_platform, kernel_key
from ._interpret import interpreted
from ._kernel_cache import enable_cache
from ._overloads import is_jitable, overloads
from .compiler._conversions import is_narrow
from .compiler._pipeline import CALLEE, OPTIONS, Role, exact_jit

_lock = threading.RLock()
_dispatchers: dict[str, Any] = {}
_refused: set[str] = set()
_warned: set[str] = set()


class _Listener(event.Listener):
    """Tells the `Notice` of mcsim's own compiling. Loading from the cache is no such event."""

    notice = Notice()

    def on_start(self, happening: event.Event) -> None:
        if is_ours(happening.data["dispatcher"].py_func):
            self.notice.start()

    def on_end(self, happening: event.Event) -> None:
        if is_ours(happening.data["dispatcher"].py_func):
            self.notice.end()


event.register("numba:compile", _Listener())


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate a kernel that calls no user function: ``@jit`` or ``@jit(fastmath={...})``."""
    if function is None:
        return lambda function: jit(function, **options)
    if numba.config.DISABLE_JIT:
        return _quietly(function)
    dispatcher = numba.njit(**OPTIONS | options)(function)
    enable_cache(dispatcher)
    return dispatcher


def _quietly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` without NumPy's warnings of overflow and NaN, which compiled code never gives."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **keywords)

    return call


def primitive(in_python: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``@intrinsic``, which is the function `in_python` under NUMBA_DISABLE_JIT."""
    return (lambda definition: in_python) if numba.config.DISABLE_JIT else intrinsic


def compiled(kernel: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `kernel`, a plain closure over user functions, with those functions inlined.

    Every plain function that it reaches is compiled too, and a user's keeps its meaning in Python.
    A list that one returns arrives as a tuple, and the result of integer arithmetic as a float.
    Closed-over numbers become constants, so pass whatever varies as an argument. Equal closures
    share their machine code, in this process and on disk. If Numba refuses the code, the kernel
    runs as Python after one warning.
    """
    stand_in, key = _scipy_stand_in(), kernel_key(kernel, options)
    if stand_in is None and {"stats"} < key.names & {"stats", "logpdf", "logpmf", "pdf", "pmf"}:
        importlib.import_module("scipy.stats")  # After `import scipy`, it loads at its first use.
        return compiled(kernel, **options)
    with _lock:
        if key.digest not in _dispatchers:
            cpu_target.typing_context.refresh()
            for template in key.overloads:  # Numba would keep the globals that they had before.
                template._impl_cache.clear()
            made = _Translation(key.digest, options, stand_in).run(kernel, _Place(outermost=True))
            if is_jitted(made) and key.complete:
                enable_cache(made, key.digest)
            _dispatchers[key.digest] = made
    dispatcher = _dispatchers[key.digest]
    jitted = is_jitted(dispatcher)

    def call(*args: Any) -> Any:
        if jitted and key.digest not in _refused:
            try:
                return dispatcher(*args)
            except (NumbaError, UnsupportedBytecodeError) as error:
                _refuse(key.digest, error)
        return _quietly(interpreted(kernel))(*args)

    return call


def _scipy_stand_in() -> Callable[[Any], Any] | None:
    """Teach Numba SciPy's densities, which takes a tenth of a second, if they can be in use."""
    if "scipy.stats" not in sys.modules:
        return None
    with _lock:
        from ._scipy_laws import stand_in
    return stand_in


class _Place(NamedTuple):
    #: Whether it is mcsim's own code that refers to the value.
    outermost: bool
    #: Pairs of a value and what replaces it here.
    stand_ins: tuple[tuple[Any, Any], ...] = ()


class _Translation(Copier[_Place]):
    """Makes a jitted copy of each plain function, whose callees are jitted copies."""

    def __init__(
        self, key: str, options: dict[str, Any], of_scipy: Callable[[Any], Any] | None
    ) -> None:
        super().__init__()
        self._of_scipy = of_scipy
        self._key, self._options, self._count = key, options, 0

    def replace(self, value: Any, place: _Place) -> Any:
        for usual, stand_in in place.stand_ins:
            if value is usual:
                return stand_in
        if type(value) is np.ndarray:  # Numba reads it when it compiles, or if it is large, later.
            widens = is_narrow(value) and not place.outermost
            return value.astype(np.int64 if widens else value.dtype)
        if isinstance(value, ModuleType) and not is_platform(value) and not is_ours(value):
            return self.module(value, place)
        signature = None
        if is_jitted(value) and not is_ours(value):
            if not value._can_compile and len(value.nopython_signatures) == 1:
                (signature,) = value.nopython_signatures
            value = value.py_func
        if self._of_scipy and (stand_in := self._of_scipy(value)) is not value:
            return stand_in
        if not isinstance(value, FunctionType) or _known_to_numba(value):
            return value

        inside = _Place(is_ours(value), getattr(value, STAND_INS, place.stand_ins))
        space = {"__name__": __name__, "__builtins__": __builtins__}
        copy = self.function(_without_keyword_only(value), inside, space)
        # Symbols are named after functions: two lambdas from the cache must not share a name.
        copy.__qualname__ = f"{value.__name__}_{self._key}_{self._count}"
        linking = CALLEE if self._count else {}
        self._count += 1
        if is_ours(value):
            return numba.njit(**OPTIONS | linking | self._options)(copy)
        warn_of_own_draws(value)
        return exact_jit(copy, Role(place.outermost, signature, bool(inside.stand_ins)), **linking)


def _without_keyword_only(function: FunctionType) -> FunctionType:
    """`function`, with any keyword-only arguments as ordinary ones: Numba cannot bind them."""
    code, keywords = function.__code__, function.__kwdefaults__ or {}
    count = code.co_argcount + code.co_kwonlyargcount
    if not code.co_kwonlyargcount or code.co_flags & inspect.CO_VARARGS:
        return function
    names = code.co_varnames[code.co_argcount : count]
    defaults = (*(function.__defaults__ or ()), *map(keywords.get, names))
    code = code.replace(co_argcount=count, co_kwonlyargcount=0)
    return FunctionType(
        code, function.__globals__, function.__name__, defaults, function.__closure__
    )


def _known_to_numba(function: FunctionType) -> bool:
    """Whether Numba has its own implementation, as for much of NumPy and for an ``@overload``."""
    if is_platform(function) and function.__module__.startswith(("numpy", "scipy")):
        return True
    if not is_ours(function) and any(map(is_jitable, overloads().get(id(function), ()))):
        return False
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
