"""`residuals`, which labels the scores and says which of them cannot be trusted."""

from typing import TYPE_CHECKING

import numpy as np

from ..._errors import warn
from ..._filter_result import by_time, label_array
from ..._random import RandomSource
from ...data._events import Events
from ...data._rows import Rows
from ...models._description import Model
from ...oracles.grids._choice import GridLike
from ...samplers.simulation._design import column_order
from ..search._result import Fit
from ._direct import direct_scores
from ._filtered import filtered_scores
from ._setting import Setting

if TYPE_CHECKING:
    import xarray as xr


def residuals(
    fit: Fit | Model,
    data: Rows,
    *,
    n: int = 2_000,
    rng: RandomSource = None,
    method: str | None = None,
    grid: GridLike = None,
    steps: int | None = None,
) -> "xr.DataArray":
    """Normal scores of the data, which are independent and N(0, 1) if the model is right.

    A row's residual is Φ⁻¹(F(y)), where F is the distribution function of its value y given the
    rows before it. For an event, y is the wait for it. A row that is missing, or on which the
    likelihood is conditional, has NaN.

    Args:
        fit: A `Fit`, or any model.
        data: The `Series`, `Visits` or `Events` to score. They need not be the fit's.
        n: The number of paths or particles for each row, where F is sampled.
        rng: A seed, a SeedSequence or a Generator. The scores of discrete values are randomised.
        method: "exact" or "particles", for a hidden model, as in `forecast`.
        grid: The grid of an exact filter.
        steps: For a `Diffusion` that is seen directly, the Euler steps between two samples; by
            default those of the fit, or else 16.

    Returns:
        An array along ``time`` with an entry for each row of the data, and along ``component`` for
        vectors. If events bring values, the coordinate ``mark`` has the scores of those.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=0.5, mean=0.0, sigma=2.0, dt=1.0)
        >>> mc.residuals(chain, mc.Series([2.0, 3.0, 0.5])).values.tolist()
        [nan, 1.0, -0.5]

    References:
        Rosenblatt (1952), "Remarks on a multivariate transformation", Annals of Mathematical
        Statistics. Dunn and Smyth (1996), "Randomized quantile residuals", Journal of
        Computational and Graphical Statistics.
    """
    setting = Setting(fit, data, n, rng, method, grid, steps)
    rows, scores = setting.data, (filtered_scores if setting.filtered else direct_scores)(setting)
    for flagged, words in (
        (scores.rough, "lies too far out for the sample, so its residual is rough. Raise n"),
        (
            np.flatnonzero(np.isinf(scores.values).any(axis=1)).tolist(),
            "has a tail of no probability, as a tied event has, so its residual is infinite. "
            "Check that row, and give tied Events a resolution=",
        ),
    ):
        if flagged:
            more = f" (like {len(flagged) - 1:,} more)" * (len(flagged) > 1)
            warn(f"{rows.describe_row(flagged[0])}{more} {words}")

    values = scores.values[:, 0]
    if not isinstance(rows, Events) and rows.values.ndim > 1:
        values = scores.values[:, np.argsort(column_order(setting.model, rows))]
    counts = np.diff(rows.offsets)
    subjects = None if rows.subjects is None else np.repeat(label_array(rows.subjects), counts)
    array = by_time("residual", values, rows.times, subjects)
    if values.ndim > 1 and getattr(rows, "components", None):
        array = array.assign_coords(component=label_array(rows.components))
    marked = not np.isnan(scores.marks).all()
    return array.assign_coords(mark=("time", scores.marks)) if marked else array
