"""What a trial computes, as named digests, so that a refusal to resume can name what changed."""

import functools
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._fingerprint import (
    _read_code,
    closure_values,
    fingerprint,
    is_library,
    is_ours,
    referenced_globals,
)

_MOST_KEYS = 100
_BUNDLED = str(Path(__file__).parent.parent / "_studies")


def is_users(value: object) -> bool:
    """Whether a function, class or module is the user's own, and not part of an installation."""
    return not is_ours(value) and (not is_library(value) or is_bundled(value))


def is_bundled(value: object) -> bool:
    """Whether it comes from a module beside the bundled studies, which only they can import."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    return str(getattr(module, "__file__", "")).startswith(_BUNDLED)


def ingredients(trial: object) -> dict[str, str]:
    """A digest of the trial's code, and of each function and value that it reaches, by name.

    A short plain value is its own digest. Whatever holds other ingredients has a digest that
    covers their names, so it is enough to compare the names that two trials have in common.
    """
    found = {}
    for name, outline in _outlines(trial):
        is_short = type(outline) in (type(None), bool, int, float, str) and len(repr(outline)) < 40
        found[name] = repr(outline) if is_short else "#" + fingerprint(outline, follow_mcsim=False)
    return found


def generator_states(trial: object) -> dict[str, str]:
    """A digest of the state of each generator that the trial reaches, and of NumPy's global one."""
    states: dict[str, Any] = {"NumPy's global generator": np.random.get_state(legacy=False)}  # noqa: NPY002
    for name, value in _outlines(trial):
        if isinstance(value, np.random.Generator):
            states[f"the generator {name}"] = value.bit_generator.state
        elif isinstance(value, np.random.RandomState):
            states[f"the generator {name}"] = value.get_state(legacy=False)
    return {name: fingerprint(state) for name, state in states.items()}


def _outlines(trial: object) -> Iterator[tuple[str, Any]]:
    """The name of everything that the trial reaches, and what is left of it without its parts."""
    names: set[str] = set()
    seen: dict[int, object] = {}
    queue = deque([("the trial", trial)])
    while queue:
        name, value = queue.popleft()
        while name in names:
            name += "'"
        names.add(name)
        outline, parts = _take_apart(name, value)
        if id(value) not in seen:
            queue.extend(parts)
        if parts:
            seen[id(value)] = value
        yield name, outline


def _take_apart(name: str, value: Any) -> tuple[Any, list[tuple[str, Any]]]:
    """What is left of `value` without its parts, and those parts with their names."""
    if isinstance(value, FunctionType):
        return _function_parts(name, value) if is_users(value) else (value, [])
    if isinstance(value, MethodType):
        return ("method",), [(f"{name}'s code", value.__func__), ("self", value.__self__)]
    if isinstance(value, functools.partial):
        parts = [(f"{name}'s code", value.func), (f"{name}'s arguments", value.args)]
        return sorted(value.keywords), [*parts, *value.keywords.items()]
    if isinstance(value, type | ModuleType):
        return _class_parts(value) if isinstance(value, type) and is_users(value) else (value, [])
    # Copies, since trials on other threads may be adding to these dicts.
    attributes = dict(getattr(value, "__dict__", {}))
    value = value.copy() if type(value) is dict and len(value) <= _MOST_KEYS else value
    if isinstance(attributes.get("__wrapped__"), FunctionType):  # Cached or compiled.
        return type(value), [(f"{name}'s code", value.__wrapped__)]
    if type(value) is dict and len(value) <= _MOST_KEYS and all(type(k) is str for k in value):
        return list(value), [(f"{name}[{key!r}]", item) for key, item in value.items()]
    if attributes and _is_plain_object(value):
        parts = [(f"{name}.{key}", item) for key, item in attributes.items()]
        return list(attributes), [(f"{name}'s class", type(value)), *parts]
    return value, []


def _is_plain_object(value: object) -> bool:
    """Whether `value` is no more than its class and its attributes."""
    special = {"__slots__", "__getstate__", "__reduce__", "__reduce_ex__"}
    return not any(
        is_library(kind) or special & vars(kind).keys() for kind in type(value).__mro__[:-1]
    )


def _class_parts(kind: type) -> tuple[Any, list[tuple[str, Any]]]:
    parts: list[tuple[str, Any]] = [(base.__name__, base) for base in kind.__bases__]
    for key, member in vars(kind).items():
        member = member.fget if isinstance(member, property) else member
        member = member.__func__ if isinstance(member, staticmethod | classmethod) else member
        if isinstance(member, FunctionType) or not key.startswith("_"):
            parts.append((f"{kind.__name__}.{key}", member))
    return [label for label, _ in parts], parts


def _function_parts(name: str, function: FunctionType) -> tuple[Any, list[tuple[str, Any]]]:
    code: CodeType = function.__code__
    digest, _, used = _read_code(code)
    defaults = function.__defaults__ or ()
    parts = [
        *referenced_globals(function).items(),
        *zip(code.co_freevars, closure_values(function), strict=True),
        *zip(code.co_varnames[code.co_argcount - len(defaults) :], defaults, strict=False),
        *(function.__kwdefaults__ or {}).items(),
    ]
    for label, module in list(parts):
        if isinstance(module, ModuleType) and is_users(module):
            parts += [(f"{label}.{key}", vars(module)[key]) for key in used if key in vars(module)]
    return (digest, [label for label, _ in parts]), parts


def changed(before: dict[str, str], after: dict[str, str]) -> list[str]:
    """The names whose digests differ."""
    return [name for name, digest in before.items() if after.get(name, digest) != digest]


def describe_change(name: str, before: str, after: str) -> str:
    """One difference, in words."""
    if not before.startswith("#") and not after.startswith("#"):
        return f"{name} was {before} and is now {after}"
    return "the trial's code has changed" if name == "the trial" else f"{name} has changed"
