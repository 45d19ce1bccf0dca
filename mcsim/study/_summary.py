"""Summaries of a study's replications, each with its Monte Carlo standard error.

The formulas are those of Morris, White and Crowther, "Using simulation studies to evaluate
statistical methods", except that the error of a standard deviation does not assume normality.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import finite
from .._errors import InputError
from .._estimate import unseen_stderr
from ._results import paths_name, quantities
from ._tables import format_table

_STATISTICS = ("mean", "sd", "bias", "rmse", "coverage")

#: How many standard errors a normal 95% interval reaches.
_Z = 1.959964


class _Summary(pd.DataFrame):
    """A DataFrame that prints whole. pandas would put dots in place of the mean and the sd."""

    def __repr__(self) -> str:
        if len(self) > (pd.get_option("display.max_rows") or len(self)):
            return super().__repr__()
        return format_table(self).rstrip()


def summarize(
    runs: xr.Dataset, names: str | Iterable[str] | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """A table with a row for each quantity (or each of `names`), cell and label.

    The columns are ``count``, the replications used; ``failed``, those that raised; ``missing``,
    those that gave NaN; ``mean`` and ``sd``; where there is a truth, ``truth``, ``bias`` and
    ``rmse``; and where the quantity is an `Estimate` too, ``coverage``, the share of its intervals
    at `level` that hold the truth. Each statistic X has its Monte Carlo error in ``X_stderr``,
    and the two print as one column. If the Estimates say how many paths they really used,
    ``paths_min`` and ``paths_max`` give the range.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng, n: {"mean": rng.random(n).mean()}
        >>> runs = mc.Study(trial, grid={"n": [10, 100, 1000]}, truth=0.5).run(50, rng=0)
        >>> table = mc.summarize(runs)
        >>> table["rmse"].round(2).is_monotonic_decreasing
        True
    """
    if not 0 < finite("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}")
    _check_runs(runs)
    chosen = quantities(runs) if names is None else [names] if isinstance(names, str) else names
    parts = {name: statistics(select(runs, name, {}), name, level) for name in chosen}
    if not parts:
        raise InputError("there is no quantity to summarize")
    dims = list(dict.fromkeys(dim for part in parts.values() for dim in part["count"].dims))
    rows, tables = [], []
    for name, part in parts.items():
        rows += [(name, *(cell.get(dim, "") for dim in dims)) for cell in cells(part["count"])]
        tables.append(pd.DataFrame({key: column.values.ravel() for key, column in part.items()}))
    table = pd.concat(tables, ignore_index=True)
    order = ["count", "failed", "missing"]
    for statistic in _STATISTICS:
        order += ["truth"] * (statistic == "bias") + [statistic, f"{statistic}_stderr"]
    order += ["paths_min", "paths_max"]
    table = table[[column for column in order if column in table]]
    return _Summary(table.set_axis(_index(rows, ["quantity", *dims])))


def _index(rows: list[tuple[Any, ...]], names: list[Hashable]) -> pd.Index:
    """An index whose levels keep the order, and the types, of the labels."""
    if len(names) == 1:
        return pd.Index([row[0] for row in rows], name=names[0])
    levels, codes = [], []
    for labels in zip(*rows, strict=True):
        # pandas would take None for a missing label.
        labels = tuple("None" if label is None else label for label in labels)
        code = {label: i for i, label in enumerate(dict.fromkeys(labels))}
        levels.append(list(code))
        codes.append([code[label] for label in labels])
    return pd.MultiIndex(levels, codes, names=names)


def cells(array: xr.DataArray, *without: Hashable) -> list[dict[Hashable, Any]]:
    """The labels of each element of `array`, in order, leaving out some dimensions."""
    found: list[dict[Hashable, Any]] = [{}]
    for dim in array.dims:
        if dim not in without:
            labels = array[dim].values.tolist()
            found = [cell | {dim: label} for cell in found for label in labels]
    return found


def _check_runs(runs: object) -> None:
    if not isinstance(runs, xr.Dataset) or "replication" not in runs.dims:
        raise InputError(
            "runs must be a Dataset with a replication dimension, as Study.run and load return"
        )


def select(runs: xr.Dataset, name: Hashable, cell: Mapping[str, Any]) -> xr.Dataset:
    """The part of `runs` at `cell`, after checking that it has the quantity `name`."""
    _check_runs(runs)
    if name not in runs.data_vars or "replication" not in runs[name].dims:
        known = ", ".join(map(str, quantities(runs)))
        raise InputError(f"the study has no quantity {name!r}; it has {known}")
    for dim, wanted in cell.items():
        check_dimension(runs[name], dim)
        try:
            runs = runs.sel({dim: list(wanted) if isinstance(wanted, tuple) else wanted})
        except (KeyError, ValueError, TypeError):
            labels = runs[dim].values.tolist()
            raise InputError(f"{dim} has no value {wanted!r}; it has {labels!r:.300}") from None
    return runs


def check_dimension(values: xr.DataArray, dim: Hashable) -> None:
    """Refuse a name that is not one of the dimensions of `values`."""
    if dim not in values.dims:
        known = ", ".join(map(str, values.dims))
        raise InputError(f"{values.name} has no dimension {dim!r}; it has {known}")


def statistics(runs: xr.Dataset, name: Hashable, level: float = 0.95) -> dict[str, xr.DataArray]:
    """The columns of `summarize` for one quantity, each over its dimensions but replication."""
    values = runs[name].astype(float).transpose(..., "replication")
    template = values.isel(replication=0, drop=True)

    def beside(key: str, default: float) -> np.ndarray:
        if key not in runs:
            return np.broadcast_to(default, values.shape)
        return runs[key].variable.set_dims(dict(values.sizes)).values

    failed, pending = beside("failed", False) == 1, beside("pending", False) == 1
    x = values.values
    used = ~(np.isnan(x) | failed | pending)
    n = used.sum(-1)
    columns = {
        "count": n,
        "failed": failed.sum(-1),
        "missing": (~(used | failed | pending)).sum(-1),
    }
    with np.errstate(all="ignore"):
        mean, mean_stderr = _average(x, used)
        sd, sd_stderr = _spread(x - mean[..., None], used)
        # A count or an indicator that never varied may yet do so, in a share too small to be seen.
        is_unmoved = (sd == 0) & (mean == np.round(mean))
        unseen = np.vectorize(unseen_stderr, otypes=[float])(np.maximum(n, 1))
        mean_stderr = np.where(is_unmoved, unseen, mean_stderr)
        sd_stderr = np.where(is_unmoved, np.sqrt(unseen / _Z), sd_stderr)
        columns |= {"mean": mean, "mean_stderr": mean_stderr, "sd": sd, "sd_stderr": sd_stderr}
        if f"{name}_truth" in runs:
            truth = beside(f"{name}_truth", np.nan)
            errors = x - truth
            rmse, rmse_stderr = _root_mean_square(errors, used)
            farthest = np.sqrt(rmse**2 + _Z * unseen * (2 * rmse + 1))
            rmse_stderr = np.where(
                is_unmoved, unseen * (2 * rmse + 1) / (farthest + rmse), rmse_stderr
            )
            columns |= {"truth": truth[..., 0], "rmse": rmse, "rmse_stderr": rmse_stderr}
            columns["bias"] = mean - truth[..., 0]
            columns["bias_stderr"] = np.where(np.isnan(truth[..., 0]), np.nan, mean_stderr)
            if f"{name}_stderr" in runs:
                quantile = _quantile(level, beside(f"{name}_df", np.inf))
                reach = quantile * beside(f"{name}_stderr", np.nan)
                judged = used & ~np.isnan(truth)
                # An estimate with no usable standard error has no interval, so it does not cover.
                misses = errors - np.nan_to_num(beside(f"{name}_stated_bias", 0.0))
                share = ((np.abs(misses) <= reach) & judged).sum(-1) / judged.sum(-1)
                share = np.where((judged & ~np.isnan(reach)).any(-1), share, np.nan)
                error = np.maximum(np.sqrt(share * (1 - share) / n), unseen)
                columns |= {"coverage": share, "coverage_stderr": error}
        if key := paths_name(runs, name):
            paths = np.where(used, beside(key, np.nan), np.nan)
            columns |= {
                "paths_min": np.fmin.reduce(paths, -1),
                "paths_max": np.fmax.reduce(paths, -1),
            }
    return {key: template.copy(data=column) for key, column in columns.items()}


def _quantile(level: float, df: np.ndarray) -> np.ndarray:
    from scipy.special import stdtrit

    distinct, which = np.unique(np.where(np.isnan(df), np.inf, df), return_inverse=True)
    return stdtrit(distinct, (1 + level) / 2)[which].reshape(df.shape)


def scaled(x: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`x` over its largest size, and that size: powers of it neither overflow nor vanish."""
    scale = np.abs(x).max(-1, where=used, initial=0.0)
    return np.where(used, x, 0.0) / np.where(scale == 0, 1.0, scale)[..., None], scale


def _average(x: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = used.sum(-1)
    mean = x.sum(-1, where=used) / n
    return mean, _spread(x - mean[..., None], used)[0] / np.sqrt(n)


def _spread(deviations: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation s, and its error from Var(s²) = (μ₄ − σ⁴(n − 3)/(n − 1))/n."""
    n = np.where(used.sum(-1) > 1, used.sum(-1), np.nan)
    unit, scale = scaled(deviations, used)
    squares = unit * unit
    variance, fourth = squares.sum(-1) / (n - 1), (squares * squares).sum(-1) / n
    error = np.sqrt((fourth - variance**2 * (n - 3) / (n - 1)) / n / variance) / 2
    return scale * np.sqrt(variance), np.where(variance == 0, 0.0, scale * error)


def _root_mean_square(errors: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unit, scale = scaled(errors, used)
    square, error = _average(unit * unit, used)
    rmse = np.where(np.isinf(scale), np.inf, scale * np.sqrt(square))
    return rmse, np.where(square == 0, error, scale * error / (2 * np.sqrt(square)))
