"""The result of a fit."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import warn
from ..._estimate import Estimate
from ._intervals import delta_method, wald_interval
from ._profile import Profile
from ._record import Search
from ._space import Params, Space, label
from ._uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A maximum-likelihood fit. Print it for a summary.

    Attributes:
        model: The model at the estimates.
        params: Every parameter by name, the fixed ones too; floats or arrays.
        stderr: Their standard errors, from the observed information. An entry that was held has
            zero. One that lies on a bound, or that the data do not determine, has NaN.
        monte_carlo_error: How much each estimate would vary with the seed, as a standard
            deviation; zero where the fit does not sample.
        log_likelihood: The log density of the data under `model`.
        log_likelihood_stderr: Its Monte Carlo error, for a fit by particles; else zero.
        converged: Whether the search reached a maximum, to within its tolerance.
        boundary: The entries whose estimates lie on a bound, such as ``"rates[0, 2]"``.
        method: How the maximum was sought.
        n_parameters: The number of parameters that were estimated.
        n_observations: The number of observations that the likelihood covers.
        grid: The `Grid` on which a `Diffusion` signal was fitted; else None.
        steps: The Euler steps between two samples, for a `Diffusion` seen directly; else None.
    """

    model: Any
    params: Params
    stderr: Params
    monte_carlo_error: Params
    log_likelihood: float
    converged: bool
    boundary: tuple[str, ...]
    method: str
    n_parameters: int
    n_observations: int
    grid: Any = field(kw_only=True, default=None)
    steps: int | None = field(kw_only=True, default=None)
    log_likelihood_stderr: float = field(kw_only=True, default=0.0)
    _search: Search = field(kw_only=True)
    _free: Mapping[str, np.ndarray] = field(kw_only=True)
    _dims: Mapping[str, Sequence[str]] = field(kw_only=True)
    _labels: Mapping[str, Sequence[Hashable]] = field(kw_only=True, default_factory=dict)
    _loadings: Params | None = field(kw_only=True, default=None)
    _space: Space = field(kw_only=True, default=None)  # type: ignore[assignment]
    # The call that made this fit, which a profile repeats.
    _fitter: Callable[..., "Fit"] = field(kw_only=True, default=None)  # type: ignore[assignment]
    _data: Any = field(kw_only=True, default=None)
    _options: Mapping[str, Any] = field(kw_only=True, default_factory=dict)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2·n_parameters − 2·log_likelihood. Lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, n_parameters·log(n_observations) − 2·log_likelihood."""
        return self.n_parameters * math.log(max(self.n_observations, 1)) - 2 * self.log_likelihood

    @property
    def iterations(self) -> int:
        """The number of iterations that the search took."""
        return len(self._search.points) - 1

    @cached_property
    def history(self) -> "xr.Dataset":
        """The parameters and `log_likelihood` over `iteration`, with the start at 0."""
        import pandas as pd
        import xarray as xr

        search = self._search
        columns = {name: [point[name] for point in search.points] for name in search.params}
        columns["log_likelihood"] = search.log_likelihoods
        for name, example in {k: v for row in search.columns for k, v in row.items()}.items():
            blank = np.full(np.shape(example), np.nan)
            columns[name] = [row.get(name, blank) for row in search.columns]
        variables = {}
        for name, column in columns.items():
            values = np.array(column)
            dims = self._dims.get(name, [f"{name}_axis_{i}" for i in range(values.ndim - 1)])
            variables[name] = (("iteration", *dims), values)
        history = xr.Dataset(variables, attrs={"method": self.method})
        labels = {dim: self._labels.get(str(dim), range(n)) for dim, n in history.sizes.items()}
        return history.assign_coords(
            {dim: pd.Index(list(each), tupleize_cols=False) for dim, each in labels.items()}
        )

    def table(self) -> "pd.DataFrame":
        """One row for each estimated entry, with its estimate and its errors."""
        import pandas as pd

        columns = ["parameter", "estimate", "stderr", "monte_carlo_error"]
        return pd.DataFrame(self._rows(), columns=columns).set_index("parameter")

    def covariance(self) -> "pd.DataFrame":
        """The estimates' covariance, labelled as `table` is, with NaN where `stderr` has it."""
        import pandas as pd

        errors = self.table()["stderr"]
        matrix = np.outer(errors, errors)
        if self._loadings is not None and len(errors):
            rows = np.vstack([self._loadings[name][free] for name, free in self._free.items()])
            matrix = np.where(np.isnan(matrix), np.nan, rows @ rows.T)
        return pd.DataFrame(matrix, errors.index, errors.index)

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of a confidence interval that stays inside the parameter's range.

        It is the normal interval for the logarithm of a positive parameter, and for the logit of
        one with two bounds. `name` is a parameter, or a part of one such as ``"rates[0, 1]"``.
        """
        return wald_interval(self, name, level)

    def derive(self, function: Callable[[Any], Any]) -> Estimate:
        """``function(model)`` at the estimates, with its standard error by the delta method."""
        return delta_method(self, function)

    def profile(self, name: str, values: Iterable[float] | None = None) -> Profile:
        """The profile likelihood of one number, at `values` or else around its estimate."""
        return Profile(self, name, values)

    def _rows(self) -> list[tuple[Any, ...]]:
        sources = self.params, self.stderr, self.monte_carlo_error
        return [
            (label(name, index), *(float(np.asarray(s[name])[tuple(index)]) for s in sources))
            for name, free in self._free.items()
            for index in np.argwhere(free)
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        sampled = any(row[3] != 0 for row in rows)
        cells = [["", "estimate", "stderr"] + ["Monte Carlo error"] * sampled]
        for name, value, error, noise in rows:
            missing = "on a bound" if name in self.boundary else "none"
            shown = missing if math.isnan(error) else f"{error:.3g}"
            cells.append([name, f"{value:.6g}", shown] + [f"{noise:.2g}"] * sampled)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        ending = "converged" if self.converged else "NOT converged"
        spread = f" ± {self.log_likelihood_stderr:.2g}" if self.log_likelihood_stderr > 0 else ""
        lines = [
            f"{type(self.model).__name__} fitted to {self.n_observations:,} observations by "
            f"{self.method}: {ending} after {self.iterations} iterations",
            f"log-likelihood {self.log_likelihood:.4f}{spread}, "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]
        for name, *numbers in cells:
            lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]))
        idle = [name for name, free in self._free.items() if not free.any()]
        if held := [name for name in idle if not np.any(self.stderr[name])]:
            lines.append(f"held: {', '.join(held)}")
        return "\n".join(lines)


def make_fit(
    model: Any,
    space: Space,
    search: Search,
    uncertainty: Uncertainty | None,
    *,
    method: str,
    n_observations: int,
    monte_carlo_error: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[str, Sequence[Hashable]] | None = None,
    grid: Any = None,
) -> Fit:
    """Assemble a `Fit` around the fitted `model`, and warn of whatever went wrong.

    Without `uncertainty`, every estimated entry has a standard error of NaN. `dims` names the axes
    of array parameters in the history, and `labels` their entries.
    """
    uncertainty = uncertainty or Uncertainty.unknown(space)
    if uncertainty.refutes(search):
        problem = (
            "EM has not converged: it has all but stopped, on a gentle slope, a saddle or an "
            "inflection. Go on from fit.model with method='direct'"
        )
        search = replace(search, converged=False, problem=problem)
    if search.problem:
        warn(search.problem)
    elif uncertainty.undetermined and search.converged:
        warn(
            f"the data do not determine {', '.join(uncertainty.undetermined)}: the likelihood does "
            "not fall away in every direction, so they have no standard errors. Hold some with "
            "fixed=, or start elsewhere"
        )
    return Fit(
        model,
        search.params,
        uncertainty.stderr,
        space.fill(0.0) | dict(monte_carlo_error or {}),
        search.log_likelihood,
        search.converged,
        uncertainty.boundary,
        method,
        space.size,
        int(n_observations),
        grid=grid,
        _search=search,
        _labels=labels or {},
        _free=space.free,
        _space=space,
        _dims=dims or {},
        _loadings=uncertainty.loadings,
    )
