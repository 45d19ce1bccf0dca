"""A profile log-likelihood, with its interval."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._labels import plot_text
from ._cells import DASHED

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_profile(
    profile: Any, ends: tuple[float, float], level: float, z: float, ax: "Axes | None"
) -> "Axes":
    """Draw the fall from the maximum, which is z²/2 at the `ends` of the interval at `level`."""
    from matplotlib import pyplot
    from scipy.interpolate import PchipInterpolator

    ax = ax or pyplot.subplots(layout="constrained")[1]
    known, away = np.isfinite(profile.log_likelihood), profile.values - profile.estimate
    for side, end in zip((-1, 1), ends, strict=True):
        if np.isinf(end):  # That side was followed so far that the maximum would not show.
            known &= side * away <= 10 * np.sort(np.abs(away))[:5].max()
    x, fall = profile.values[known], profile.log_likelihood[known] - profile.log_likelihood.max()
    ax.plot(x, fall, "o", color="C0", markersize=4)
    # The points that close in on an end would put a kink in the curve.
    apart = np.diff(x, prepend=-np.inf) > 1e-2 * np.ptp(x)
    if apart.sum() > 1 and not profile.noise:
        dense = np.linspace(x[0], x[-1], 200)
        ax.plot(dense, PchipInterpolator(x[apart], fall[apart])(dense), color="C0")
    ax.axhline(-z * z / 2, color="black", label="likelihood-ratio limit", **DASHED)
    ax.axvspan(*np.clip(ends, x[0], x[-1]), alpha=0.12, label=f"{100 * level:g}% interval")
    ax.set(xlabel=plot_text(profile.name), ylabel="profile log-likelihood, less its maximum")
    ax.legend(fontsize="small", frameon=False)
    return ax
