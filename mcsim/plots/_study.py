"""A study's results along a dimension: convergence, coverage and trajectories."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._checks import count, finite
from .._errors import InputError
from .._labels import plot_text
from ..study._rate import convergence_rate
from ..study._summary import select, statistics
from ._cells import DASHED, Layer, draw_cells, selects_cells
from ._distributions import require_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


@selects_cells("over", "ax")
def plot_convergence(
    runs: xr.Dataset,
    name: str,
    *,
    over: str,
    ax: "Axes | None" = None,
    row: str | None = None,
    col: str | None = None,
    slope: float | Sequence[float] | None = None,
    **cell: Any,
) -> Any:
    """Draw the RMSE against `over` on log scales, with the line fitted by `convergence_rate`.

    Bars reach two Monte Carlo errors each way. Without a truth, the standard deviation is drawn.
    `slope` adds a grey line of that slope to compare with, or one for each of several. The other
    arguments and the result are as in `plot_histogram`.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng, n: {"mean": rng.random(n).mean()}
        >>> runs = mc.Study(trial, grid={"n": [10, 100, 1000]}, truth=0.5).run(50, rng=0)
        >>> mc.plot_convergence(runs, "mean", over="n", slope=-0.5).figure.savefig("rate.png")
    """
    runs = select(runs, name, cell)
    convergence_rate(runs, name, over=over)  # It refuses whatever cannot be drawn.
    references = [] if slope is None else [finite("slope", x) for x in np.ravel(slope).tolist()]
    kind = "rmse" if f"{name}_truth" in runs else "sd"

    def draw(ax: "Axes", layers: list[Layer]) -> None:
        lines = []
        for label, colour, part in layers:
            columns = statistics(part, name)
            error, stderr = columns[kind].values, columns[f"{kind}_stderr"].values
            shown = (error > 0) & np.isfinite(error)
            if shown.sum() < 2:
                continue
            x, error, stderr = part[over].values[shown].astype(float), error[shown], stderr[shown]
            rate = convergence_rate(part, name, over=over)
            ends = np.array([x.min(), x.max()])
            line = np.exp(np.log(error).mean() + rate.value * (np.log(ends) - np.log(x).mean()))
            fitted = f"slope {rate.value:.3f} ± {rate.stderr:.3f}"
            ax.plot(ends, line, color=colour, label=f"{label}: {fitted}" if label else fitted)
            reach = np.exp(2 * stderr / error)
            bars = [error - error / reach, error * reach - error]
            ax.errorbar(x, error, bars, color=colour, fmt="o", markersize=4, capsize=2)
            lines.append((line[0], ends))
        for i, power in enumerate(references if lines else ()):
            first, ends = min(lines, key=lambda line: line[0])
            line, style = 0.7 * first * (ends / ends[0]) ** power, (":", "--", "-.")[i % 3]
            ax.plot(ends, line, style, color="0.4", label=f"reference slope {power:.3g}")
        ax.set(xscale="log", yscale="log")
        _tick_at(ax, np.sort(runs[over].values))

    labels = over, f"{'RMSE' if kind == 'rmse' else 'standard deviation'} of {name}"
    return draw_cells(runs, name, draw, labels=labels, ax=ax, row=row, col=col, over=over)


def _tick_at(ax: "Axes", sizes: np.ndarray) -> None:
    """Label the sizes that were run, if there is room: over a decade, the usual labels collide."""
    gaps = np.diff(np.log(sizes))
    if gaps.min() > gaps.sum() / 7:
        ax.set_xticks(sizes, [f"{size:,.0f}" if size >= 1000 else f"{size:.4g}" for size in sizes])
        ax.set_xticks([], minor=True)


@selects_cells()
def plot_coverage(
    runs: xr.Dataset,
    name: str,
    *,
    over: str | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
    row: str | None = None,
    col: str | None = None,
    **cell: Any,
) -> Any:
    """Draw how often an `Estimate`'s intervals hold the truth, with the nominal level dashed.

    With `over`, the coverage at `level` is drawn along that dimension. Without it, the coverage is
    drawn against every level, and should follow the diagonal. Bars reach two Monte Carlo errors
    each way. The other arguments and the result are as in `plot_histogram`.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng, n: mc.Estimate(rng.exponential(size=n).mean(), n**-0.5)
        >>> runs = mc.Study(trial, grid={"n": [2, 20, 200]}, truth=1.0).run(100, rng=0)
        >>> mc.plot_coverage(runs, "value", over="n").figure.savefig("coverage.png")
    """
    runs = select(runs, name, cell)
    require_errors(runs, name, "a coverage")
    if not 0 < finite("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}")
    if over in runs.dims and runs[over].dtype.kind in "iuf":
        runs = runs.sortby(over)
    levels = np.union1d(_LEVELS, level) if over is None else [level]

    def draw(ax: "Axes", layers: list[Layer]) -> None:
        x = levels if over is None else _positions(runs[over].values)
        for label, colour, part in layers:
            found = [statistics(part, name, nominal) for nominal in levels]
            share = np.ravel([columns["coverage"] for columns in found])
            reach = 2 * np.ravel([columns["coverage_stderr"] for columns in found])
            bars = [np.minimum(reach, share), np.minimum(reach, 1 - share)]
            ax.errorbar(x, share, bars, color=colour, fmt="o-", ms=4, capsize=2, label=label)
        if over is None:
            ax.plot([0, 1], [0, 1], color="black", label="nominal", **DASHED)
            return
        ax.axhline(level, color="black", label="nominal", **DASHED)
        sizes = runs[over].values
        if sizes.dtype.kind in "iuf" and 0 < 4 * sizes.min() <= sizes.max():
            ax.set_xscale("log")
            _tick_at(ax, np.sort(sizes))

    covered = f"coverage of {name}"
    labels = ("nominal level", covered) if over is None else (over, f"{covered} at {level:g}")
    return draw_cells(
        runs, name, draw, labels=labels, ax=ax, row=row, col=col, over=over, shared=True
    )


@selects_cells("over", "ax", "paths")
def plot_trajectories(
    runs: xr.Dataset,
    name: str,
    *,
    over: str = "iteration",
    ax: "Axes | None" = None,
    paths: int = 20,
    row: str | None = None,
    col: str | None = None,
    truth_label: str = "truth",
    **cell: Any,
) -> Any:
    """Draw a quantity along `over`: the mean, the first `paths` replications, and the truth dashed.

    The other arguments and the result are as in `plot_histogram`.

    Examples:
        >>> import mcsim as mc
        >>> trial = lambda rng: {"x": ({"step": [1, 2, 3]}, rng.normal(size=3).cumsum())}
        >>> runs = mc.Study(trial).run(50, rng=0)
        >>> mc.plot_trajectories(runs, "x", over="step").figure.savefig("walks.png")
    """
    from matplotlib.ticker import MaxNLocator

    paths = count("paths", paths, least=0)
    runs = select(runs, name, cell)

    def draw(ax: "Axes", layers: list[Layer]) -> None:
        x = _positions(runs[over].values)
        for i, (label, colour, part) in enumerate(layers):
            columns = statistics(part, name)
            values = part[name].transpose(over, "replication").values[:, :paths]
            if paths:
                ax.plot(x, values, color=colour, alpha=0.2, linewidth=0.7)
            marker = "o" if len(x) <= 30 else None
            ax.plot(x, columns["mean"], color=colour, marker=marker, ms=4, label=label or "mean")
            if "truth" in columns:
                called = plot_text(truth_label) if i == len(layers) - 1 else None
                ax.plot(x, columns["truth"], color="black", label=called, **DASHED)
        if x.dtype.kind in "iu":
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))

    return draw_cells(runs, name, draw, labels=(over, name), ax=ax, row=row, col=col, over=over)


def _positions(labels: np.ndarray) -> np.ndarray:
    """Numbers as they are, and other labels as text."""
    return labels if labels.dtype.kind in "iuf" else np.array([plot_text(x) for x in labels])
