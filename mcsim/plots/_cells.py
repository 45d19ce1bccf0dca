"""What the plots of a study share: choosing cells, laying them out in panels, overlaying them."""

from collections.abc import Callable, Hashable, Iterator
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from .._errors import InputError
from .._labels import plot_text
from ..study._summary import cells, check_dimension, select
from ..study.trials._grid import describe_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CELLS, _MOST_PANELS = 20, 64
DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1.2, "zorder": 3}

Plot = TypeVar("Plot", bound=Callable[..., Any])


class Panels(np.ndarray):
    """Axes in an array of rows and columns."""

    @property
    def figure(self) -> "Figure":
        """The figure that holds them."""
        return self.flat[0].figure


class Layer(NamedTuple):
    """One of the cells that are overlaid in a panel."""

    label: str | None
    colour: Any
    runs: xr.Dataset


def selects_cells(*always_options: str) -> Callable[[Plot], Plot]:
    """Let a keyword that names a dimension select from it, though the plot has such an option."""

    def decorate(plot: Plot) -> Plot:
        @wraps(plot)
        def selecting(runs: xr.Dataset, name: str, **options: Any) -> Any:
            dims = select(runs, name, {})[name].dims
            named = [key for key in options if key in dims and key not in always_options]
            cell = {key: options.pop(key) for key in named}
            return plot(select(runs, name, cell), name, **options)

        return cast(Plot, selecting)

    return decorate


def draw_cells(
    runs: xr.Dataset,
    name: str,
    draw: Callable[["Axes", list[Layer]], None],
    *,
    labels: tuple[str, str],
    ax: "Axes | None",
    row: str | None,
    col: str | None,
    over: str | None = None,
    shared: bool = False,
) -> Any:
    """Call ``draw(ax, layers)`` for each panel, and return the Axes, or the `Panels` of them.

    `labels` are those of the two axes, and the panels have the same scales if they are `shared`.
    """
    from matplotlib import pyplot

    split = [dim for dim in (row, col) if dim is not None]
    along = [] if over is None else [over]
    for dim in (*split, *along):
        check_dimension(runs[name], dim)
    if len({*split, *along, "replication"}) <= len(split) + len(along):
        raise InputError("row, col and over must name different dimensions, and not replication")
    if split and ax is not None:
        raise InputError("row and col make a figure of their own, so they cannot be given with ax")
    rows, columns = (1 if dim is None else runs.sizes[dim] for dim in (row, col))
    if not 0 < rows * columns <= _MOST_PANELS:
        raise InputError(f"{rows * columns:,} panels do not fit in one figure. Select other values")
    parts = {
        (i, j): runs.isel({dim: k for dim, k in ((row, i), (col, j)) if dim is not None})
        for i, j in np.ndindex(rows, columns)
    }
    layers = {place: list(_layers(part, name, *along)) for place, part in parts.items()}
    if ax is None:
        size = (0.8 + 3.1 * columns, 0.8 + 2.5 * rows) if split else None
        options: dict[str, Any] = {"figsize": size, "sharex": shared, "sharey": shared}
        axes = pyplot.subplots(rows, columns, squeeze=False, layout="constrained", **options)[1]
    else:
        axes = np.array([[ax]])
    for (i, j), part in parts.items():
        draw(axes[i, j], layers[i, j])
        if title := _title(part[name], split):
            axes[i, j].set_title(title, fontsize="medium" if split else None)
    for panel in axes[-1]:
        panel.set_xlabel(plot_text(labels[0]))
    for panel in axes[:, 0]:
        panel.set_ylabel(plot_text(labels[1]))
    _add_legends(list(axes.flat))
    if not split:
        return axes[0, 0]
    if title := _title(runs[name], []):
        axes[0, 0].figure.suptitle(title)
    return axes.view(Panels)


def _layers(runs: xr.Dataset, name: str, *along: Hashable) -> Iterator[Layer]:
    from matplotlib import colormaps

    dims = [dim for dim in runs[name].dims if dim not in ("replication", *along)]
    shape = [runs.sizes[dim] for dim in dims]
    if (number := int(np.prod(shape))) > MOST_CELLS:
        raise InputError(
            f"{name} has {number:,} cells, too many for one plot. Select some, for instance with "
            f"{dims[-1]}={runs[dims[-1]].values.tolist()[-1]!r}"
        )
    labels = cells(runs[name], "replication", *along)
    for i, place in enumerate(np.ndindex(*shape)):
        colour = f"C{i}" if number <= 10 else colormaps["viridis"](i / number)
        label = plot_text(describe_cell(labels[i])) or None
        yield Layer(label, colour, runs.isel(dict(zip(dims, place, strict=True))))


def _title(values: xr.DataArray, dims: list[str]) -> str:
    """The labels at which `dims` are held, or without any, all the labels that were selected."""
    held: list[Any] = dims or [key for key, label in values.coords.items() if label.ndim == 0]
    return plot_text(describe_cell({key: values[key].item() for key in held}))


def _add_legends(axes: list["Axes"]) -> None:
    """One legend below the panels if it serves them all, and otherwise one in each."""
    found = [ax.get_legend_handles_labels() for ax in axes]
    handles, texts = max(found, key=lambda legend: len(legend[1]))
    if len(axes) > 1 and texts and all(set(own) <= set(texts) for _, own in found):
        figure: Any = axes[0].figure
        columns = min(len(texts), int(figure.get_figwidth() / 1.7))
        figure.legend(handles, texts, loc="outside lower center", ncols=columns, frameon=False)
        return
    for ax, (_, own) in zip(axes, found, strict=True):
        if own:
            ax.legend(fontsize="small", frameon=False)
