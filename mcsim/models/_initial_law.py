"""The initial law of a diffusion, in one form whichever way the user gave it."""

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import finite
from .._errors import InputError


class InitialLaw:
    """Either one multivariate distribution, or independent coordinates.

    Attributes:
        joint: The multivariate SciPy distribution, or None.
        marginals: Otherwise a float or a univariate SciPy distribution for each coordinate.
        centre: A typical state.
    """

    def __init__(self, initial: Any) -> None:
        self.joint = initial if hasattr(initial, "rvs") and not hasattr(initial, "ppf") else None
        self.marginals: list[Any] = []
        if self.joint is not None:
            self.centre = np.median(self._pilot, axis=0)
            return
        several = isinstance(initial, list | tuple) or np.ndim(initial) == 1
        self.marginals = [
            part if hasattr(part, "ppf") else finite("initial, unless a SciPy distribution,", part)
            for part in (initial if several else [initial])
        ]
        self.centre = self._quantiles(0.5)
        if self.centre.ndim != 1 or not self.centre.size or not np.isfinite(self.centre).all():
            raise InputError(
                "initial needs a number, or a distribution with valid scalar parameters, for each "
                f"coordinate, but its median is {self.centre}"
            )

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard deviation of each coordinate, or its like for a law with heavy tails."""
        if self.joint is not None:
            low, high = np.quantile(self._pilot, [0.16, 0.84], axis=0)
        else:
            low, high = self._quantiles(0.16), self._quantiles(0.84)
        return (high - low) / 2

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` independent states, as rows."""
        if self.joint is not None:
            return np.array(self.joint.rvs(size=n, random_state=rng), float).reshape(n, -1)
        states = np.empty((n, len(self.marginals)))
        for axis, part in enumerate(self.marginals):
            fixed = isinstance(part, float)
            states[:, axis] = part if fixed else part.rvs(size=n, random_state=rng)
        return states

    @cached_property
    def _pilot(self) -> np.ndarray:
        """SciPy's multivariate laws have no quantiles, so fixed draws stand in for them."""
        return self.draw(256, np.random.default_rng(0))

    def _quantiles(self, level: float) -> np.ndarray:
        try:
            return np.array([x if isinstance(x, float) else x.ppf(level) for x in self.marginals])
        except (TypeError, ValueError) as error:
            raise InputError(f"initial is not a usable distribution: {error}") from error
