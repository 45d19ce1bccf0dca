"""One view of finite chains and jump processes, on which all the path samplers are written.

A state is a short vector of integers with a fixed number of ways out, its channels: the distinct
jumps of a process, or the destinations of a chain. Kernels read rates through `Channels.reader`,
which writes them into a row of `Work.rates`. A kernel that finds something wrong notes the time and
raises `Fault`, and `Channels.explained` works out the message.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._errors import InputError, SamplingError
from ..._jit._arguments import as_floats
from ..._jit._bytecode import ignores_first_argument
from ..._jit._params import pack
from ..._limits import check_limit
from ...models._jump_process import JumpProcess
from ...models._markov_chain import MarkovChain
from ...models._validation import is_sparse

JumpModel: TypeAlias = MarkovChain | JumpProcess
Kernel: TypeAlias = Callable[..., Any]

# The rows of Work.rates, and the items of Work.data.
TARGET, BOUND, PROPOSAL = range(3)
# The entries of Work.notes: settings, counters, the last fault, and the quadrature's own.
TOLERANCE, BLOCK, RATIO, TRIED, ACCEPTED, FAULT, FAULT_TIME = range(7)
WIDEST, WIDTH, PHASE, SCRATCH = range(7, 11)
# The kinds of fault.
INVALID, ABOVE_BOUND, ABOVE_PROPOSAL, ROUGH, HIDDEN, HOPELESS = range(6)

#: The numbers that come before the state in a row of `Work.panels`.
PANEL_HEAD = 12

#: A rate may exceed its bound by this factor, since the two are rounded differently.
SLACK = 1 + 1e-12


class Work(NamedTuple):
    """What one thread's kernels read and write."""

    state: np.ndarray
    rates: np.ndarray
    notes: np.ndarray
    panels: np.ndarray
    moves: np.ndarray
    data: tuple[Any, Any, Any]


class Fault(Exception):
    """Raised inside a kernel, which has left the details in its `Work`."""


def fail(work: Work, kind: int, t: float) -> None:
    """Stop the kernel."""
    work.notes[FAULT] = kind
    work.notes[FAULT_TIME] = t
    raise Fault


class Channels:
    """A target, and perhaps a proposal, laid out on the same channels."""

    #: Given by each kind: ``count(work)``, the number of channels, and ``move(work, channel)``.
    count: Kernel
    move: Kernel
    #: The most that a row of `moves` adds to a coordinate; zero if they are destinations instead.
    longest_jump = 0

    def __init__(self, target: Any, proposal: Any, moves: np.ndarray, shape: tuple[int, int]):
        self.target, self.proposal, self.moves = target, proposal, moves
        self.size, self.dimension = shape
        bounded = target.bounds is not None and not target.homogeneous
        self._sources = [
            (target, target.rates),
            (target, target.bounds if bounded else None),
            (proposal, proposal and proposal.rates),
        ]
        self._data: Any = tuple(
            0
            if source is None
            else pack(model._values)
            if callable(source)
            else self._table(source)
            for model, source in self._sources
        )

    def work(self, tolerance: float, horizon: float, paths: int) -> Work:
        """Fresh working memory. The more paths, the more panels are worth keeping."""
        notes = np.zeros(SCRATCH + PANEL_HEAD)
        notes[TOLERANCE] = tolerance
        notes[WIDEST] = notes[WIDTH] = horizon / 8
        state = np.zeros(self.dimension, np.int64)
        varies = any(model and not model.homogeneous for model in (self.target, self.proposal))
        bits = min(max((2 * paths).bit_length(), 7), 13) if varies else 0
        panels = np.zeros((2**bits, PANEL_HEAD + self.dimension))
        return Work(state, np.zeros((3, self.size)), notes, panels, self.moves, self._data)

    def reader(self, row: int) -> Kernel:
        """``read(t, work)``: check one row's values in `work.state`, store them, give their sum."""
        fill, count = self.filler(row), self.count

        def read(t: float, work: Work) -> float:
            valid = fill(t, work)
            total = work.rates[row, 0]
            for k in range(1, count(work)):
                total += work.rates[row, k]
            if not (valid and total < np.inf):
                fail(work, INVALID, t)
            return total

        return read

    def filler(self, row: int) -> Kernel:
        """``fill(t, work)``: store one row's values, and tell whether none is negative or NaN."""
        return self._filler(*self._sources[row], row)

    def values(self, row: int, t: float, state: np.ndarray) -> np.ndarray:
        """What `reader` would store, but in Python, with a full message for any error."""
        raise NotImplementedError

    def destinations(self, state: np.ndarray) -> np.ndarray:
        """The state to which each channel leads, one in each row."""
        raise NotImplementedError

    def label(self, state: np.ndarray) -> str:
        """A state as the user wrote it."""
        raise NotImplementedError

    def _table(self, constants: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _filler(self, model: Any, source: Any, row: int) -> Kernel:
        raise NotImplementedError

    def describe(self, state: np.ndarray, channel: int) -> str:
        """A channel, in words."""
        destination = self.destinations(state)[channel]
        return f"the jump from {self.label(state)} to {self.label(destination)}"

    def check_below(self, rates: np.ndarray, row: int, t: float, state: np.ndarray) -> None:
        """Refuse target rates above another row of `rates`, where the excess matters most."""
        above = rates[TARGET] > rates[row] * SLACK
        unsupported = above & (rates[PROPOSAL] == 0) & (self.proposal is not None)
        if not above.any():
            return
        k = int(np.argmax(unsupported if unsupported.any() else above))
        fact = f"{self.describe(state, k)} has the rate {rates[TARGET, k]:.9g} at t = {t:.9g}"
        if unsupported.any():
            raise InputError(
                f"the proposal cannot make one of the target's jumps: {fact}, but the rate 0 in "
                "the proposal. Its rate must be positive wherever the target's is"
            )
        owner = "its bound" if row == BOUND else "the proposal's rate, which was to bound it,"
        raise InputError(f"a bound is too small: {fact}, but {owner} is {rates[row, k]:.9g}")

    @contextmanager
    def explained(self, work: Work) -> Iterator[None]:
        """Turn a kernel's `Fault` into an error that names the cause."""
        try:
            with np.errstate(all="ignore"):
                yield
            return
        except Fault:
            kind, t = work.notes[FAULT], work.notes[FAULT_TIME]
        place = f"at t = {t:.9g} in state {self.label(work.state)}"
        if kind == ROUGH:
            raise SamplingError(
                f"the rates {place} are too rough to integrate. Name their steps in breaks=, or "
                "raise tolerance="
            )
        if kind == HIDDEN:
            raise SamplingError(
                f"the rates {place} have a pulse so narrow that the quadrature passed over it. "
                "Name that time, or better the pulse's two ends, in breaks="
            )
        if kind == HOPELESS:
            raise SamplingError(
                f"fewer than one block in ten million would be accepted {place}. Use a proposal "
                "nearer the target, tighter bounds or a shorter block_duration"
            )
        if kind != INVALID:
            self.check_below(work.rates, BOUND if kind == ABOVE_BOUND else PROPOSAL, t, work.state)
        for row, (_, source) in enumerate(self._sources):
            if source is not None:
                self.values(row, t, work.state)
        raise InputError(
            f"the rates {place} must be finite and not negative, and have a finite sum"
        )


def channels(model: JumpModel, *, like: Channels | None = None) -> Channels:
    """The channels of one model; with `like`, those of a pair of which it is the proposal."""
    if isinstance(model, MarkovChain):
        return ChainChannels(_settled(model), None, like.moves if like else None)
    return ProcessChannels(model, None)


def channel_pair(target: JumpModel, proposal: JumpModel) -> Channels:
    """The channels that a target and a proposal share."""
    if isinstance(target, MarkovChain) and isinstance(proposal, MarkovChain):
        return ChainChannels(_settled(target), _settled(proposal)._in_order_of(target), None)
    if isinstance(target, JumpProcess) and isinstance(proposal, JumpProcess):
        return ProcessChannels(target, proposal)
    raise InputError(
        "the target and the proposal must be two MarkovChains or two JumpProcesses, not a "
        f"{type(target).__name__} and a {type(proposal).__name__}"
    )


def _settled(chain: MarkovChain) -> MarkovChain:
    """`chain`, with a function that makes no use of t replaced by its matrix."""
    if chain.homogeneous or not ignores_first_argument(chain.rates):
        return chain
    return MarkovChain(chain.rates_at(0.0), initial=chain.initial, states=chain.states)


class ProcessChannels(Channels):
    """A channel for each distinct jump. Row k of `moves` is its change of state."""

    def __init__(self, target: JumpProcess, proposal: JumpProcess | None) -> None:
        distinct = list(dict.fromkeys(_jump_rows(proposal or target)))
        for jump, shown in zip(_jump_rows(target), target.jumps.tolist(), strict=True):
            if jump not in distinct:
                raise InputError(
                    f"the proposal cannot make one of the target's jumps: it has no jump {shown}"
                )
        self._channel = {jump: k for k, jump in enumerate(distinct)}
        moves = np.array(distinct)
        size, dimension = moves.shape
        super().__init__(target, proposal, moves, (size, dimension))
        self.longest_jump = int(np.abs(moves).max())

        def move(work: Work, channel: int) -> None:
            for i in range(dimension):
                work.state[i] += moves[channel, i]

        self.count, self.move = lambda work: size, move

    def values(self, row: int, t: float, state: np.ndarray) -> np.ndarray:
        model = self._sources[row][0]
        values = model._evaluate("bounds" if row == BOUND else "rates", t, state)
        return np.bincount(self._slots(model), values, self.size)

    def destinations(self, state: np.ndarray) -> np.ndarray:
        return state + self.moves

    def label(self, state: np.ndarray) -> str:
        return str(state.reshape(self.target.jumps.shape[1:]).tolist())

    def _slots(self, model: JumpProcess) -> tuple[int, ...]:
        return tuple(self._channel[jump] for jump in _jump_rows(model))

    def _table(self, constants: np.ndarray) -> np.ndarray:
        return np.full(len(self.target.jumps), constants)

    def _filler(self, model: JumpProcess, source: Any, row: int) -> Kernel:
        function = source if callable(source) else lambda t, y, table: table
        state = (lambda work: work.state[0]) if model.jumps.ndim == 1 else lambda work: work.state
        slots, size = self._slots(model), self.size

        def fill(t: float, work: Work) -> bool:
            values = as_floats(function(t, state(work), work.data[row]))
            if len(values) != len(slots):
                return False
            for k in range(size):
                work.rates[row, k] = -0.0  # Unlike 0.0, the compiler may drop it from a sum.
            valid = True
            for j in range(len(slots)):
                valid &= values[j] >= 0
                work.rates[row, slots[j]] += values[j]
            return valid

        return fill


def _jump_rows(model: JumpProcess) -> list[tuple[int, ...]]:
    return [tuple(jump) for jump in model.jumps.reshape(len(model.jumps), -1).tolist()]


class ChainChannels(Channels):
    """A channel for each destination. Row i of `moves` lists those of state i, padded with i."""

    def __init__(
        self, target: MarkovChain, proposal: MarkovChain | None, moves: np.ndarray | None
    ) -> None:
        if proposal and proposal.n_states != target.n_states:
            raise InputError(
                f"the target has {target.n_states} states, but the proposal has {proposal.n_states}"
            )
        if proposal and not isinstance(proposal.states, range) and proposal.states != target.states:
            raise InputError(
                f"the proposal's states {proposal.states} must be the target's, {target.states}"
            )
        if moves is None:
            moves = _destinations([target, proposal] if proposal else [target])
        super().__init__(target, proposal, moves, (moves.shape[1], 1))

        def move(work: Work, channel: int) -> None:
            work.state[0] = work.moves[work.state[0], channel]

        self.count, self.move = lambda work: work.moves.shape[1], move

    def values(self, row: int, t: float, state: np.ndarray) -> np.ndarray:
        return self.all_values(row, t)[state[0]]

    def all_values(self, row: int, t: float) -> np.ndarray:
        """`values` in every state, one in each row."""
        model, source = self._sources[row]
        if not callable(source):
            return self._data[row]
        return self._table(model._bounds_at(t) if row == BOUND else model.rates_at(t))

    def destinations(self, state: np.ndarray) -> np.ndarray:
        return self.moves[state[0], :, None]

    def label(self, state: np.ndarray) -> str:
        return repr(self.target.states[state[0]])

    def _table(self, constants: np.ndarray) -> np.ndarray:
        rows = np.repeat(np.arange(len(self.moves)), self.size)
        return np.maximum(constants[rows, self.moves.ravel()], 0.0).reshape(self.moves.shape)

    def _filler(self, model: MarkovChain, source: Any, row: int) -> Kernel:
        if not callable(source):

            def copy(t: float, work: Work) -> bool:
                for k in range(work.moves.shape[1]):
                    work.rates[row, k] = work.data[row][work.state[0], k]
                return True

            return copy

        function, size = source, model.n_states

        def fill(t: float, work: Work) -> bool:
            matrix = as_floats(function(t, work.data[row]))
            here = work.state[0]
            if len(matrix) != size or len(matrix[here]) != size:
                return False
            valid = True
            for k in range(size):
                rate = 0.0 if k == here else matrix[here][k]
                valid &= rate >= 0
                work.rates[row, k] = rate
            return valid

        return fill


def _destinations(chains: list[MarkovChain]) -> np.ndarray:
    size = chains[0].n_states
    if not all(chain.homogeneous for chain in chains):
        return np.tile(np.arange(size), (size, 1))
    pattern: Any = sum(chain.rates > 0 for chain in chains)
    rows, columns = pattern.nonzero() if is_sparse(pattern) else np.nonzero(pattern)
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    width = int(places.max(initial=0)) + 1
    check_limit("array_bytes", 32 * size * width, "the table of this chain's jumps")
    moves = np.repeat(np.arange(size)[:, None], width, axis=1)
    moves[rows, places] = columns
    return moves
