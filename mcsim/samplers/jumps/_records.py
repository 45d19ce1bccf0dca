"""The two forms in which paths are kept: every jump, or the states at a few times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._jit._compile import jit
from ..._threads import thread_map


class Jumps(NamedTuple):
    """Whole paths, end to end. Path i has `counts[i]` jumps, and one more row for its start."""

    counts: np.ndarray
    times: np.ndarray
    states: np.ndarray

    def take(self, kept: np.ndarray) -> "Jumps":
        """The paths for which `kept` is true."""
        rows = np.repeat(kept, self.counts + 1)
        return Jumps(self.counts[kept], self.times[rows], self.states[rows])


class Snapshots(NamedTuple):
    """Each path's number of jumps, its states by time, and the time of its last jump, or zero."""

    counts: np.ndarray
    states: np.ndarray
    last_jumps: np.ndarray

    def take(self, kept: np.ndarray) -> "Snapshots":
        """The paths for which `kept` is true."""
        return Snapshots(self.counts[kept], self.states[kept], self.last_jumps[kept])


Record = Jumps | Snapshots


def join(parts: Sequence[Record], n_jobs: int = 1) -> Record:
    """Records of one kind, end to end. Copying is much of the work, so threads share it."""
    if len(parts) == 1:
        return parts[0]
    columns = list(zip(*parts, strict=True))
    starts = [np.cumsum([0, *map(len, column)]) for column in columns]
    joined = [
        np.empty((start[-1], *column[0].shape[1:]), column[0].dtype)
        for column, start in zip(columns, starts, strict=True)
    ]

    def copy(group: np.ndarray) -> None:
        first, last = group[0], group[-1] + 1
        for whole, column, start in zip(joined, columns, starts, strict=True):
            np.concatenate(column[first:last], out=whole[start[first] : start[last]])

    thread_map(copy, np.array_split(np.arange(len(parts)), min(len(parts), 8)), n_jobs)
    return type(parts[0])(*joined)


@jit
def read_states(
    offsets: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    finished: int,
    wanted: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set ``out[path, j]`` to the state at ``wanted[j]``, a sorted time, where the rows tell it.

    The first path may start after time zero, and one past the `finished` ones ends at its last row.
    """
    j = np.searchsorted(wanted, times[0])
    for path in range(len(offsets) - 1):
        row, last = offsets[path], offsets[path + 1] - 1
        while j < len(wanted) and (path < finished or wanted[j] < times[last]):
            high = last
            if times[last] <= wanted[j]:
                row = last
            while row < high:
                middle = (row + high + 1) // 2
                row, high = (middle, high) if times[middle] <= wanted[j] else (row, middle - 1)
            for i in range(states.shape[1]):
                out[path, j, i] = states[row, i]
            j += 1
        j = 0
