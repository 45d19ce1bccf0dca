"""The jumps of a model in both directions of time, and the kernel that draws them.

Forward, state y moves by ν at the rate m·a(y). In reverse it moves by −ν at the rate m·a(y − ν),
which is zero if y − ν is no state. The tilt m depends on the time, and on the jump's *kind*: for a
process that is the jump itself, and for a chain it tells whether the jump leads toward the end.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ...._jit._arguments import borrow
from ...._jit._compile import compiled
from ....models._jump_gap import JumpGap, JumpModel
from ...jumps._channels import (
    INVALID,
    PROPOSAL,
    TARGET,
    TOLERANCE,
    ChainChannels,
    Channels,
    Kernel,
    Work,
    channels,
    fail,
)
from ...jumps._rate_integral import STOP, integrator, invert_panel, panel_area, panel_finder

#: The entries of `Course.clock`: the time at which the half begins, its direction, the first and
#: last times of the present piece, and whether the present path has left the model's states.
ORIGIN, SIGN, EARLIEST, LATEST, LOST = range(5)
#: The states of a chain that are further than this from the end share their kinds of jump.
_LEVELS = 7
#: The error allowed in the integrated rate on each panel of the quadrature.
_TOLERANCE = 1e-8


class Course(NamedTuple):
    """What a kernel needs to go one way. A process has no use for the three tables.

    Attributes:
        clock: The entries named above.
        tilt: The present multiplier of each kind of jump.
        leads: For each state of a chain, its neighbours in this direction.
        channels: The channel of each of those jumps in the state that it leaves, or -1 for none.
        kinds: The kind of each.
    """

    clock: np.ndarray
    tilt: np.ndarray
    leads: np.ndarray
    channels: np.ndarray
    kinds: np.ndarray


class Network:
    """The jumps of a `JumpProcess`.

    Attributes:
        view: The model's channels.
        n_kinds: The number of kinds of jump.
        draw: The compiled `_path_loop`.
    """

    def __init__(self, view: Channels) -> None:
        self.view, self.n_kinds = view, view.size
        self._tables = [(np.zeros((1, view.size), np.int64),) * 3] * 2
        self._valid = _validator(view)
        self._table = compiled(_rate_table(self._valid, view))
        self.draw = compiled(_path_loop(view, self._valid, *self._steps()))

    def of(self, model: JumpModel) -> "Network":
        """The same compiled code, for a process that differs only in its numbers."""
        twin = copy.copy(self)
        twin.view = channels(model)
        return twin

    def work(self, sign: int, origin: float, horizon: float, paths: int) -> Work:
        """Fresh memory for a half that runs from the time `origin`, forward if `sign` is 1."""
        work = self.view.work(_TOLERANCE, horizon, paths)
        tables = self._tables[sign < 0]
        course = Course(np.array([origin, sign, 0, 0, 0], float), np.ones(self.n_kinds), *tables)
        rates = np.zeros((3, max(self.view.size, tables[0].shape[1])))
        return work._replace(rates=rates, data=(work.data[TARGET], course, 0))

    @property
    def p(self) -> Any:
        """What the model's function receives as ``p``."""
        return self.view._data[TARGET]

    def rates(self, times: np.ndarray, states: np.ndarray, p: Any = None) -> np.ndarray:
        """The rate of each channel at each pair of a time and a state; NaN if that is no state."""
        table = np.empty((len(times), self.view.size))
        work = self.view.work(_TOLERANCE, 1.0, 1)._replace(data=(self.p if p is None else p, 0, 0))
        self._table(work, times, np.ascontiguousarray(states), table)
        return table

    def features(self, states: np.ndarray) -> np.ndarray:
        """Coordinates of `states`, in which a tilt is to move them toward the end."""
        return states.astype(float)

    def effects(self) -> np.ndarray:
        """How each kind of jump changes the `features`."""
        return self.view.moves

    def _steps(self) -> tuple[Kernel, Kernel, Kernel]:
        """``cross(work, k)``, ``back(work, k, head)`` that undoes it, and ``way(work, k)``.

        The last gives the channel and the kind of the k-th way out of the present state.
        """
        moves, dimension = self.view.moves, self.view.dimension

        def cross(work: Work, k: int) -> None:
            for i in range(dimension):
                work.state[i] += moves[k, i] if work.data[1].clock[SIGN] > 0 else -moves[k, i]

        def back(work: Work, k: int, head: int) -> None:
            for i in range(dimension):
                work.state[i] -= moves[k, i] if work.data[1].clock[SIGN] > 0 else -moves[k, i]

        return cross, back, lambda work, k: (k, k)


class ChainNetwork(Network):
    """The jumps of a `MarkovChain`, by how they change the number of jumps left to the end.

    Attributes:
        distances: That number for each state, infinite if there is no way.
    """

    def __init__(self, view: ChainChannels, gap: JumpGap) -> None:
        super().__init__(view)
        size, width = view.moves.shape
        sources, ways = np.divmod(np.arange(size * width), width)
        targets = view.moves.ravel()
        used = np.ravel(sum(view.all_values(TARGET, t) for t in gap.probes)) > 0
        graph = sparse.csr_matrix(
            (np.ones(used.sum()), (targets[used], sources[used])), (size,) * 2
        )
        self.distances = dijkstra(graph, indices=gap.end[0], unweighted=True)
        finite = np.isfinite(self.distances)
        self._levels = np.where(finite, self.distances, self.distances[finite].max() + 1)
        level, change = self._levels[sources], self._levels[targets] - self._levels[sources]
        kinds = (3 * np.minimum(level, _LEVELS) + np.sign(change) + 1).astype(np.int64)
        self.n_kinds = 3 * int(min(self._levels.max(), _LEVELS) + 1)

        real = np.flatnonzero(sources != targets)
        real = real[np.argsort(targets[real], kind="stable")]
        places = np.arange(len(real)) - np.searchsorted(targets[real], targets[real])
        reverse = np.zeros((3, size, places.max(initial=0) + 1), np.int64)
        reverse[1] = -1
        reverse[:, targets[real], places] = sources[real], ways[real], kinds[real]
        forward = np.array([targets, ways, kinds]).reshape(3, size, width)
        self._tables = [tuple(forward), tuple(reverse)]

    def features(self, states: np.ndarray) -> np.ndarray:
        return self._levels[states]

    def effects(self) -> np.ndarray:
        return np.arange(self.n_kinds)[:, None] % 3 - 1

    def _steps(self) -> tuple[Kernel, Kernel, Kernel]:
        def cross(work: Work, k: int) -> None:
            work.state[0] = work.data[1].leads[work.state[0], k]

        def back(work: Work, k: int, head: int) -> None:
            work.state[0] = head

        def way(work: Work, k: int) -> tuple[int, int]:
            return work.data[1].channels[work.state[0], k], work.data[1].kinds[work.state[0], k]

        return cross, back, way


def network(gap: JumpGap) -> Network:
    """The jumps of the model of `gap`."""
    view = channels(gap.model)
    return ChainNetwork(view, gap) if isinstance(view, ChainChannels) else Network(view)


def _validator(view: Channels) -> Kernel:
    """``total(t, work)``: store the model's rates, and give their sum or NaN for no state."""
    fill, count = view._filler(view.target, view.target.rates, TARGET), view.count

    def total(t: float, work: Work) -> float:
        try:
            valid = fill(t, work)
        except Exception:  # Such as an index past a table. Forward, `explained` meets it again.
            valid = False
        result = 0.0
        for k in range(count(work)):
            result += work.rates[TARGET, k]
        return result if valid and result < math.inf else math.nan

    return total


def _rate_table(valid: Kernel, view: Channels) -> Kernel:
    dimension = view.dimension

    def tabulate(memory: Work, times: np.ndarray, states: np.ndarray, table: np.ndarray) -> None:
        work = borrow(memory)
        for row in range(len(times)):
            for i in range(dimension):
                work.state[i] = states[row, i]
            total = valid(times[row], work)
            for k in range(table.shape[1]):
                table[row, k] = work.rates[TARGET, k] if total >= 0 else math.nan

    return tabulate


def _reader(valid: Kernel, cross: Kernel, back: Kernel, way: Kernel) -> Kernel:
    """``read(s, work)``: store the half's rates at its own time s.

    It gives their sum, and the model's total rate.
    """

    def read(s: float, work: Work) -> tuple[float, float]:
        course = work.data[1]
        clock, head = course.clock, work.state[0]
        t = min(max(clock[ORIGIN] + clock[SIGN] * s, clock[EARLIEST]), clock[LATEST])
        own, total = valid(t, work), 0.0
        if math.isnan(own):
            if clock[SIGN] > 0:
                fail(work, INVALID, t)
            clock[LOST], own = 1.0, 0.0
        for k in range(course.leads.shape[1]):
            channel, kind = way(work, k)
            possible = channel >= 0
            if possible and clock[SIGN] < 0:
                cross(work, k)
                possible = valid(t, work) >= 0
                back(work, k, head)
            rate = work.rates[TARGET, channel] * course.tilt[kind] if possible else 0.0
            work.rates[PROPOSAL, k] = rate
            total += rate
        return total, own

    return read


def _stepper(read: Kernel, homogeneous: bool) -> Kernel:
    """``step(s, stop, wait, work, spare)``: go on to the next jump, or part of the way to `stop`.

    It gives the new time, the change in the log weight, and the total rate if there is a jump then,
    or else zero. `spare` holds the panels of the weight's integral.
    """

    def direct(s: float, stop: float, wait: float, work: Work, spare: Work) -> tuple[float, ...]:
        total, own = read(s, work)
        if wait < total * (stop - s):
            return s + wait / total, (total - own) * wait / total, total
        return stop, (total - own) * (stop - s), 0.0

    def excess(s: float, work: Work) -> float:
        total, own = read(s, work)
        return total - own

    find, integral = panel_finder(lambda s, work: read(s, work)[0]), integrator(excess)

    def inversion(s: float, stop: float, wait: float, work: Work, spare: Work) -> tuple[float, ...]:
        panel = find(s, stop, work)
        later = panel[STOP]
        area = panel_area(panel, s, later)
        if wait < area:
            later = invert_panel(panel, s, wait, area, work.notes[TOLERANCE])
        change = integral(s, later, stop, spare)
        total = read(later if wait < area else (s + later) / 2, work)[0]
        return later, change, total if wait < area else 0.0

    return direct if homogeneous else inversion


def _path_loop(
    view: Channels, valid: Kernel, cross: Kernel, back: Kernel, way: Kernel
) -> Callable[..., Any]:
    step = _stepper(_reader(valid, cross, back, way), view.target.homogeneous)
    dimension = view.dimension

    def draw(
        memory: tuple[Work, Work],
        knots: np.ndarray,
        windows: np.ndarray,
        tilts: np.ndarray,
        cloud: tuple[np.ndarray, np.ndarray, np.ndarray],
        most: int,
        tallies: np.ndarray,
        record: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> int:
        """Carry the cloud's tips, log weights and counts of jumps over the pieces between `knots`.

        A piece has a window of true times and a row of `tilts`. Unless `tallies` is empty it gets
        each path's jumps of each kind, made and expected. `record` gets the time of each jump and
        the state after it in true time, as far as there is room. Returns the number of jumps, or
        -1 as soon as a forward path has more than `most`. A reverse one then gets the weight zero.
        """
        work, spare = borrow(memory)
        (tips, log_weights, counts), (times, states) = borrow(cloud), borrow(record)
        course, row = work.data[1], 0
        clock, width = course.clock, course.leads.shape[1]
        for path in range(len(tips)):
            for i in range(dimension):
                work.state[i] = tips[path, i]
            log_weight = log_weights[path]
            clock[LOST] = 0.0 if log_weight > -math.inf else 1.0
            for piece in range(len(tilts)):
                s, stop = knots[piece], knots[piece + 1]
                clock[EARLIEST], clock[LATEST] = windows[piece, 0], windows[piece, 1]
                for kind in range(len(course.tilt)):
                    course.tilt[kind] = tilts[piece, kind]
                while s < stop and not clock[LOST]:
                    later, change, total = step(s, stop, rng.standard_exponential(), work, spare)
                    if len(tallies):
                        for k in range(width):
                            expected = work.rates[PROPOSAL, k] * (later - s)
                            tallies[path, 1, way(work, k)[1]] += expected
                    s, log_weight = later, log_weight + change
                    if not total > 0:
                        continue
                    level, below, chosen = rng.random() * total, 0.0, 0
                    for k in range(width - 1):
                        below += work.rates[PROPOSAL, k]
                        chosen += 1 if below <= level else 0
                    kind = way(work, chosen)[1]
                    if course.tilt[kind] != 1:
                        log_weight -= math.log(course.tilt[kind])
                    if len(tallies):
                        tallies[path, 0, kind] += 1
                    if row < len(times) and clock[SIGN] < 0:
                        for i in range(dimension):
                            states[row, i] = work.state[i]
                    cross(work, chosen)
                    if row < len(times):
                        times[row] = s
                        if clock[SIGN] > 0:
                            for i in range(dimension):
                                states[row, i] = work.state[i]
                    row, counts[path] = row + 1, counts[path] + 1
                    if counts[path] > most:
                        if clock[SIGN] > 0:
                            return -1
                        clock[LOST] = 1.0
            log_weights[path] = -math.inf if clock[LOST] else log_weight
            for i in range(dimension):
                tips[path, i] = work.state[i]
        return row

    return draw
