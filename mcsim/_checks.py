"""Validation of scalar arguments. Each check returns the value in its canonical type."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

from ._errors import InputError

T = TypeVar("T")


def finite(name: str, value: object) -> float:
    """A finite real number."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """A finite number above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number!r}")
    return number


def non_negative(name: str, value: object) -> float:
    """A finite number that is zero or more."""
    number = finite(name, value)
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {number!r}")
    return number


def count(name: str, value: object, *, least: int = 1) -> int:
    """A whole number; ``1e6`` counts as one."""
    number = finite(name, value)
    if not number.is_integer() or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def one_of(name: str, value: T, choices: Collection[T]) -> T:
    """One of a few named choices."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
