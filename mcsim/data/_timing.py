"""What the spacing of times reveals: a series' step, a clock's tick, and nightly closures."""

import numpy as np
from numpy.typing import NDArray

from ._series import GRID_TOLERANCE

Floats = NDArray[np.float64]


def common_step(gaps: Floats) -> float | None:
    """The shortest of some positive gaps, if all the others are whole multiples of it."""
    step = gaps[gaps < 1.25 * gaps.min()].mean()
    multiples = np.rint(gaps / step)
    step = float(f"{gaps.sum() / multiples.sum():.14g}")
    on_grid = np.abs(np.cumsum(gaps / step - multiples)).max() <= GRID_TOLERANCE
    return step if on_grid else None


def clock_tick(gaps: Floats, second: float) -> float:
    """The resolution of a clock, from the positive gaps between its stamps.

    It is the longest round interval that divides them all. `second` is the length of a second if
    that is known, and otherwise 1.
    """
    if step := common_step(gaps):
        return float(f"{step:.9g}")
    for tick in (86_400, 3_600, 60, *10.0 ** -np.arange(10)):
        multiples = gaps / (tick * second)
        if multiples.min() > 0.5 and np.abs(multiples - np.rint(multiples)).max() < 0.01:
            return float(tick * second)
    return float(gaps.min())


def longest_open_gap(times: Floats, gaps: Floats, second: float) -> float | None:
    """The longest gap that is not a closure, or None if there seem to be no closures.

    `gaps` has the time before each event, and NaN before a subject's first. Closures are far
    longer than any other gap, and end on a schedule, as a market's nights and weekends do.
    """
    ordered = np.sort(gaps[gaps > 0])
    means = np.cumsum(ordered) / np.arange(1, len(ordered) + 1)
    breaks = (ordered[1:] > 3 * ordered[:-1]) & (ordered[1:] > 30 * means[:-1])
    breaks[: int(0.9 * len(ordered))] = False
    for longest in ordered[:-1][breaks]:
        opens = (gaps > longest) | np.isnan(gaps)
        spans = np.diff(times[opens])[~np.isnan(gaps[opens][1:])]
        # So few spans would fit some period by chance, unless it is known to be a day.
        period = spans.min() if len(spans) >= 4 else 86_400 * second
        periods = spans / period
        if periods.min() > 0.5 and np.abs(periods - np.rint(periods)).max() < 0.05:
            return float(longest)
    return None
