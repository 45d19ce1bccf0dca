"""The loop that every path sampler shares: chunks of paths, each drawn through a small buffer.

A chunk of many paths is drawn as an `_ensemble` if it can be. Otherwise its paths are drawn one
after another, as are the last few of an ensemble and any that may be exploding.

Either kernel stops now and then. What it wrote is then weighed and kept, or reduced to the times
that are wanted, so a long path needs no more memory than a short one and can be interrupted.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import count, positive
from ..._errors import InputError
from ..._jit._arguments import borrow
from ..._jit._compile import compiled, jit
from ..._jit._vector_math import log
from ..._limits import check_limit
from ..._random import stream
from ..._threads import thread_map
from ...models._validation import float_array
from .._normals import LANES, fill_uniform, random_words
from ._channels import ACCEPTED, BLOCK, PHASE, RATIO, TARGET, TRIED, Channels, Kernel, Work
from ._ensemble import (
    TURNS,
    Course,
    Log,
    Logged,
    Results,
    begin,
    ensemble_loop,
    oldest,
    whole_paths,
)
from ._guard import Guard, Kept
from ._lanes import FEW, PATIENCE, WIDTH, Block, drop, new_block, reach, suits_lanes
from ._next_jump import stepper
from ._records import Jumps, Record, Snapshots, join, read_states

TOLERANCE = 1e-9

_BUFFER_ROWS = 2**16
_CHUNK_JUMPS = 400_000
#: The fewest paths that are drawn as an ensemble.
_MANY = 32
#: An ensemble keeps its last few paths for this many calls, the cost of starting each alone.
_SPARSE_CALLS = 8
#: The jumps that are planned for a path that may stop long before the horizon.
_STOPPED_PACE = 500


class Batch(NamedTuple):
    """Rows of consecutive paths: a path's start, or its latest jump so far, and then its jumps.

    Path i has the rows ``offsets[i]:offsets[i + 1]``. The first `finished` reach the horizon.
    """

    offsets: np.ndarray
    times: np.ndarray
    states: np.ndarray
    channels: np.ndarray
    finished: int


class Sample(NamedTuple):
    """Paths, their log weights if any, and how many blocks were tried and accepted."""

    record: Record
    log_weights: np.ndarray
    tried: float
    accepted: float


#: Given the first states of a chunk's paths: their log weights, and what adds a batch to some.
#: One that has a `change_of_rates`, as `Weights` has, may be spared the batches.
Weigher = Callable[[np.ndarray], tuple[np.ndarray, Callable[[Batch, np.ndarray], None]]]


class _Chunk(NamedTuple):
    """Some of a sample's paths, which one thread draws from one stream."""

    starts: np.ndarray
    rng: np.random.Generator
    work: Work
    weigh: Callable[[Batch, np.ndarray], None] | None
    results: Results
    parts: list[Any]  # Records, or the chunk's `Logged` if an ensemble keeps every jump.
    kept: Kept


class _Ensemble(NamedTuple):
    """The `ensemble_loop` of a model or a pair, and the most steps of a path in its lanes."""

    model: Channels
    kernel: Kernel
    ratio: float
    reach: int


def checked_times(name: str, times: ArrayLike, horizon: float) -> np.ndarray:
    """A time or a list of times in [0, horizon]; one that is past it by rounding is moved to it."""
    array = float_array(name, times)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a time or a list of times, not {times!r}")
    outside = ~((array >= 0) & (array <= horizon * (1 + 1e-12)))
    if outside.any():
        raise InputError(
            f"{name} must lie between 0 and the horizon {horizon:g}, not at {array[outside][0]:g}"
        )
    return np.minimum(array, horizon)


def knots(model: Channels, horizon: float) -> np.ndarray:
    """The breaks of the target and the proposal that lie before the horizon, and the horizon."""
    breaks = np.concatenate([each.breaks for each in (model.target, model.proposal) if each])
    return np.append(np.unique(breaks[(breaks > 0) & (breaks < horizon)]), horizon)


def probe_times(horizon: float) -> np.ndarray:
    """A few times, none of them round, at which a model is checked before it is run."""
    return horizon * np.array([0.0731, 0.5417, 0.9283])


class PathSampler:
    """A checked request for paths of `model`'s target, whose jumps `step` draws.

    `block_duration` is given for block rejection alone; zero leaves the choice to the step.
    `stops` says that paths are to be absorbed, so the horizon says little of their length.
    """

    def __init__(
        self,
        model: Channels,
        step: Kernel,
        *,
        horizon: float,
        times: ArrayLike | None,
        tolerance: float,
        max_jumps: int | None,
        block_duration: float | None = None,
        stops: bool = False,
    ) -> None:
        self.model = model
        self.horizon = positive("horizon", horizon)
        self.times = None if times is None else np.unique(checked_times("times", times, horizon))
        self.tolerance = checked_tolerance(tolerance)
        self._block_duration = block_duration or 0.0
        self._draws = 2 if block_duration is None else 3
        self._knots = knots(model, self.horizon)
        self._starts, self._law = model.target._initial_law()
        self._pace = first_rate(model, self.horizon) * self.horizon
        if stops:
            self._pace = min(self._pace, _STOPPED_PACE)
        self._guard = Guard(model, self.horizon, self._pace, max_jumps, whole=times is None)
        self._step = step

    def sample(
        self, n: int, seed: int, n_jobs: int, *, weigher: Weigher | None = None, key: int = 0
    ) -> Sample:
        """Draw `n` paths. Calls that share a seed are independent if their `key` differs."""
        n = count("n", n)
        check_limit("paths", n, "this sample")
        columns = 2 + self.model.dimension * (1 if self.times is None else len(self.times))
        check_limit("array_bytes", 16 * n * columns, "this sample")
        kept, ensemble = self._guard.kept(n), self._ensemble(weigher) if n >= _MANY else None
        fit = _CHUNK_JUMPS / (1 + self._pace)
        if ensemble:  # It is quicker, and at its best when every lane is in use.
            size = math.ceil(max(min(max(4 * fit, WIDTH), n / 8), min(max(fit, 64), WIDTH)))
        else:
            size = math.ceil(min(fit, max(32, n / 8)))

        def chunk(first: int) -> tuple[list[Any], np.ndarray, np.ndarray]:
            rng = stream(seed, key, first // size)
            own = self._begin(min(size, n - first), rng, weigher, kept)
            if ensemble:
                self._together(own, ensemble)
            else:
                self._in_turn(own)
            return own.parts, own.results.log_weights, own.work.notes

        records, log_weights, notes = zip(
            *thread_map(chunk, range(0, n, size), n_jobs), strict=True
        )
        totals = np.sum(notes, axis=0)
        joined = whole_paths if ensemble and self.times is None else join
        record = joined([part for parts in records for part in parts], n_jobs)
        return Sample(record, np.concatenate(log_weights), totals[TRIED], totals[ACCEPTED])

    @cached_property
    def _kernel(self) -> Kernel:
        return compiled(_path_loop(self.model, self._step))

    def _ensemble(self, weigher: Weigher | None) -> _Ensemble | None:
        """How to draw in lanes, if the step and the weights are of the kinds that lanes know."""
        model, ratio = self.model, 0.0
        if self._step.__code__ is not stepper(model).__code__:
            return None
        if weigher:
            change = getattr(weigher, "change_of_rates", None)
            if change is None:
                return None
            model, ratio = change
            if not (model.target.homogeneous and model.proposal.homogeneous):
                return None
        jumps = reach(float(np.abs(self._starts).max()), model.longest_jump)
        if not suits_lanes(model) or jumps < PATIENCE + TURNS:
            return None
        return _Ensemble(model, compiled(ensemble_loop(model)), ratio, jumps - TURNS)

    def _begin(
        self, n: int, rng: np.random.Generator, weigher: Weigher | None, kept: Kept
    ) -> _Chunk:
        work = self.model.work(self.tolerance, self.horizon, n)
        work.notes[BLOCK], work.notes[PHASE] = self._block_duration, rng.random()
        if len(self._law) == 1:
            starts = self._starts.repeat(n, axis=0)
        else:
            starts = self._starts[rng.choice(len(self._law), n, p=self._law)]
        log_weights, weigh = weigher(starts) if weigher else (np.zeros(n), None)
        states = np.empty((n, 0 if self.times is None else len(self.times), len(work.state)), int)
        results = Results(np.zeros(n, np.int64), states, np.empty(n), log_weights)
        parts: list[Record] = [] if self.times is None else [Snapshots(*results[:3])]
        return _Chunk(starts, rng, work, weigh, results, parts, kept)

    def _in_turn(self, chunk: _Chunk) -> None:
        """Draw the paths of a chunk one after another."""
        n = len(chunk.starts)
        chunk.kept.add(0, 1)
        for first, batch in self._batches(chunk, 0, chunk.starts):
            if self.times is None:
                # The last row of an unfinished path comes again as the first of the next batch.
                rows = batch.offsets[-1] - (first + batch.finished < n)
                done = chunk.results.counts[first : first + batch.finished]
                times, states = batch.times[:rows].copy(), batch.states[:rows].copy()
                chunk.parts.append(Jumps(done, times, states))
                chunk.kept.add(rows, min(batch.finished, n - 1 - first))

    def _together(self, chunk: _Chunk, ensemble: _Ensemble) -> None:
        """Draw the paths of a chunk in lanes."""
        model, results, whole = ensemble.model, chunk.results, self.times is None
        block, work = new_block(model), model.work(self.tolerance, self.horizon, 1)
        work.notes[RATIO] = ensemble.ratio
        course = Course(
            chunk.starts, self._knots, np.empty(0) if self.times is None else self.times
        )
        space = Log.empty(whole * min(WIDTH, len(chunk.starts)) * TURNS, model.dimension)
        begin(block, course, results, chunk.rng)
        lanes, logs, begun, patience, sparse_calls = block.lanes[0], [], 0, PATIENCE, 0
        while True:
            with model.explained(work):
                rows = ensemble.kernel(block, work, course, results, space)
            if whole:
                logs.append(Log(*(column[:rows].copy() for column in space)))
                left = (1 - lanes.time[: lanes.count] / self.horizon).sum()
                new, begun = lanes.begun - begun, lanes.begun
                chunk.kept.add(rows + new, new, left)
            live, i, jumps, steps, t = oldest(block.lanes)
            sparse_calls += live < FEW
            while live:
                self._guard.check_progress(jumps, steps, block.states[:, i], t)
                if steps < patience and sparse_calls <= _SPARSE_CALLS:
                    break
                logs += self._finish(chunk, block, i, steps)
                # It did not explode, so the others may take twice the steps that it did.
                steps *= (results.counts[lanes.path[i]] + 1) / (jumps + 1)
                patience = min(max(patience, 2 * steps), ensemble.reach)
                drop(lanes, block.states, i)
                live, i, jumps, steps, t = oldest(block.lanes)
            if not live:
                break
        self._guard.check_progress(results.counts.max(), 0, work.state, None)
        if whole:
            chunk.parts.append(Logged(chunk.starts, results.counts, logs))

    def _finish(self, chunk: _Chunk, block: Block, i: int, steps: int) -> list[Log]:
        """Take the path in lane i to the horizon alone. Returns its further jumps, if wanted."""
        lanes, results, logs = block.lanes[0], chunk.results, []
        path, start = lanes.path[i], block.states[None, :, i].astype(np.int64)
        results.counts[path], results.log_weights[path] = lanes.jumps[i], lanes.log_weight[i]
        for _, batch in self._batches(chunk, path, start, lanes.time[i], steps):
            if self.times is None:
                times, states = (rows[1 : batch.offsets[1]].copy() for rows in batch[1:3])
                logs.append(Log(np.full(len(times), path, np.int32), times, states))
                chunk.kept.add(len(times), 0)
        if results.counts[path] == lanes.jumps[i]:
            results.last_jumps[path] = lanes.last_jump[i]
        return logs

    def _batches(
        self, chunk: _Chunk, base: int, starts: np.ndarray, t: float = 0.0, steps: int = 0
    ) -> Iterator[tuple[int, Batch]]:
        """Draw the chunk's paths from number `base` on, and add to its `results`.

        The first has taken `steps` to reach the time t. Each batch comes after the position of its
        first path in `starts`.
        """
        (n, dimension), work = starts.shape, chunk.work
        counts, snapshots, last_jumps, log_weights = (array[base:] for array in chunk.results)
        most = max(256, min(_BUFFER_ROWS, 4 * _BUFFER_ROWS // dimension))
        offsets = np.zeros(min(n, most) + 2, np.int64)
        times, channels = np.empty(most + 1), np.empty(most + 1, np.int32)
        states = np.empty((most + 1, dimension), np.int64)
        space = np.empty(self._draws * most)
        times[0], states[0], work.state[:] = t, starts[0], starts[0]
        first = 0
        turns = int(min(256 + 2 * n * (1 + self._pace), most))
        while first < n:
            draws = space[: self._draws * turns].reshape(-1, turns)
            _fill_draws(random_words(chunk.rng, 3, LANES), draws)
            with self.model.explained(work):
                finished, used, t = self._kernel(
                    draws, work, self._knots, starts[first:], t, offsets, times, states, channels
                )
            paths = min(finished + 1, n - first)
            offsets[paths] = used
            jumps = counts[first : first + paths]
            jumps += offsets[1 : paths + 1] - offsets[:paths] - 1
            steps = 0 if finished else steps + turns
            self._guard.check_progress(jumps.max(), steps, work.state, None if finished else t)
            if not finished and t > times[0]:
                self._guard.check_pace(int(jumps[0]), steps, t, (used - 1) / (t - times[0]))
            batch = Batch(offsets[: paths + 1], times, states, channels, finished)
            if chunk.weigh:
                chunk.weigh(batch, log_weights[first:])
            if self.times is not None:
                read_states(*batch[:3], finished, self.times, snapshots[first:])
                last_jumps[first : first + finished] = times[offsets[1 : finished + 1] - 1]
            yield first, batch
            times[0], states[0] = times[used - 1], states[used - 1]
            first, turns = first + finished, min(2 * turns, most)


def checked_tolerance(tolerance: float) -> float:
    """A tolerance that floating point can meet."""
    if not 1e-14 <= positive("tolerance", tolerance) < 1:
        raise InputError(f"tolerance must lie between 1e-14 and 1, not {tolerance!r}")
    return float(tolerance)


def first_rate(model: Channels, horizon: float) -> float:
    """The target's total rate in its likeliest first state. Checks its function on the way."""
    starts, law = model.target._initial_law()
    state = starts[np.argmax(law)]
    rates = np.array([model.values(TARGET, t, state) for t in probe_times(horizon)])
    if model.target.homogeneous and (rates != rates[0]).any():
        raise InputError("the model has homogeneous=True, but its rates change with t")
    return float(rates.sum(axis=1).mean())


@jit
def _fill_draws(words: np.ndarray, draws: np.ndarray) -> None:
    """Uniform numbers in the first row and exponential ones in the rest, all in vector code."""
    fill_uniform(words, draws.ravel())
    rest = draws[1:].ravel()
    for i in range(len(rest)):
        rest[i] = -log(rest[i])


def _path_loop(model: Channels, step: Kernel) -> Kernel:
    move, dimension = model.move, model.dimension

    def draw(
        draws: np.ndarray,
        memory: Work,
        knots: np.ndarray,
        starts: np.ndarray,
        t: float,
        offsets: np.ndarray,
        times: np.ndarray,
        states: np.ndarray,
        channels: np.ndarray,
    ) -> tuple[int, int, float]:
        """Go on from time t and row 0. Returns the paths finished, the rows used and the time."""
        work = borrow(memory)
        horizon = knots[len(knots) - 1]
        path, row, piece, end = 0, 1, 0, knots[0]
        head = work.state[0]
        for turn in range(draws.shape[1]):
            # This changes nothing, but lets the compiler keep a scalar state in a register.
            work.state[0] = head
            while end <= t:
                piece += 1
                end = knots[piece]
            t, channel = step(t, end, (draws[0, turn], draws[1, turn], draws[-1, turn]), work)
            if t >= horizon:
                path += 1
                offsets[path] = row
                if path == len(starts):
                    break
                t, piece, end = 0.0, 0, knots[0]
                for i in range(dimension):
                    work.state[i] = starts[path, i]
            elif channel >= 0:
                move(work, channel)
            else:
                continue
            head = work.state[0]
            for i in range(dimension):
                states[row, i] = work.state[i]
            times[row], channels[row] = t, channel
            row += 1
        return path, row, t

    return draw
