"""Forward-reverse estimates for a `DiscreteChain`, a `JumpProcess` or a `MarkovChain`.

The method is that of Bayer, Mai and Schoenmakers (2015, arXiv:1501.07091), and
docs/forward-reverse.md describes it. docs/jump-bridges.md describes its form for jumps.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ..._checks import count
from ..._errors import InputError, warn
from ..._estimate import Estimate, effective_size, warn_if_degenerate
from ..._jit._inline_math import vectorized
from ..._limits import check_limit
from ..._random import RandomSource, root_seed, stream
from ...models._discrete_chain import DiscreteChain
from ...models._gaps import STEP_BYTES, Gaps, one_gap
from ...models._jump_gap import JumpModel, jump_gap
from ...models._validation import check_function
from ._estimator import meet, until_joined
from ._near_zero import warn_if_near_zero
from ._pilot import Plan, plan_bridges
from .halves._compiled_chain import ChainKernels
from .halves._propagate import PathFunction, StepSum
from .halves._single import ReverseHalf
from .joins._clouds import CHUNK, draw_cloud
from .joins._request import Meeting, Request, Settings
from .joins._sample import Bridges, Weighted
from .joins._schedules import Bandwidth
from .joins._trust import standard_errors
from .lattice import _estimator as lattice


def bridge_expectation(
    chain: DiscreteChain | JumpModel,
    f: Callable[..., Any],
    *,
    start: Any,
    end: Any,
    steps: int | None = None,
    horizon: float | None = None,
    start_time: float = 0.0,
    n: int = 10_000,
    rng: RandomSource = None,
    whole_path: bool = False,
    first_step: int = 0,
    join: str | None = None,
    bandwidth: Bandwidth | float | None = None,
    kernel: str | None = None,
    meet: int | None = None,
    guided: bool = True,
    qmc: bool = False,
    grow: bool = True,
    n_jobs: int = 1,
) -> Estimate:
    """The expectation of a functional of the chain, given where it starts and where it ends.

    Paths run forward from `start` and in reverse from `end`, and are joined into whole paths. A
    pilot run chooses the proposals and the join. There is a warning if the standard error cannot
    be trusted, and a `SamplingError` if the two clouds of paths do not meet.

    Args:
        chain: A chain in discrete time, a `JumpProcess` or a `MarkovChain`. The last two take
            `horizon` and `start_time`, and of the other options `n`, `guided`, `grow` and `n_jobs`.
        f: ``f(x, x_next, p)``, which is summed over the steps or the jumps. A tuple or an array
            gives an array of estimates from the same paths.
        start: The first state, a number or a vector.
        end: The last state, with NaN for any coordinate that was not seen, or a `Region`.
        steps: The number of steps between them.
        horizon: Or the time between them, for a model that moves by jumps.
        start_time: The time at which such a model is at `start`, for rates that vary.
        n: The number of paths each way. `qmc` rounds it up to a power of two.
        rng: A seed, SeedSequence or Generator.
        whole_path: Call ``f(path, p)`` once on the array of all ``steps + 1`` states instead.
        first_step: The index ``k`` of the first step, for a chain that depends on it.
        join: "density" pairs paths by the chain's density, and has no bias. "kernel" pairs those
            that are close, and is implied by `bandwidth`, `kernel` or ``guided=False``. By default
            the kernel serves nearly normal bridges in one dimension, and the density all others.
        bandwidth: A `Bandwidth`, or a fixed half-width. The default scales with the clouds.
        kernel: "epanechnikov" (the default), "triangular", "uniform" or "gaussian". The bandwidth
            of the last is its standard deviation.
        meet: After how many steps the clouds meet. By default a kernel joins them half way, and
            the density at every step.
        guided: Steer the clouds toward the other end. False is the published estimator.
        qmc: Use eight independently scrambled sets of Sobol points for the noise.
        grow: If too few paths meet, draw the clouds again with up to 64 times as many. The
            estimate's ``n`` says how many were used.
        n_jobs: The number of threads. The result does not depend on it.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> f, bridge = lambda x, x_next, p: x * x, {"start": 0.0, "end": 1.0, "steps": 10}
        >>> estimate = mc.bridge_expectation(chain, f, rng=0, **bridge)
        >>> abs(estimate.value - mc.exact_bridge(chain, f, **bridge)) < 4 * estimate.stderr
        True
    """
    settings = Settings(bandwidth, kernel, meet, guided, qmc, join, grow)
    unused = _of_steps(
        steps, first_step, qmc, whole_path, join=join, bandwidth=bandwidth, kernel=kernel, meet=meet
    )
    if gap := jump_gap(chain, start, end, horizon, start_time, **unused):
        check_function("f", f, "y, y_next, p")
        return lattice.summed_over_jumps(lattice.sample(gap, settings, n, rng, n_jobs), f)
    chain, gaps = cast(DiscreteChain, chain), one_gap(chain, start, end, steps, first_step)
    check_function("f", f, "path, p" if whole_path else "x, x_next, p")
    f, p = vectorized(f), chain._p
    if whole_path:
        request = Request(of_pairs=partial(PathFunction(f, vector=gaps.vector), p=p))
    else:
        total = StepSum(lambda k, x, y, p: f(x, y, p), "f", vector=gaps.vector)
        request = Request(summed=lambda paths, k, weights: total.values(paths, k, p, weights))
    meeting = _estimate(chain, gaps, request, settings, n, rng, n_jobs)
    stderr = standard_errors(meeting.mean, meeting.error, meeting.joined)
    return Estimate(_plain(meeting.mean), _plain(stderr), meeting.joined, meeting.df, meeting.n)


def transition_density(
    chain: DiscreteChain | JumpModel,
    *,
    start: Any,
    end: Any,
    steps: int | None = None,
    horizon: float | None = None,
    start_time: float = 0.0,
    n: int = 10_000,
    rng: RandomSource = None,
    log: bool = False,
    first_step: int = 0,
    join: str | None = None,
    bandwidth: Bandwidth | float | None = None,
    kernel: str | None = None,
    meet: int | None = None,
    guided: bool = True,
    qmc: bool = False,
    grow: bool = True,
    n_jobs: int = 1,
) -> Estimate:
    """The density of going from `start` to `end` in `steps` steps, or with `log` its logarithm.

    For a `Region` it is the probability of ending there. For a `JumpProcess` or a `MarkovChain` it
    is the probability of being at `end` after the time `horizon`. An end that is shown to be out of
    reach then gives zero, with a warning, and one that is merely not met is a `SamplingError`. The
    other arguments are those of `bridge_expectation`.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> round(mc.transition_density(chain, start=0.0, end=1.0, steps=10, rng=0).value, 1)
        0.2
        >>> births = mc.JumpProcess([1], lambda t, y, p: p.level, params={"level": 30})
        >>> far = {"start": 0, "end": 90, "horizon": 1.0}
        >>> round(mc.transition_density(births, **far, log=True, rng=0).value)
        -42
    """
    settings = Settings(bandwidth, kernel, meet, guided, qmc, join, grow)
    unused = _of_steps(
        steps, first_step, qmc, join=join, bandwidth=bandwidth, kernel=kernel, meet=meet
    )
    if gap := jump_gap(chain, start, end, horizon, start_time, **unused):
        meeting = lattice.log_probability(gap, settings, n, rng, n_jobs)
    else:
        gaps = one_gap(chain, start, end, steps, first_step)
        meeting = _estimate(cast(DiscreteChain, chain), gaps, Request(), settings, n, rng, n_jobs)
    relative_error = math.sqrt(meeting.density_variance)
    value = float(meeting.log_density if log else np.exp(meeting.log_density))
    stderr = relative_error * (1 if log else value)
    return Estimate(value, stderr, meeting.joined, meeting.df, meeting.n)


def bridge_sample(
    chain: DiscreteChain | JumpModel,
    *,
    start: Any,
    end: Any,
    steps: int | None = None,
    horizon: float | None = None,
    start_time: float = 0.0,
    n: int = 10_000,
    rng: RandomSource = None,
    first_step: int = 0,
    meet: int | None = None,
    guided: bool = True,
    qmc: bool = False,
    grow: bool = True,
    n_jobs: int = 1,
) -> Any:
    """`n` weighted paths of the chain, given where it starts and where it ends.

    The halves are joined by the chain's density. The arguments are those of `bridge_expectation`.

    Returns:
        `Bridges` for a chain in discrete time. A `JumpProcess` or a `MarkovChain` gives
        `JumpBridges`, which holds those of the `n` forward paths that meet a reverse one.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> bridges = mc.bridge_sample(chain, start=-1.0, end=1.0, steps=10, rng=0)
        >>> round(bridges.mean(bridges.at(5) > 0).value, 1)
        0.5
        >>> bridges.resample(3, rng=0).shape
        (3, 11)
    """
    settings = Settings(meet=meet, guided=guided, qmc=qmc, join="density", grow=grow)
    unused = _of_steps(steps, first_step, qmc, meet=meet)
    if gap := jump_gap(chain, start, end, horizon, start_time, **unused):
        return lattice.sample(gap, settings, n, rng, n_jobs)
    chain, gaps = cast(DiscreteChain, chain), one_gap(chain, start, end, steps, first_step)
    n, (kernels, plan) = count("n", n, least=2), _plan(chain, gaps, settings)
    if plan is None:
        path, log_density = _known_path(kernels, chain, gaps, possible=True)
        nothing, blocks = np.zeros((0, n)), np.arange(n)
        drawn = Weighted(path.repeat(n, axis=2), np.full(n, log_density), nothing, blocks, False)
        return Bridges(drawn, Meeting(log_density, np.zeros(0), n, n), first_step, gaps.vector)

    def attempt(size: int, key: tuple[int, ...]) -> tuple[Meeting, Weighted]:
        drawn = plan.density_join(size, key).draw(Request(sample=True), size, key, n_jobs)
        return drawn.average(drawn.values), drawn

    meeting, drawn = until_joined(attempt, plan.bridge, settings, n, (root_seed(rng),))
    if meeting.doubt:
        warn(meeting.doubt)
    return Bridges(drawn, meeting, first_step, gaps.vector)


def reverse_expectation(
    chain: DiscreteChain,
    g: Callable[..., Any],
    *,
    end: Any,
    steps: int,
    n: int = 10_000,
    rng: RandomSource = None,
    first_step: int = 0,
    n_jobs: int = 1,
) -> Estimate:
    """∫ g(x) p(x → end) dx from reverse paths alone, with no kernel (Theorem 2.2).

    ``g(x, p)`` is any function of the first state. If it is a density, the result is the density
    at `end` of the chain started from it. The other arguments are those of `bridge_expectation`.

    Examples:
        >>> import mcsim as mc
        >>> walk = mc.OUChain(rate=0.0, mean=0.0, sigma=1.0, dt=1.0)
        >>> positive = lambda x, p: 1.0 if x > 0 else 0.0
        >>> round(mc.reverse_expectation(walk, positive, end=0.0, steps=4, rng=0).value, 1)
        0.5
    """
    if not isinstance(end, np.ndarray | list | tuple) and not np.isscalar(end):
        raise InputError(f"end must be a state, not {end!r}")
    gaps = one_gap(chain, end, end, steps, first_step)
    check_function("g", g, "x, p")
    n, steps, first, p = count("n", n, least=2), int(gaps.steps[0]), int(gaps.first[0]), chain._p
    check_limit("paths", n, "reverse_expectation")
    size = 24 * min(n, CHUNK) * (steps + 1) * gaps.dimension
    check_limit("array_bytes", size, f"reverse_expectation over {steps:,} steps")
    kernels = ChainKernels(chain, gaps.dimension, gaps.vector)
    at_start = StepSum(lambda k, x, y, p: g(x, p), "g", vector=gaps.vector)
    cloud = draw_cloud(
        ReverseHalf(kernels, p, gaps.ends[0], first, steps),
        n,
        stream(root_seed(rng)),
        summed=lambda paths, k, weights: at_start.values(paths[:2], k, p, weights),
        n_jobs=n_jobs,
    )
    terms = cloud.sums * np.exp(cloud.log_weights)
    ess = min(map(effective_size, terms))
    warn_if_degenerate(ess, n, "Use more paths, or give the chain a better reverse_step.")
    stderr = terms.std(axis=1, ddof=1) / math.sqrt(n)
    return Estimate(_plain(terms.mean(axis=1)), _plain(stderr), ess, n=n)


def _of_steps(
    steps: int | None, first_step: int, qmc: bool, whole_path: bool = False, **others: object
) -> dict[str, bool]:
    """Which of the options that only a chain in discrete time has were given."""
    flags = {"first_step": bool(first_step), "qmc": qmc, "whole_path": whole_path}
    return {name: value is not None for name, value in {"steps": steps, **others}.items()} | flags


def _estimate(
    chain: DiscreteChain,
    gaps: Gaps,
    request: Request,
    settings: Settings,
    n: int,
    rng: RandomSource,
    n_jobs: int,
) -> Meeting:
    n, seed = count("n", n, least=2), root_seed(rng)
    kernels, plan = _plan(chain, gaps, settings)
    if plan is not None:
        if plan.by_kernel:
            warn_if_near_zero(chain, gaps)
        meeting = meet(plan, request, n, (seed,), n_jobs)
        if meeting.doubt:
            warn(meeting.doubt)
        return meeting

    path, log_density = _known_path(kernels, chain, gaps, bool(request.summed or request.of_pairs))
    mean = np.zeros(0)
    if request.summed:
        mean = request.summed(path, int(gaps.first[0]), np.zeros(1))[:, 0]
    elif request.of_pairs:
        mean = request.of_pairs(path[:1], path, *np.zeros((2, 1), np.uint32))[:, 0]
    return Meeting(log_density, mean, math.nan, 0, error=np.zeros((len(mean), len(mean))))


def _plan(chain: DiscreteChain, gaps: Gaps, settings: Settings) -> tuple[ChainKernels, Plan | None]:
    """There is no plan for one step between two points, which hides nothing."""
    steps = int(gaps.steps[0])
    size = 16 * STEP_BYTES * steps * gaps.dimension**2
    check_limit("array_bytes", size, f"a bridge of {steps:,} steps")
    if settings.meet is not None and settings.meet >= max(steps, 2):
        raise InputError(f"meet must be less than the {steps} steps, not {settings.meet}")
    kernels = ChainKernels(chain, gaps.dimension, gaps.vector)
    return kernels, next(plan_bridges(kernels, chain._p, gaps, settings), None)


def _known_path(
    kernels: ChainKernels, chain: DiscreteChain, gaps: Gaps, possible: bool
) -> tuple[np.ndarray, float]:
    """The only path of a bridge of one step, and its log density. It may have to be `possible`."""
    path = np.stack([gaps.starts.T, gaps.ends.T])
    log_density = float(kernels.log_density.log_weights(path, int(gaps.first[0]), chain._p)[0])
    if possible and log_density == -math.inf:
        raise InputError(f"{gaps.describe(0)} is impossible")
    return path, log_density


def _plain(values: np.ndarray) -> Any:
    return float(values[0]) if len(values) == 1 else values
