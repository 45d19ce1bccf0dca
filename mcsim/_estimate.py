"""A Monte Carlo answer together with its standard error."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._checks import finite
from ._errors import InputError, warn

#: An average that rests on fewer effective terms than this has no trustworthy standard error.
FEWEST_EFFECTIVE_TERMS = 30
#: A bias of more than this many standard errors is printed.
_NOTABLE_BIAS = 0.5


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo answer: a number, or an array of numbers, with its standard error.

    Attributes:
        value: The estimate.
        stderr: Its standard error, of the same shape.
        ess: The effective sample size behind it, or NaN where that has no meaning.
        df: The degrees of freedom of `stderr`; finite when it rests on a few groups.
        n: The number of paths that were really used, or None where that has no meaning. For a
            bridge it counts the paths each way, and may be more than were asked for.
        bias: By how much `value` is too high on average, where that is known. The logarithm of an
            unbiased estimate has a bias of about -stderr² / 2.

    Examples:
        >>> import mcsim as mc
        >>> lower, upper = mc.Estimate(10.0, 0.5).interval(0.95)
        >>> print(f"{lower:.2f} to {upper:.2f}")
        9.02 to 10.98
    """

    value: Any
    stderr: Any
    ess: Any = math.nan
    df: float = math.inf
    n: int | None = None
    bias: float = 0.0

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of Student's confidence interval (the normal one if `df` is infinite).

        Its centre is `value` less `bias`.
        """
        from scipy.special import ndtri, stdtrit

        if not 0 < finite("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}")
        upper = (1 + level) / 2
        quantile = float(ndtri(upper) if math.isinf(self.df) else stdtrit(self.df, upper))
        centre = self.value - self.bias
        return centre - quantile * self.stderr, centre + quantile * self.stderr

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"{self.value} ± {self.stderr}"
        text = f"{self.value:.6g} ± {self.stderr:.2g}"
        if abs(self.bias) > _NOTABLE_BIAS * self.stderr:
            text += f", {'high' if self.bias > 0 else 'low'} by about {abs(self.bias):.2g}"
        return text


def effective_size(terms: ArrayLike) -> float:
    """(Σ|t|)² / Σt²: how many equal terms a sum of `terms` is worth."""
    sizes = np.abs(np.asarray(terms, dtype=float))
    largest = sizes.max(initial=0.0)
    if largest == 0:
        return 0.0
    sizes /= largest
    return float(sizes.sum() ** 2 / np.square(sizes).sum())


def unseen_stderr(n: float) -> float:
    """The standard error to give a share of 0 or 1 among `n` trials, whose variance is zero.

    It makes the normal 95% interval reach as far as Clopper and Pearson's, about 3.7 / n.
    """
    return -math.expm1(math.log(0.025) / n) / 1.959964


def warn_if_degenerate(ess: float, n: int, advice: str) -> bool:
    """Warn, and return True, when a few of the `n` terms of an average carry nearly all of it."""
    if degenerate := ess < min(FEWEST_EFFECTIVE_TERMS, n / 4):
        warn(
            f"the estimate is degenerate: its {n:,} terms are worth {ess:.1f} equal ones, "
            f"so its standard error cannot be trusted. {advice}"
        )
    return degenerate
