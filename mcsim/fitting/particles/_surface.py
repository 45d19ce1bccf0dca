"""A polynomial fitted by least squares to noisy log-likelihoods around a point."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

#: A surface has every term of a degree above two if there are no more of them than this.
_MOST_TERMS = 35
#: Less noise than this counts as this much, since no such change in a log-likelihood matters.
LEAST_NOISE = 1e-3


def coefficient_count(dimension: int, degree: int) -> int:
    """The number of coefficients in a surface."""
    return _terms(np.zeros((1, dimension)), degree).shape[1]


@dataclass(frozen=True)
class ResponseSurface:
    """The expansion at the origin, with the Monte Carlo errors that the residuals imply.

    Attributes:
        slope, slope_covariance: The gradient, and the covariance of its error.
        curvature: Minus the Hessian.
        curvature_error: The standard errors of its diagonal.
        residual: The standard deviation of the values about the surface.
    """

    slope: np.ndarray
    slope_covariance: np.ndarray
    curvature: np.ndarray
    curvature_error: np.ndarray
    residual: float

    @classmethod
    def through(cls, z: np.ndarray, values: np.ndarray, degree: int) -> "ResponseSurface":
        """The surface through `values` at the rows of `z`.

        A quadratic has the likelihood's slope and curvature as averaged over the points, so its
        maximum is off towards a long tail. Cubic terms free the slope of that bias, and quartic
        terms the curvature.
        """
        d = z.shape[1]
        coefficients, covariance, residual = _least_squares(_terms(z, degree), values)
        i, j = np.triu_indices(d)
        linear, square = slice(1, d + 1), slice(d + 1, d + 1 + len(i))
        half = np.zeros((d, d))
        half[i, j] = -coefficients[square]
        error = 2 * np.sqrt(covariance.diagonal()[square][i == j])
        return cls(coefficients[linear], covariance[linear, linear], half + half.T, error, residual)

    def step(self, longest: float = math.inf) -> np.ndarray:
        """Newton's step, damped to at most about this length. It leads uphill from a saddle too."""
        values, vectors = self.positive()
        slopes, damping = self.slope @ vectors, 0.0
        while (length := np.linalg.norm(slopes / (values + damping))) > 1.05 * longest:
            damping += (values.min() + damping) * (length / longest - 1)
        return vectors @ (slopes / (values + damping))

    @property
    def gain(self) -> float:
        """What Newton's step should add to the log-likelihood."""
        return float(self.slope @ self.step()) / 2

    @property
    def loss(self) -> float:
        """By how much the errors of the slope are expected to leave that step below the maximum."""
        values, vectors = self.positive()
        return float(np.sum(np.diag(vectors.T @ self.slope_covariance @ vectors) / values)) / 2

    def along(self, directions: np.ndarray) -> "ResponseSurface":
        """The surface on these orthonormal columns, with the other directions held."""
        return ResponseSurface(
            self.slope @ directions,
            directions.T @ self.slope_covariance @ directions,
            directions.T @ self.curvature @ directions,
            self.curvature_error @ directions**2,
            self.residual,
        )

    def positive(self) -> tuple[np.ndarray, np.ndarray]:
        """The curvature's eigenvalues, made positive and no less than their errors, and vectors."""
        values, vectors = np.linalg.eigh(self.curvature)
        return np.maximum(np.abs(values), 2 * self.curvature_error @ vectors**2), vectors


def _terms(z: np.ndarray, degree: int) -> np.ndarray:
    d, columns = z.shape[1], [np.ones(len(z))]
    for k in range(1, degree + 1):
        if k <= 2 or math.comb(d + k - 1, k) <= _MOST_TERMS:
            columns.append(z[:, list(combinations_with_replacement(range(d), k))].prod(axis=2))
        else:  # Among normal points, the rest biases neither the slope nor the diagonal.
            columns += [z**k, z ** (k - 2) * np.square(z).sum(axis=1, keepdims=True)]
    return np.column_stack(columns)


def _least_squares(terms: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, their covariance, and the standard deviation of the residuals."""
    inverse, centred = np.linalg.inv(terms.T @ terms), values - values.mean()
    coefficients = inverse @ (centred @ terms)
    squares = np.square(centred - terms @ coefficients).sum() / (len(terms) - terms.shape[1])
    residual = max(math.sqrt(squares), LEAST_NOISE)
    return coefficients, residual**2 * inverse, residual
