"""Exact bridges and likelihoods of one-dimensional chains in discrete time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from .._compile import compiled
from .._errors import InputError, warn
from .._vectors import borrow, flatten
from ..models._discrete_chain import DiscreteChain, MeanReverting
from ..models._gaps import Gaps, observed_gaps, one_gap
from ..models._validation import check_function
from ._gaussian_bridge import gaussian_expectation, gaussian_log_densities
from ._quadrature import Functional, Integral, Quadrature

_ERROR_TO_REPORT = 1e-3


def exact_bridge(
    chain: DiscreteChain,
    f: Callable[..., Any],
    *,
    start: float,
    end: Any,
    steps: int,
    first_step: int = 0,
) -> Any:
    """The oracle for `bridge_expectation`: E Σ f(x, x_next, p) over a one-dimensional bridge.

    An OU bridge is normal, so the answer is exact for smooth `f`. Any other chain, and a `Region`,
    use a grid that is refined to a relative error of 1e-6; where a jump in `f` or a singular
    density leaves it above 1e-3, there is a warning. The result is a float, or an array if `f`
    returns several numbers.
    """
    gaps = one_gap(chain, start, end, steps, first_step)
    check_function("f", f, "x, x_next, p")
    mean = expected_sum(chain, gaps, partial(elementwise(f), p=chain._p))
    return float(mean[0]) if len(mean) == 1 else mean


def exact_transition_density(
    chain: DiscreteChain,
    *,
    start: float,
    end: Any,
    steps: int,
    log: bool = False,
    first_step: int = 0,
) -> float:
    """The oracle for `transition_density`, computed as in `exact_bridge`."""
    value = float(log_densities(chain, one_gap(chain, start, end, steps, first_step))[0])
    return value if log else math.exp(value)


def exact_log_likelihood(chain: DiscreteChain, data: Any) -> float:
    """The log density of a `Series` under a one-dimensional chain, given each first sample."""
    return float(log_densities(chain, observed_gaps(chain, data)).sum())


def log_densities(
    chain: DiscreteChain, gaps: Gaps, quadrature: Quadrature | None = None, quiet: bool = False
) -> np.ndarray:
    """The log transition density of each gap."""
    if _is_gaussian(chain, gaps):
        return gaussian_log_densities(chain, gaps)
    integrals = (quadrature or Quadrature(chain))(chain, gaps)
    if not quiet:
        _report(integrals, gaps)
    return np.array([integral.log_density for integral in integrals])


def expected_sum(chain: DiscreteChain, gaps: Gaps, f: Functional) -> np.ndarray:
    """The expectation of `f` summed over every step of every gap."""
    if _is_gaussian(chain, gaps):
        bridges = list(zip(gaps.starts[:, 0], gaps.ends[:, 0], gaps.steps, strict=True))
        # Orders of unlike parity disagree about an f with a jump, which then goes to the grid.
        (rough, _), (mean, size) = (
            np.sum([gaussian_expectation(chain, f, *bridge, order) for bridge in bridges], axis=0)
            for order in (21, 32)
        )
        if np.all(np.abs(rough - mean) <= 1e-10 * size):
            return mean
    integrals = Quadrature(chain)(chain, gaps, f)
    for g, integral in enumerate(integrals):
        if integral.log_density == -math.inf:
            raise InputError(f"{gaps.describe(g)} is impossible")
    _report(integrals, gaps)
    return np.sum([integral.mean for integral in integrals], axis=0)


def elementwise(f: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """``f(x, x_next, p)`` as a function of two flat arrays and ``p``, giving (size, states)."""

    def loop(xs: np.ndarray, ys: np.ndarray, p: Any, out: np.ndarray) -> int:
        out, size = borrow(out), 0
        for i in range(len(xs)):
            size = flatten(f(xs[i], ys[i], p), out[:, i], 0)
        return size

    kernel = compiled(loop)

    def evaluate(xs: np.ndarray, ys: np.ndarray, p: Any) -> np.ndarray:
        out = np.empty((kernel(xs[:1], ys[:1], p, np.empty((1, 1))), len(xs)))
        kernel(xs, ys, p, out)
        return out

    return evaluate


def _is_gaussian(chain: DiscreteChain, gaps: Gaps) -> TypeGuard[MeanReverting]:
    return isinstance(chain, MeanReverting) and chain.gamma == 0 and not gaps.region


def _report(integrals: list[Integral], gaps: Gaps) -> None:
    for g, integral in enumerate(integrals):
        if integral.log_density == -math.inf:
            warn(f"{gaps.describe(g)} is impossible")
            return
    worst = int(np.argmax([integral.error for integral in integrals]))
    if integrals[worst].error > _ERROR_TO_REPORT:
        warn(
            f"the finest grid gives {gaps.describe(worst)} only to a relative error of about "
            f"{integrals[worst].error:.1g}: the density or f is not smooth there"
        )
