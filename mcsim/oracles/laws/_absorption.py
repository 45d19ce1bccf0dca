"""Where a finite chain with constant rates is absorbed, by sums in which nothing cancels.

Such sums keep the relative accuracy of a probability however small it is. The last `ENDS` states
are absorbing, and every other state leads to one of them.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.special import pdtrc

from ..._limits import check_limit

#: The absorbing states, from the end: the level, the outside of a truncation, and failure.
ENDS = 3
REACHED, LOST = -3, -2
_MOST_DENSE_STATES = 1_500


def leading_to(rates: sparse.csr_array, going: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether each state has a route to one of the `ends` through states that are `going`."""
    if not ends.any():
        return ends
    moves = sparse.diags_array(going * 1.0) @ (rates > 0)
    moves.eliminate_zeros()
    return np.isfinite(dijkstra(moves.T, indices=np.flatnonzero(ends), min_only=True))


def by_horizon(rates: sparse.csr_array, law: np.ndarray, horizon: float) -> np.ndarray:
    """The law at the horizon, by uniformisation: a Poisson number of steps of a discrete chain."""
    size, fastest = len(law), -rates.diagonal().min()
    step, mean = sparse.eye_array(size) + rates / fastest, fastest * horizon
    if size <= _MOST_DENSE_STATES and mean * (rates.nnz + 5_000) > 3 * size**3:
        return law @ _by_squaring(step.toarray(), mean)
    from scipy.stats import poisson

    forward, total, first = sparse.csr_array(step.T), np.zeros(size), 0
    while True:
        check_limit("solver_steps", max(first, min(mean, 100 * first)), "the steps to the horizon")
        for chance in poisson.pmf(np.arange(first, first + 256), mean):
            total += chance * law
            law = forward @ law
        first += 256
        # What is absorbed stays so, and only the rest may yet change the answer.
        later = pdtrc(first - 1, mean)
        if later * law[:-ENDS].sum() <= 1e-14 * (total[REACHED] + later * law[REACHED]) + 1e-305:
            return total + later * law


def _by_squaring(step: np.ndarray, mean: float) -> np.ndarray:
    """The matrix of a Poisson number of steps, from that of a time in which few are taken."""
    squarings = math.ceil(math.log2(max(mean, len(step)))) + 2
    term = matrix = np.eye(len(step))
    for order in range(1, 16):
        term = term @ step * (math.ldexp(mean, -squarings) / order)
        matrix = matrix + term
    for _ in range(squarings):
        matrix /= matrix.sum(axis=1, keepdims=True)
        matrix = matrix @ matrix
    return matrix


def eventually(rates: sparse.csr_array, law: np.ndarray) -> np.ndarray:
    """The law after an infinite time.

    Elimination without pivoting subtracts only on the diagonal. That does harm where the chain
    takes very long to be absorbed, and then shows in chances that do not add up to one.
    """
    inner, exits = sparse.csc_array(-rates[:-ENDS, :-ENDS]), rates[:-ENDS, -ENDS:].toarray()
    try:
        chances = splu(inner, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(exits)
    except RuntimeError:  # A diagonal has cancelled altogether.
        chances = np.zeros_like(exits)
    if not np.abs(chances.sum(axis=1) - 1).max() < 1e-9:
        check_limit("states", len(exits), "a chain that takes so long to be absorbed")
        return _by_removal(rates.toarray(), law.copy())
    return np.append(np.zeros(len(exits)), law[-ENDS:] + law[:-ENDS] @ chances)


def _by_removal(rates: np.ndarray, law: np.ndarray) -> np.ndarray:
    """Remove the states one by one, and pass on what enters each to where it would go next.

    See Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady state distributions
    for Markov chains".
    """
    for i in range(len(law) - ENDS):
        onward = rates[i, i + 1 :] / rates[i, i + 1 :].sum()
        sources = i + 1 + np.flatnonzero(rates[i + 1 :, i])
        rates[sources, i + 1 :] += np.outer(rates[sources, i], onward)
        law[i + 1 :] += law[i] * onward
        law[i] = 0.0
    return law
