"""The standard error of a particle filter, read from its own family tree.

Offspring keep their parents' order, so a run of neighbours is a set of whole families, and the runs
(*groups*) are nearly independent. Each group's share of the weight drifts like a neutral gene's
frequency, at the speed at which the log-likelihood gathers variance. Before any share has drifted
far, the drift is booked and the particles are grouped afresh, so the estimate does not decay with
the length of the record as one from the first generation's descendants does.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._compile import jit

#: Particles are grouped afresh when a share's variance reaches this, relative to its square.
_LARGEST_DRIFT = 1.0


@dataclass(frozen=True)
class Variance:
    """An estimated variance, as a sum of independent parts with few degrees of freedom each."""

    value: float
    noise: float  # The sum over the parts of their squares divided by their degrees of freedom.

    def __add__(self, other: "Variance") -> "Variance":
        return Variance(self.value + other.value, self.noise + other.noise)

    @property
    def df(self) -> float:
        """Satterthwaite's degrees of freedom."""
        return self.value**2 / self.noise if self.noise > 0 else math.inf


NO_VARIANCE = Variance(0.0, 0.0)


def group_count(n: int) -> int:
    """How many groups `n` particles form: both their number and their size grow with `n`."""
    return math.ceil(math.sqrt(n))


@jit
def regroup(log_weights: np.ndarray, edges: np.ndarray, shares: np.ndarray) -> None:
    """Cut the particles into groups of equal size, and note each one's share of the weight."""
    groups, total = len(shares), 0.0
    for group in range(groups):
        edges[group + 1] = (group + 1) * len(log_weights) // groups
        shares[group] = 0.0
        for i in range(edges[group], edges[group + 1]):
            shares[group] += math.exp(log_weights[i])
        total += shares[group]
    for group in range(groups):
        shares[group] /= total


@jit
def drift(masses: np.ndarray, shares: np.ndarray) -> float:
    """The variance that the log-likelihood has gathered since the groups had these `shares`."""
    total, moved, diversity = 0.0, 0.0, 1.0
    for mass in masses:
        total += mass
    for group in range(len(shares)):
        moved += (masses[group] / total - shares[group]) ** 2
        diversity -= shares[group] ** 2
    return moved / diversity if diversity > 1e-9 else 1.0


@jit(inline="always")
def is_ripe(variance: float, groups: int) -> bool:
    """Whether groups that have drifted by `variance` are to be formed afresh."""
    return variance * groups > _LARGEST_DRIFT
