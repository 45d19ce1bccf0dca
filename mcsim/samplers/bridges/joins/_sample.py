"""Weighted whole paths of a bridge, and averages over them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...._checks import count
from ...._errors import InputError
from ...._estimate import Estimate
from ...._jit._compile import jit
from ...._jit._reductions import dot, inner
from ...._jit._vector_math import exp
from ...._random import RandomSource, root_seed, stream
from ..._weighted_mean import _checked
from ._request import SCRAMBLES, Meeting
from ._trust import degrees_of_freedom, standard_errors, worth_wanted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Weighted:
    """Whole paths from the density join. Each array has the paths along its last axis.

    Attributes:
        paths: The paths, if they were asked for.
        log_weights: Their weights, whose mean estimates the transition density.
        values: The functional on each path.
        blocks: The number of each path's block. Paths in different blocks are independent, or
            under `qmc` those whose numbers differ modulo the number of scrambles.
        fault: What the chain's own paths show to be wrong with its functions, if anything.
    """

    paths: np.ndarray
    log_weights: np.ndarray
    values: np.ndarray
    blocks: np.ndarray
    qmc: bool
    fault: str = ""

    def average(self, values: np.ndarray) -> Meeting:
        """The weighted mean of each row of `values`, with errors by the delta method."""
        n, top = len(self.log_weights), self.log_weights.max()
        if top == -math.inf:
            return Meeting(-math.inf, np.zeros(1), 0.0, n)
        total, mean, sums, spread = _block_sums(self.log_weights, top, values, self.blocks)
        log_density = top + math.log(total / n)
        joined = float(1 / (dot(sums[0], sums[0]) + 1 / n))
        if self.qmc:
            sums = sums.reshape(len(sums), -1, SCRAMBLES).sum(axis=1)
        groups = sums.shape[1]
        errors = inner(sums, sums) * groups / max(groups - 1, 1)
        meeting = Meeting(log_density, mean, joined, n, errors[0, 0], errors[1:, 1:])
        meeting.doubt = self.fault
        meeting.spread, meeting.wanted = spread, worth_wanted(n)
        meeting.df = groups - 1 if self.qmc else degrees_of_freedom(sums)
        return meeting

    def estimate(self, values: ArrayLike, worth: float, n: int | None) -> Estimate:
        """The `average` of a user's values, which have the paths along their first axis."""
        array = _checked(values, len(self.log_weights))
        meeting = self.average(np.ascontiguousarray(array.reshape(len(array), -1).T))
        value, stderr = (
            x.reshape(array.shape[1:]) if array.ndim > 1 else x.item()
            for x in (meeting.mean, standard_errors(meeting.mean, meeting.error, worth))
        )
        return Estimate(value, stderr, worth, meeting.df, n)


@jit
def _block_sums(
    log_weights: np.ndarray, top: float, values: np.ndarray, blocks: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The total weight over e^top, the means, each block's errors, and the values' covariance.

    A block's first error is in its share of the weight, and the others are in the means.
    """
    size, n = values.shape
    weights, mean = np.empty(n), np.empty(size)
    for i in range(n):
        weights[i] = exp(log_weights[i] - top)
    total = dot(weights, np.ones(n))
    sums = np.zeros((size + 1, blocks.max() + 1))
    centred, terms = np.empty((size, n)), np.empty((size, n))
    for i in range(n):
        weights[i] /= total
    for i in range(n):
        sums[0, blocks[i]] += weights[i] - 1 / n
    for c in range(size):
        mean[c] = middle = dot(values[c], weights)
        for i in range(n):
            centred[c, i] = values[c, i] - middle
        for i in range(n):
            terms[c, i] = centred[c, i] * weights[i]
            sums[c + 1, blocks[i]] += terms[c, i]
    return total, mean, sums, inner(terms, centred)


class Bridges:
    """Weighted paths of a chain between two ends, as `bridge_sample` returns them.

    Only a weighted average over the paths means anything. `mean` takes one, with its standard
    error, and `resample` gives paths of equal weight.

    Attributes:
        paths: One path in each row, with its ``steps + 1`` states.
        ess: The number of independent, equally weighted paths that the sample is worth.
        log_density: An `Estimate` of the log of the transition density between the two ends.
    """

    def __init__(self, drawn: Weighted, meeting: Meeting, first_step: int, vector: bool) -> None:
        self._drawn, self._first = drawn, first_step
        self.paths = np.moveaxis(drawn.paths if vector else drawn.paths[:, 0], -1, 0)
        self.paths.flags.writeable = False
        self.ess, error = meeting.joined, math.sqrt(meeting.density_variance)
        self.log_density = Estimate(meeting.log_density, error, self.ess, meeting.df, len(self))

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        steps = self.paths.shape[1] - 1
        return f"<Bridges: {len(self):,} weighted paths of {steps} steps, worth {self.ess:,.0f}>"

    @property
    def log_weights(self) -> np.ndarray:
        """The log of each path's weight."""
        return self._drawn.log_weights - self.log_density.value

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each path. Their mean is one."""
        return np.exp(self.log_weights)

    def at(self, step: ArrayLike) -> np.ndarray:
        """Each path's state after `step` steps from the start, or after each of several."""
        steps, wanted = self.paths.shape[1] - 1, np.asarray(step)
        if wanted.dtype.kind not in "iuf" or not np.isin(wanted, range(steps + 1)).all():
            raise InputError(f"step must be a whole number from 0 to {steps}, not {step!r}")
        return self.paths[:, wanted.astype(int)]

    def mean(self, values: ArrayLike) -> Estimate:
        """The expectation over the bridge of `values`, which have one entry for each path."""
        return self._drawn.estimate(values, self.ess, len(self))

    def resample(self, n: int, rng: RandomSource = None) -> np.ndarray:
        """`n` paths drawn by weight, with replacement, as rows like those of `simulate`."""
        chances = self.weights / self.weights.sum()
        return self.paths[stream(root_seed(rng)).choice(len(self), count("n", n), p=chances)]

    def plot(self, n: int = 30, *, ax: "Axes | None" = None) -> "Axes":
        """Draw `n` paths that are chosen by weight, against the step."""
        from ....plots._paths import plot_paths

        steps = self._first + np.arange(self.paths.shape[1])
        lines = [(steps, path.reshape(len(steps), -1)) for path in self.resample(n, rng=0)]
        return plot_paths(lines, np.zeros(len(lines)), None, None, ax, unit="step")
