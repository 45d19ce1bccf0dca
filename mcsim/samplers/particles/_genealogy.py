"""The standard error of a particle filter, read from its own family tree.

Offspring keep their parents' order, so a run of neighbours is a set of whole families, and the runs
(*groups*) are nearly independent. Each group's share of the weight drifts like a neutral gene's
frequency, at the speed at which the log-likelihood gathers variance. Before any share has drifted
far, the variance so far is added to a running total and the particles are grouped afresh. So the
estimate does not decay with the length of the record, as one from the first generation's
descendants does.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._jit._compile import jit

#: Particles are grouped afresh when a share's variance reaches this, relative to its square.
LARGEST_DRIFT = 1.0
#: It must last this many branchings. An event can lift a few families whom the next silence kills,
#: and to regroup between the two would count both moves, although they cancel.
PATIENCE = 4
#: Once one group holds nearly all the weight, the shares can tell no more.
_SATURATED = 0.9


@dataclass(frozen=True)
class Variance:
    """An estimated variance, as a sum of independent parts with few degrees of freedom each."""

    value: float
    noise: float  # The sum over the parts of their squares divided by their degrees of freedom.
    sweep: float = 0.0  # The largest part.

    def __add__(self, other: "Variance") -> "Variance":
        return Variance(
            self.value + other.value, self.noise + other.noise, max(self.sweep, other.sweep)
        )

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
    count, groups, total = len(log_weights), len(shares), 0.0
    pair = 2 if count >= 4 * groups else 1  # Even edges part no pair that moves oppositely.
    for group in range(groups):
        edge = (group + 1) * count // (groups * pair) * pair
        edges[group + 1] = edge if group + 1 < groups else count
        shares[group] = 0.0
        for i in range(edges[group], edges[group + 1]):
            shares[group] += math.exp(log_weights[i])
        total += shares[group]
    for group in range(groups):
        shares[group] /= total


@jit
def drift(masses: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The variance that the log-likelihood has gathered since the groups had these `shares`.

    With it comes its square over its degrees of freedom. Those are as many as the groups if all
    drift alike, and about three if one group makes the whole drift.
    """
    total, moved, fourth, diversity = 0.0, 0.0, 0.0, 1.0
    for mass in masses:
        total += mass
    for group in range(len(shares)):
        square = (masses[group] / total - shares[group]) ** 2
        moved += square
        fourth += square**2
        diversity -= shares[group] ** 2
    # This is the chance that two lines of descent have met, 1 - exp(-variance).
    variance = -math.log1p(-min(moved / diversity if diversity > 1e-9 else 1.0, _SATURATED))
    # The fourth powers of k normal terms add up to about 3 / k times their squares' sum squared.
    per_df = max(fourth / (3 * moved**2) if moved > 1e-100 else 0.0, 1 / (len(shares) - 1))
    return variance, variance**2 * per_df
