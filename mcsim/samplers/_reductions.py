"""Reductions that kernels can call, written so that the compiler vectorises them."""

import numpy as np

from .._compile import jit

_LANES = 64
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
def extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of `values`, which hold no NaN."""
    low, high = np.full(_LANES, np.inf), np.full(_LANES, -np.inf)
    for start in range(0, len(values), _LANES):
        part = values[start : start + _LANES]
        for i in range(len(part)):
            low[i] = part[i] if part[i] < low[i] else low[i]
            high[i] = part[i] if part[i] > high[i] else high[i]
    return low.min(), high.max()


@jit(nogil=False)
def variance(values: np.ndarray) -> float:
    """The variance of a few values: too brief a job to be worth giving up the GIL."""
    return values.var()
