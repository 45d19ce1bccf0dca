"""The OU chain in closed form: its states are jointly normal, and so are its bridges."""

from collections.abc import Callable

import numpy as np

from ..models._discrete_chain import MeanReverting
from ..models._gaps import Gaps


def _moments(chain: MeanReverting, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """a^k and the variance after k steps, for k = 0, ..., `steps`, where a = 1 − λ·dt."""
    powers = (1 - chain.rate * chain.dt) ** np.arange(steps + 1.0)
    return powers, chain.sigma**2 * chain.dt * np.append(0, np.cumsum(powers[:-1] ** 2))


def gaussian_log_densities(chain: MeanReverting, gaps: Gaps) -> np.ndarray:
    """The log transition density of each gap."""
    powers, variances = (array[gaps.steps] for array in _moments(chain, gaps.steps.max()))
    residuals = gaps.ends[:, 0] - chain.mean - powers * (gaps.starts[:, 0] - chain.mean)
    return -0.5 * (np.log(2 * np.pi * variances) + residuals**2 / variances)


def gaussian_expectation(
    chain: MeanReverting,
    f: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: float,
    end: float,
    steps: int,
    order: int,
) -> tuple[np.ndarray, np.ndarray]:
    """E Σ f and E Σ |f| over a bridge, by Gauss-Hermite quadrature of each step's joint law.

    It is exact for polynomials of degree below 2·`order`. `f` takes two flat arrays of states and
    returns (size, states).
    """
    powers, variances = _moments(chain, steps)
    a, with_end = 1 - chain.rate * chain.dt, variances * powers[::-1]
    free = chain.mean + powers * (start - chain.mean)
    means = free + with_end / variances[-1] * (end - free[-1])
    sds = np.sqrt(variances * variances[::-1] / variances[-1])
    # Given X_k and the end, X_{k+1} is a bridge's first state with steps − k steps to go.
    left, after = variances[::-1][:-1], variances[::-1][1:]
    slopes, innovations = a * after / left, np.sqrt(variances[1] * after / left)

    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    u, v = np.repeat(nodes, order), np.tile(nodes, order)
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    total = size = np.zeros(1)
    for k in range(steps):
        deviation = sds[k] * u
        values = f(means[k] + deviation, means[k + 1] + slopes[k] * deviation + innovations[k] * v)
        total, size = total + values @ weights, size + np.abs(values) @ weights
    return total, size
