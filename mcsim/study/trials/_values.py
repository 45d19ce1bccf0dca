"""What a trial returns, in one plain form that needs neither pandas nor xarray."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._estimate import Estimate

#: The name and the labels of each dimension of an array.
Axes = tuple[tuple[str, tuple[Any, ...]], ...]

#: The endings of the variables that accompany a quantity.
COMPANIONS = ("_stderr", "_df", "_ess", "_stated_bias", "_truth")

#: The ending of an Estimate's number of paths, until it is named in a Dataset. A trial may well
#: return a quantity of its own that ends in ``_n``.
PATHS = "\0n"

_SCALARS = (float, int, np.floating, np.integer, np.bool_)


class Value(NamedTuple):
    """A number or an array of floats, with its axes."""

    axes: Axes
    numbers: Any


def flatten(returned: Any) -> list[tuple[str, Axes, Any]]:
    """The name, axes and numbers of each variable in what a trial returned."""
    if type(returned) is not dict and not isinstance(returned, Mapping):
        if returned is None:
            raise InputError("the trial returned None: it must return its results, as a dict")
        returned = returned._asdict() if hasattr(returned, "_asdict") else {"value": returned}
    variables: list[tuple[str, Axes, Any]] = []
    for name, item in returned.items():
        if isinstance(item, _SCALARS):
            variables.append((name, (), item))
        elif isinstance(item, Estimate):
            parts = _estimate_parts(name, item)
            if clash := next((part for part, *_ in parts[1:] if part in returned), None):
                raise InputError(f"{clash} is returned twice: once as part of the Estimate {name}")
            variables += parts
        elif item is not None:
            variables.append((name, *labelled(name, item)))
    return variables


def shown_name(name: str) -> str:
    """A variable's name as it is shown in a message."""
    return name.replace(PATHS, "_n")


def _estimate_parts(name: str, estimate: Estimate) -> list[tuple[str, Axes, Any]]:
    axes, value = labelled(name, estimate.value)
    extras = {"_stderr": estimate.stderr}
    if not np.isinf(estimate.df).all():
        extras["_df"] = estimate.df
    if not np.isnan(estimate.ess).all():
        extras["_ess"] = estimate.ess
    if np.any(estimate.bias):
        extras["_stated_bias"] = estimate.bias
    if estimate.n is not None:
        extras[PATHS] = estimate.n
    try:
        spread = {end: np.full(value.shape, extra, dtype=float) for end, extra in extras.items()}
    except (TypeError, ValueError):
        raise InputError(f"the fields of the Estimate {name} differ in shape") from None
    return [(name, axes, value), *((f"{name}{end}", axes, x) for end, x in spread.items())]


def labelled(name: str, item: Any) -> Value:
    """`item` as floats, with the axes that it carries or else with numbered ones."""
    given: dict[Any, Any] | None = None
    if isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], Mapping):
        given, item = dict(item[0]), item[1]
    elif isinstance(item, Mapping):
        given, item = {unnamed_dims(name, 1)[0]: list(item)}, list(item.values())
    elif hasattr(item, "dims") and hasattr(item, "coords"):
        given = {dim: item[dim].to_numpy() for dim in item.dims}
    elif hasattr(item, "axes") and hasattr(item, "iloc"):
        names = zip(item.axes, unnamed_dims(name, item.ndim), strict=True)
        given = {axis.name or default: axis.to_numpy() for axis, default in names}
    numbers = _floats(name, item)
    if given is None:
        given = dict(zip(unnamed_dims(name, numbers.ndim), map(range, numbers.shape), strict=True))
    axes = tuple((dim, _labels(name, dim, labels)) for dim, labels in given.items())
    if (shape := tuple(len(labels) for _, labels in axes)) != numbers.shape:
        raise InputError(f"{name} has the shape {numbers.shape}, but labels for {shape}")
    return Value(axes, numbers)


def unnamed_dims(name: str, ndim: int) -> list[str]:
    """The dimensions of an array that came without any."""
    return [f"{name}_index"] if ndim == 1 else [f"{name}_index_{i}" for i in range(ndim)]


def _floats(name: str, item: Any) -> np.ndarray:
    if isinstance(item, np.ma.MaskedArray):
        item = np.ma.filled(item.astype(float), math.nan)
    try:
        numbers = np.asarray(item)
        if numbers.dtype.kind in "biuf":
            return numbers.astype(float)  # A copy, in case the trial reuses its array.
    except ValueError:
        pass
    raise InputError(
        f"{name} must be a real number, an array of them or an Estimate, not {item!r:.80}. "
        "A trial returns a dict of these; NaN or None stands for a missing value"
    )


def _labels(name: str, dim: Any, given: Any) -> tuple[Any, ...]:
    if isinstance(given, range):
        return tuple(given)
    array = np.asarray(given)
    labels = tuple(array.tolist()) if array.ndim == 1 and array.dtype.kind in "biufUO" else [None]
    plain = all(type(label) in (bool, int, float, str) and label == label for label in labels)
    if not plain or len(set(labels)) < len(labels):
        raise InputError(f"the labels of {dim} in {name} must be distinct numbers or strings")
    return tuple(labels)
