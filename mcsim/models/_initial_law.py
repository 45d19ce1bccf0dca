"""The initial law of a signal with real states, in one form whichever way the user gave it."""

import copy
from functools import cache
from typing import Any

import numpy as np

from .._checks import finite
from .._errors import InputError

#: The median, and a standard deviation to each side of it.
_LEVELS = np.array([0.16, 0.5, 0.84])


class InitialLaw:
    """Either one multivariate distribution, or independent coordinates.

    Attributes:
        joint: The multivariate SciPy distribution, or None.
        marginals: Otherwise a float or a univariate SciPy distribution for each coordinate.
        centre: A typical state.
        spread: The standard deviation of each coordinate, or its like for a law with heavy tails.
    """

    def __init__(self, initial: Any) -> None:
        self.joint = initial if hasattr(initial, "rvs") and not hasattr(initial, "ppf") else None
        self.marginals: list[Any] = []
        if self.joint is not None:
            # SciPy's multivariate laws have no quantiles, so fixed draws stand in for them.
            quantiles = np.quantile(self.draw(256, np.random.default_rng(0)), _LEVELS, axis=0)
        else:
            several = isinstance(initial, list | tuple) or np.ndim(initial) == 1
            self.marginals = [_marginal(part) for part in (initial if several else [initial])]
            quantiles = np.array([_quantiles(part) for part in self.marginals]).reshape(-1, 3).T
        low, self.centre, high = np.ascontiguousarray(quantiles)
        if not self.centre.size or not np.isfinite(quantiles).all():
            raise InputError(
                "initial needs a number, or a distribution with valid scalar parameters, for each "
                f"coordinate, but its median is {self.centre}"
            )
        self.spread = (high - low) / 2

    def one_state(self) -> np.ndarray:
        """An array whose only entry is the centre, as a user's function receives it."""
        return self.centre[None].copy() if len(self.centre) > 1 else self.centre.copy()

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` independent states, as rows."""
        if self.joint is not None:
            return np.array(self.joint.rvs(size=n, random_state=rng), float).reshape(n, -1)
        states = np.empty((n, len(self.marginals)))
        for axis, part in enumerate(self.marginals):
            fixed = isinstance(part, float)
            states[:, axis] = part if fixed else part.rvs(size=n, random_state=rng)
        return states


def frozen_law(name: str, *args: float, **kwds: float) -> Any:
    """``scipy.stats.<name>(*args, **kwds)``, for a family whose shapes do not move its support.

    SciPy builds the family anew for each law, which can take longer than a small filter does.
    """
    law = copy.copy(_example(name, len(args)))
    law.args, law.kwds = args, kwds
    return law


@cache
def _example(name: str, arguments: int) -> Any:
    from scipy import stats

    return getattr(stats, name)(*[1.0] * arguments)


def _marginal(part: Any) -> Any:
    return part if hasattr(part, "ppf") else finite("initial, unless a SciPy distribution,", part)


def _quantiles(part: Any) -> np.ndarray:
    """A coordinate's quantiles; NaN if it is a whole array of distributions."""
    if isinstance(part, float):
        return np.full(3, part)
    try:
        quantiles = np.ravel(part.ppf(_LEVELS[:, None]))
    except (TypeError, ValueError) as error:
        raise InputError(f"initial is not a usable distribution: {error}") from error
    return quantiles if quantiles.size == 3 else np.full(3, np.nan)
