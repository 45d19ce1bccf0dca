"""Exact bridges and likelihoods: of jump models, and of chains that are linear or scalar."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ..._errors import InputError, warn
from ..._jit._arguments import borrow, flatten
from ..._jit._compile import compiled
from ..._limits import check_limit
from ...data._series import Series
from ...models._discrete_chain import DiscreteChain
from ...models._gaps import STEP_BYTES, Gaps, observed_gaps, one_gap
from ...models._jump_gap import JumpModel, jump_gap
from ...models._validation import check_function
from ._chapman_kolmogorov import GridIntegrator, Integral
from ._gaussian import EXACT, gaussian_expectation, gaussian_log_densities
from ._jumps import JumpKernel
from ._sums import Functional

_ERROR_TO_REPORT = 1e-3


def exact_bridge(
    chain: DiscreteChain | JumpModel,
    f: Callable[..., Any],
    *,
    start: Any,
    end: Any,
    steps: int | None = None,
    horizon: float | None = None,
    start_time: float = 0.0,
    first_step: int = 0,
) -> Any:
    """The oracle for `bridge_expectation`: E Σ f(x, x_next, p) over a bridge.

    The bridge of an `OUChain` or a `LinearChain` is normal, in any dimension and also where `end`
    is NaN in some coordinates, so the answer is exact for a polynomial `f`. Any other chain, and a
    `Region`, must have one dimension. They use a grid that is refined to a relative error of 1e-6.
    Where a jump in `f` or a singular density leaves an error above 1e-3, there is a warning. The
    result is a float, or an array if `f` returns several numbers.

    For a `JumpProcess` or a `MarkovChain` the sum is over the jumps in the time `horizon`. It comes
    from the forward equation, on as many states as it takes for a relative error of 1e-9.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> f = lambda x, x_next, p: x_next - x  # The steps add up to end - start.
        >>> round(mc.exact_bridge(chain, f, start=0.0, end=1.5, steps=10), 6)
        1.5
    """
    check_function("f", f, "x, x_next, p")
    unused = {"steps": steps is not None, "first_step": bool(first_step)}
    if gap := jump_gap(chain, start, end, horizon, start_time, **unused):
        mean = JumpKernel(gap).expected_sum(f)
    else:
        chain, gaps = cast(DiscreteChain, chain), one_gap(chain, start, end, steps, first_step)
        mean = expected_sum(chain, gaps, partial(elementwise(f), p=chain._p))
    return float(mean[0]) if len(mean) == 1 else mean


def exact_transition_density(
    chain: DiscreteChain | JumpModel,
    *,
    start: Any,
    end: Any,
    steps: int | None = None,
    horizon: float | None = None,
    start_time: float = 0.0,
    log: bool = False,
    first_step: int = 0,
) -> float:
    """The oracle for `transition_density`, computed as in `exact_bridge`.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> round(mc.exact_transition_density(chain, start=0.0, end=0.0, steps=1), 4)
        1.2616
    """
    unused = {"steps": steps is not None, "first_step": bool(first_step)}
    if gap := jump_gap(chain, start, end, horizon, start_time, **unused):
        value = JumpKernel(gap).reported()
    else:
        gaps = one_gap(chain, start, end, steps, first_step)
        value = float(log_densities(cast(DiscreteChain, chain), gaps)[0])
    return value if log else math.exp(value)


def exact_log_likelihood(chain: DiscreteChain, data: Series) -> float:
    """The log density of a `Series` under a linear or one-dimensional chain, given its start.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> data = mc.Series([0, 0.1809, 0.155, 1.1044, 0.5367], dt=1.0)
        >>> round(mc.exact_log_likelihood(chain.replace(rate=1.16), data), 3)
        -3.381
    """
    return float(log_densities(chain, observed_gaps(chain, data)).sum())


def log_densities(
    chain: DiscreteChain, gaps: Gaps, integrator: GridIntegrator | None = None, quiet: bool = False
) -> np.ndarray:
    """The log transition density of each gap."""
    _check_size(gaps)
    if (step := chain._linear_step) and not gaps.region:
        return gaussian_log_densities(chain, step, gaps)
    integrals = (integrator or GridIntegrator(chain))(chain, gaps)
    if not quiet:
        _report(integrals, gaps)
    return np.array([integral.log_density for integral in integrals])


def expected_sum(chain: DiscreteChain, gaps: Gaps, f: Functional) -> np.ndarray:
    """The expectation of `f` summed over every step of every gap."""
    _check_size(gaps)
    if (step := chain._linear_step) and not gaps.region:
        mean, error = gaussian_expectation(step, gaps, f)
        if gaps.vector and error > _ERROR_TO_REPORT:
            warn(
                f"the expectation has a relative error of about {error:.1g}, since f is not "
                "smooth; only a polynomial f is exact in several dimensions"
            )
        if gaps.vector or error <= EXACT:  # In one dimension the grid copes better with a jump.
            return mean
    integrals = GridIntegrator(chain)(chain, gaps, f)
    for g, integral in enumerate(integrals):
        if integral.log_density == -math.inf:
            raise InputError(f"{gaps.describe(g)} is impossible")
    _report(integrals, gaps)
    return np.sum([integral.mean for integral in integrals], axis=0)


def elementwise(f: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """``f(x, x_next, p)`` for two arrays of states and ``p``, giving (size, states)."""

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


def _check_size(gaps: Gaps) -> None:
    steps = float(gaps.steps.max())
    size = STEP_BYTES * steps * gaps.dimension**2
    check_limit("array_bytes", size, f"an exact bridge of {steps:,.0f} steps")


def _report(integrals: list[Integral], gaps: Gaps) -> None:
    for g, integral in enumerate(integrals):
        if integral.log_density == -math.inf:
            warn(f"{gaps.describe(g)} is impossible")
            return
    worst = int(np.argmax([integral.error for integral in integrals]))
    if integrals[worst].error > _ERROR_TO_REPORT:
        warn(
            f"the finest grid gives {gaps.describe(worst)} only to a relative error of about "
            f"{integrals[worst].error:.1g}, since {integrals[worst].cause}; check it against "
            "bridge_expectation or transition_density"
        )
