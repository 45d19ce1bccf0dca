"""Reductions that kernels can call, written so that the compiler vectorises them."""

import numpy as np

from ._compile import jit

_MAGNITUDE = 2**63 - 1
#: Rows are multiplied a stretch at a time, so that many of them fit in the processor's cache.
_STRETCH = 1024


@jit(fastmath={"reassoc", "contract"})
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@jit
def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right.T``, for long rows. BLAS is faster only when there are many."""
    if len(left) > 16:
        return np.dot(np.ascontiguousarray(left), np.ascontiguousarray(right).T)
    products = np.zeros((len(left), len(right)))
    for start in range(0, left.shape[1], _STRETCH):
        stop = start + _STRETCH
        for r in range(len(left)):
            for c in range(len(right)):
                products[r, c] += dot(left[r, start:stop], right[c, start:stop])
    return products


@jit
def _flip(bits: int) -> int:
    """Flip the other bits of a negative float, or flip them back. Floats then order as integers."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@jit
def largest(values: np.ndarray) -> float:
    """The maximum. It is arbitrary if any value is NaN."""
    bits, high = values.view(np.int64), -(2**63)
    for i in range(len(bits)):
        high = max(high, _flip(bits[i]))
    return np.int64(_flip(high)).view(np.float64)


@jit
def extremes(values: np.ndarray) -> tuple[float, float]:
    """The minimum and the maximum, in one pass. They are arbitrary if any value is NaN."""
    bits, low, high = values.view(np.int64), _MAGNITUDE, -(2**63)
    for i in range(len(bits)):
        low, high = min(low, _flip(bits[i])), max(high, _flip(bits[i]))
    return np.int64(_flip(low)).view(np.float64), np.int64(_flip(high)).view(np.float64)


@jit(nogil=False)
def variance(values: np.ndarray) -> float:
    """The variance of a few values: too brief a job to be worth giving up the GIL."""
    total = squares = 0.0  # Numba's own takes several times as long to compile.
    for i in range(len(values)):
        total += values[i]
    for i in range(len(values)):
        deviation = values[i] - total / len(values)
        squares += deviation * deviation
    return squares / len(values)
