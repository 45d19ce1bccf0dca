"""The distribution of a study's quantity over the replications: histograms and Q-Q plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._errors import InputError
from .._labels import plot_text
from ..study._summary import select
from ._cells import DASHED, Layer, draw_cells, selects_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@selects_cells("ax", "bins")
def plot_histogram(
    runs: xr.Dataset,
    name: str,
    *,
    ax: "Axes | None" = None,
    bins: Any = None,
    row: str | None = None,
    col: str | None = None,
    normal: bool = False,
    standardize: bool = False,
    truth_label: str = "truth",
    **cell: Any,
) -> Any:
    """Draw the distribution of a quantity over the replications, with a dashed line at the truth.

    Args:
        runs: A study's results.
        name: The quantity.
        ax: The Axes to draw on. By default they are new.
        bins: As in ``numpy.histogram``.
        row: A dimension whose values each get a row of panels.
        col: A dimension whose values each get a column of panels.
        normal: Whether to add the normal density with the same mean and standard deviation, or
            the standard normal one if the errors are standardized.
        standardize: Whether to draw each estimate's error divided by its own standard error.
            Any `bias` that the `Estimate` states is taken off first, as in its interval.
        truth_label: What the legend calls the dashed line.
        **cell: Values to select, as in ``Dataset.sel``. The cells that remain are overlaid.

    Returns:
        The Axes, or with `row` or `col` a two-dimensional array of them. Either has ``figure``.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng, n: {"mean": rng.random(n).mean()}
        >>> runs = mc.Study(trial, grid={"n": [10, 100, 1000]}, truth=0.5).run(50, rng=0)
        >>> mc.plot_histogram(runs, "mean", col="n", normal=True).figure.savefig("histogram.png")
    """
    runs, axis = _shown(select(runs, name, cell), name, standardize)

    def draw(ax: "Axes", layers: list[Layer]) -> None:
        truths, curves = [], []
        for label, colour, part in layers:
            values = _finite(part[name])
            if values.size:
                heights, edges = np.histogram(values, _bins(values) if bins is None else bins)
                density = heights / values.size / np.diff(edges)
                ax.stairs(density, edges, fill=True, color=colour, alpha=0.3, linewidth=0)
                ax.stairs(density, edges, color=colour, label=label)
            if normal and values.size and np.ptp(values) > 1e-12 * abs(values[0]):
                curves.append((values.mean(), values.std(ddof=1), colour))
            if f"{name}_truth" in part and np.isfinite(part[f"{name}_truth"]):
                truths.append((float(part[f"{name}_truth"]), colour))
        if len({truth for truth, _ in truths}) == 1:
            truths = [(truths[0][0], "black")]
        for i, (truth, colour) in enumerate(truths):
            ax.axvline(truth, color=colour, label=None if i else plot_text(truth_label), **DASHED)
        z, called = np.linspace(-4, 4, 201), "standard normal" if standardize else "fitted normal"
        for i, (mean, sd, colour) in enumerate([(0, 1, "k")] if normal and standardize else curves):
            height = np.exp(-z * z / 2) / (sd * np.sqrt(2 * np.pi))
            ax.plot(mean + sd * z, height, color=colour, linewidth=1, label=None if i else called)
        ax.locator_params(axis="x", nbins=4)  # A narrow distribution has long tick labels.

    labels = axis, "density"
    return draw_cells(runs, name, draw, labels=labels, ax=ax, row=row, col=col, shared=standardize)


@selects_cells()
def plot_qq(
    runs: xr.Dataset,
    name: str,
    *,
    ax: "Axes | None" = None,
    row: str | None = None,
    col: str | None = None,
    standardize: bool = False,
    **cell: Any,
) -> Any:
    """Draw a quantity's sorted values against the quantiles of the standard normal law.

    Normal values follow the dashed line, which has their mean and standard deviation. Standardized
    errors are held against the diagonal instead, so that a bias or a wrong standard error shows
    too. The arguments and the result are as in `plot_histogram`.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng, n: {"mean": rng.exponential(size=n).mean()}
        >>> runs = mc.Study(trial, grid={"n": [2, 200]}, truth=1.0).run(100, rng=0)
        >>> mc.plot_qq(runs, "mean", col="n").figure.savefig("qq.png")
    """
    from scipy.special import ndtri

    runs, axis = _shown(select(runs, name, cell), name, standardize)

    def draw(ax: "Axes", layers: list[Layer]) -> None:
        lines = []
        for label, colour, part in layers:
            values = np.sort(_finite(part[name]))
            z = ndtri((np.arange(values.size) + 0.5) / values.size)
            ax.plot(z, values, ".", color=colour, markersize=4, label=label)
            if values.size > 1:
                lines.append((z[[0, -1]], values.mean(), values.std(ddof=1), colour))
        if standardize and lines:
            lines = [(lines[0][0], 0.0, 1.0, "black")]
        called = "standard normal" if standardize else "fitted normal"
        for i, (z, mean, sd, colour) in enumerate(lines):
            ax.plot(z, mean + sd * z, color=colour, label=None if i else called, **DASHED)

    labels = "standard normal quantile", axis
    return draw_cells(runs, name, draw, labels=labels, ax=ax, row=row, col=col, shared=standardize)


def require_errors(runs: xr.Dataset, name: str, purpose: str) -> None:
    """Refuse a quantity that lacks a truth or standard errors."""
    if f"{name}_truth" not in runs:
        raise InputError(f"{purpose} needs the truth of {name}: give the Study truth=")
    if f"{name}_stderr" not in runs:
        raise InputError(
            f"{purpose} needs standard errors: let the trial give {name} as an Estimate"
        )


def _shown(runs: xr.Dataset, name: str, standardize: bool) -> tuple[xr.Dataset, str]:
    """The runs with the numbers that are to be drawn under `name`, and the label of their axis."""
    if not standardize:
        return runs, name
    require_errors(runs, name, "standardize=True")
    misses, axis = runs[name] - runs[f"{name}_truth"], f"{name} − truth"
    if f"{name}_stated_bias" in runs:  # An interval is centred without it, and so is its coverage.
        misses, axis = misses - runs[f"{name}_stated_bias"].fillna(0), f"{name} − bias − truth"
    errors = misses / runs[f"{name}_stderr"]
    return runs.assign({name: errors, f"{name}_truth": 0.0}), f"({axis}) / standard error"


def _finite(values: xr.DataArray) -> np.ndarray:
    return values.values[np.isfinite(values.values)].astype(float)


def _bins(values: np.ndarray) -> Any:
    """About 2·n^(1/3) bins; values on a lattice, such as counts, get whole steps in each."""
    number = int(np.clip(2 * values.size ** (1 / 3), 5, 60))
    distinct = np.unique(values)
    low, width = distinct[0], distinct[-1] - distinct[0]
    if width <= 1e-12 * abs(low):
        return low + np.array([-0.005, 0.005]) * (abs(low) or 1.0)
    step = np.diff(distinct).min()
    steps = (distinct - low) / step
    if (
        len(distinct) == values.size
        or steps[-1] > 1e4
        or np.abs(steps - steps.round()).max() > 1e-6
    ):
        return number
    each = np.ceil(steps[-1] / number - 1e-6)
    return low + step * (np.arange(steps[-1].round() // each + 2) * each - 0.5)
