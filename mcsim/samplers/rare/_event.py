"""The event that a score reaches a level, and paths that are stopped when it is decided."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError, SamplingError
from ..._jit._arguments import borrow
from ..._jit._compile import compiled
from ...models._tabulate import Hitting
from ..jumps._channels import TARGET, Channels, JumpModel, Kernel, Work, channel_pair, channels
from ..jumps._driver import PathSampler, Sample, checked_tolerance
from ..jumps._next_jump import stepper
from ..jumps._records import Jumps
from ..jumps._weights import Weights
from ._tilts import tilts

#: With no horizon, this one stands in for it where the rates are free of t.
_FAR = 1e200
#: With no horizon, a path of more jumps is by default taken never to end.
_ENDLESS_JUMPS = 10**6
_MOST_EXTENSIONS = 10
_NO_END = "With no horizon, every path must reach the level, meet avoid or be absorbed"


class Draw(NamedTuple):
    """Paths of a proposal, with their channels, their weigher and their last states."""

    sample: Sample
    pair: Channels
    weights: Weights
    last: np.ndarray


class Event:
    """A `Hitting` problem with the options for sampling it. `used` counts the paths drawn so far.

    If no horizon was given and the rates vary, `horizon` grows until no path outlasts it.
    """

    def __init__(
        self, problem: Hitting, seed: int, tolerance: float, max_jumps: int | None, n_jobs: int
    ) -> None:
        self.problem, self.tilts = problem, tilts(problem.model, problem)
        self.target, self.used = self.tilts.target, 0
        self._seed, self._tolerance, self._n_jobs = seed, checked_tolerance(tolerance), n_jobs
        self._max_jumps, self._draws, self._extensions = max_jumps, 0, 0
        self._open = problem.horizon is None
        if self._open and max_jumps is None:
            self._max_jumps = _ENDLESS_JUMPS
        self.horizon = problem.horizon or _FAR
        if self._open and not self.target.homogeneous:
            self.horizon = problem.first_horizon()

    def draw(self, proposal: JumpModel, n: int, *, whole: bool, max_jumps: int = 0) -> Draw:
        """`n` new paths: `whole` and unweighted, or else only their weights and last states."""
        pair = self.tilts.stopping.view(channel_pair(self.target, proposal))
        view = channels(pair.proposal, like=pair)
        while True:
            weights = Weights(pair, self.horizon, self._tolerance)
            sampler = PathSampler(
                view,
                stepper(view),
                horizon=self.horizon,
                times=None if whole else self.horizon,
                tolerance=self._tolerance,
                max_jumps=max_jumps or self._max_jumps,
                stops=True,
            )
            self._draws, self.used = self._draws + 1, self.used + n
            try:
                sample = sampler.sample(
                    n, self._seed, self._n_jobs, weigher=None if whole else weights, key=self._draws
                )
            except SamplingError as error:
                if not self._open:
                    raise
                raise SamplingError(f"{error}. {_NO_END}") from error
            record = sample.record
            if isinstance(record, Jumps):
                last = record.states[np.cumsum(record.counts + 1) - 1]
            else:
                last = record.states[:, -1]
            if not self._extended(pair, last):
                return Draw(sample, pair, weights, last)

    def rates(self, pair: Channels, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The target's rate in each channel, for each of these times with its state."""
        work, table = pair.work(self._tolerance, self.horizon, 1), np.empty((len(times), pair.size))
        with pair.explained(work):
            compiled(_rate_filler(pair))(work, times, states, table)
        return table

    def _extended(self, pair: Channels, last: np.ndarray) -> bool:
        """Move a horizon that is only a guess, if a path could go on after it."""
        if not self._open or self.target.homogeneous:
            return False
        states = np.unique(last, axis=0)
        later = self.horizon * (1 + 3 * (np.arange(32) * 0.6180339887 % 1))
        if not self.rates(pair, np.tile(later, len(states)), states.repeat(32, axis=0)).any():
            return False
        if self._extensions == _MOST_EXTENSIONS:
            raise InputError(f"paths still go on at t = {self.horizon:g}. {_NO_END}; give horizon=")
        self.horizon, self._extensions = 4 * self.horizon, self._extensions + 1
        return True


def _rate_filler(pair: Channels) -> Kernel:
    read = pair.reader(TARGET)

    def fill(memory: Work, times: np.ndarray, states: np.ndarray, table: np.ndarray) -> None:
        work = borrow(memory)
        for row in range(len(times)):
            for i in range(states.shape[1]):
                work.state[i] = states[row, i]
            read(times[row], work)
            for k in range(table.shape[1]):
                table[row, k] = work.rates[TARGET, k]

    return fill
