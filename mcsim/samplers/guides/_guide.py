"""The interface between the guide of a kind of signal and the particle filter.

A guide has a *look-ahead* h(x) for each step: roughly the likelihood of the data to come given the
state x, scaled to a mean of one under the filter. Particles carry the factor

    ψ(x) = share + (1 - share) · h(x)

in their weights, and move by the signal's law tilted toward it. Any positive ψ leaves the
likelihood unbiased, and ψ is one at a subject's last row. The *share* is the defence against a
look-ahead that is wrong: about that part of the particles goes on as in a plain filter.
"""

from functools import singledispatch
from typing import NamedTuple, Protocol

import numpy as np

from ..._errors import InputError
from ..movers._mover import Kernel, Schedule
from ..potentials._potential import Weights

#: A guide whose misfit is no larger is trusted: it keeps little defence, and needs no trial.
LARGEST_MISFIT = 0.4


def default_share(misfit: float) -> float:
    """The share that suits a guide with this `misfit`."""
    return 0.0 if misfit < 1e-6 else 0.002 if misfit <= LARGEST_MISFIT else 0.1


class Nodes(NamedTuple):
    """Where a guide has a look-ahead: at each subject's start, and after each step."""

    firsts: np.ndarray  # By row, the node after the first step toward it. The rest are by node.
    rows: np.ndarray  # The row that the step leads to.
    numbers: np.ndarray  # The step's number on the way there, or -1 at a start.
    last: np.ndarray  # Whether the node is at its row.


def lay_nodes(steps: np.ndarray, schedule: Schedule) -> Nodes:
    """The nodes of a kernel with these `steps`."""
    sizes = steps.copy()
    sizes[schedule.line.offsets[:-1]] += 1
    firsts, rows = np.cumsum(sizes) - steps, np.repeat(np.arange(len(steps)), sizes)
    numbers = np.arange(len(rows)) - firsts[rows]
    return Nodes(firsts, rows, numbers, numbers == steps[rows] - 1)


class Carried(NamedTuple):
    """The particles with which an earlier piece of the data ended, as rows, and their weights.

    If the law is `exact`, these are all the states of a finite chain with their probabilities.
    """

    states: np.ndarray
    weights: np.ndarray
    exact: bool = False


class Guide(Protocol):
    """The look-ahead of one model on one set of data.

    For the smoother, it may have ``untwisting(density, share)``, which divides a `StepDensity` by ψ
    at the start of the step. A guide with one mode may have ``filter_variances()``, by row and
    coordinate, which a trial holds against those of plain particles.

    Attributes:
        misfit: About how far the log of the look-ahead's factor for one row is from the truth. It
            is zero if it needs no defence, and inf if it may have missed a mode or a tail.
    """

    misfit: float

    def kernel(self, share: float) -> Kernel:
        """The tilted steps, whose first gives its factor ψ to a particle that has none yet."""

    def look_ahead(self, states: np.ndarray, row: int) -> np.ndarray:
        """log h at `row`, for each row of `states`."""


class Unguided:
    """The guide of a kernel that leaves nothing to chance."""

    misfit = 0.0

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def kernel(self, share: float) -> Kernel:
        return self._kernel

    def look_ahead(self, states: np.ndarray, row: int) -> np.ndarray:
        return np.zeros(len(states))


@singledispatch
def guide(
    mover: object, weights: Weights, schedule: Schedule, carried: Carried | None, near: Guide | None
) -> Guide:
    """The guide of a mover. A kind of mover adds its own by ``guide.register``.

    The first subject starts from `carried`, if it goes on from an earlier piece. `near` is the
    guide of the same model and data at other values of the parameters, from which a fit may start.
    """
    raise InputError(
        f"a {type(mover).__name__} has no guide, the part that tilts its steps toward the data; "
        "use guided=False"
    )
