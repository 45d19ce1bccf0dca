"""Signs that the standard error of a weighted average over paths cannot be trusted.

The limits come from runs on the bridges of the study `bridge-coverage`, good and bad, as the
points past which intervals begin to miss.
"""

import numpy as np

from ...._estimate import unseen_stderr
from ...._jit._reductions import dot
from ..._tails import tail_shape

#: No standard error is given for paths that are worth fewer equal ones than this.
FEWEST_JOINED = 15


def worth_wanted(n: int) -> float:
    """What `n` paths must be worth for the density join to be trusted.

    A large cloud must be worth more, since the smaller the share of it that counts, the more
    likely it is that some route was missed altogether.
    """
    return min(max(n / 50, min(n / 2, 50), 20), 200)


def degrees_of_freedom(terms: np.ndarray) -> float:
    """Satterthwaite's, for the sum of squares of the least regular row of centred `terms`."""
    groups, scatter = terms.shape[1], 1.0
    for row in terms:
        if total := dot(row, row):
            shares = row * row / total
            scatter = max(scatter, groups * dot(shares, shares) - 1)
    return max(min(groups - 1, 2 * groups / scatter), 1)


def heavy_tail(weights: np.ndarray, dimension: int) -> float:
    """The `tail_shape` of a kernel join's reverse weights if it is too large to trust; else zero.

    The shape is noisy, so it counts only if the weights are uneven too. Above one dimension a path
    has few partners, and their number alone lengthens the tail.
    """
    if weights.sum() ** 2 > 0.4 * np.count_nonzero(weights) * (weights @ weights):
        return 0.0
    shape = tail_shape(weights)
    return shape if shape > (0.5 if dimension == 1 else 0.75) else 0.0


def standard_errors(mean: np.ndarray, covariance: np.ndarray, worth: float) -> np.ndarray:
    """The roots of the variances. An event that every path, or none, has met still has an error."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    unanimous = (mean == 0) & (errors == 0) | (np.abs(mean - 1) + errors < 1e-9)
    return np.where(unanimous, unseen_stderr(worth), errors) if worth > 0 else errors
