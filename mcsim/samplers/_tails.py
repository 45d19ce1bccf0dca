"""Weights whose tail is too heavy for the standard error of their mean."""

import math

import numpy as np

from .._errors import warn
from .._estimate import effective_size

# These limits come from runs with good and poor proposals, as the points past which intervals miss.
_ENOUGH_SQUARES = 40
_HEAVY_SHAPE = 0.6


def tail_shape(weights: np.ndarray) -> float:
    """The shape k of a generalised Pareto law for the largest weights; NaN if they are too few.

    The weights have no variance if k > ½. The fit is that of Zhang and Stephens (2009), on the
    tail that Vehtari, Simpson, Gelman, Yao and Gabry (2024) advise.
    """
    positive = weights[weights > 0]
    if len(positive) < 100:
        return math.nan
    tail = _tail(positive)
    size = len(tail) - 1
    excess = (tail[1:] - tail[0]) / tail[-1]
    if not excess[size // 4] > 0:
        return math.nan
    points = 30 + math.isqrt(size)
    rates = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * excess[size // 4])
    rates -= 1 / excess[-1]
    shapes = np.log1p(rates[:, None] * excess).mean(axis=1)
    profile = size * (np.log(rates / shapes) - shapes)
    posterior = np.exp(profile - profile.max())
    return float(np.log1p(posterior @ rates / posterior.sum() * excess).mean())


def is_heavy(terms: np.ndarray) -> bool:
    """Whether the standard error of the mean of `terms`, one for each path, is likely too small.

    A run that misses has usually drawn too few large terms, so its variance looks harmless, and
    the shape of the tail is the better sign. But that is noisy, and counts only if the terms are
    uneven and their variance rests on a few of them. Hill's estimate of the shape backs up
    `tail_shape`, which is erratic when weights take few values, as for a Poisson process.
    """
    sizes = np.abs(terms[terms != 0])
    if len(sizes) < 5:
        return False
    scale = sizes.max()
    squares = effective_size(np.square(terms / scale - terms.mean() / scale))
    if squares >= _ENOUGH_SQUARES:
        return False
    worth, shape = effective_size(sizes), tail_shape(sizes)
    uneven = worth < 0.3 * len(sizes)
    if math.isnan(shape) and (uneven or worth < 100) and squares < min(30, worth / 2):
        return True
    tail = _tail(sizes)
    return uneven and (shape > _HEAVY_SHAPE or np.log(tail[1:] / tail[0]).mean() > _HEAVY_SHAPE)


def warn_of_heavy_tail(advice: str) -> None:
    """The warning for terms of which `is_heavy` holds."""
    warn(
        "the weights have a heavy tail, so the standard error is likely too small and the "
        f"estimate may be far off. {advice}"
    )


def _tail(positive: np.ndarray) -> np.ndarray:
    """The largest of these numbers in rising order, after the one that they are measured from."""
    size = int(min(len(positive) / 5, 3 * math.sqrt(len(positive))))
    return np.sort(np.partition(positive, -size - 1)[-size - 1 :])
