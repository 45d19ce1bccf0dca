"""A sample of paths, and the questions that can be put to it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import count
from ..._errors import InputError
from ..._estimate import Estimate
from ..._limits import check_limit
from ...models._validation import frozen, integer_array, state_index
from .._weighted_mean import weighted_mean
from ._channels import JumpModel
from ._driver import checked_times
from ._records import Jumps, Record, read_states

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


class Paths:
    """Independent paths from time zero to a horizon, perhaps weighted; ``len`` is their number.

    Methods give one value for each path, along the first axis, and `mean` turns such values into an
    estimate. Where a method asks for states, it takes one state, a set of states, or a function
    that maps an array of states (one in each row, if they are vectors) to an array of booleans.

    Attributes:
        horizon: The time at which the paths end.
        times: The only times that were kept, in order, or None if every jump was.
        states: The labels of a finite chain's states, or None for a `JumpProcess`.
        acceptance_rate: The share of its proposals that a rejection sampler accepted, else None.
    """

    def __init__(
        self,
        model: JumpModel,
        record: Record,
        horizon: float,
        times: np.ndarray | None,
        *,
        log_weights: np.ndarray | None = None,
        acceptance_rate: float | None = None,
        stop_times: np.ndarray | None = None,
    ) -> None:
        self.horizon = horizon
        self.times = times
        self.states: Sequence[Hashable] | None
        self.states, self._shape = model._state_space
        self.acceptance_rate = acceptance_rate
        self._record = record
        self._log_weights = log_weights
        self._stop_times = stop_times
        for array in record:
            frozen(array)

    def __len__(self) -> int:
        return len(self._record.counts)

    def __repr__(self) -> str:
        kind = "paths" if self._log_weights is None else "weighted paths"
        kept = "" if self.times is None else f", kept at {len(self.times):,} times"
        return f"<Paths: {len(self):,} {kind} up to time {self.horizon:g}{kept}>"

    @property
    def log_weights(self) -> np.ndarray:
        """The log of each path's likelihood ratio, target over proposal; zeros if unweighted."""
        return frozen(np.zeros(len(self)) if self._log_weights is None else self._log_weights)

    @property
    def weights(self) -> np.ndarray:
        """Each path's likelihood ratio. They average one in expectation, and are not normalised."""
        return np.exp(self.log_weights)

    @property
    def stop_times(self) -> np.ndarray:
        """When each path met the condition `until`, and stayed where it was; inf if it did not."""
        return frozen(np.full(len(self), np.inf) if self._stop_times is None else self._stop_times)

    @property
    def stopped(self) -> np.ndarray:
        """Whether each path met the condition `until` by the horizon."""
        return self.stop_times < np.inf

    def at(self, t: ArrayLike) -> np.ndarray:
        """The state at time `t`, after any jump then. The axes are path, time and component.

        There is no time axis for a single time, and no component axis for a scalar state.
        """
        asked = checked_times("t", t, self.horizon)
        wanted, order = np.unique(asked, return_inverse=True)
        record = self._record
        dimension = record.states.shape[-1]
        check_limit("array_bytes", 16 * len(self) * asked.size * dimension, "this table of states")
        if isinstance(record, Jumps):
            states = np.empty((len(self), len(wanted), dimension), np.int64)
            read_states(self._offsets, record.times, record.states, len(self), wanted, states)
        else:
            states, order = record.states, self._columns(wanted)[order]
        return self._shown(states.take(order.reshape(asked.shape), axis=1))

    def path(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """One path: the times at which it enters each state, the first being 0, and the states."""
        record = self._jumps("path")
        if count("index", index, least=-len(self)) >= len(self):
            raise InputError(f"there is no path {index} among {len(self):,}")
        rows = slice(*self._offsets[int(index) % len(self) :][:2])
        return record.times[rows], self._shown(record.states[rows])

    def occupation_time(self, states: Any = None) -> np.ndarray:
        """The time spent in `states`; by default, a column for each state of a finite chain."""
        record = self._jumps("occupation_time")
        stays = np.diff(record.times, append=0.0)
        last = self._offsets[1:] - 1
        stays[last] = self.horizon - record.times[last]
        if states is not None:
            return np.add.reduceat(stays * self._among(states), self._offsets[:-1])
        if self.states is None:
            raise InputError(
                "occupation_time needs states, since a JumpProcess has no list of them"
            )
        size = len(self.states)
        check_limit("array_bytes", 8 * len(self) * size, "this table of occupation times")
        cells = np.repeat(np.arange(len(self)) * size, record.counts + 1) + record.states[:, 0]
        return np.bincount(cells, stays, len(self) * size).reshape(-1, size)

    def jump_count(
        self, source: Any = None, destination: Any = None, *, jump: ArrayLike | None = None
    ) -> np.ndarray:
        """The number of jumps: all, or those from `source`, to `destination` and of size `jump`."""
        if source is None and destination is None and jump is None:
            return self._record.counts
        record = self._jumps("counting some of the jumps")
        counted = np.ones(len(record.times), bool)
        counted[self._offsets[:-1]] = False
        if source is not None:
            counted[1:] &= self._among(source)[:-1]
        if destination is not None:
            counted &= self._among(destination)
        if jump is not None:
            counted[1:] &= (np.diff(record.states, axis=0) == self._vector("jump", jump)).all(
                axis=1
            )
        return np.add.reduceat(counted, self._offsets[:-1], dtype=np.int64)

    def hitting_time(self, states: Any) -> np.ndarray:
        """The first time in `states`: 0 for a path that starts there, inf if it never arrives."""
        times = np.where(self._among(states), self._jumps("hitting_time").times, np.inf)
        return np.minimum.reduceat(times, self._offsets[:-1])

    def mean(self, values: ArrayLike, *, self_normalized: bool = False) -> Estimate:
        """The expectation under the target of `values`, whose first axis runs over the paths.

        The plain mean, Σ weight·value / n, is unbiased. The self-normalised one divides by Σ weight
        instead, which helps for values far from zero and ruins the estimate of a rare event.

        `ess` is (Σ|x|)² / Σx², where x is weight·value for a plain mean and the weight for a
        self-normalised one; it is n for unweighted paths. There is a warning if a few terms
        weight·value carry nearly all of the sum, or if their tail is heavy. Values on which all the
        paths agree still get a standard error, which allows for an outcome too rare to be met.
        """
        return weighted_mean(values, len(self), self._log_weights, self_normalized)

    def to_xarray(self, times: ArrayLike | None = None) -> "xr.Dataset":
        """A Dataset of each path's `state` by time, `jump_count` and `log_weight`.

        The times are by default those that were kept, or else 101 from zero to the horizon. Paths
        that were drawn with `until` also have a `stop_time`.
        """
        import xarray as xr

        if times is None:
            times = np.linspace(0, self.horizon, 101) if self.times is None else self.times
        grid = np.atleast_1d(checked_times("times", times, self.horizon))
        states = self.at(grid)
        attrs = {"horizon": self.horizon, "acceptance_rate": self.acceptance_rate}
        return xr.Dataset(
            {
                "state": (("path", "time", "component")[: states.ndim], states),
                "jump_count": ("path", self.jump_count()),
                "log_weight": ("path", self.log_weights),
            }
            | ({} if self._stop_times is None else {"stop_time": ("path", self.stop_times)}),
            coords={"time": grid},
            attrs={name: value for name, value in attrs.items() if value is not None},
        )

    def plot(self, *, n: int = 20, ax: "Axes | None" = None) -> "Axes":
        """Draw the first `n` paths against time, a path of small weight more faintly."""
        from ...plots._paths import plot_paths

        n = min(count("n", n), len(self))
        record = self._record
        if isinstance(record, Jumps):
            cuts = self._offsets[1 : n + 1]
            lines = zip(np.split(record.times, cuts), np.split(record.states, cuts), strict=True)
        else:
            lines = zip([np.asarray(self.times)] * n, record.states[:n], strict=True)
        end = self.horizon if self.times is None else None
        return plot_paths(list(lines)[:n], self.log_weights[:n], end, self.states, ax)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self._record.counts + 1)])

    def _jumps(self, question: str) -> Jumps:
        if not isinstance(self._record, Jumps):
            raise InputError(f"{question} needs every jump; sample again without times=")
        return self._record

    def _columns(self, wanted: np.ndarray) -> np.ndarray:
        """The positions of `wanted` among the times that were kept, allowing for rounding."""
        assert self.times is not None
        columns = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, wanted)
        absent = np.abs(self.times[columns] - wanted) > 1e-12 * self.horizon
        if absent.any():
            raise InputError(f"the time {wanted[absent][0]:g} was not kept; add it to times=")
        return columns

    def _shown(self, states: np.ndarray) -> np.ndarray:
        """Stored states as the user wrote them."""
        if self._shape:
            return states
        if self.states is None or self.states == range(len(self.states)):
            return states[..., 0]
        return _label_array(self.states)[states[..., 0]]

    def _vector(self, name: str, value: ArrayLike) -> np.ndarray:
        vector = integer_array(name, value)
        if vector.shape != self._shape:
            raise InputError(f"{name} must have the shape {self._shape} of a state, not {value!r}")
        return vector

    def _among(self, states: Any) -> np.ndarray:
        """Whether each row of the record is in `states`."""
        rows = self._jumps("a question about whole paths").states
        if callable(states):
            inside = np.asarray(states(self._shown(rows)))
            if inside.shape != (len(rows),) or inside.dtype != bool:
                raise InputError(
                    "the function must give one boolean for each state in an array, as "
                    f"`lambda y: y{'[:, 0]' if self._shape else ''} > 3` does"
                )
            return inside
        several = isinstance(states, set | frozenset | range) or np.ndim(states) > len(self._shape)
        if self.states is not None and isinstance(states, tuple) and states in self.states:
            several = False
        inside = np.zeros(len(rows), bool)
        for state in states if several else [states]:
            if self.states is not None:
                state = state_index("the state", state, self.states)
            inside |= (rows == self._vector("the state", state)).all(axis=1)
        return inside


def _label_array(labels: Sequence[Hashable]) -> np.ndarray:
    """The labels as an array, of objects unless NumPy can hold them unchanged."""
    if len({type(label) for label in labels}) == 1 and np.isscalar(labels[0]):
        return np.array(labels)
    return np.fromiter(labels, object)
