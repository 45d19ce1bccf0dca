"""A Feynman-Kac model: a signal's mover and an observation's potential, on one set of data.

Its particles move by the first and are weighed by the second, and their mean weight estimates the
likelihood. It is all that the particle loop knows of a model.
"""

import copy
import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numba.extending import is_jitted

from ..._errors import InputError
from ...models._description import Model
from ..guides._guide import LARGEST_MISFIT, Carried, Guide, default_share, guide
from ..movers._mover import Mover, Schedule, mover
from ..potentials._potential import Potential, potential
from ._loop import particle_loop

#: A kernel that is compiled already holds no user's function, so its loop never goes out of date.
_lasting_loop = cache(particle_loop)


class FeynmanKac:
    """The product of a mover and a potential.

    Attributes:
        mover: How the signal moves.
        schedule: The data and their timeline.
        weights: What the potential makes of those data.
        guide: What lets the particles look ahead, or None. If they do, the weights estimate the
            likelihood only at each subject's last row, and never the filter's law before it.
        share: The part of the guided particles that do not look ahead, as a defence.
        kernel: The mover's steps, with those weights.
        step_ends: The number of steps after which each row is reached.
        loop: The compiled particle loop around the kernel.
        discrete: Whether the signal has finitely many states.
        features: How many numbers describe the filter at a row: the probability of each state, or
            else the mean and the variance of each coordinate.
    """

    def __init__(self, mover: Mover, potential: Potential, schedule: Schedule) -> None:
        self.mover, self.schedule = mover, schedule
        self.weights = potential.weights(schedule.data, schedule.line)
        self.guide: Guide | None = None
        self.share = 1.0
        self.kernel = mover.kernel(self.weights, schedule)
        self.discrete = mover.labels is not None
        self.features = 2 * mover.dimension if mover.labels is None else len(mover.labels)

    @classmethod
    def of(
        cls,
        model: Model,
        schedule: Schedule,
        *,
        guided: bool = False,
        near: "FeynmanKac | None" = None,
    ) -> "FeynmanKac":
        """That of a hidden model, or of a signal that is seen directly. See `guided` for `near`."""
        if schedule.line.covariates is not None:  # Its p then has a place for each of them.
            model = schedule.line.covariates.given(model, 0)
        plain = cls(mover(getattr(model, "signal", model)), potential(model), schedule)
        return plain.guided(near) if guided else plain

    @cached_property
    def step_ends(self) -> np.ndarray:
        return np.cumsum(self.kernel.steps)

    @cached_property
    def loop(self) -> Callable[..., None]:
        advance = self.kernel.advance
        return (_lasting_loop if is_jitted(advance) else particle_loop)(advance)

    def guided(
        self, near: "FeynmanKac | None" = None, carried: Carried | None = None
    ) -> "FeynmanKac":
        """The same with a guide, and a share that `after_trial` may improve on.

        `near` is the guided model at other values of the parameters. The fit starts from its guide,
        and keeps its defence. `carried` are the particles from which the first subject goes on.
        """
        twin, earlier = copy.copy(self), None if near is None else near.guide
        twin.guide = guide(self.mover, self.weights, self.schedule, carried, earlier)
        for name in ("step_ends", "loop"):
            vars(twin).pop(name, None)
        share = default_share(twin.guide.misfit)
        if near is not None and earlier is not None and near.share > default_share(LARGEST_MISFIT):
            share = near.share
        return twin.with_share(share)

    def with_share(self, share: float) -> "FeynmanKac":
        """The same with another `share`, which needs no new fit and no compiling."""
        twin = copy.copy(self)
        if self.guide is not None:
            twin.share, twin.kernel = share, self.guide.kernel(share)
        return twin

    def fault(self, state: np.ndarray, row: int) -> InputError:
        """The error for a particle in `state` whose weight became NaN on the way to `row`."""
        x = self.mover.values(state[None])
        if self._can_weigh(x, row) and self.kernel.step_error is not None:
            return self.kernel.step_error(state)
        return InputError(
            f"the weight of {self.schedule.describe(row)} is not a number at x = {x[0]}"
        )

    def _can_weigh(self, x: np.ndarray, row: int) -> bool:
        """Whether the row's weight is a number at `x`. A bad function raises its own error."""
        weights = self.weights
        terms, rate = weights.values_at(x, row)
        try:
            with np.errstate(all="ignore"):
                log_weight = weights.log_weight(terms, rate, row, weights.inputs)
        except (ArithmeticError, ValueError):  # Python raises these where compiled code gives NaN.
            log_weight = math.nan
        return log_weight < math.inf or not weights.observed[row]
