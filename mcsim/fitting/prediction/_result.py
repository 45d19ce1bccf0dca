"""What `forecast` returns, and the laws that it holds."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._filter_result import FilterResult, label_array
from ...data._events import Events
from ...data._rows import Rows
from ...oracles.kalman._filter import NormalResult
from ...samplers.particles._population import Snapshot
from ...samplers.particles._result import _error
from ._future import Future

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Drawn(FilterResult):
    """Laws that are given by the weighted particles of each row."""

    _clouds: Sequence[Snapshot]

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.array(
            [
                np.quantile(each.x, levels, axis=0, weights=each.weights, method="inverted_cdf")
                for each in self._clouds
            ]
        )


def rows_of(future: Future) -> dict[str, Any]:
    """The fields that every law over the new rows has."""
    nothing = {"log_likelihood": 0.0, "log_predictive": np.zeros(len(future.times))}
    return {"times": future.times, "subjects": future.subjects, **nothing}


def normal_laws(future: Future, means: np.ndarray, covariances: np.ndarray) -> NormalResult:
    """Normal laws, from means with the axes (row, coordinate)."""
    sds = np.sqrt(np.maximum(np.einsum("kii->ki", covariances), 0.0))
    moments = (means, sds) if means.shape[1] > 1 else (means[:, 0], sds[:, 0])
    return NormalResult(_moments=moments, _covariances=covariances, **rows_of(future))


def drawn_laws(future: Future, clouds: Sequence[Snapshot], **states: Any) -> Drawn:
    """The laws of particles. A finite signal gives its `_labels` and `_points` as `states`."""
    means = np.array([each.weights @ each.x for each in clouds])
    squares = [
        each.weights @ (each.x - mean) ** 2 for each, mean in zip(clouds, means, strict=True)
    ]
    if states:
        states["_laws"] = np.array([c.weights @ _in_state(c, states["_labels"]) for c in clouds])
    return Drawn(_moments=(means, np.sqrt(squares)), _clouds=clouds, **states, **rows_of(future))


def _in_state(cloud: Snapshot, labels: Sequence[Hashable]) -> np.ndarray:
    return 1.0 * (cloud.states[:, :1] == np.arange(len(labels)))


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The law of a process at times after the end of its data, given all of them.

    Every array runs along ``time``, with one subject after another. The coordinate ``lead`` is the
    time since the subject's last row, and ``subject`` names the subject if the data have any.

    Examples:
        >>> import mcsim as mc
        >>> illness = mc.MarkovChain([[0, 0.2], [0, 0]], states=["well", "ill"])
        >>> data = mc.Visits([0, 1, 0, 3], [0, 0, 0, 1], subjects=["a", "a", "b", "b"])
        >>> ahead = mc.forecast(illness, data, horizon=5.0)
        >>> prevalence = ahead.probabilities.groupby("lead").mean()
        >>> round(prevalence.sel(lead=5.0, state="ill").item(), 3)
        0.816
    """

    _law: FilterResult
    _future: Future
    _data: Rows
    #: The names of a vector's components, if they have any.
    _names: Sequence[Hashable] | None
    #: For a hidden signal, what gives the laws of the observations.
    _observe: "Callable[[], FilterResult] | None" = None
    #: For a hidden signal, its filter at the rows of the data.
    _past: FilterResult | None = None
    _observed_names: Sequence[Hashable] | None = None

    @property
    def times(self) -> np.ndarray:
        """The time of each row, on the data's clock."""
        return self._law.times

    @cached_property
    def mean(self) -> "xr.DataArray":
        """The mean by time. States whose labels are not numbers count as 0, 1, ..."""
        return self._labelled(self._law.mean)

    @cached_property
    def sd(self) -> "xr.DataArray":
        """The standard deviation by time."""
        return self._labelled(self._law.sd)

    @cached_property
    def probabilities(self) -> "xr.DataArray":
        """The probability of each of finitely many states, or points of a grid, by time."""
        return self._labelled(self._law.probabilities)

    def quantile(self, level: ArrayLike) -> "xr.DataArray":
        """The quantile by time. A list of levels adds the dimension ``quantile``."""
        return self._labelled(self._law.quantile(level))

    @cached_property
    def mean_stderr(self) -> "xr.DataArray":
        """The Monte Carlo standard error of `mean`; zero where nothing was sampled."""
        return self._errors(self.mean, lambda cloud: cloud.x)

    @cached_property
    def probabilities_stderr(self) -> "xr.DataArray":
        """The Monte Carlo standard error of `probabilities`; zero where nothing was sampled."""
        return self._errors(self.probabilities, lambda c: _in_state(c, self._law._labels or ()))

    @cached_property
    def observed(self) -> "Forecast":
        """The forecast of what will be seen. It is this one, if the process is seen directly."""
        if self._observe is None:
            return self
        return Forecast(self._observe(), self._future, self._data, self._observed_names)

    def plot(self, *, subject: Hashable = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the end of the data and a fan of quantiles, or a few states' probabilities.

        Of several subjects the first is drawn, unless `subject` names another.
        """
        from ...plots._forecast import plot_forecast

        past = self._data if self._observe is None else self._past
        if isinstance(past, Events):  # Their values, if any, need not be what is forecast.
            past = None
        return plot_forecast(self._law, past, subject, ax)

    def __repr__(self) -> str:
        how = "by sampling" if isinstance(self._law, Drawn) else "exact"
        horizon = self._future.leads.max()
        return f"<Forecast: {len(self.times):,} rows, up to {horizon:g} ahead, {how}>"

    def _labelled(self, array: "xr.DataArray") -> "xr.DataArray":
        leads = [float(f"{lead:.12g}") for lead in self._future.leads]
        if self._names and len(self._names) == array.sizes.get("component"):
            array = array.assign_coords(component=label_array(self._names))
        return array.assign_coords(lead=("time", leads))

    def _errors(
        self, like: "xr.DataArray", values: Callable[[Snapshot], np.ndarray]
    ) -> "xr.DataArray":
        errors = np.zeros(like.shape)
        if isinstance(self._law, Drawn):
            errors[:] = [_error(cloud, values(cloud)) for cloud in self._law._clouds]
        return like.copy(data=errors).rename(f"{like.name}_stderr")
