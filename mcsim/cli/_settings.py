"""``--set`` and ``--data``: the keyword arguments of a script's function ``study``."""

import contextlib
import difflib
import inspect
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from ._reading import load_bytes
from ._scripts import Script, script_errors

if TYPE_CHECKING:
    from ..data._series import Series

_TRUTH_VALUES = {"true": True, "yes": True, "false": False, "no": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number"}


def chosen_settings(
    script: Script, assignments: Sequence[str], file: Path | None, reading: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments to call ``study`` with, and the record of all its settings for the results."""
    defaults = _defaults(script)
    if file is not None and "data" not in defaults:
        raise InputError(f"{script.name} takes no --data: its function study has no argument data")
    if file is None and (given := [name for name, value in reading.items() if value]):
        raise InputError(f"--{given[0].replace('_', '-')} is for the file that --data names")
    defaults.pop("data", None)
    arguments: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if name not in defaults:
            raise InputError(_unknown(script.name, name, list(defaults)))
        if not equals or name in arguments:
            raise InputError(f"give {name} once, as --set {name}=VALUE or {name}=VALUE,VALUE")
        arguments[name] = _parsed(name, [part.strip() for part in text.split(",")], defaults[name])
    record: dict[str, Any] = {}
    if file is not None:
        from ..data.reading._read import read_series

        arguments["data"] = read_series(load_bytes(file), **reading)
        record["data"] = {"file": file.name} | _as_json(arguments["data"])
        if "settings_for_data" in script.defined:
            with script_errors(script.path):
                arguments |= script.defined["settings_for_data"](**defaults | arguments)
    settings = {name: _plain(arguments.get(name, default)) for name, default in defaults.items()}
    return arguments, ({"set": settings} if settings else {}) | record


def _plain(value: object) -> object:
    """`value` as JSON can hold it."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else repr(value)


def _defaults(script: Script) -> dict[str, Any]:
    study = script.defined.get("study")
    after_full = list(inspect.signature(study).parameters.values())[1:] if callable(study) else []
    return {p.name: p.default for p in after_full if p.default is not p.empty}


def _unknown(study: str, name: str, known: list[str]) -> str:
    if not known:
        return f"{study} has no settings; they are the keyword arguments of a function study(full)"
    close = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(name, known, n=1))
    return f"{study} has no setting {name!r}; it has {', '.join(known)}.{close}"


def _parsed(name: str, texts: list[str], default: Any) -> Any:
    """Values of the default's type, and several only if the default is a tuple or a list."""
    if isinstance(default, tuple | list):
        values = [_value(name, text, default[0] if default else None) for text in texts]
        return type(default)(dict.fromkeys(values))
    if len(texts) > 1:
        raise InputError(f"{name} takes one value, not {len(texts)}. The decimal mark is a point")
    return _value(name, texts[0], default)


def _value(name: str, text: str, like: object) -> Any:
    if not text:
        raise InputError(f"a value of {name} is empty")
    kinds = [kind for kind in _KINDS if like is None or type(like) is kind]
    for kind in kinds:
        with contextlib.suppress(KeyError, ValueError):
            if kind is bool:
                return _TRUTH_VALUES[text.lower()]
            if math.isfinite(number := float(text)) and (kind is float or number.is_integer()):
                return int(text) if kind is int and text.isdecimal() else kind(number)
    if len(kinds) == 1:
        raise InputError(f"{name} must be {_KINDS[kinds[0]]}, not {text!r}")
    return text


def _as_json(data: "Series") -> dict[str, Any]:
    """The arguments that make the series again."""
    import numpy as np

    values = np.where(np.isnan(data.values), np.array(None), data.values).tolist()
    subjects = data.subjects and np.repeat(data.subjects, np.diff(data.offsets)).tolist()
    return {"values": values, "dt": data.dt, "times": data.times.tolist(), "subjects": subjects}
