"""From the parameters that a model describes to the space in which its fit searches."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ...models._alignment import aligned, axis_kind, find
from ...models._description import Constraint, Labels, Model, Parameter, Rates
from ._space import Bounds, Fixed, Space, entries, label


def model_space(
    model: Model,
    *,
    fixed: Fixed = (),
    bounds: Bounds = None,
    parameters: Sequence[Parameter] | None = None,
    refined: Mapping[str, Constraint] | None = None,
    ceiling: float = math.inf,
) -> Space:
    """The space of the model's `parameters`, by default all, under their own constraints.

    Those in `refined` take their place, with scales or limits that only the data can tell. No
    rate of events may pass `ceiling`, unless it starts above half of that.
    """
    described = {each.name: each for each in parameters or model._parameters()}
    constraints = {
        name: Rates(max(ceiling, 2 * np.max(value))) if constraint == Rates() else constraint
        for name, value, constraint, _ in described.values()
    }
    labels = model._labels()
    held = [by_position(entry, described, labels)[0] for entry in entries(fixed)]
    if isinstance(bounds, Mapping):
        given, bounds = bounds, {}
        for entry, pair in given.items():
            name, dims = by_position(entry, described, labels)
            if isinstance(pair, tuple | list):
                pair = tuple(aligned(f"a bound of {entry}", x, dims, dict(labels)) for x in pair)
            bounds[name] = pair
    start = {name: each.value for name, each in described.items()}
    return Space(start, constraints | dict(refined or {}), fixed=held, bounds=bounds)


def by_position(
    entry: Any, described: Mapping[str, Parameter], labels: Labels
) -> tuple[Any, tuple[str, ...]]:
    """An entry such as "rates[well, ill]" as "rates[0, 1]", and the axes that it leaves open."""
    match = re.fullmatch(r"\s*(\w+)\s*(?:\[(.+)\])?\s*", str(entry))
    if not match or match[1] not in described:
        return entry, ()
    dims, words = described[match[1]].dims, match[2].split(",") if match[2] else []
    if len(words) > len(dims):
        return entry, ()
    index = []
    for word, dim in zip(map(str.strip, words), dims, strict=False):
        names = labels.get(axis_kind(dim), ())
        index.append(int(word) if word.isdecimal() else find([word.strip("'\"")], names)[0])
        if index[-1] < 0:
            known = f"one of {list(names)}" if names else "a label"
            raise InputError(f"in {entry!r}, {word} is neither a position nor {known}")
    return label(match[1], index), dims[len(index) :]
