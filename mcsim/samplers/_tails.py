"""Weights whose tail is too heavy for the standard error of their mean."""

import math

import numpy as np


def tail_shape(weights: np.ndarray) -> float:
    """The shape k of a generalised Pareto law for the largest weights; NaN if they are too few.

    The weights have no variance if k > ½. The fit is that of Zhang and Stephens (2009), on the
    tail that Vehtari, Simpson, Gelman, Yao and Gabry (2024) advise.
    """
    positive = weights[weights > 0]
    size = int(min(len(positive) / 5, 3 * math.sqrt(len(positive))))
    if size < 20:
        return math.nan
    tail = np.sort(np.partition(positive, -size - 1)[-size - 1 :])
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
