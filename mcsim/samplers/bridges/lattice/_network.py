"""The jumps of a model in both directions of time.

Forward, state y moves by ν at the rate m·a(y). In reverse it moves by −ν at the rate m·a(y − ν),
which is zero if y − ν is no state. The tilt m depends on the time, and on the jump's *kind*: for a
process that is the jump itself, and for a chain it tells whether the jump leads toward the end.
"""

import copy
import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ...._jit._arguments import borrow
from ...._jit._compile import compiled
from ....models._jump_gap import JumpGap, JumpModel
from ...jumps._channels import (
    TARGET,
    ChainChannels,
    Channels,
    Kernel,
    Work,
    channels,
)
from ._kernel import SIGN, Course, Steps, path_loop

#: The states of a chain that are further than this from the end share their kinds of jump.
_LEVELS = 7
#: A chain is steered move by move if it has at most so many states and moves.
_STEERED_STATES, _STEERED_MOVES = 200, 2500
#: The error allowed in the integrated rate on each panel of the quadrature.
_TOLERANCE = 1e-8


class Network:
    """The jumps of a `JumpProcess`.

    Attributes:
        view: The model's channels.
        n_kinds: The number of kinds of jump.
        draw: The compiled `path_loop`.
    """

    def __init__(self, view: Channels) -> None:
        self.view, self.n_kinds = view, view.size
        self._tables: list[tuple[np.ndarray, ...]]
        self._tables = [(np.zeros((1, view.size), np.int64),) * 3] * 2
        self._valid = _validator(view)
        self._table = compiled(_rate_table(self._valid, view))
        self.draw = compiled(path_loop(view, self._valid, self._steps()))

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

    def steered(self, gap: JumpGap, edges: np.ndarray) -> "tuple[Network, np.ndarray] | None":
        """Other kinds of jump, and tilts for them by cell that need no tuning, if there are any."""
        return None

    def _steps(self) -> Steps:
        moves, dimension = self.view.moves, self.view.dimension

        def cross(work: Work, k: int) -> None:
            for i in range(dimension):
                work.state[i] += moves[k, i] if work.data[1].clock[SIGN] > 0 else -moves[k, i]

        def back(work: Work, k: int, head: int) -> None:
            for i in range(dimension):
                work.state[i] -= moves[k, i] if work.data[1].clock[SIGN] > 0 else -moves[k, i]

        return Steps(self.view.count, lambda work, k: (k, k), cross, back)


class ChainNetwork(Network):
    """The jumps of a `MarkovChain`, by how they change the number of jumps left to the end.

    Attributes:
        distances: That number for each state, infinite if there is no way.
    """

    def __init__(self, view: ChainChannels, gap: JumpGap) -> None:
        super().__init__(view)
        size, width = view.moves.shape
        sources, targets = np.arange(size).repeat(width), view.moves.ravel()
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

        self._used, self._tables = used, _both_ways(view.moves, kinds)

    def steered(self, gap: JumpGap, edges: np.ndarray) -> tuple[Network, np.ndarray] | None:
        """A kind for each move, with the tilt h(after) / h(before) of Doob's transform.

        Here h is roughly the chance of going on to the end, from the middle of the cell. Every
        route then gets about its share of the paths, however rare its first jump is.
        """
        view: Any = self.view
        moves, used = view.moves, self._used
        if len(moves) > _STEERED_STATES or used.sum() > _STEERED_MOVES:
            return None
        sources, targets = np.flatnonzero(used) // moves.shape[1], moves.ravel()[used]
        chances = np.zeros((len(edges) - 1, len(moves)))
        knots = np.union1d(np.union1d(edges, middles := (edges[:-1] + edges[1:]) / 2), gap.breaks)
        h, rates = 1.0 * (np.arange(len(moves)) == gap.end[0]), np.zeros((len(moves),) * 2)
        for low, high in reversed([*pairwise(knots)]):
            times = gap.start_time + low + (high - low) * np.array([0.21, 0.5, 0.79])
            rates[sources, targets] = sum(view.all_values(TARGET, t).ravel()[used] for t in times)
            h = _rough_exponential(rates * (high - low) / 3) @ h
            h = np.maximum(h / (h.max() or 1.0), 1e-290)
            chances[middles == low] += h
            if not view.target.homogeneous:  # A route may close before the middle of the cell.
                chances[edges[:-1] == low] += h / 2
        tilts = np.clip(chances[:, targets] / chances[:, sources], 1e-100, 1e100)
        tilts = np.column_stack([np.ones(len(tilts)), tilts])  # Kind 0 is no move.
        twin = copy.copy(self)
        twin.n_kinds, twin._tables = tilts.shape[1], _both_ways(moves, used * used.cumsum())
        return twin, tilts

    def features(self, states: np.ndarray) -> np.ndarray:
        return self._levels[states]

    def effects(self) -> np.ndarray:
        return np.arange(self.n_kinds)[:, None] % 3 - 1

    def _steps(self) -> Steps:
        def cross(work: Work, k: int) -> None:
            work.state[0] = work.data[1].leads[work.state[0], k]

        def back(work: Work, k: int, head: int) -> None:
            work.state[0] = head

        def way(work: Work, k: int) -> tuple[int, int]:
            return work.data[1].channels[work.state[0], k], work.data[1].kinds[work.state[0], k]

        return Steps(lambda work: work.data[1].leads.shape[1], way, cross, back)


def _both_ways(moves: np.ndarray, kinds: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The tables of a chain's `Course`, forward and in reverse, given the kind of each move."""
    (sources, ways), targets = np.divmod(np.arange(moves.size), moves.shape[1]), moves.ravel()
    real = np.flatnonzero(sources != targets)
    real = real[np.argsort(targets[real], kind="stable")]
    places = np.arange(len(real)) - np.searchsorted(targets[real], targets[real])
    reverse = np.zeros((3, len(moves), places.max(initial=0) + 1), np.int64)
    reverse[1] = -1
    reverse[:, targets[real], places] = sources[real], ways[real], kinds[real]
    return [tuple(np.array([targets, ways, kinds]).reshape(3, *moves.shape)), tuple(reverse)]


def _rough_exponential(rates: np.ndarray) -> np.ndarray:
    """The transition matrix over a unit of time, by short Euler steps, with no cancellation."""
    totals = rates.sum(axis=1)
    squarings = math.ceil(math.log2(16 * max(totals.max(), len(rates))))
    matrix = rates / 2.0**squarings + np.diag(1 - totals / 2.0**squarings)
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def network(gap: JumpGap) -> Network:
    """The jumps of the model of `gap`."""
    view = channels(gap.model)
    return ChainNetwork(view, gap) if isinstance(view, ChainChannels) else Network(view)


def _validator(view: Channels) -> Kernel:
    """``total(t, work)``: store the model's rates, and give their sum or NaN for no state."""
    fill, count = view.filler(TARGET), view.count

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
