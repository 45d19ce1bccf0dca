"""A law that is fitted to a posterior, from which a chain draws its independent proposals."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

#: Student's law has these degrees of freedom, and is wider than the posterior by this factor.
_DF, _WIDER = 5.0, 1.05
#: The limits of the log of the tilt. They keep Student's tails, however poor the fit.
_LOWEST, _HIGHEST = -2.5, 2.0
#: The tilt is fitted to no more points than this, and no fewer.
_MOST_POINTS, _FEWEST_POINTS = 400, 30
#: The variances of the noise that its fit may assume. With the largest it is nearly flat.
_PENALTIES = np.geomspace(0.01, 1000, 11)
_BATCH = 12


@dataclass(frozen=True)
class Proposal:
    """Student's law times a bounded tilt, which follows the posterior's skew and its bends.

    Attributes:
        centre, root: The mean of the posterior as it is known, and a root of its covariance.
        knots, weights: The tilt's logarithm is a weighted sum of bumps at these points, if any.
    """

    centre: np.ndarray
    root: np.ndarray
    knots: np.ndarray | None = None
    weights: np.ndarray | None = None

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One point, by rejection from Student's law."""
        while True:
            z = rng.standard_normal((_BATCH, len(self.centre)))
            z /= np.sqrt(rng.chisquare(_DF, (_BATCH, 1)) / _DF)
            kept = z[rng.exponential(size=_BATCH) > _HIGHEST - self._log_tilt(z)]
            if len(kept):
                return self.centre + _WIDER * self.root @ kept[0]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at each row, but for a constant."""
        z = self._standardized(points)
        return self._log_tilt(z) - (_DF + z.shape[1]) / 2 * np.log1p((z * z).sum(axis=1) / _DF)

    def fitted(self, points: np.ndarray, heights: np.ndarray) -> Self:
        """The same with a tilt towards these noisy log densities, by kernel ridge regression.

        The penalty is the one that best predicts each point from the others.
        """
        plain = replace(self, knots=None, weights=None)
        points, heights = points[-_MOST_POINTS:], heights[-_MOST_POINTS:]
        gaps, finite = heights - plain.log_density(points), heights > -math.inf
        if finite.sum() < _FEWEST_POINTS:
            return plain
        gaps = np.clip(gaps - np.quantile(gaps[finite], 0.7), _LOWEST - 1, _HIGHEST + 1)
        knots = _drawn_in(self._standardized(points))
        values, vectors = np.linalg.eigh(_bumps(knots, knots))
        inverses = 1 / (values + _PENALTIES[:, None])
        weights = inverses * (gaps @ vectors) @ vectors.T
        errors = weights / (inverses @ np.square(vectors.T))
        return replace(self, knots=knots, weights=weights[np.abs(errors).sum(axis=1).argmin()])

    def _standardized(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(_WIDER * self.root, (points - self.centre).T).T

    def _log_tilt(self, z: np.ndarray) -> np.ndarray:
        if self.knots is None:
            return np.zeros(len(z))
        return np.clip(_bumps(_drawn_in(z), self.knots) @ self.weights, _LOWEST, _HIGHEST)


def _drawn_in(z: np.ndarray) -> np.ndarray:
    """The points within a ball, so that the few in the tails are near enough to share a fit."""
    return z / np.sqrt(1 + (z * z).sum(axis=1, keepdims=True) / (_DF + 2 * z.shape[1]))


def _bumps(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.exp(-1.5 / points.shape[1] * cdist(points, knots, "sqeuclidean"))
