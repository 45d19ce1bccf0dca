"""A picture of a forecast."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .._filter_result import FilterResult
from ..data._rows import Rows
from ._filter import _MOST_LAYERS, _rows_of, plot_filter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The fan's bands hold these shares of the law.
_BANDS = (0.95, 0.8, 0.5)
#: The past is drawn for this many horizons, but for at least so many rows.
_HORIZONS, _FEWEST_ROWS = 3, 10


def plot_forecast(
    law: FilterResult, past: Rows | FilterResult | None, subject: Hashable, ax: "Axes | None"
) -> "Axes":
    """A few states' stacked probabilities, or else the median in a fan, after the `past`."""
    rows = _rows_of(law, subject)
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    times, name = law.times[rows], None if law.subjects is None else law.subjects[rows[0]]
    before, values = np.empty(0), np.empty((0, 1))
    if isinstance(past, FilterResult):
        own = _rows_of(past, name)
        before, values = past.times[own], past.mean.values[own]
    elif past is not None:
        part = past.split()[0 if past.subjects is None else past.subjects.index(name)]
        before, values = part.times, part.values
    if len(before):
        first = before.searchsorted(before[-1] - _HORIZONS * (times[-1] - before[-1]))
        first = max(min(first, len(before) - _FEWEST_ROWS), 0)
        before, values = before[first:], values[first:].reshape(len(before) - first, -1)

    if law._labels is not None and len(law._labels) <= _MOST_LAYERS:
        plot_filter(law, subject, ax)
        ax.vlines(before[-1:], 0, 1, "black", "dashed", linewidth=1)  # The data end here.
        return ax
    levels = [0.5, *((1 + sign * band) / 2 for band in _BANDS for sign in (-1, 1))]
    fans = np.atleast_3d(law.quantile(levels).values[rows]).T
    for j, (median, *ends) in enumerate(fans):
        style = {"color": f"C{j}", "marker": "_" if len(times) == 1 else ""}
        ax.plot(times, median, label=f"x[{j}]" if len(fans) > 1 else "median", **style)  # type: ignore[arg-type]
        for band, low, high in zip(_BANDS, ends[::2], ends[1::2], strict=True):
            label = "" if j else f"{band:.0%}"
            if len(times) == 1:
                ax.vlines(times, low, high, f"C{j}", alpha=0.25, linewidth=6, label=label)
            else:
                shade = {"facecolor": f"C{j}", "alpha": 0.45 - 0.33 * band, "label": label}
                ax.fill_between(times, low, high, **shade)  # type: ignore[arg-type]
        if len(before):
            label = "" if j else "data" if isinstance(past, Rows) else "filter's mean"
            ax.plot(before, values[:, j], ".-", color=f"C{j}", linewidth=0.6, label=label)
    ax.set(xlabel="time", ylabel="forecast")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
