"""The loop that every path sampler shares: chunks of paths, each drawn through a small buffer.

The kernel stops whenever the buffer is full. What it wrote is then weighed and kept, or reduced to
the times that are wanted, so a long path needs no more memory than a short one and can be
interrupted.
"""

import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import count, positive
from ..._errors import InputError, LimitError, SamplingError
from ..._jit._arguments import borrow
from ..._jit._compile import compiled, jit
from ..._jit._vector_math import log
from ..._limits import check_limit, current_limits
from ..._random import stream
from ..._threads import thread_map
from ...models._validation import float_array
from .._normals import LANES, fill_uniform, random_words
from ._channels import ACCEPTED, BLOCK, PHASE, TARGET, TRIED, Channels, Kernel, Work
from ._records import Jumps, Record, Snapshots, join, read_states

TOLERANCE = 1e-9

_BUFFER_ROWS = 2**16
_CHUNK_JUMPS = 400_000
_STEPS_PER_JUMP = 10
#: Any path may make this many jumps. Beyond them, its pace is taken to show what it will need.
_FREE_JUMPS = 10**7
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
Weigher = Callable[[np.ndarray], tuple[np.ndarray, Callable[[Batch, np.ndarray], None]]]


class _Kept:
    """How many rows all the chunks of a sample of `n` paths have stored so far."""

    def __init__(self, n: int) -> None:
        self.rows, self._begun, self._n, self._lock = 0, 0, n, threading.Lock()

    def add(self, rows: int, begun: int) -> None:
        with self._lock:
            self.rows, self._begun = self.rows + int(rows), self._begun + begun

    @property
    def foreseen_rows(self) -> float:
        """The rows of the whole sample, if the paths to come are like those that have begun."""
        return self.rows * max(self._n / self._begun, 1)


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
        self._own_limit = max_jumps is not None
        if max_jumps is None:
            max_jumps = math.ceil(min(max(_FREE_JUMPS, 10 * self._pace), 1e9))
        self._max_jumps = count("max_jumps", max_jumps)
        self._fewest_jumps = _slowest_rate(model) * self.horizon
        self._foresee(self._fewest_jumps)
        self._kernel = compiled(_path_loop(model, step))

    def sample(
        self, n: int, seed: int, n_jobs: int, *, weigher: Weigher | None = None, key: int = 0
    ) -> Sample:
        """Draw `n` paths. Calls that share a seed are independent if their `key` differs."""
        n = count("n", n)
        check_limit("paths", n, "this sample")
        columns = 2 + self.model.dimension * (1 if self.times is None else len(self.times))
        check_limit("array_bytes", 16 * n * columns, "this sample")
        self._check_memory(n * self._fewest_jumps)
        size = math.ceil(min(_CHUNK_JUMPS / (1 + self._pace), max(32, n / 8)))
        kept = _Kept(n)

        def chunk(first: int) -> tuple[list[Record], np.ndarray, np.ndarray]:
            rng = stream(seed, key, first // size)
            return self._chunk(min(size, n - first), rng, weigher, kept)

        records, log_weights, notes = zip(
            *thread_map(chunk, range(0, n, size), n_jobs), strict=True
        )
        totals = np.sum(notes, axis=0)
        record = join([part for parts in records for part in parts], n_jobs)
        return Sample(record, np.concatenate(log_weights), totals[TRIED], totals[ACCEPTED])

    def _chunk(
        self, n: int, rng: np.random.Generator, weigher: Weigher | None, kept: _Kept
    ) -> tuple[list[Record], np.ndarray, np.ndarray]:
        work = self.model.work(self.tolerance, self.horizon, n)
        work.notes[BLOCK], work.notes[PHASE] = self._block_duration, rng.random()
        if len(self._law) == 1:
            starts = self._starts.repeat(n, axis=0)
        else:
            starts = self._starts[rng.choice(len(self._law), n, p=self._law)]
        log_weights, weigh = weigher(starts) if weigher else (np.empty(0), None)
        counts = np.zeros(n, np.int64)
        parts: list[Record] = []
        if self.times is not None:
            states, last_jumps = np.empty((n, len(self.times), len(work.state)), int), np.empty(n)
            parts.append(Snapshots(counts, states, last_jumps))

        kept.add(0, 1)
        for first, batch in self._batches(starts, rng, work, counts):
            if weigh:
                weigh(batch, log_weights[first:])
            if self.times is not None:
                read_states(*batch[:3], batch.finished, self.times, states[first:])
                last_rows = batch.offsets[1 : batch.finished + 1] - 1
                last_jumps[first : first + batch.finished] = batch.times[last_rows]
                continue
            # The last row of an unfinished path comes again as the first of the next batch.
            rows = batch.offsets[-1] - (first + batch.finished < n)
            done = counts[first : first + batch.finished]
            parts.append(Jumps(done, batch.times[:rows].copy(), batch.states[:rows].copy()))
            kept.add(rows, min(batch.finished, n - 1 - first))
            # The first paths foretell the rest, once they have taken a fair part of the memory.
            telling = kept.rows * self._row_bytes > current_limits()["array_bytes"] / 16
            self._check_memory(kept.foreseen_rows if telling else kept.rows)
        return parts, log_weights, work.notes

    def _batches(
        self, starts: np.ndarray, rng: np.random.Generator, work: Work, counts: np.ndarray
    ) -> Iterator[tuple[int, Batch]]:
        """Each batch, after the number of its first path. Adds its jumps to `counts`."""
        n, dimension = starts.shape
        most = max(256, min(_BUFFER_ROWS, 4 * _BUFFER_ROWS // dimension))
        offsets = np.zeros(min(n, most) + 2, np.int64)
        times, channels = np.empty(most + 1), np.empty(most + 1, np.int32)
        states = np.empty((most + 1, dimension), np.int64)
        space = np.empty(self._draws * most)
        times[0], states[0], work.state[:] = 0.0, starts[0], starts[0]
        first, t, steps = 0, 0.0, 0
        turns = int(min(256 + 2 * n * (1 + self._pace), most))
        while first < n:
            draws = space[: self._draws * turns].reshape(-1, turns)
            _fill_draws(random_words(rng, 3, LANES), draws)
            with self.model.explained(work):
                finished, used, t = self._kernel(
                    draws, work, self._knots, starts[first:], t, offsets, times, states, channels
                )
            paths = min(finished + 1, n - first)
            offsets[paths] = used
            jumps = counts[first : first + paths]
            jumps += offsets[1 : paths + 1] - offsets[:paths] - 1
            steps = 0 if finished else steps + turns
            self._check_progress(jumps.max(), steps, work, None if finished else t)
            if not finished and t > times[0]:
                self._check_pace(int(jumps[0]), steps, t, (used - 1) / (t - times[0]))
            yield first, Batch(offsets[: paths + 1], times, states, channels, finished)
            times[0], states[0] = times[used - 1], states[used - 1]
            first, turns = first + finished, min(2 * turns, most)

    @property
    def _row_bytes(self) -> int:
        """The memory for one jump, which is held twice while the chunks are joined."""
        return 16 * (1 + self.model.dimension)

    def _check_memory(self, rows: float) -> None:
        if self.times is None:
            check_limit(
                "array_bytes", rows * self._row_bytes, "keeping every jump, with no times=,"
            )

    def _check_pace(self, jumps: int, steps: int, t: float, latest_rate: float) -> None:
        """Give up early on a long path that cannot reach the horizon within the limits.

        A path that is slowing down may yet be absorbed, and is left to go on.
        """
        if jumps > _FREE_JUMPS:
            if latest_rate >= jumps / t:
                self._foresee(jumps * self.horizon / t)
        elif steps > _STEPS_PER_JUMP * _FREE_JUMPS:
            self._foresee(steps * self.horizon / t / _STEPS_PER_JUMP, kept=False)

    def _foresee(self, jumps: float, *, kept: bool = True) -> None:
        """Refuse a path that is expected to take the work of this many jumps."""
        if jumps > self._max_jumps and not self._own_limit:
            raise LimitError(
                f"a path to the horizon {self.horizon:g} would take the work of about {jumps:.2g} "
                f"jumps, above the limit of max_jumps = {self._max_jumps:,}. Shorten the horizon; "
                "or, to go on all the same, give max_jumps="
            )
        if kept:
            self._check_memory(jumps)

    def _check_progress(self, jumps: int, steps: int, work: Work, t: float | None) -> None:
        if jumps <= self._max_jumps and steps <= _STEPS_PER_JUMP * max(self._max_jumps, 1e6):
            return
        place = "" if t is None else f" by t = {t:.9g}, in state {self.model.label(work.state)}"
        if jumps > self._max_jumps:
            raise SamplingError(
                f"a path passed the limit of max_jumps = {self._max_jumps:,} jumps{place}. The "
                "process may explode; if it does not, raise max_jumps="
            )
        raise SamplingError(
            f"a path took {steps:,} steps to make {jumps:,} jumps{place}. The process may "
            "explode, its rates may be too rough, or the bounds or the proposal may be far from "
            "them; to go on, raise max_jumps="
        )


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


def _slowest_rate(model: Channels) -> float:
    """A total rate below which the target never falls; zero unless its rates are a matrix."""
    rates = model.target.rates
    return 0.0 if callable(rates) else float(-rates.diagonal().max())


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
