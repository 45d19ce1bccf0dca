"""Exact bridges of jump processes and finite chains, by the forward equation on a truncation.

A far end has a tiny probability, so every error here is held below a share of that probability.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ..._errors import InputError, TooLargeError, warn
from ..._jit._compile import jit
from ..._limits import check_limit
from ...models._jump_gap import JumpGap
from ...models._jump_process import JumpProcess
from ..laws._forward_equation import by_exponential, by_integration
from ..laws._truncation import Truncation, rate_table

_TOLERANCE = 1e-10
#: The log of a probability that floating point cannot tell from zero.
_NOTHING = -745.0
_FIRST_STATES, _MOST_STATES = 256, 300_000
#: A long way round to the end is looked for among at least so many states.
_SCOUTED = 20_000
#: So few states are cheaper by dense matrices, once the fastest makes this many jumps.
_DENSE_STATES, _STIFF = 500, 1e5
#: The integrator's error is absolute, so the law is scaled up until the end has this much of it.
_VISIBLE = 1e-7


class _Graph(NamedTuple):
    """Finitely many states, the start first, and the places to which their channels lead.

    After the states come two more places: one for the mass that has left them, and one for the
    mass that can never reach the end. `end` is -1 if that is not among the states.
    """

    states: np.ndarray
    leads: np.ndarray
    end: int


class _Corridor(Truncation):
    """The states of a process from which the end is not plainly out of reach.

    A sum of coordinates with signs, such as the susceptibles and infected of an epidemic, may be
    one that no jump lowers. It then cannot pass its value at the end.
    """

    def __init__(self, process: JumpProcess, gap: JumpGap) -> None:
        d, jumps = process.dimension, process.jumps.reshape(len(process.jumps), -1)
        signs = (
            np.array([*product((-1, 0, 1), repeat=d)])
            if d < 9
            else np.vstack([np.eye(d), -np.eye(d)])
        )
        self._rising = signs[(signs @ jumps.T >= 0).all(axis=1)]
        self._ceiling, self._start = self._rising @ gap.end, gap.start
        self._process, self._gap = process, gap
        unbounded = np.array(np.inf)
        super().__init__(
            process.replace(initial=gap.shown(gap.start)), -unbounded, unbounded, gap.probes
        )

    def _inside(self, states: np.ndarray) -> Any:
        below = (states @ self._rising.T <= self._ceiling).all(axis=1)
        return below | (states == self._start).all(axis=1)

    def graph(self, size: int, end: np.ndarray) -> _Graph:
        self.grow(size)
        states = self.states
        reached = (states[:, None] + self._jumps).reshape(-1, states.shape[1])
        leads = np.array([self._index.get(y, len(states)) for y in map(tuple, reached.tolist())])
        leads[~self._inside(reached)] = len(states) + 1
        return _Graph(
            states, leads.reshape(len(states), -1), self._index.get(tuple(end.tolist()), -1)
        )

    def around(self, inner: np.ndarray) -> "_Corridor | None":
        """A longer corridor, if it has a state beyond this one that jumps into the `inner` states.

        A stock that is refilled once it has run out comes back so. Two truncations that both stop
        short of that state agree with each other, and both are wrong.
        """
        sources = (inner[:, None] - self._jumps).reshape(-1, inner.shape[1])
        after_start = ((sources - self._start) @ self._rising.T >= 0).all(axis=1)
        doors = set()
        for row, state in enumerate(map(tuple, sources.tolist())):
            if after_start[row] and state not in self._index:
                with suppress(InputError, LookupError, ArithmeticError, ValueError):  # No state.
                    rates = self._rates(self._probes, sources[row : row + 1])
                    if rates[:, 0, row % len(self._jumps)].any():
                        doors.add(state)
        if not doors:
            return None
        scout = _Corridor(self._process, self._gap)
        with suppress(InputError):  # The rates need not be valid where no path goes.
            while len(scout._index) < max(_SCOUTED, 2 * len(self._index)) and not scout.complete:
                scout.grow(len(scout._index) + _FIRST_STATES)
                if not scout._index.keys().isdisjoint(doors):
                    return scout
        return None


class JumpKernel:
    """The exact bridge of `gap`. It keeps its truncations, for other values of the parameters."""

    def __init__(self, gap: JumpGap) -> None:
        self._gap, self._finite = gap, gap.model._state_space[0] is not None
        self._graphs: list[_Graph] = []
        self._corridor: _Corridor | None = None
        #: How much the last truncation changed the log probability, if no larger one can be had.
        self.doubt = 0.0

    def log_probability(self, gap: JumpGap | None = None) -> float:
        """That of the gap, or of one that differs only in its model's numbers."""
        gap = self._gap = gap or self._gap
        if self._finite:
            self._graphs = self._graphs or [_chain_graph(gap)]
            return self._solve(self._graphs[0])[0]
        if not _is_state(gap):
            return -math.inf
        kept, before = bool(self._graphs), math.nan
        value, lost = self._solve(self._graphs[-1]) if kept else (math.nan, math.inf)
        if kept and len(self._graphs) > 1 and lost > value + math.log(_TOLERANCE):
            before = self._solve(self._graphs[-2])[0]
        self.doubt = 0.0
        while not (lost <= value + math.log(_TOLERANCE) or abs(value - before) < _TOLERANCE):
            size = len(self._graphs[-1].states) if self._graphs else 0
            if self._corridor is None or (kept and self._corridor.complete):
                # Other parameters may have opened jumps that were closed.
                self._corridor, self._graphs, kept = _Corridor(gap.model, gap), [], False  # type: ignore[arg-type]
            elif self._corridor.complete or (value == -math.inf and lost < _NOTHING):
                break
            elif size >= _MOST_STATES:
                self.doubt = abs(value - before)
                if not self.doubt < 0.1:
                    raise TooLargeError(
                        f"{gap} needs more than {_MOST_STATES:,} states, too many for the oracle. "
                        "The samplers, such as transition_density, have no such limit"
                    )
                break
            size = min(max(3 * size, _FIRST_STATES), _MOST_STATES)
            self._graphs = [*self._graphs[-1:], self._corridor.graph(size, gap.end)]
            before, (value, lost) = value, self._solve(self._graphs[-1])
            agreed = abs(value - before) < _TOLERANCE and lost > value + math.log(_TOLERANCE)
            if agreed and (longer := self._corridor.around(self._graphs[0].states)):
                self._corridor, self._graphs = longer, [self._graphs[-1], longer.graph(0, gap.end)]
                before, (value, lost) = math.nan, self._solve(self._graphs[-1])
        return value

    def reported(self) -> float:
        """The log probability, with a warning if it is that of zero or is not accurate."""
        value, gap = self.log_probability(), self._gap
        if value == -math.inf and not self._cut_off():
            warn(f"{gap} is impossible, or its probability is too small to be told from zero")
        elif value == -math.inf:
            warn(f"{gap} is impossible: the end cannot be reached. Its probability is zero")
        elif self.doubt > 1e-6:
            warn(
                f"the truncation of {gap} to {_MOST_STATES:,} states may leave a relative error of "
                f"{self.doubt:.1g}; check it against transition_density"
            )
        return value

    def expected_sum(self, f: Callable[..., Any]) -> np.ndarray:
        """The expectation of ``f(y, y_next, p)``, summed over the jumps.

        A second copy of the states is entered from the first at the rates times f (Van Loan 1978,
        "Computing integrals involving the matrix exponential").
        """
        gap = self._gap
        if (value := self.log_probability()) == -math.inf:
            raise InputError(f"{gap} is impossible")
        self.reported()
        graph = self._graphs[-1]
        used = self._possible(graph) & (graph.leads < len(graph.states))
        sources = np.nonzero(used)[0]
        values = gap.on_jumps(f, graph.states[sources], graph.states[graph.leads[used]])
        means = np.zeros(values.shape[1])
        for column, sign in product(range(len(means)), (1, -1)):
            marks = np.zeros(used.shape)
            marks[used] = np.maximum(sign * values[:, column], 0)
            if top := marks.max():
                marked = self._solve(graph, marks / top)[0]
                means[column] += sign * top * math.exp(marked - value)
        return means

    def _rates(self, graph: _Graph) -> Callable[[float], np.ndarray]:
        """The rate of each state's channels, as a function of time."""
        model: Any = self._gap.model
        if not self._finite:
            table = rate_table(model)
            return lambda t: table(np.array([t]), graph.states)[0]
        rows, columns = np.broadcast_arrays(graph.states, graph.states[graph.leads, 0])
        pick = lambda matrix: np.reshape(matrix[rows.ravel(), columns.ravel()], rows.shape)
        return lambda t: np.maximum(np.asarray(pick(model.rates_at(t))), 0.0)

    def _possible(self, graph: _Graph) -> np.ndarray:
        """Which channels are found to have a positive rate at some time."""
        return reduce(np.add, map(self._rates(graph), self._gap.probes)) > 0

    @property
    def _exhausted(self) -> bool:
        return self._corridor is None or self._corridor.complete

    def _cut_off(self) -> bool:
        """Whether it is known that no path leads to the end."""
        if not self._finite and not _is_state(self._gap):
            return True
        return self._exhausted and not self._linked(self._graphs[-1])

    def _linked(self, graph: _Graph) -> bool:
        """Whether jumps with positive rates lead from the start to the end."""
        matrix = _generator(graph.leads, 1.0 * self._possible(graph))
        return graph.end in breadth_first_order(sparse.csr_matrix(matrix > 0), 0)[0]

    def _solve(self, graph: _Graph, marks: np.ndarray | None = None) -> tuple[float, float]:
        """The logs of the mass at the end, or at its second copy, and of the mass that has left."""
        gap, rates, size = self._gap, self._rates(graph), len(graph.states)
        if graph.end < 0 and not self._exhausted and size < 100 * np.abs(gap.end - gap.start).sum():
            return -math.inf, 0.0
        copies = 1 if marks is None else 2
        goal = (copies - 1) * (size + 2) + graph.end if graph.end >= 0 else size
        law = np.zeros(copies * (size + 2))
        law[0] = 1.0

        def generator(t: float) -> sparse.csr_array:
            table = rates(gap.start_time + t)
            matrix = _generator(graph.leads, table)
            if marks is None:
                return matrix
            link = _generator(graph.leads, table * marks, diagonal=False)
            return sparse.block_array([[matrix, link], [None, matrix]], format="csr")

        if not gap.model.homogeneous:
            scale = 1.0
            while True:
                mass = by_integration(generator, scale * law, np.array([gap.horizon]), gap.breaks)[
                    0
                ]
                if (
                    mass[goal] >= _VISIBLE
                    or scale > 1e250
                    or graph.end < 0
                    or not self._linked(graph)
                ):
                    break
                scale *= 1e-3 / max(mass[goal], 1e-40)
            logs = _logs(mass[[goal, size]]) - math.log(scale)
        else:
            matrix = generator(gap.horizon / 2)
            jumps = max(-matrix.diagonal().min() * gap.horizon, 1.0)
            if jumps > _STIFF and size <= _DENSE_STATES and marks is None:
                mass = by_exponential(matrix.toarray(), law, np.array([gap.horizon]))[0]
                logs = _logs(mass[[goal, size]])
            else:
                check_limit(
                    "solver_steps", jumps * max(size / 500, 1), f"the exact probability of {gap}"
                )
                logs = _uniformized(
                    matrix.indptr,
                    matrix.indices,
                    matrix.data * gap.horizon / jumps,
                    jumps,
                    size,
                    goal,
                )
        return float(logs[0]) if graph.end >= 0 else -math.inf, float(logs[1])


def _is_state(gap: JumpGap) -> bool:
    """Whether a process has valid rates in the end state."""
    process: Any = gap.model
    try:
        process.rates_at(gap.probes[-1], gap.end)
    except InputError:
        process.rates_at(gap.probes[0], gap.start)  # The fault may be the function's.
        return False
    return True


def _logs(masses: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(masses, 0.0))


def _chain_graph(gap: JumpGap) -> _Graph:
    """All the states of a finite chain. A state's spare channels lead to itself."""
    chain: Any = gap.model
    size, start = chain.n_states, gap.start[0]
    order = np.arange(size)
    order[[0, start]] = start, 0
    pattern = chain.rates > 0 if chain.homogeneous else ~np.eye(size, dtype=bool)
    rows, columns = sparse.csr_array(pattern).nonzero()
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    leads = np.repeat(np.arange(size)[:, None], places.max(initial=0) + 1, axis=1)
    leads[order[rows], places] = order[columns]
    return _Graph(order[:, None], leads, int(order[gap.end[0]]))


def _generator(leads: np.ndarray, rates: np.ndarray, diagonal: bool = True) -> sparse.csr_array:
    size, width = leads.shape
    columns = np.column_stack([leads, np.arange(size)]).ravel()
    values = np.column_stack([rates, -rates.sum(axis=1) * diagonal]).ravel()
    first = np.minimum(np.arange(size + 3), size) * (width + 1)
    return sparse.csr_array((values, columns, first), (size + 2, size + 2))


@jit
def _uniformized(
    first: np.ndarray, columns: np.ndarray, values: np.ndarray, mean: float, size: int, goal: int
) -> np.ndarray:
    """The logs of the masses at `goal` and at the place `size`, from place 0, by Jensen's method.

    The law is Σ Poisson(k; mean)·(I + values)ᵏ. No term is negative, so small masses are accurate.
    The law is scaled at each step, and the mass that has left is kept apart from it.
    """
    law, following = np.zeros(len(first) - 1), np.zeros(len(first) - 1)
    law[0], log_scale, left, k = 1.0, 0.0, -np.inf, 0
    logs = np.full(2, -np.inf)
    while True:
        weight = k * math.log(mean) - mean - math.lgamma(k + 1)
        logs[0] = np.logaddexp(logs[0], weight + log_scale + np.log(law[goal]))
        logs[1] = np.logaddexp(logs[1], weight + left)
        to_come = weight + log_scale + math.log(1 + mean) + math.log(1 + k)
        if k > mean and (to_come < logs[0] - 35 or (logs[0] == -np.inf and k > len(law))):
            return logs
        following[:] = law
        for i in range(len(law)):
            if law[i]:
                for j in range(first[i], first[i + 1]):
                    following[columns[j]] += law[i] * values[j]
        left = np.logaddexp(left, log_scale + np.log(following[size]))
        following[size : size + 2], following[-2:] = 0.0, 0.0
        top = max(following.max(), 1e-300)
        for i in range(len(law)):
            law[i] = following[i] / top if following[i] > 1e-300 * top else 0.0
        log_scale, k = log_scale + math.log(top), k + 1
