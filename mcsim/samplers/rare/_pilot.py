"""A pilot run, and what its best paths did: their jumps, against what the target would expect."""

import numpy as np

from ..._jit._arguments import borrow
from ..._jit._compile import compiled
from ..jumps._channels import Channels, JumpModel, Kernel, Work
from ..jumps._driver import TOLERANCE, Batch
from ..jumps._records import Jumps
from ._event import Event
from ._factors import distinct
from ._tilts import Tally

#: Rates that vary are integrated over this many equal slots of time, and those that breaks add.
_SLOTS = 48


class Pilot:
    """Whole paths of a proposal, with the `first` and the `best` value of the guide on each."""

    def __init__(self, event: Event, proposal: JumpModel, n: int, max_jumps: int = 0) -> None:
        self._event, self._draw = event, event.draw(proposal, n, whole=True, max_jumps=max_jumps)
        record = self._draw.sample.record
        assert isinstance(record, Jumps)
        self._record, self.jumps = record, record.counts
        self._begins = np.cumsum(record.counts + 1) - record.counts - 1
        examples, self._which = distinct(record.states)
        self._states = record.states[examples]
        self._guide = event.tilts.guide(self._states)[self._which]
        self.first = self._guide[self._begins]
        self.best = np.maximum.reduceat(self._guide, self._begins)

    def up_to(self, level: float) -> "Elite":
        """The paths that reach `level`, each cut where it first does."""
        arrivals = np.flatnonzero(self._guide >= level)
        begins = self._begins[self.best >= level]
        return self._elite(begins, arrivals[np.searchsorted(arrivals, begins)], whole=False)

    def beyond(self, level: float, most: int) -> "Elite":
        """At `most` so many of the paths that reach `level`, to their ends."""
        chosen = np.flatnonzero(self.best >= level)[:most]
        return self._elite(self._begins[chosen], (self._begins + self.jumps)[chosen], whole=True)

    def _elite(self, begins: np.ndarray, ends: np.ndarray, whole: bool) -> "Elite":
        rows, offsets = _ranges(begins, ends + 1 - begins)
        states, taken = self._record.states[rows], np.zeros(len(rows), np.int32)
        pair = self._draw.pair
        compiled(_channel_finder(pair))(pair.work(TOLERANCE, 1.0, 1), states, taken)
        batch = Batch(offsets, self._record.times[rows], states, taken, len(begins) * whole)
        return Elite(self, batch, self._which[rows])


class Elite:
    """Some of a pilot's paths, as a `Batch` whose rows are in the pilot's states `which`."""

    def __init__(self, pilot: Pilot, batch: Batch, which: np.ndarray) -> None:
        self._pilot, self._batch, self._which = pilot, batch, which
        self.starts = batch.states[batch.offsets[:-1]]

    def log_weights(self) -> np.ndarray:
        """Each path's log likelihood ratio, as far as it is kept."""
        log_weights, weigh = self._pilot._draw.weights(self.starts)
        weigh(self._batch, log_weights)
        return log_weights

    def tally(self, weights: np.ndarray) -> Tally:
        """Sums over the paths with these `weights`, for each state and slot of time."""
        batch, event, pair = self._batch, self._pilot._event, self._pilot._draw.pair
        last = batch.offsets[1:] - 1
        # A stay in a state lasts from `begin` to `end`, and is left by a channel, or by none.
        begin, end, left = batch.times, np.roll(batch.times, -1), np.roll(batch.channels, -1)
        end[last], left[last] = event.horizon if batch.finished else begin[last], pair.size
        weight, which = weights.repeat(np.diff(batch.offsets)), self._which
        visit = np.where(end > begin, weight, 0.0)
        edges, slot = np.zeros(2), np.zeros(len(which), int)
        if not event.target.homogeneous:
            edges = np.linspace(0, end.max() or event.horizon, _SLOTS + 1)
            edges = np.union1d(edges, event.target.breaks.clip(0, edges[-1]))
            low, high = (np.searchsorted(edges[1:-1], t, "right") for t in (begin, end))
            slot, _ = _ranges(low, high + 1 - low)
            stay, length = np.arange(len(low)).repeat(high + 1 - low), end - begin
            begin, end = (
                np.maximum(begin[stay], edges[slot]),
                np.minimum(end[stay], edges[slot + 1]),
            )
            visit = visit[stay] * (end - begin) / np.where(length > 0, length, 1.0)[stay]
            left = np.where(slot == high[stay], left[stay], pair.size)
            weight, which = weight[stay], which[stay]

        examples, cell = distinct(np.column_stack([which, slot]))
        states, slot = self._pilot._states[which[examples]], slot[examples]
        # Two points that mirror each other in a slot, and move from one cell to the next.
        part = (np.arange(len(slot)) + 0.5) * 0.6180339887 % 1
        times = [edges[slot] + np.diff(edges)[slot] * each for each in (part, 1 - part)]
        times = times[:1] if event.target.homogeneous else times
        rates = sum(event.rates(pair, each, states) for each in times) / len(times)
        exposures = rates * np.bincount(cell, weight * (end - begin))[:, None]
        counts = np.bincount(cell * (pair.size + 1) + left, weight, len(slot) * (pair.size + 1))
        counts = counts.reshape(len(slot), -1)[:, :-1] * (exposures > 0)
        return Tally(pair.moves, states, edges[slot], np.bincount(cell, visit), counts, exposures)


def _ranges(firsts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs of consecutive integers, end to end, and the offsets at which they begin and end."""
    offsets = np.append(0, np.cumsum(lengths))
    return np.arange(offsets[-1]) + (firsts - offsets[:-1]).repeat(lengths), offsets


def _channel_finder(pair: Channels) -> Kernel:
    move, count = pair.move, pair.count

    def find(memory: Work, states: np.ndarray, taken: np.ndarray) -> None:
        """The channel that leads to each row from the row before, if there is one."""
        work = borrow(memory)
        for row in range(1, len(states)):
            for k in range(count(work)):
                for i in range(states.shape[1]):
                    work.state[i] = states[row - 1, i]
                move(work, k)
                same = True
                for i in range(states.shape[1]):
                    same &= work.state[i] == states[row, i]
                taken[row] = k if same else taken[row]

    return find
