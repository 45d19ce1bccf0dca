"""The proposals that are tried for a target: its own rates, times factors from `_factors`.

They have no bounds: a loose one, times a large factor, would make thinning very slow.
"""

from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import overload
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..._errors import InputError
from ...models._jump_process import JumpProcess
from ...models._markov_chain import MarkovChain
from ...models._tabulate import Hitting
from ...models._validation import is_sparse
from ..jumps._channels import JumpModel, Kernel, channels
from ..jumps._stopping import Stopping, shaped_like, times_matrix
from ._factors import SCORE_BINS, bin_edges, bin_of, binned, distinct, log_factors, shrunk_ratios

_OWN_NAMES = ("tuned_level", "tuned_edges", "tuned_factors")


class Tally(NamedTuple):
    """Weighted sums over paths for each cell, which is a state and the time at which a slot begins.

    `counts` are jumps and `exposures` the target's integrated rates, with a column for each channel
    of `moves`.
    """

    moves: np.ndarray
    states: np.ndarray
    times: np.ndarray
    visits: np.ndarray
    counts: np.ndarray
    exposures: np.ndarray

    def plus(self, other: "Tally") -> "Tally":
        """The cells of both."""
        return Tally(self.moves, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


class Tilts(Protocol):
    """What tuning needs to know of a kind of model."""

    target: JumpModel
    #: It stops a path once the event has happened, or cannot.
    stopping: Stopping
    #: The value of the guide from which on the event has happened.
    goal: float

    def guide(self, states: np.ndarray) -> np.ndarray:
        """How near the event each row of `states` is; -inf where it can no longer happen."""

    def neutral(self) -> JumpModel:
        """A proposal with the target's own rates."""

    def fitted(self, tally: Tally, law: np.ndarray) -> JumpModel:
        """The proposal that best explains `tally`, with `law` over the target's first states."""


@singledispatch
def tilts(target: object, problem: Hitting) -> Tilts:
    """The `Tilts` for this kind of model."""
    raise NotImplementedError


def _parameters(target: JumpModel, edges: np.ndarray, factors: np.ndarray) -> dict[str, Any]:
    """The parameters of a proposal, whose ``p`` also serves the target's functions."""
    tables = {"tuned_edges": edges, "tuned_factors": factors}
    return {"params": {**target.params, **tables}, "covariates": dict(target.covariates)}


def _check_names(target: JumpModel) -> None:
    for name in target._values.keys() & _OWN_NAMES:
        raise InputError(f"the target has a parameter {name}, a name that is kept for proposals")


def _breaks(target: JumpModel, time_edges: np.ndarray) -> np.ndarray:
    return np.union1d(target.breaks, time_edges[time_edges < np.finfo(float).max])


@tilts.register(JumpProcess)
class ProcessTilts:
    """A factor for each jump, whose features are the score, each coordinate and perhaps time."""

    def __init__(self, target: JumpProcess, problem: Hitting) -> None:
        _check_names(target)
        self.target, self.goal, self._problem = target, problem.level, problem
        score, avoid = problem.score, problem.avoid or (lambda y, p: False)

        def until(y: Any, p: Any) -> bool:
            return score(y, p) >= p.tuned_level or bool(avoid(y, p))

        # As a parameter, the level may change without a new compilation.
        self.stopping = Stopping(target._given({"tuned_level": problem.level}), until)
        self._features = 1 + target.dimension + (not target.homogeneous)

    def guide(self, states: np.ndarray) -> np.ndarray:
        return np.where(self._problem.failed(states), -np.inf, self._problem.scores(states))

    def neutral(self) -> JumpProcess:
        factors = np.ones((self._features, SCORE_BINS, len(self.target.jumps)))
        edges = bin_edges(np.empty((0, self._features)))
        return self._proposal(edges, factors, self.target._initial_law()[1])

    def fitted(self, tally: Tally, law: np.ndarray) -> JumpProcess:
        columns = np.column_stack([self._problem.scores(tally.states), tally.states, tally.times])
        features, live = columns[:, : self._features], tally.exposures.any(axis=1)
        edges = bin_edges(features[live])
        bins, sums = binned(features, edges), zip(tally.counts.T, tally.exposures.T, strict=True)
        factors = np.exp(np.stack([log_factors(bins, *each) for each in sums], axis=2))
        jumps = self.target.jumps.reshape(-1, 1, self.target.dimension)
        channel = (jumps == tally.moves).all(axis=2).argmax(axis=1)
        return self._proposal(edges, factors[:, :, channel], law)

    def _proposal(self, edges: np.ndarray, factors: np.ndarray, law: np.ndarray) -> JumpProcess:
        target = self.target
        initial = target.initial
        return JumpProcess(
            target.jumps,
            self._rates(),
            initial=dict(zip(initial, law, strict=True)) if len(law) > 1 else initial,
            homogeneous=target.homogeneous,
            breaks=target.breaks if target.homogeneous else _breaks(target, edges[-1]),
            **_parameters(target, edges, factors),
        )

    def _rates(self) -> Kernel:
        target, function, score = self.target, self.target.rates, self._problem.score
        zeros, dimension = (0.0,) * len(target.jumps), target.dimension
        coordinate = (lambda y, i: y) if target.jumps.ndim == 1 else lambda y, i: y[i]
        varies = not target.homogeneous
        # With no horizon only the order of the jumps matters, and a change of pace is mere noise.
        keeps_pace = self._problem.horizon is None and not varies

        def rates(t: float, y: Any, p: Any) -> Any:
            edges, factors = p.tuned_edges, p.tuned_factors
            own = shaped_like(zeros, function(t, y, p))
            values = _times(own, factors, 0, bin_of(edges, 0, score(y, p)))
            for f in range(1, dimension + 1):
                values = _times(values, factors, f, bin_of(edges, f, coordinate(y, f - 1)))
            if varies:
                values = _times(values, factors, dimension + 1, bin_of(edges, dimension + 1, t))
            return _with_sum_of(own, values) if keeps_pace else values

        return rates


def _times(values: Any, factors: np.ndarray, f: int, place: int) -> Any:
    """`values` times the factors of feature f in one bin. Compiled code keeps them as a tuple."""
    return np.multiply(values, factors[f, place])


@overload(_times, jit_options={"forceinline": True})
def _compiled_times(values, factors, f, place):  # type: ignore[no-untyped-def]
    def product(values, factors, f, place):  # type: ignore[no-untyped-def]
        for k in range(len(values)):
            values = tuple_setitem(values, k, values[k] * factors[f, place, k])
        return values

    return product


def _with_sum_of(own: Any, values: Any) -> Any:
    """`values`, scaled to have the sum of `own`."""
    return values * (np.sum(own) / (np.sum(values) or 1.0))


@overload(_with_sum_of, jit_options={"forceinline": True})
def _compiled_with_sum_of(own, values):  # type: ignore[no-untyped-def]
    def scaled(own, values):  # type: ignore[no-untyped-def]
        ratio = sum(own) / (sum(values) or 1.0)
        for k in range(len(values)):
            values = tuple_setitem(values, k, values[k] * ratio)
        return values

    return scaled


@tilts.register(MarkovChain)
class ChainTilts:
    """A factor for each move, drawn toward those of similar moves where paths are few.

    The guide is not the score, which may say no more than where the event is. It is the log
    probability of the likeliest sequence of jumps from a state to the event.
    """

    goal = 0.0

    def __init__(self, chain: MarkovChain, problem: Hitting) -> None:
        _check_names(chain)
        self.target = target = channels(chain).target
        self._keeps_pace = problem.horizon is None
        states = np.arange(target.n_states)[:, None]
        reached, failed = problem.reached(states), problem.failed(states)
        self._guide = _likeliest_routes(target, reached, failed, problem.horizon)
        if not target.homogeneous:  # A route may be open at times that were not looked at.
            floor = self._guide[np.isfinite(self._guide)].min(initial=0.0) - 1
            self._guide[np.isinf(self._guide) & ~failed & reached.any()] = floor
        ends = dict(zip(target.states, reached | np.isinf(self._guide), strict=True))
        self.stopping = Stopping(target, lambda y, p: ends[y])

    def guide(self, states: np.ndarray) -> np.ndarray:
        return self._guide[states[:, 0]]

    def neutral(self) -> MarkovChain:
        return self.target

    def fitted(self, tally: Tally, law: np.ndarray) -> MarkovChain:
        target, size = self.target, self.target.n_states
        cell, channel = np.nonzero(tally.exposures)
        if not len(cell):
            return target
        counts, exposures = tally.counts[cell, channel], tally.exposures[cell, channel]
        source = tally.states[cell, 0]
        moves = np.column_stack([source, tally.moves[source, channel]])
        features, kind = self._features(moves, tally.times[cell])
        edges = bin_edges(features)
        bins = binned(features, edges)
        terms = np.array(
            [log_factors(bins[k], counts[k], exposures[k]) for k in kind == np.arange(3)[:, None]]
        )

        def common(moves: np.ndarray, times: np.ndarray) -> np.ndarray:
            features, kind = self._features(moves, times)
            return np.exp(terms[kind[:, None], np.arange(3), binned(features, edges)].sum(axis=1))

        examples, move = distinct(moves)
        means = np.bincount(move, exposures * common(moves, tally.times[cell]))
        own = np.log(shrunk_ratios(np.bincount(move, counts), means))
        logs = sparse.csr_array((own, tuple(moves[examples].T)), (size, size))
        every = np.column_stack(
            np.nonzero(target.rates > 0 if target.homogeneous else 1 - np.eye(size))
        )

        def factors(t: float) -> np.ndarray:
            return common(every, np.full(len(every), t)) * np.exp(logs[*every.T])

        initial = np.zeros(size)
        initial[target.initial > 0] = law
        if not target.homogeneous:
            table = np.zeros(
                (1 + len(steps := edges[2, edges[2] <= tally.times.max()]), size, size)
            )
            table[:, *every.T] = [factors(t) for t in (0.0, *steps)]
            return self._varying(edges, table, initial)
        own_rates = np.ravel(target.rates[*every.T])
        values, rows = own_rates * factors(0.0), every[:, 0]
        if self._keeps_pace:
            values *= np.bincount(rows, own_rates)[rows] / np.bincount(rows, values)[rows]
        rates = sparse.csr_array((values, tuple(every.T)), (size, size))
        return MarkovChain(
            rates if is_sparse(target.rates) else rates.toarray(),
            initial=initial,
            states=target.states,
        )

    def _features(self, moves: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each move's guide, its gain in that, and its time; and 0, 1, 2 for down, level, up."""
        before, after = np.maximum(self._guide[moves.T], -1e9)
        gain = np.where(after > -1e9, np.round(after - before, 6), -1e9)
        return np.column_stack([before, gain, times]), 1 + np.sign(gain).astype(int)

    def _varying(self, edges: np.ndarray, factors: np.ndarray, initial: np.ndarray) -> MarkovChain:
        target, function = self.target, self.target.rates
        return MarkovChain(
            lambda t, p: times_matrix(function(t, p), p.tuned_factors[bin_of(p.tuned_edges, 2, t)]),
            initial=initial,
            states=target.states,
            breaks=_breaks(target, edges[2]),
            **_parameters(target, edges, factors),
        )


def _likeliest_routes(
    chain: MarkovChain, reached: np.ndarray, failed: np.ndarray, horizon: float | None
) -> np.ndarray:
    """About the log probability of the likeliest route from each state to a `reached` one."""
    if not reached.any():
        return np.full(len(reached), -np.inf)
    rates = chain.rates
    if not chain.homogeneous:
        end = horizon or max([1.0, *(2 * chain.breaks)])
        knots = np.union1d(np.linspace(0, end, 33), chain.breaks.clip(0, end))
        times = knots[:-1] + 0.382 * np.diff(knots)
        rates = sum(chain.rates_at(t) for t in times) / len(times)
    moves = sparse.coo_array(rates)
    kept = (moves.data > 0) & ~failed[moves.row]
    rows, columns, values = moves.row[kept], moves.col[kept], moves.data[kept]
    totals = np.bincount(rows, values)[rows] + (1 / horizon if horizon else 0.0)
    # A sure jump costs a little too, so that the guide rises along the route.
    costs = sparse.csr_array((0.1 + np.log(totals) - np.log(values), (columns, rows)), moves.shape)
    return -np.round(dijkstra(costs, indices=np.flatnonzero(reached), min_only=True), 6)
