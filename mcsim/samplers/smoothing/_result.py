"""What `particle_smoother` returns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._checks import count
from ..._errors import InputError
from ..._estimate import Estimate, unseen_stderr
from ..._filter_result import FilterResult, label_array
from ..movers._mover import Mover
from ..particles._result import ParticleResult, _apply
from ._backward import Draws

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

#: Numbers for each row, from states with the axes (row, coordinate, path).
Statistic = Callable[[np.ndarray], np.ndarray]
#: Rows are summarised in blocks of about this many numbers, to keep the copies small.
_BLOCK = 2**16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmootherResult(FilterResult):
    """Paths of a hidden signal given all the data, as a `FilterResult` with Monte Carlo errors.

    The means, quantiles and probabilities are those of the `paths`. Each ``_stderr`` array is found
    when it is first asked for, by running the whole smoother again several times with fewer
    particles, so it includes the error of the filter. A subject whose particles died out has zeros
    for its summaries, and infinite standard errors.

    Attributes:
        estimate: The filter's log-likelihood with its standard error.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.MarkovChain([[0, 1], [1, 0]], states=["calm", "busy"])
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2], start=0.0, end=3.0)
        >>> smooth = mc.particle_smoother(mc.MMPP(chain, [1.0, 5.0]), data, rng=0)
        >>> smooth.paths.shape
        (10000, 5)
        >>> print(f"{(smooth.paths.sel(time=1.0) == 'busy').mean().item():.1f}")
        0.9
    """

    estimate: Estimate
    _filtered: ParticleResult
    _mover: Mover
    _draws: Draws
    _missed: np.ndarray  # By row, the probability of the states that no path is in, if it is known.
    #: ``_variance(statistic, values)`` is that of `values`, which the statistic has on these paths.
    _variance: Callable[[Statistic, np.ndarray], np.ndarray]

    @classmethod
    def of(
        cls,
        filtered: ParticleResult,
        mover: Mover,
        draws: Draws,
        missed: np.ndarray,
        variance: Callable[[Statistic, np.ndarray], np.ndarray],
    ) -> Self:
        """The result with the likelihood of a filter, and the laws of the paths drawn from it."""
        names = "log_likelihood times subjects impossible estimate _labels _points _rows_only"
        kept = {name: getattr(filtered, name) for name in names.split()}
        if mover.labels is None:
            kept["_moments"] = tuple(_by_row(mover, f, draws.states) for f in (_mean, _sd))
        else:
            kept["_laws"] = shares(draws.states, len(mover.labels)) * (draws.ess > 0)[:, None]
        kept |= {"_filtered": filtered, "_mover": mover, "_draws": draws, "_variance": variance}
        result = cls(**kept, _missed=missed, log_predictive=np.empty(0))
        del vars(result)["log_predictive"]  # A guided filter finds it only when it is asked for.
        return result

    @cached_property  # type: ignore[misc]
    def log_predictive(self) -> np.ndarray:
        """The filter's log density of each row, given those before it."""
        return self._filtered.log_predictive

    @cached_property
    def paths(self) -> "xr.DataArray":
        """Equally weighted paths in a random order, by path and time, and perhaps by component.

        A chain's states are given by their labels. The paths share particles, so they are not
        independent. They are NaN for a subject whose particles died out.
        """
        states, alive = self._draws.states, self.ess > 0
        if self._labels is None:
            values = _values(self._mover, states)
        else:
            values = label_array(self._labels)[states[:, 0].astype(np.int64)]
        paths = self._labelled("paths", values, path=np.arange(states.shape[2]))
        return (paths if alive.all() else paths.where(alive)).transpose("path", ...)

    @cached_property
    def ess(self) -> "xr.DataArray":
        """How many particles the paths are worth by time: (Σc)² / Σc², with c paths at each."""
        return self._labelled("ess", self._draws.ess)

    @cached_property
    def mean_stderr(self) -> "xr.DataArray":
        """The Monte Carlo standard error of `mean`."""
        return self._labelled("mean_stderr", self._stderr_of_mean(lambda x: x))

    @cached_property
    def probabilities_stderr(self) -> "xr.DataArray":
        """The Monte Carlo standard error of `probabilities`."""
        size = self._state_laws().shape[1]
        errors = self._stderr(lambda states: shares(states, size), 1.0)
        return self.probabilities.copy(data=errors).rename("probability_stderr")

    def expectation(self, function: Callable[[Any], Any]) -> "xr.DataArray":
        """The mean of ``function(x)`` by time."""
        if self._laws is not None:
            return super().expectation(function)
        means = self._of_paths(partial(_by_row, self._mover, lambda x: _mean(_mapped(function, x))))
        return self._labelled("expectation", means)

    def expectation_stderr(self, function: Callable[[Any], Any]) -> "xr.DataArray":
        """The Monte Carlo standard error of ``expectation(function)``."""
        errors = self._stderr_of_mean(lambda x: _mapped(function, x))
        return self._labelled("expectation_stderr", errors)

    def plot(self, *, subject: Hashable = None, paths: int = 5, ax: "Axes | None" = None) -> "Axes":
        """Draw a chain's probabilities, or else the mean in a band with a few `paths`.

        Of several subjects the first is drawn, unless `subject` names another.
        """
        from ...plots._filter import plot_filter

        shown = self._draws.states[..., : count("paths", paths, least=0)]
        return plot_filter(self, subject, ax, _values(self._mover, shown))

    def __repr__(self) -> str:
        if self.impossible is not None:
            return super().__repr__()
        rows, _, n = self._draws.states.shape
        return f"<SmootherResult: {n:,} paths, {rows:,} rows, log-likelihood {self.estimate}>"

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        if self._laws is not None:
            return super()._quantiles(levels)

        def quantiles(x: np.ndarray) -> np.ndarray:
            return np.quantile(x, levels, axis=1, method="inverted_cdf").swapaxes(0, 1)

        return _by_row(self._mover, quantiles, self._draws.states)

    def _living(self) -> np.ndarray:
        """The states at the rows that have paths."""
        states, alive = self._draws.states, self._draws.ess > 0
        if not alive.any():
            raise InputError(f"there are no paths, since {self.impossible}")
        return states if alive.all() else states[alive]

    def _of_paths(self, statistic: Statistic) -> np.ndarray:
        """Its value at each row, or zero where there are no paths."""
        found = statistic(self._living())
        values = np.zeros((len(self.times), *found.shape[1:]))
        values[self._draws.ess > 0] = found
        return values

    def _stderr_of_mean(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """That of the mean of `function`, which takes values with the axes (row, path, ...)."""
        some = self._living()[..., :16] if self._laws is None else None
        seen = function(self._points[None] if some is None else _values(self._mover, some))
        return self._stderr(
            lambda states: _by_row(self._mover, lambda x: _mean(function(x)), states), _unit(seen)
        )

    def _stderr(self, statistic: Statistic, unit: float) -> np.ndarray:
        """The standard error of a mean. A value that no path has may lie a `unit` away."""
        errors = np.sqrt(self._variance(statistic, self._of_paths(statistic)))
        least = [unit * unseen_stderr(ess) if ess else np.inf for ess in self._draws.ess]
        return np.maximum(np.hypot(errors.T, unit * self._missed), least).T


def _values(mover: Mover, states: np.ndarray) -> np.ndarray:
    """The signal's values, with the axes (row, path) or (row, path, component)."""
    rows, d, n = states.shape
    values = mover.values(states.transpose(0, 2, 1).reshape(rows * n, d))
    return values.reshape(rows, n, *values.shape[1:])


def _by_row(mover: Mover, summary: Statistic, states: np.ndarray) -> np.ndarray:
    """A `summary` of the signal's values, which it takes for a block of rows at a time."""
    step = max(1, _BLOCK // states[0].size)
    blocks = (states[first : first + step] for first in range(0, len(states), step))
    return np.concatenate([summary(_values(mover, block)) for block in blocks])


def _mean(x: np.ndarray) -> np.ndarray:
    return x.mean(axis=1)


def _sd(x: np.ndarray) -> np.ndarray:
    return x.std(axis=1)


def _mapped(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    values = _apply(function, x.reshape(-1, *x.shape[2:]))
    return values.reshape(*x.shape[:2], *values.shape[1:])


def shares(states: np.ndarray, size: int) -> np.ndarray:
    """The share of the paths in each of `size` states, by row."""
    counts = [np.bincount(row.astype(np.int64), minlength=size) for row in states[:, 0]]
    return np.array(counts) / states.shape[2]


def _unit(values: np.ndarray) -> float:
    """The least distance between two of these values, which is next to nothing if they are real."""
    distinct = np.unique(values)
    return float(np.diff(distinct).min()) if len(distinct) > 1 else float(distinct[0] in (0, 1))
