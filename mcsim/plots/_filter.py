"""A picture of a filter or a smoother."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._filter_result import FilterResult
from .._labels import plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A chain with more states is drawn by its mean, as a diffusion is.
_MOST_LAYERS = 10
#: A longer series is drawn as averages over runs of rows.
_MOST_ROWS = 5_000


def plot_filter(
    result: FilterResult, subject: Hashable, ax: "Axes | None", paths: np.ndarray | None = None
) -> "Axes":
    """Stacked probabilities of a few states, or else the mean within two standard deviations.

    The second also shows any `paths`, which have the axes (row, path) or (row, path, component).
    """
    rows = _rows_of(result, subject)
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    run = -(-len(rows) // _MOST_ROWS)
    name = None if result.subjects is None else result.subjects[rows[:1]].tolist()[0]
    if result._between and (curve := result._between(name, result.times[rows])):
        result = replace(result, times=curve[0], subjects=None, _laws=curve[1])
        rows, run = np.arange(len(result.times)), 1
    starts = np.arange(0, len(rows), run)
    times = result.times[rows[starts]]

    def averaged(values: ArrayLike) -> np.ndarray:
        columns = np.asarray(values)[rows].reshape(len(rows), -1)
        return np.add.reduceat(columns, starts).T / np.diff(starts, append=len(rows))

    if result._labels is not None and len(result._labels) <= _MOST_LAYERS:
        labels = [plot_text(str(label)) for label in result._labels]
        layers = averaged(result.probabilities)
        if result._rows_only:
            for i, top in enumerate(layers.cumsum(axis=0)):
                ax.vlines(times, top - layers[i], top, color=f"C{i}", label=labels[i])
        else:
            ax.stackplot(times, layers, labels=labels, linewidth=0)
        ax.set(ylabel="probability", ylim=(0, 1))
        ax.legend(title="state", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        means, sds = averaged(result.mean), averaged(result.sd)
        for component, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            label = f"x[{component}]" if len(means) > 1 else None
            (line,) = ax.plot(times, mean, "." if result._rows_only else "-", label=label)
            band = times, mean - 2 * sd, mean + 2 * sd
            if result._rows_only:
                ax.vlines(*band, color=line.get_color(), alpha=0.25)
            else:
                ax.fill_between(*band, color=line.get_color(), alpha=0.25, linewidth=0)
            if paths is not None and paths.size:
                own = np.atleast_3d(paths)[rows[starts], :, component]
                ax.plot(times, own, color=line.get_color(), alpha=0.4, linewidth=0.5, zorder=1)
        ax.set_ylabel("signal: mean ± 2 sd")
        if len(means) > 1:
            ax.legend(frameon=False)
    ax.set_xlabel("time")
    ax.margins(x=0.01 if result._rows_only else 0)
    return ax


def _rows_of(result: FilterResult, subject: Hashable) -> np.ndarray:
    if result.subjects is None:
        if subject is not None:
            raise InputError(f"the data have no subjects, so there is none called {subject!r}")
        return np.arange(len(result.times))
    name = result.subjects[0] if subject is None else subject
    rows = np.flatnonzero([each == name for each in result.subjects.tolist()])
    if not len(rows):
        raise InputError(f"there is no subject {subject!r}; the first is {result.subjects[0]}")
    return rows
