"""The limits on a sample of paths: the jumps of each, and the memory that all of them take."""

import math
import threading

import numpy as np

from ..._checks import count
from ..._errors import LimitError, SamplingError
from ..._limits import check_limit, current_limits
from ._channels import Channels

_STEPS_PER_JUMP = 10
#: Any path may make this many jumps. Beyond them, its pace is taken to show what it will need.
_FREE_JUMPS = 10**7


class Guard:
    """The limits for paths that would make `pace` jumps at their first rate.

    `whole` says that every jump is to be kept.
    """

    def __init__(
        self, model: Channels, horizon: float, pace: float, max_jumps: int | None, *, whole: bool
    ) -> None:
        self._model, self._horizon = model, horizon
        #: The memory for one jump, which is held twice while the chunks are joined.
        self.row_bytes = 16 * (1 + model.dimension) * whole
        self._own_limit = max_jumps is not None
        if max_jumps is None:
            max_jumps = math.ceil(min(max(_FREE_JUMPS, 10 * pace), 1e9))
        self._max_jumps = count("max_jumps", max_jumps)
        rates = model.target.rates
        self._fewest_jumps = 0.0 if callable(rates) else float(-rates.diagonal().max()) * horizon
        self._foresee(self._fewest_jumps)

    def kept(self, n: int) -> "Kept":
        """The tally for a sample of `n` paths, unless they are sure to need too much memory."""
        self.check_memory(n * self._fewest_jumps)
        return Kept(self, n)

    def check_memory(self, rows: float) -> None:
        """Refuse to keep this many jumps, if they are too many."""
        if self.row_bytes:
            check_limit("array_bytes", rows * self.row_bytes, "keeping every jump, with no times=,")

    def check_pace(self, jumps: int, steps: int, t: float, latest_rate: float) -> None:
        """Give up early on a long path that cannot reach the horizon within the limits.

        A path that is slowing down may yet be absorbed, and is left to go on.
        """
        if jumps > _FREE_JUMPS:
            if latest_rate >= jumps / t:
                self._foresee(jumps * self._horizon / t)
        elif steps > _STEPS_PER_JUMP * _FREE_JUMPS:
            self._foresee(steps * self._horizon / t / _STEPS_PER_JUMP, kept=False)

    def check_progress(self, jumps: int, steps: int, state: np.ndarray, t: float | None) -> None:
        """Refuse a path of too many jumps or steps. It is in `state` at time t, or has ended."""
        if jumps <= self._max_jumps and steps <= _STEPS_PER_JUMP * max(self._max_jumps, 1e6):
            return
        place = "" if t is None else f" by t = {t:.9g}, in state {self._model.label(state)}"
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

    def _foresee(self, jumps: float, *, kept: bool = True) -> None:
        """Refuse a path that is expected to take the work of this many jumps."""
        if jumps > self._max_jumps and not self._own_limit:
            raise LimitError(
                f"a path to the horizon {self._horizon:g} would take the work of about {jumps:.2g} "
                f"jumps, above the limit of max_jumps = {self._max_jumps:,}. Shorten the horizon; "
                "or, to go on all the same, give max_jumps="
            )
        if kept:
            self.check_memory(jumps)


class Kept:
    """How many rows all the chunks of a sample of `n` paths have stored so far."""

    def __init__(self, guard: Guard, n: int) -> None:
        self._guard, self._n, self._lock = guard, n, threading.Lock()
        self._rows = self._begun = 0

    def add(self, rows: int, begun: int, left: float = 0.0) -> None:
        """Count more rows and more paths, and refuse a sample that is heading past the limit.

        The paths in hand have `left` horizons still to go, all told. They may yet be absorbed, so
        that is no ground for refusing; it only makes the size in the message a better guess.
        """
        with self._lock:
            self._rows, self._begun = self._rows + int(rows), self._begun + int(begun)
            rows, begun = self._rows, self._begun
        room = current_limits()["array_bytes"] / max(self._guard.row_bytes, 1)
        # The first paths foretell the rest, once they have taken a fair part of the memory.
        if rows > room / 16 and rows * self._n / begun > room:
            self._guard.check_memory(rows * self._n / max(begun - left, 1e-9))
