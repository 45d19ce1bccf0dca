"""A prior as a density on free coordinates, one for each number that is drawn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._errors import InputError
from ...models._description import Covariance, Model, Probabilities
from ...models._validation import is_sparse
from ..search._model_space import by_position, model_space
from ..search._space import Params, label

_EXAMPLE = 'prior={"sigma": scipy.stats.halfnorm()}'


@dataclass(frozen=True)
class Term:
    """One item of a prior.

    Attributes:
        key: The name that the user gave: a parameter, a row of one, or an entry.
        name, index: The parameter, and the part of it that the key means.
        dims: The axes of that part.
        drawn: Marks the entries of that part that are drawn.
        law: Their law, which applies to each alone unless it is `joint`.
        place: Where they lie in the vector of all the numbers that have a prior.
    """

    key: str
    name: str
    index: tuple[Any, ...]
    dims: tuple[str, ...]
    drawn: np.ndarray
    law: Any
    joint: bool
    place: slice


class Prior:
    """The numbers that have a prior, each mapped from its support onto the whole line.

    The support is where both the law and the model allow the number. A half line goes by the
    logarithm and an interval by the logit. Probabilities go by the logarithms of their ratios to
    the rest of their row.

    Attributes:
        terms: The items of the prior.
        start: The coordinates of the model's own values, or of a point within the prior.
    """

    def __init__(self, model: Model, prior: Mapping[str, Any]) -> None:
        if not isinstance(prior, Mapping) or not prior:
            raise InputError(f"prior must give a law for one parameter or more, as in {_EXAMPLE}")
        dense = [each for each in model._parameters() if not is_sparse(each.value)]
        self._model, self._space = model, model_space(model, parameters=dense)
        self._taken = {name: np.full(free.shape, -1) for name, free in self._space.free.items()}
        self.terms: list[Term] = []
        self._size = 0
        columns = [self._add(str(key), law) for key, law in prior.items()]
        self._lower, self._upper, values, self._low, self._high = np.hstack(columns)
        self._below, self._above = np.isfinite(self._lower), np.isfinite(self._upper)
        self._rows = self._probability_rows()
        self._free = np.ones(self._size, bool)
        for places, _, _, rest in self._rows:
            self._free[places[-1]] = rest.any()
        middle = (self._low + self._high) / 2
        inside = (values > self._lower) & (values < self._upper)
        self._origin = np.where(inside, values, middle)
        width = (self._high - self._low) / 2
        self._scale = np.where(self._origin == 0, width, np.minimum(np.abs(self._origin), width))
        self.start = self._encode(self._origin)
        if not self.decode(self.start)[1] > -math.inf:
            raise InputError("the prior has no density at the model's values, or at its own middle")

    def decode(self, vector: np.ndarray) -> tuple[Params, float]:
        """The parameters at these coordinates, and the log prior density of the coordinates."""
        values, log_density = self._values(vector)
        if not ((values > self._lower) & (values < self._upper)).all():
            return {}, -math.inf
        for term in self.terms:
            log_density += _log_density(term, values[term.place])
        return self._params(values), log_density if math.isfinite(log_density) else -math.inf

    def params(self, vector: np.ndarray) -> Params:
        """The parameters alone."""
        return self._params(self._values(vector)[0])

    def reach(self, vector: np.ndarray) -> np.ndarray:
        """A long move in each coordinate."""
        line = ~self._below & ~self._above
        return np.where(line, (self._high - self._low) / self._scale, 1.5)[self._free]

    def scatter(self, rng: np.random.Generator) -> np.ndarray:
        """A point from the middle of the prior, but not so far out that a vague one costs dear."""
        far = self._encode(rng.uniform(self._low, self._high, self._size))
        limit = np.where(self._below | self._above, 2.0, 3 * np.abs(self._origin) / self._scale + 1)
        move = np.where(np.isfinite(far), far - self.start, rng.standard_normal(len(far)))
        return self.start + np.clip(move, -limit[self._free], limit[self._free])

    def _values(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """The numbers at these coordinates, and the log Jacobian but for a constant."""
        line = np.zeros(self._size)
        line[self._free] = vector
        u = np.clip(line, -750, 750)  # Beyond this a number is on the end of its support.
        lower, upper, both = self._lower, self._upper, self._below & self._above
        cases = [both, self._below, self._above]
        with np.errstate(all="ignore"):
            maps = [lower + (upper - lower) * expit(u), lower + np.exp(u), upper - np.exp(u)]
            values = np.select(cases, maps, self._origin + self._scale * line)
        logs = np.select(cases, [log_expit(u) + log_expit(-u), u, u], 0.0)
        for places, _, _, rest in self._rows:
            total = np.logaddexp.reduce(np.append(u[places], 0.0) if rest.any() else u[places])
            values[places], logs[places] = np.exp(u[places] - total), u[places] - total
            logs[places[0]] -= total * rest.any()
        return values, float(logs.sum())

    def _encode(self, values: np.ndarray) -> np.ndarray:
        lower, upper = self._lower, self._upper
        with np.errstate(all="ignore"):
            maps = [logit((values - lower) / (upper - lower)), np.log(values - lower)]
            cases = [self._below & self._above, self._below, self._above]
            line = (values - self._origin) / self._scale
            u = np.select(cases, [*maps, np.log(upper - values)], line)
        for places, _, _, rest in self._rows:
            own = values[places]
            u[places] = np.log(own / (max(1 - own.sum(), 0.01) if rest.any() else own[-1]))
        return u[self._free]

    def _params(self, values: np.ndarray) -> Params:
        arrays = {term.name: np.array(self._space.start[term.name]) for term in self.terms}
        for name, array in arrays.items():
            np.copyto(array, values[self._taken[name]], where=self._taken[name] >= 0)
        for places, name, row, rest in self._rows:
            arrays[name][row][rest > 0] = rest[rest > 0] * (1 - values[places].sum())
        return self._space.complete(arrays)

    def _add(self, key: str, law: Any) -> np.ndarray:
        """Add a term. Return its numbers' supports, values, and the middles of their laws."""
        space, described = self._space, {each.name: each for each in self._model._parameters()}
        entry, dims = by_position(key, described, self._model._labels())
        name, index = space.locate(entry, "prior")
        start = np.asarray(space.start[name])
        if isinstance(space.kinds[name], Covariance) and len(index) == 3:
            index = (max(index[:2]), min(index[:2]), ...)  # The lower triangle holds the numbers.
        if not callable(getattr(law, "logpdf", None)) or (callable(law) and hasattr(law, "freeze")):
            raise InputError(
                f"the prior of {key} must be a continuous law from SciPy, with its arguments, as "
                f"in {_EXAMPLE}; not {law!r}. To hold a parameter, leave it out"
            )
        drawn = np.array(space.free[name][index])
        if not drawn.ndim:  # A rate that starts at zero is drawn if it is named.
            drawn = np.array(True)
        elif isinstance(space.kinds[name], Covariance):
            drawn &= np.tri(len(start), dtype=bool)[index]
        if not drawn.any():
            raise InputError(f"{key} has a prior, but all of it is zero in the model and stays so")
        taken = self._taken[name][index]
        if (taken[drawn] >= 0).any():
            raise InputError(f"{key} is given a prior twice")
        place = slice(self._size, self._size + drawn.sum())
        taken[drawn], self._size = np.arange(place.start, place.stop), place.stop
        term = Term(key, name, index, dims, drawn, law, not hasattr(law, "support"), place)
        self.terms.append(term)
        lower, upper = space.lower[name][index][drawn], space.upper[name][index][drawn]
        if isinstance(space.kinds[name], Probabilities):
            upper = np.ones(len(lower))
        try:
            lower, upper, low, high = _extent(term, lower, upper)
            _log_density(term, start[index][drawn] if term.joint else low)
        except ValueError as error:
            raise InputError(
                f"the prior of {key} does not suit its {drawn.sum()} numbers: {error}"
            ) from None
        if not (low < high).all():
            raise InputError(f"the prior of {key} has no mass on the values that the model allows")
        return np.array([lower, upper, start[index][drawn], low, high])

    def _probability_rows(self) -> list[tuple[np.ndarray, str, tuple[int, ...], np.ndarray]]:
        """For each law with a prior: its numbers' places, where it is, and its others' shares."""
        rows = []
        for name, taken in self._taken.items():
            if isinstance(self._space.kinds[name], Probabilities):
                for row in np.ndindex(taken.shape[:-1]):
                    rest = np.where(taken[row] < 0, self._space.start[name][row], 0.0)
                    places = taken[row][taken[row] >= 0]
                    if len(places) == 1 and not rest.any():
                        raise InputError(f"{label(name, row)} has just one probability above zero")
                    if len(places):
                        rows.append((places, name, row, rest / (rest.sum() or 1.0)))
        return rows


def _log_density(term: Term, values: np.ndarray) -> float:
    if term.joint:
        return float(term.law.logpdf(values))
    whole = np.full(term.drawn.shape, values[0])
    whole[term.drawn] = values
    return float(np.broadcast_to(term.law.logpdf(whole), whole.shape)[term.drawn].sum())


def _extent(term: Term, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ends of each number's support within these, and of the middle 80% of its law there."""
    law, drawn = term.law, term.drawn
    if term.joint:
        sample = np.reshape(law.rvs(200, random_state=0), (200, -1))
        if sample.shape[1] != len(lower):
            raise ValueError(f"it is a law of {sample.shape[1]}")
        return lower, upper, *np.clip(np.quantile(sample, [0.1, 0.9], axis=0), lower, upper)
    first, last = (np.broadcast_to(end, drawn.shape).astype(float) for end in law.support())
    first[drawn], last[drawn] = np.maximum(first[drawn], lower), np.minimum(last[drawn], upper)
    below, mass = law.cdf(first), law.cdf(last) - law.cdf(first)
    quantile = getattr(law, "ppf", None) or law.icdf
    middle = (np.asarray(quantile(below + share * mass))[drawn] for share in (0.1, 0.9))
    return first[drawn], last[drawn], *middle
