"""The parameters of a chain whose rates are a function: their limits, scales and derivatives."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..._errors import InputError
from ..._jit._params import pack
from ...models._description import Model, Real
from ...models._markov_chain import MarkovChain
from ...oracles.discretizations._timetable import Timetable
from ...oracles.discretizations._varying import GeneratorSums
from ..search._space import Params

#: A derivative is a difference over which the rates change by about this share.
_CHANGE = 1e-7
#: A fit evaluates the generators at least this often.
_EVALUATIONS = 100
#: No rate may bring more jumps than this to the shortest gap, unless it starts near that.
_MOST_JUMPS = 1_000
#: An entry of a parameter: its name, and its flat position.
Entry = tuple[str, int]


class RateTrials:
    """What trial values show about the `params` of any model whose rates are a function.

    ``table(p, mixed=True)`` gives some of its rates, unchecked. See `Timetable.unchecked`.
    """

    def __init__(self, model: Model, table: Callable[..., np.ndarray]) -> None:
        self._model, self._table = model, table
        self._steps: dict[Entry, float] = {}

    def constraints(self, free: Mapping[str, np.ndarray]) -> dict[str, Real]:
        """The limits and scales that trials of the `free` entries reveal.

        An entry cannot pass 0, or 1, if the rates are valid there and invalid just beyond. Its
        scale is the change that would alter the rates by about their own size.
        """
        values, found = self._model._values, {}
        rates = self._table(pack(values))
        for name, start in self._model.params.items():
            scale = np.array(np.abs(start))
            lower, upper = np.full(scale.shape, -math.inf), np.full(scale.shape, math.inf)
            measured = False
            for i in np.flatnonzero(free[name]).tolist():
                entry, value = (name, i), np.ravel(start)[i]
                if self._derivative(values, entry, rates).any():
                    measured = True
                    scale.flat[i] = float(f"{abs(self._steps[entry]) / _CHANGE:.1g}")
                nudge = 1e-3 * (abs(value) or scale.flat[i] or 1.0)
                if value >= 0 and self._is_wall(entry, min(value, 1e-6 * nudge), -nudge):
                    lower.flat[i] = 0.0
                if 0 <= value <= 1 and self._is_wall(entry, 1.0, 1.001):
                    upper.flat[i] = 1.0
            found[name] = Real(scale, lower, upper, measured)
        return found

    def _derivative(
        self, values: Params, entry: Entry, rates: np.ndarray, sizes: np.ndarray | None = None
    ) -> np.ndarray:
        """A difference whose step is fitted to the rates, so that units do not matter."""
        sizes = _sizes(rates) if sizes is None else sizes
        value = float(np.ravel(values[entry[0]])[entry[1]])
        step, turned = self._steps.get(entry, _CHANGE * (abs(value) or 1.0)), False
        for _ in range(8):
            step = math.copysign(max(abs(step), 64 * math.ulp(value)), step)
            step = (value + step) - value
            change = self._table(_with(values, entry, value + step)) - rates
            share = math.sqrt(np.vdot(relative := change / sizes, relative))
            if not math.isfinite(share):
                step, turned = (step / 1e3 if turned else -step), True
            elif _CHANGE / 10 < share < _CHANGE * 10 or abs(step) < 128 * math.ulp(value) * (
                share > _CHANGE
            ):
                self._steps[entry] = step * _CHANGE / share
                return change / step
            elif share == 0 and abs(step) > 1e-3 * (abs(value) or 1.0):
                break
            else:
                found = change / step
                step *= min(max(_CHANGE / share, 1e-4), 1e3) if share else 1e3
                if abs(step) > 1e3 * max(abs(value), 1.0):  # The rates hardly depend on it.
                    self._steps[entry] = step / 1e3
                    return found
        return np.zeros(rates.shape)

    def _is_wall(self, entry: Entry, inside: float, beyond: float) -> bool:
        def valid(value: float) -> bool:
            p = _with(self._model._values, entry, value)
            return bool((self._table(p, mixed=False) >= 0).all())

        return not valid(beyond) and valid(inside)


class RateFunction(RateTrials):
    """The generators of a `timetable`, as functions of the entries of the chain's `params`.

    Attributes:
        smooth: Whether the timetable only approximates the rates.
    """

    def __init__(self, chain: MarkovChain, timetable: Timetable) -> None:
        super().__init__(chain, timetable.unchecked)
        self._chain, self._timetable = chain, timetable
        timetable.expect(_EVALUATIONS)
        self.smooth = timetable.smooth
        gaps = np.bincount(timetable.pieces.rows, timetable.pieces.lengths)
        self._ceiling = math.inf
        if gaps.any() and not timetable.smooth:
            start = timetable.generators(chain).max()
            self._ceiling = max(_MOST_JUMPS / gaps[gaps > 0].min(), 100 * start)

    def refuse_runaway(self, chain: MarkovChain) -> None:
        """Refuse rates too high for the data to tell from infinity, whose sweeps would be slow."""
        if self._ceiling < math.inf and self._timetable.unchecked(chain._p).max() > self._ceiling:
            raise InputError("a rate is higher than the shortest gap in the data can attest to")

    def slopes(self, params: Params, free: Mapping[str, np.ndarray], sums: GeneratorSums) -> Params:
        """The derivatives of the log-likelihood through the rates."""
        weights = (sums.flow - sums.exposure).ravel()
        slopes = {name: np.zeros(free[name].shape) for name in self._chain.params}
        for (name, i), derivative in self._derivatives(params, free):
            slopes[name].flat[i] = weights @ derivative.ravel()
        return slopes

    def term(self, params: Params, sums: GeneratorSums) -> float:
        """The chain's part of EM's auxiliary function: Σ jumps·log(rate) − exposure·rate."""
        own = {name: params[name] for name in self._chain.params if name in params}
        rates = self._timetable.generators(self._chain.replace(**own))
        jumps = sums.flow * sums.rates
        with np.errstate(divide="ignore"):
            gain = jumps[jumps > 0] @ np.log(rates[jumps > 0])
        return float(gain - np.vdot(sums.exposure, rates))

    def _derivatives(
        self, params: Params, free: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[Entry, np.ndarray]]:
        values = self._chain._values | {name: _fixed(params[name]) for name in self._chain.params}
        rates = self._timetable.unchecked(pack(values))
        sizes = _sizes(rates)
        for name in self._chain.params:
            for i in np.flatnonzero(free[name]).tolist():
                yield (name, i), self._derivative(values, (name, i), rates, sizes)


def _sizes(rates: np.ndarray) -> np.ndarray:
    """What to divide changes by, so that their norm is the share by which the rates change."""
    sizes = np.abs(rates) + 1e-3 * np.abs(rates).mean(axis=0)
    return (sizes + (1e-6 * np.median(sizes.max(axis=1)) or 1.0)) * math.sqrt(len(rates))


def _with(values: Params, entry: Entry, value: float) -> tuple:
    """The ``p`` of `values` with one entry changed."""
    name, i = entry
    if np.ndim(values[name]):
        array = values[name].copy()
        array.flat[i] = value
        return pack(values | {name: _fixed(array)})
    return pack(values | {name: float(value)})


def _fixed(value: np.ndarray | float) -> np.ndarray | float:
    """A value as a model holds it, which is the type that the compiled function takes."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value
