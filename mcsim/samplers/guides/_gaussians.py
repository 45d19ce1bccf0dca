"""The algebra of small normal laws, for use inside compiled kernels.

A *pair* is a square matrix with a vector as one more column. It holds a normal law as [covariance |
mean], or the function exp(η·x - x·Λx / 2) as [Λ | η]. Either matrix may be singular.
"""

import math

import numpy as np

from ..._jit._compile import jit

_small = jit(_nrt=False)


@_small
def copy(source: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@_small
def blend(out: np.ndarray, kept: float, other: np.ndarray, added: float) -> None:
    """out ← kept · out + added · other."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = kept * out[i, j] + added * other[i, j]


@_small
def combine(
    first: np.ndarray, second: np.ndarray, sign: float, out: np.ndarray, work: np.ndarray
) -> float:
    """Turn [X | v] and [Y | w] into (I + XY)⁻¹ [X | v + sign · Xw], and return det(I + XY).

    For a law and a function, with the sign 1, that is the law tilted by the function. For a
    function f and a law, with the sign -1, it is the mean of f(x + a draw from the law).
    """
    d, determinant = len(first), 1.0
    for i in range(d):
        for j in range(d + 1):
            total = 0.0
            for k in range(d):
                total += first[i, k] * second[k, j]
            work[i, j] = total + (i == j)
            out[i, j] = first[i, j] + (sign * total if j == d else 0.0)
    for k in range(d):  # Gauss-Jordan elimination, with row exchanges.
        best = k
        for i in range(k + 1, d):
            best = i if abs(work[i, k]) > abs(work[best, k]) else best
        pivot = work[best, k]
        determinant *= abs(pivot)
        for j in range(d + 1):
            work[best, j], work[k, j] = work[k, j], work[best, j] / pivot
            out[best, j], out[k, j] = out[k, j], out[best, j] / pivot
        for i in range(d):
            if i != k:
                factor = work[i, k]
                for j in range(d + 1):
                    work[i, j] -= factor * work[k, j]
                    out[i, j] -= factor * out[k, j]
    return determinant


@_small
def transform(matrix: np.ndarray, pair: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    """Turn [X | v] into [AXAᵀ | Av], where A is `matrix`."""
    d = len(pair)
    for i in range(d):
        for j in range(d + 1):
            total = 0.0
            for k in range(d):
                total += matrix[i, k] * pair[k, j]
            work[i, j] = total
    for i in range(d):
        out[i, d] = work[i, d]
        for j in range(i + 1):
            total = 0.0
            for k in range(d):
                total += work[i, k] * matrix[j, k]
            out[i, j] = out[j, i] = total


@_small
def make_semidefinite(pair: np.ndarray, root: np.ndarray) -> None:
    """Leave a matrix with no negative eigenvalue as it is, and cut any other down to such a one.

    It is Cholesky's method, in which no row may use more than its own diagonal entry.
    """
    d = len(pair)
    for i in range(d):
        left = max(pair[i, i], 0.0)
        for j in range(i):
            entry = pair[i, j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            entry, most = entry / root[j, j] if root[j, j] > 0 else 0.0, math.sqrt(left)
            root[i, j] = min(max(entry, -most), most)
            left = max(left - root[i, j] ** 2, 0.0)
        root[i, i] = math.sqrt(left)
    for i in range(d):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += root[i, k] * root[j, k]
            pair[i, j] = pair[j, i] = total


@_small
def lay_stencil(centre: np.ndarray, widths: np.ndarray, scale: float, points: np.ndarray) -> None:
    """Fill 1 + d + d² columns: the centre, then opposite points along each axis and each two."""
    d = len(centre)
    for i in range(d):
        for column in range(1 + d + d * d):
            points[i, column] = centre[i]
    column = 1
    for i in range(d):
        for j in range(i, -1, -1):
            for side in (scale, -scale):
                points[i, column] = centre[i] + side * widths[i]
                points[j, column] = centre[j] + side * widths[j]
                column += 1


@_small
def axis_column(i: int) -> int:
    """Where the stencil's two points on axis i begin. Those that also move along j < i follow."""
    return 1 + i + i * i


@_small
def fit_quadratic(
    values: np.ndarray, centre: np.ndarray, widths: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    """The concave function [Λ | η] whose log is nearest to the `values` on a stencil."""
    d = len(centre)
    for i in range(d):
        at = axis_column(i)
        work[i, d] = 2 * values[0] - values[at] - values[at + 1]
        for j in range(i + 1):
            both = 2 * values[0] - values[at + 2 * (i - j)] - values[at + 2 * (i - j) + 1]
            bend = both if i == j else (both - work[i, d] - work[j, d]) / 2
            area = widths[i] * widths[j]
            out[i, j] = out[j, i] = bend / area if area > 0 else 0.0
    make_semidefinite(out, work)
    for i in range(d):
        at = axis_column(i)
        out[i, d] = (values[at] - values[at + 1]) / (2 * widths[i]) if widths[i] > 0 else 0.0
        for j in range(d):
            out[i, d] += out[i, j] * centre[j]
