"""Weighted whole paths of a jump bridge."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...._checks import count
from ...._estimate import Estimate, unseen_stderr
from ...._random import RandomSource, root_seed, stream
from ....models._jump_gap import JumpGap
from ...jumps._paths import Paths
from ...jumps._records import Jumps
from ..joins._request import Meeting
from ._join import Joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Values are nearly unanimous if the paths that differ are worth fewer equal ones than this.
_FEWEST_OTHERS = 10


class JumpBridges(Paths):
    """Weighted paths of a jump process or a finite chain between two ends, from `bridge_sample`.

    It has all that `Paths` has, with times counted from the start of the bridge. There is one path
    for each forward half that found a partner. The weights average one, and paths may share their
    later part, so only `mean` gives a right standard error.

    Attributes:
        start_time: The model's time at the start of the bridge.
        ess: The number of independent, equally weighted paths that the sample is worth.
        log_density: An `Estimate` of the log of the probability of going from start to end.

    Examples:
        >>> import mcsim as mc
        >>> births = mc.JumpProcess([1], lambda t, y, p: p.level, params={"level": 30})
        >>> bridges = mc.bridge_sample(births, start=0, end=20, horizon=1.0, rng=0)
        >>> round(bridges.mean(bridges.at(0.5)).value)
        10
        >>> bridges.resample(3, rng=0).jump_count().tolist()
        [20, 20, 20]
    """

    def __init__(self, gap: JumpGap, joined: Joined, meeting: Meeting) -> None:
        self._gap, self._weighted, self.start_time = gap, joined.weighted, gap.start_time
        log_weights = joined.weighted.log_weights
        super().__init__(gap.model, joined.record, gap.horizon, None, log_weights=log_weights)
        self.ess, error = meeting.joined, math.sqrt(meeting.density_variance)
        self.log_density = Estimate(meeting.log_density, error, self.ess, meeting.df, meeting.n)

    def __repr__(self) -> str:
        return f"<JumpBridges: {len(self):,} weighted paths of {self._gap}, worth {self.ess:,.0f}>"

    def mean(self, values: ArrayLike, *, self_normalized: bool = True) -> Estimate:
        """The expectation over the bridge of `values`, which have one entry for each path.

        The weights average one, so `self_normalized` makes no difference. A value on which nearly
        all the paths agree still gets a standard error, for outcomes too rare to have been met.
        """
        estimate = self._weighted.estimate(values, self.ess, self.log_density.n)
        table, floors = np.asarray(values, float).reshape(len(self), -1).T, []
        for column in table:
            distances = np.abs(column - (usual := np.median(column)))
            size = distances[distances > 0].mean() if distances.any() else abs(usual) or 1.0
            few = np.mean(self.weights * (distances > 0)) * self.ess < _FEWEST_OTHERS
            floors.append(few * size * unseen_stderr(self.ess))
        stderr = np.maximum(estimate.stderr, np.reshape(floors, np.shape(estimate.stderr)))
        return replace(estimate, stderr=stderr if stderr.ndim else float(stderr))

    def resample(self, n: int, rng: RandomSource = None) -> Paths:
        """`n` paths drawn by weight, with replacement, as `simulate` returns them."""
        record, chances = self._jumps("resample"), self.weights / self.weights.sum()
        chosen = stream(root_seed(rng)).choice(len(self), count("n", n), p=chances)
        sizes = record.counts[chosen] + 1
        rows = np.arange(sizes.sum()) + np.repeat(self._offsets[chosen + 1] - sizes.cumsum(), sizes)
        drawn = Jumps(sizes - 1, record.times[rows], record.states[rows])
        return Paths(self._gap.model, drawn, self.horizon, None)

    def plot(self, n: int = 20, *, ax: "Axes | None" = None) -> "Axes":
        """Draw `n` paths that are chosen by weight, against the time since the start."""
        return self.resample(n, rng=0).plot(n=n, ax=ax)
