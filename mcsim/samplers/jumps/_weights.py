"""The likelihood ratio of a path, target over proposal."""

from collections.abc import Callable

import numpy as np

from ..._errors import InputError
from ..._jit._arguments import borrow
from ..._jit._compile import compiled
from ._channels import (
    ABOVE_PROPOSAL,
    PROPOSAL,
    RATIO,
    TARGET,
    ChainChannels,
    Channels,
    Kernel,
    Work,
    fail,
)
from ._driver import Batch, first_rate, knots, probe_times
from ._rate_integral import integrator

_ANY_RATIO = np.finfo(float).max


class Weights:
    """A `Weigher` for the target and proposal of `pair`.

    A rate of the target above `ratio` times the proposal's is an error. So, by default, is only one
    that the proposal lacks.
    """

    def __init__(
        self, pair: Channels, horizon: float, tolerance: float, ratio: float = _ANY_RATIO
    ) -> None:
        self._pair, self._horizon, self._tolerance, self._ratio = pair, horizon, tolerance, ratio
        self._knots = knots(pair, horizon)
        self._start_ratios = _start_ratios(pair)
        first_rate(pair, horizon)
        check_support(pair, horizon)
        self._kernel = compiled(_weigher(pair))
        #: What the driver needs to work out these weights itself, as it draws an ensemble.
        self.change_of_rates = pair, ratio

    def __call__(
        self, starts: np.ndarray
    ) -> tuple[np.ndarray, Callable[[Batch, np.ndarray], None]]:
        work = self._pair.work(self._tolerance, self._horizon, len(starts))
        work.notes[RATIO] = self._ratio

        def weigh(batch: Batch, log_weights: np.ndarray) -> None:
            with self._pair.explained(work):
                self._kernel(work, self._knots, *batch, log_weights)

        return self._start_ratios(starts), weigh


def check_support(pair: Channels, horizon: float) -> None:
    """Look through all the states of two chains for a jump that only the target makes.

    The kernels check each state that a path visits; this finds the fault in a rare one too.
    """
    if not (isinstance(pair, ChainChannels) and pair.proposal.homogeneous):
        return
    for t in probe_times(horizon):
        target, proposal = pair.all_values(TARGET, t), pair.all_values(PROPOSAL, t)
        for state in np.argwhere(((target > 0) & (proposal == 0)).any(axis=1))[:1]:
            rows = np.array([target[state[0]], proposal[state[0]], proposal[state[0]]])
            pair.check_below(rows, PROPOSAL, t, state)


def _start_ratios(pair: Channels) -> Callable[[np.ndarray], np.ndarray]:
    """The log ratio of the two initial laws, as a function of states that the proposal can draw."""
    target, proposal = (
        dict(zip(map(tuple, states.tolist()), law, strict=True))
        for states, law in (pair.target._initial_law(), pair.proposal._initial_law())
    )
    for state in target.keys() - proposal.keys():
        raise InputError(
            f"the target can start in state {pair.label(np.array(state))}, but the proposal cannot"
        )
    if target == proposal:
        return lambda starts: np.zeros(len(starts))

    def ratios(starts: np.ndarray) -> np.ndarray:
        states, which = np.unique(starts, axis=0, return_inverse=True)
        keys = map(tuple, states.tolist())
        with np.errstate(divide="ignore"):
            return np.log([target.get(key, 0.0) / proposal[key] for key in keys])[which.ravel()]

    return ratios


def _weigher(pair: Channels) -> Kernel:
    read_target, read_proposal = pair.reader(TARGET), pair.reader(PROPOSAL)
    count, dimension = pair.count, pair.dimension
    proposal_varies = not pair.proposal.homogeneous
    either_varies = proposal_varies or not pair.target.homogeneous

    def difference(t: float, work: Work) -> float:
        """The total rate of the target less that of the proposal, if that has not been read yet."""
        total = read_target(t, work)
        if proposal_varies:
            total -= read_proposal(t, work)
        for k in range(count(work)):
            if work.rates[TARGET, k] > work.notes[RATIO] * work.rates[PROPOSAL, k]:
                fail(work, ABOVE_PROPOSAL, t)
        return total

    integral = integrator(difference)

    def weigh(
        memory: Work,
        knots: np.ndarray,
        offsets: np.ndarray,
        times: np.ndarray,
        states: np.ndarray,
        channels: np.ndarray,
        finished: int,
        log_weights: np.ndarray,
    ) -> None:
        work = borrow(memory)
        for path in range(len(offsets) - 1):
            last = offsets[path + 1] - 1
            total, piece = log_weights[path], 0
            for row in range(offsets[path], last + 1 if path < finished else last):
                if total == -np.inf:  # From here on, the target's rates may be undefined.
                    break
                for i in range(dimension):
                    work.state[i] = states[row, i]
                t, stop = times[row], times[row + 1] if row < last else knots[len(knots) - 1]
                if not proposal_varies:
                    total += read_proposal(t, work) * (stop - t)
                if either_varies:
                    while t < stop:
                        while knots[piece] <= t:
                            piece += 1
                        total -= integral(t, min(knots[piece], stop), knots[piece], work)
                        t = min(knots[piece], stop)
                if row < last or not either_varies:
                    total -= difference(stop, work) * (stop - t)
                if row < last:
                    k = channels[row + 1]
                    total += np.log(work.rates[TARGET, k] / work.rates[PROPOSAL, k])
            log_weights[path] = total

    return weigh
