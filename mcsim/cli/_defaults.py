"""The tables and figures of a study that does not define its own."""

import contextlib
import math
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..plots._cells import MOST_CELLS
from ..plots._distributions import plot_histogram
from ..plots._study import plot_convergence, plot_trajectories
from ..study._rate import convergence_rate
from ..study._results import quantities
from ..study._summary import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_QUANTITIES = 8
_MOST_PANELS = 12
_PLOTS: dict[str, Callable[..., object]] = {
    "trajectories": plot_trajectories,
    "convergence": plot_convergence,
}


def default_tables(runs: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """The summary, without the counts that are zero throughout."""
    table = summarize(runs)
    yield "summary", table.drop(columns=[c for c in ("failed", "missing") if not table[c].any()])


def default_figures(runs: xr.Dataset) -> Iterator[tuple[str, "Figure"]]:
    """For each quantity: histograms, and convergence and trajectories where they make sense."""
    from matplotlib.figure import Figure

    settings = runs["failed"].dims if "failed" in runs else runs.dims
    for name in map(str, quantities(runs)[:_MOST_QUANTITIES]):
        dims = [dim for dim in runs[name].dims if dim != "replication"]
        ordered = [d for d in dims if runs[d].dtype.kind in "iuf" and runs.sizes[d] > 1]
        if not runs[name].size:
            continue
        yield f"{name}-histogram", _histograms(_thinned(runs, dims, _MOST_PANELS), name, dims)
        steps = [dim for dim in ordered if dim not in settings]
        sizes = [dim for dim in ordered if dim in settings and _looks_like_a_size(runs, name, dim)]
        for kind, candidates in (("trajectories", steps), ("convergence", sizes)):
            if not candidates:
                continue
            over, draw = candidates[0], _PLOTS[kind]
            figure = Figure(layout="constrained")
            some = _thinned(runs, [dim for dim in dims if dim != over], MOST_CELLS // 2)
            with contextlib.suppress(InputError):  # The cells that are left have nothing to show.
                draw(some, name, over=str(over), ax=figure.subplots())
                yield f"{name}-{kind}", figure


def _looks_like_a_size(runs: xr.Dataset, name: str, dim: Hashable) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # The plot warns, if it is drawn.
            convergence_rate(runs, name, over=str(dim))
    except InputError:
        return False
    return bool(runs[dim].max() >= 4 * runs[dim].min())


def _thinned(runs: xr.Dataset, dims: list[Hashable], most: int) -> xr.Dataset:
    """At most `most` cells, evenly spread along each dimension and always with its last label."""
    sizes = {dim: runs.sizes[dim] for dim in dims}
    while math.prod(sizes.values()) > most:
        largest = max(sizes, key=sizes.__getitem__)
        sizes[largest] = min(sizes[largest] - 1, most)
    kept = {d: np.linspace(runs.sizes[d] - 1, 0, n).round().astype(int) for d, n in sizes.items()}
    return runs.isel({dim: places[::-1] for dim, places in kept.items()})


def _histograms(runs: xr.Dataset, name: str, dims: list[Hashable]) -> "Figure":
    from matplotlib.figure import Figure

    places = list(np.ndindex(*(runs.sizes[dim] for dim in dims)))
    columns = 2 if len(places) == 4 else min(len(places), 3)
    rows = math.ceil(len(places) / columns)
    figure = Figure(figsize=(1 + 3.4 * columns, 0.6 + 2.7 * rows), layout="constrained")
    for i, place in enumerate(places):
        ax = figure.add_subplot(rows, columns, i + 1)
        plot_histogram(runs.isel(dict(zip(dims, place, strict=True))), name, ax=ax)
        ax.title.set_fontsize("medium")
    return figure
