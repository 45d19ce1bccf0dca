"""Fitting a `JumpProcess` to the states that were seen at visits."""

import math
from typing import Any

import numpy as np

from ..._checks import one_of
from ..._errors import InputError
from ..._random import RandomSource, root_seed
from ...models._jump_process import JumpProcess
from ...oracles.bridges._jumps import JumpKernel
from ...samplers.bridges.joins._request import Settings
from ...samplers.bridges.joins._schedules import SampleSizes
from ...samplers.bridges.lattice._network import network
from ..bridges._loop import monte_carlo_em
from ..search._direct import maximize
from ..search._record import TOLERANCE, best_of
from ..search._result import Fit, make_fit
from ..search._space import Bounds, Fixed, Params
from ..search._uncertainty import standard_errors
from ._em_step import JumpEStep
from ._gaps import observed_gaps, rate_space


def fit_jumps(
    process: JumpProcess,
    data: Any,
    *,
    method: str = "em",
    fixed: Fixed = (),
    bounds: Bounds = None,
    accelerate: bool = True,
    max_iterations: int = 200,
    tolerance: float | None = None,
    iterations: int | None = None,
    restarts: int = 0,
    stderr: bool = True,
    rng: RandomSource = None,
    n: int | SampleSizes = 1024,
    guided: bool = True,
    grow: bool = True,
    n_jobs: int = 1,
) -> Fit:
    """`fit` by forward-reverse EM, or directly on the oracle's likelihood.

    The likelihood is conditional on each subject's first state.
    """
    one_of("method", method, ("em", "direct"))
    gaps, seed = observed_gaps(process, data), root_seed(rng)
    jumps = network(gaps[0].gap)
    space, noise = rate_space(process, jumps, gaps, fixed, bounds), None

    if method == "direct":
        if iterations is not None:
            raise InputError(
                "iterations= counts EM steps; with method='direct', use max_iterations="
            )
        kernels = [JumpKernel(each.under(process)) for each in gaps]

        def exact(params: Params) -> float:
            model, total = process.replace(**params), 0.0
            for each, kernel in zip(gaps, kernels, strict=True):
                total += each.count * kernel.log_probability(each.under(model))
                if total == -math.inf:
                    raise InputError(f"{each.impossible}, or too improbable to be told from that")
            return total

        limits: Any = {"max_iterations": max_iterations, "tolerance": tolerance or TOLERANCE}
        climb = lambda start: maximize(exact, space, start=start, **limits)
        search = best_of(climb, space, restarts=restarts, rng=seed)
        errors = standard_errors(exact, space, search.params) if stderr else None
        exact(search.params)
        max(kernels, key=lambda kernel: kernel.doubt).reported()  # For its warning.
    else:
        settings = Settings(guided=guided, grow=grow)
        e_step = JumpEStep(process, jumps, gaps, space, settings, seed, n_jobs)

        def likelihood(params: Params, paths: int, errors: bool = False) -> tuple[float, float]:
            total = e_step.total(params, paths, 2**32 - 1)
            return total.log_density, total.density_variance

        # A path's jumps cost about as much as a chain's steps, and are at least as many as these.
        lengths = np.array([10 + np.abs(each.gap.end - each.gap.start).sum() for each in gaps])
        search, errors, noise = monte_carlo_em(
            e_step,
            likelihood,
            space,
            lengths,
            n=n,
            tolerance=tolerance,
            accelerate=accelerate,
            max_iterations=max_iterations,
            iterations=iterations,
            restarts=restarts,
            stderr=stderr,
            seed=seed,
        )
    return make_fit(
        process.replace(**search.params),
        space,
        search,
        errors,
        method=method,
        n_observations=sum(each.count for each in gaps),
        monte_carlo_error=noise,
    )
