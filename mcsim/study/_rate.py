"""How fast a study's error falls with a setting, such as the number of paths."""

from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, warn
from .._estimate import Estimate
from ._results import paths_name
from ._summary import check_dimension, scaled, select
from ._tables import format_table

#: Numbers of paths that differ by less than this factor give the same error, to within 1%.
_SAME_PATHS = 1.02


class _Slopes(Estimate):
    """The slopes of several cells, which print as a table."""

    name = "slope"

    def __str__(self) -> str:
        return format_table(self).rstrip()

    __repr__ = __str__


def convergence_rate(runs: xr.Dataset, name: str, *, over: str, **cell: Any) -> Estimate:
    """The least-squares slope of log RMSE against log `over`: −0.5 for plain Monte Carlo.

    Without a truth, the standard deviation takes the place of the RMSE. The standard error is the
    Monte Carlo error of that slope, by the jackknife over replications; it does not say that the
    points lie on a line. `cell` selects values as in ``Dataset.sel``. If other dimensions remain,
    the Estimate holds DataArrays over them; it then prints as a table, and `format_table` takes it.

    If the quantity is an `Estimate` whose sampler used other numbers of paths than the study asked
    for, a warning says so.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng, n: {"mean": rng.random(n).mean()}
        >>> runs = mc.Study(trial, grid={"n": [10, 100, 1000]}, truth=0.5).run(50, rng=0)
        >>> slope = mc.convergence_rate(runs, "mean", over="n")
        >>> print(f"{slope.value:.1f}")
        -0.5
    """
    runs = select(runs, name, cell)
    values = runs[name].astype(float)
    check_dimension(values, over)
    sizes = runs[over].values
    if (
        sizes.dtype.kind not in "iuf"
        or sizes.size < 2
        or not ((sizes > 0) & (sizes < np.inf)).all()
    ):
        given = sizes.tolist()
        raise InputError(f"a rate needs two or more positive values of {over}, not {given!r:.200}")
    values = values.transpose(..., over, "replication")
    has_truth = f"{name}_truth" in runs
    centre = runs[f"{name}_truth"] if has_truth else values.mean("replication")
    errors = values.values - centre.variable.set_dims(dict(values.sizes)).values
    with np.errstate(all="ignore"):
        log_error, shifts = _log_errors(errors, has_truth)
        has_point = np.isfinite(log_error)
        x = np.log(sizes.astype(float)) * has_point
        x = np.where(has_point, x - (x.sum(-1) / has_point.sum(-1))[..., None], 0.0)
        weights = x / (x * x).sum(-1, keepdims=True)
        slope = (weights * np.where(has_point, log_error, 0.0)).sum(-1)
        # Leaving a replication out at all points at once allows for points that share their draws.
        shifts = np.where(weights[..., None] != 0, shifts * weights[..., None], 0.0).sum(-2)
        stderr = np.sqrt(np.where(np.isnan(shifts), np.inf, shifts**2).sum(-1))
        stderr = np.where(np.isnan(slope), np.nan, stderr)
    if np.isnan(slope).all():
        raise InputError(f"a rate needs a finite, non-zero error of {name} at two values of {over}")
    if key := paths_name(runs, name):
        _warn_of_other_paths(runs[key].transpose(*values.dims).values, sizes, name, over)
    counts = (~np.isnan(errors)).sum(-1)
    df = max(float(counts[has_point].min() - 1), 1.0)
    stderr = stderr * _allowance(shifts, df)
    if slope.ndim == 0:
        return Estimate(float(slope), float(stderr), df=df)
    template = values.isel({over: 0, "replication": 0}, drop=True)
    return _Slopes(template.copy(data=slope), template.copy(data=stderr), df=df)


def _log_errors(errors: np.ndarray, has_truth: bool) -> tuple[np.ndarray, np.ndarray]:
    """The log of the RMSE or the sd, and each replication's term of its jackknife error.

    The delta method's terms are too small where a few replications carry the sum of squares.
    """
    used = ~np.isnan(errors)
    n = used.sum(-1, keepdims=True)
    unit, scale = scaled(errors, used)
    squares = unit * unit
    total = squares.sum(-1, keepdims=True)
    log_error = np.log(scale) + np.log(total / (n if has_truth else n - 1))[..., 0] / 2
    rest = total - (squares if has_truth else squares * n / (n - 1))
    without = np.log(np.where(rest > 1e-12 * total, rest / total, np.nan)) / 2
    centred = without - without.sum(-1, where=used, keepdims=True) / n
    # Where one replication holds the whole error, the others cannot say how large it is.
    terms = np.where(np.isnan(centred), np.inf, centred * np.sqrt((n - 1) / n))
    return log_error, np.where(used, terms, 0.0)


def _allowance(terms: np.ndarray, df: float) -> np.ndarray:
    """How much wider Student's 95% interval is with Satterthwaite's degrees of freedom than `df`.

    A variance that rests on a few large terms is less sure than their number suggests.
    """
    from scipy.special import stdtrit

    with np.errstate(all="ignore"):
        shares = terms**2 / (terms**2).sum(-1, keepdims=True)
        effective = 2 / ((shares**2).sum(-1) - 1 / terms.shape[-1]).clip(0)
    return stdtrit(np.fmin(effective, df), 0.975) / stdtrit(df, 0.975)


def _warn_of_other_paths(paths: np.ndarray, sizes: np.ndarray, name: str, over: str) -> None:
    """`paths` has the axes (..., over, replication). They should be fixed, or follow `sizes`."""

    def varies(numbers: np.ndarray, axes: int | tuple[int, int]) -> np.ndarray:
        return np.fmax.reduce(numbers, axes) > _SAME_PATHS * np.fmin.reduce(numbers, axes)

    is_uneven = varies(paths, -1).any(-1)
    if (sizes % 1 == 0).all():  # It may count paths, and a time step cannot.
        is_uneven |= varies(paths, (-2, -1)) & varies(paths / sizes[:, None], (-2, -1))
    if is_uneven.any():
        worst = paths[np.unravel_index(is_uneven.argmax(), is_uneven.shape)]
        ranges = zip(sizes, np.fmin.reduce(worst, -1), np.fmax.reduce(worst, -1), strict=True)
        used = [
            f"{low:,.0f}{f' to {high:,.0f}' * bool(high > low)} at {over}={size:.10g}"
            for size, low, high in ranges
            if low > 0
        ]
        warn(
            f"the rate of {name} is against {over}, but the paths really used were neither fixed "
            f"nor in proportion to it: {'; '.join(used[-8:])}. To use just the paths that are "
            "asked for, pass grow=False to the sampler, and under qmc=True ask for powers of two"
        )
