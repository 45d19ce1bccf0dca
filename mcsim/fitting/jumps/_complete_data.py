"""The complete-data log-likelihood of a jump process, Σ log(rate of each jump) − ∫ total rate dt.

Both sums run over *points*, which are pairs of a time and a state. If the rates are free of time
the points are the distinct states. Otherwise each jump is one, and each stay has two Gauss points
on each panel of a grid that resolves the rates.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ...models._jump_gap import JumpGap
from ...samplers.bridges.lattice._join import distinct_rows
from ...samplers.bridges.lattice._network import Network
from ...samplers.jumps._records import Jumps
from ..bridges._complete_data import NUDGE

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
#: The relative error that the grid may leave in the integral of a rate over a gap.
_QUADRATURE_ERROR = 1e-4


class Sums(NamedTuple):
    """Weighted points: the jumps made there by `channels`, or for the channel -1 the time spent."""

    times: np.ndarray
    states: np.ndarray
    channels: np.ndarray
    weights: np.ndarray

    def log_likelihood(self, network: Network, p: Any) -> float:
        rates = network.rates(self.times, self.states, p)
        taken = rates[np.arange(len(rates)), self.channels]
        with np.errstate(divide="ignore"):
            logs = np.log(taken, out=-rates @ np.ones(rates.shape[1]), where=self.channels >= 0)
        return float(self.weights @ logs)


def merged(parts: Sequence[Sums]) -> Sums:
    return Sums(*map(np.concatenate, zip(*parts, strict=True)))


class Terms:
    """The terms of the log-likelihoods of whole paths.

    Each belongs to a path, a point and a channel, which is -1 for a stay. Its size is one for a
    jump, and a length of time for a stay.
    """

    def __init__(self, network: Network, gap: JumpGap, record: Jumps) -> None:
        self._network, self._n = network, len(record.counts)
        counts, times, states = record
        paths, last = np.arange(self._n).repeat(counts + 1), np.cumsum(counts + 1) - 1
        stops = np.roll(times, -1)
        stops[last] = gap.horizon
        jumps = np.delete(np.arange(len(times)), last)  # The rows that a jump leaves.
        moves = network.view.moves
        changes = np.diff(states, axis=0).take(jumps, axis=0)
        taken = distinct_rows(np.concatenate([moves, changes]))[0][len(moves) :]
        if gap.model.homogeneous:
            numbers, firsts = distinct_rows(states)
            self._times, self._states = np.full(len(firsts), gap.start_time), states[firsts]
            rows, sizes = np.append(jumps, np.arange(len(times))), stops - times
            self._points = numbers[rows]
        else:
            stays, moments, sizes = _quadrature(_grid(network, gap), times, stops)
            rows = np.append(jumps, stays)
            self._times = gap.start_time + np.append(stops[jumps], moments)
            self._states, self._points = states.take(rows, axis=0), np.arange(len(rows))
        self._paths, self._sizes = paths[rows], np.append(np.ones(len(jumps)), sizes)
        self._width = len(moves) + 1
        self._cells = self._points * self._width + np.append(taken + 1, np.zeros(len(sizes), int))

    def scores(self, p: Any, neighbours: Sequence[tuple[Any, Any]]) -> np.ndarray:
        """Each path's score, by differences between the `neighbours` of `p` on each axis."""
        rates = lambda p: self._network.rates(self._times, self._states, p)
        here, scores = rates(p), np.empty((len(neighbours), self._n))
        table = np.empty((len(here), self._width))
        for score, (up, down) in zip(scores, neighbours, strict=True):
            above, below = rates(up), rates(down)
            slopes = (above - below) / (2 * NUDGE)
            if np.isnan(slopes).any():  # At the edge of what the model allows, one side has to do.
                for side in (above - here, here - below):
                    slopes = np.where(np.isnan(slopes), side / NUDGE, slopes)
            table[:, 0] = -slopes @ np.ones(self._width - 1)
            with np.errstate(all="ignore"):
                np.divide(slopes, here, out=table[:, 1:])
            score[:] = np.bincount(self._paths, table.take(self._cells) * self._sizes, self._n)
        if not np.isfinite(scores).all():
            raise InputError(
                f"the rates are not valid on either side of {p._asdict()}; hold a parameter that "
                "cannot vary with fixed="
            )
        return scores

    def sums(self, weights: np.ndarray, most: int) -> Sums:
        """The weighted sum over the paths, systematically thinned to about `most` points."""
        size = len(self._times) * self._width
        table = np.bincount(self._cells, self._sizes * weights[self._paths], size)
        parts, most = [], max(most // self._width, 32)
        for channel, column in enumerate(table.reshape(-1, self._width).T, -1):
            points = np.flatnonzero(column)
            masses = column[points]
            if len(points) > most:
                step = masses.sum() / most
                points = points[np.searchsorted(masses.cumsum(), step * (np.arange(most) + 0.5))]
                masses = np.full(most, step)
            channels = np.full(len(points), channel)
            parts.append(Sums(self._times[points], self._states[points], channels, masses))
        return merged(parts)


def _grid(network: Network, gap: JumpGap) -> np.ndarray:
    """Knots between which two Gauss points integrate the rates in the gap's two ends."""

    def integrals(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        times = (gap.start_time + lows[:, None] + np.outer(highs - lows, _GAUSS)).ravel()
        rates = [network.rates(times, np.tile(y, (len(times), 1))) for y in (gap.start, gap.end)]
        sums = np.nan_to_num(np.hstack(rates)).reshape(len(lows), 2, -1).mean(axis=1)
        return sums * (highs - lows)[:, None]

    knots = np.union1d(np.linspace(0, gap.horizon, 5), gap.breaks)
    for _ in range(12):
        lows, highs = knots[:-1], knots[1:]
        # An uneven cut, since a wave could fool two equal halves.
        cuts = lows + 0.45 * (highs - lows)
        whole = integrals(lows, highs)
        errors = np.abs(integrals(lows, cuts) + integrals(cuts, highs) - whole)
        rough = (errors > _QUADRATURE_ERROR * whole.sum(axis=0) / len(lows) ** 0.5).any(axis=1)
        if not rough.any():
            break
        knots = np.union1d(knots, cuts[rough])
    return knots


def _quadrature(
    knots: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stay, the time and the weight of each Gauss point, with the stays cut at the `knots`."""
    first = np.searchsorted(knots[1:-1], starts, side="right")
    counts = np.maximum(np.searchsorted(knots[1:-1], stops) + 1 - first, 0)
    stays = np.arange(len(starts)).repeat(counts)
    panels = np.arange(len(stays)) - (np.cumsum(counts) - counts - first)[stays]
    lows = np.maximum(starts[stays], knots[panels])
    lengths = np.minimum(stops[stays], knots[panels + 1]) - lows
    times = lows[:, None] + np.outer(lengths, _GAUSS)
    return stays.repeat(2), times.ravel(), lengths.repeat(2) / 2
