"""The probabilities of moving from one sample to the next, whose logarithms EM needs.

In general they fill a dense matrix. The implicit step on a line is the exception: it runs the chain
until an exponential clock rings, so going from i to j > i means passing i → i + 1 → ... → j before
the clock, and then being at j when it rings. These factors number 3k - 2 for k points.
"""

import math
from typing import Any

import numpy as np

from .._compile import jit
from .._limits import check_limit
from ._grid_steps import implicit_step, push

#: The terms of the Taylor series, over a time in which the fastest state expects one jump.
_TERMS = 20
#: Products of smaller probabilities would be subnormal, and very slow.
_TINY = 1e-150


def transition_matrix(rates: Any, dt: float, scheme: str) -> np.ndarray:
    """The dense step of a sparse generator. No entry comes from a difference of large terms."""
    size = rates.shape[0]
    check_limit("states", size, "the dense transition matrix in the auxiliary function")
    matrix = np.eye(size)
    if scheme == "euler":
        return matrix + dt * rates.toarray()
    if scheme == "implicit":
        step = implicit_step(rates, dt)
        for row in matrix:
            push(step, row)
        return matrix
    jumps = -dt * rates.diagonal().min()
    halvings = math.ceil(math.log2(max(jumps, 1.0)))
    hops = rates * (dt / 2**halvings)
    hops.setdiag(np.maximum(hops.diagonal() + jumps / 2**halvings, 0.0))
    for term in range(_TERMS, 0, -1):
        matrix = (hops / term) @ matrix
        matrix.flat[:: size + 1] += 1
    for _ in range(halvings):
        matrix /= matrix.sum(axis=1, keepdims=True)
        matrix[matrix < _TINY] = 0.0
        matrix = matrix @ matrix
    return matrix / matrix.sum(axis=1, keepdims=True)


@jit
def passage_factors(down: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The factors of the implicit step on a line, from dt times the rates down and up.

    The rows hold, for each point, the probabilities of reaching the point below before the clock,
    of reaching the one above, and of ending where one stands.
    """
    size = len(up)
    factors, escape = np.empty((3, size)), np.ones(size)
    stuck_above = stuck_below = 0.0
    for i in range(size):
        j = size - 1 - i
        above, below = up[j] * stuck_above, down[i] * stuck_below
        escape[j] += above
        escape[i] += below
        factors[0, j] = down[j] / (1 + above + down[j])
        factors[1, i] = up[i] / (1 + below + up[i])
        stuck_above, stuck_below = (
            (1 + above) / (1 + above + down[j]),
            (1 + below) / (1 + below + up[i]),
        )
    for i in range(size):
        factors[2, i] = 1 / escape[i]
    return factors


@jit
def passage_counts(factors: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How often each of the `factors` is expected to occur.

    A row of `before` is the filter at one sample, and that of `after` the smoother at the next.
    """
    size = factors.shape[1]
    down, up, stay = factors[0], factors[1], factors[2]
    counts = np.zeros((3, size))
    rising, falling, ending = np.empty(size), np.empty(size), np.empty(size)
    for n in range(len(before)):
        from_below = from_above = 0.0
        for i in range(size):
            j = size - 1 - i
            rising[i], falling[j] = from_below, from_above
            from_below = (from_below + before[n, i]) * up[i]
            from_above = (from_above + before[n, j]) * down[j]
        for i in range(size):
            arriving = rising[i] + before[n, i] + falling[i]
            ending[i] = after[n, i] / arriving if arriving > _TINY**2 else 0.0
            counts[2, i] += ending[i] * arriving
        at_or_above = at_or_below = 0.0
        for i in range(1, size):
            j = size - 1 - i
            at_or_above = ending[j + 1] + up[j + 1] * at_or_above
            at_or_below = ending[i - 1] + down[i - 1] * at_or_below
            counts[1, j] += rising[j + 1] * at_or_above
            counts[0, i] += falling[i - 1] * at_or_below
    return counts
