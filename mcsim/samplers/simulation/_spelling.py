"""How a data set spells a model's states or symbols, so that new data can spell them alike."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from numbers import Real
from typing import Any

import numpy as np

from ...data._rows import Rows
from ...models._alignment import find
from ...models._markov_chain import MarkovChain
from ...models.hidden import CMOM, CTHMM
from ...models.hidden._values import with_members

#: How many states or symbols a model has, or None if it takes any number; and its names for them.
Alphabet = tuple[int | None, Sequence[Hashable] | None]


@dataclass(frozen=True)
class Spelling:
    """The way from old data to a model's codes, and from those to new data.

    A code is a place among the model's states or symbols, or the number itself if it takes any.

    Attributes:
        labels: Those of the new data. They are the old ones, unless these lack one of the model's.
        codes: The code of each of the old data's numbers, or None if the two are the same.
        numbers: The new data's number for each code, or None if the two are the same.
    """

    labels: tuple[Hashable, ...] | None
    codes: dict[Any, Any] | None = None
    numbers: np.ndarray | None = None

    def read(self, old: Any) -> list[Any]:
        """The codes of these numbers of the old data, without those that the model lacks."""
        return list(old) if self.codes is None else [self.codes[x] for x in old if x in self.codes]

    def write(self, codes: Any) -> np.ndarray:
        """The numbers of these codes in the new data."""
        return np.array(codes) if self.numbers is None else self.numbers[np.array(codes, np.int64)]


def spelling(model: object, data: Rows) -> Spelling:
    """That of `data`, which the model has read already, by the rules of `positions`."""
    (size, names), labels = _alphabet(model, data), data.labels
    if size is None:
        numeric = labels and all(isinstance(label, Real) for label in labels)
        return Spelling(None, dict(enumerate(labels or ())) if numeric else None)
    if names is None and labels is not None and len(labels) < size and 0 in labels:
        names = range(size)
    values = with_members(data).values
    used = np.unique(values[~np.isnan(values)]).tolist()
    used = used if labels is None else [labels[int(number)] for number in used]
    if names is None or -1 in find(used, names):
        return Spelling(labels if labels is None or len(labels) >= size else (*range(1, size + 1),))
    old = (
        dict(enumerate(labels)) if labels else {x: x for x in (*used, *getattr(data, "exact", ()))}
    )
    codes = {x: code for x, code in zip(old, find(old.values(), names), strict=True) if code >= 0}
    if labels is None and all(isinstance(name, Real) for name in names):
        return Spelling(None, codes, np.array(names))
    places = find(names, labels or ())
    return (
        Spelling(tuple(names), codes) if -1 in places else Spelling(labels, codes, np.array(places))
    )


@singledispatch
def _alphabet(model: object, data: Rows) -> Alphabet:
    return None, None


@_alphabet.register
def _states(chain: MarkovChain, data: Rows) -> Alphabet:
    names = chain._labels().get("state")
    return chain.n_states, names if data.labels is not None or names == chain.states else None


@_alphabet.register
def _symbols(model: CTHMM, data: Rows) -> Alphabet:
    if model._countable:
        return None, None
    size = model._emissions(model._one_state()).shape[1]
    return size, model.symbols or model._states_as_symbols(data, size)


@_alphabet.register
def _observed_states(model: CMOM, data: Rows) -> Alphabet:
    return (model.jump_rates.shape[1], model.symbols) if model.jumps is None else (None, None)
