"""What `particle_filter` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._estimate import Estimate
from ..._filter_result import FilterResult
from ..._jit._params import pack
from ...models._tabulate import tabulate
from ._population import Measure, Snapshot, group_sums

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleResult(FilterResult):
    """A `FilterResult` from particles, with its Monte Carlo errors.

    The particles of past rows are not kept. Whatever needs them (the ``_stderr`` arrays, and a
    diffusion's `expectation` and `quantile`) runs the filter again, on the same random numbers.

    Attributes:
        estimate: The log-likelihood with its standard error. Its ``interval`` allows for the
            logarithm's ``bias``, and its ``ess`` is the smallest effective sample size of any row.
        extinction_time: None, or the time of the first row that no particle reached alive.
            `impossible` then says so in words.

    Examples:
        >>> import mcsim as mc
        >>> model = mc.MMPP(mc.MarkovChain([[0, 1], [1, 0]]), intensity=[1.0, 5.0])
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2], start=0.0, end=3.0)
        >>> result = mc.particle_filter(model, data, rng=0)
        >>> print(f"{result.probabilities.sel(time=3.0, state=1).item():.1f}")
        0.2
        >>> bool(result.probabilities_stderr.max() < 0.02)
        True
    """

    estimate: Estimate
    extinction_time: float | None
    _population: np.ndarray
    _ess: np.ndarray
    #: As in a summary, after the last ones of any earlier pieces.
    _pulls: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    _sweep: float = 0.0  # The largest part of the variance between two regroupings.
    #: ``_replay(measure)`` gives an array of ``measure(snapshot)`` by row, zero after extinction.
    _replay: Callable[[Measure], np.ndarray]

    @cached_property
    def population(self) -> "xr.DataArray":
        """The number of particles by time."""
        return self._labelled("population", self._population)

    @cached_property
    def ess(self) -> "xr.DataArray":
        """The effective sample size (Σw)² / Σw² by time, before branching."""
        return self._labelled("ess", self._ess)

    @cached_property
    def mean_stderr(self) -> "xr.DataArray":
        """The Monte Carlo standard error of `mean`."""
        return self._labelled(
            "mean_stderr", self._replay(lambda snapshot: _error(snapshot, snapshot.x))
        )

    @cached_property
    def probabilities_stderr(self) -> "xr.DataArray":
        """The Monte Carlo standard error of `probabilities`."""
        size = self._state_laws().shape[1]

        def measure(snapshot: Snapshot) -> np.ndarray:
            groups = np.repeat(np.arange(len(snapshot.edges) - 1), np.diff(snapshot.edges))
            cells = groups * size + snapshot.states[:, 0].astype(np.int64)
            sums = np.bincount(cells, snapshot.weights, (groups[-1] + 1) * size).reshape(-1, size)
            return _error_of_groups(sums, sums.sum(axis=1))

        return self.probabilities.copy(data=self._replay(measure)).rename("probability_stderr")

    def expectation(self, function: Callable[[Any], Any]) -> "xr.DataArray":
        """The mean of ``function(x)`` by time."""
        if self._laws is not None:
            return super().expectation(function)
        means = self._replay(lambda snapshot: snapshot.weights @ _apply(function, snapshot.x))
        return self._labelled("expectation", means)

    def expectation_stderr(self, function: Callable[[Any], Any]) -> "xr.DataArray":
        """The Monte Carlo standard error of ``expectation(function)``."""
        errors = self._replay(lambda snapshot: _error(snapshot, _apply(function, snapshot.x)))
        return self._labelled("expectation_stderr", errors)

    def __repr__(self) -> str:
        if self.impossible is not None:
            return super().__repr__()
        return f"<ParticleResult: {len(self.times):,} rows, log-likelihood {self.estimate}>"

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        if self._laws is not None:
            return super()._quantiles(levels)
        return self._replay(
            lambda snapshot: np.quantile(
                snapshot.x, levels, axis=0, weights=snapshot.weights, method="inverted_cdf"
            )
        )


def _apply(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    table = tabulate("function(x)", lambda x, p: function(x), x, pack({}), signed=True)[0]
    return table[:, 0] if table.shape[1] == 1 else table


def _error(snapshot: Snapshot, values: np.ndarray) -> np.ndarray:
    """The standard error of the weighted mean of `values`, which has a row for each particle."""
    columns = (values - snapshot.weights @ values).reshape(len(values), -1).T
    sums = np.column_stack(
        [group_sums(snapshot.weights * column, snapshot.edges) for column in columns]
    )
    masses = group_sums(snapshot.weights, snapshot.edges)
    return _error_of_groups(sums, masses).reshape(values.shape[1:])


def _error_of_groups(sums: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The same from each group's weighted sums, as rows, and its share of the weight."""
    residuals = sums - np.outer(masses, sums.sum(axis=0))
    diversity = max(1 - masses @ masses, 1 / len(masses))
    return np.sqrt(np.square(residuals).sum(axis=0) / diversity)
