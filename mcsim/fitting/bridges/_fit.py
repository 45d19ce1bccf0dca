"""Fitting a chain in discrete time, or a diffusion through its Euler chain, to a `Series`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._checks import one_of
from ..._errors import InputError
from ..._random import RandomSource, root_seed
from ...data._series import Series
from ...models._diffusion import Diffusion
from ...models._discrete_chain import DiscreteChain
from ...models._gaps import observed_gaps
from ...oracles.bridges._api import elementwise, expected_sum, log_densities
from ...oracles.bridges._chapman_kolmogorov import GridIntegrator
from ...samplers.bridges._near_zero import warn_if_near_zero
from ...samplers.bridges.joins._request import Request, Settings
from ...samplers.bridges.joins._schedules import Bandwidth, SampleSizes
from ..search._direct import maximize
from ..search._em import Step, run_em
from ..search._record import TOLERANCE, Search, best_of
from ..search._result import Fit, make_fit
from ..search._space import Bounds, Fixed, Params, entries
from ..search._uncertainty import Uncertainty, standard_errors
from ._complete_data import regression_terms, scalar_regression
from ._em_step import EStep
from ._euler import observed_chain
from ._loop import monte_carlo_em
from ._space import chain_space, starting_chain

#: Past this many normal draws for one gap, Sobol points gain too little to be the default.
_QMC_DRAWS = 256


def fit_discrete(
    source: DiscreteChain | Diffusion,
    data: Series,
    *,
    method: str = "em",
    steps: int | None = None,
    fixed: Fixed = (),
    free: Fixed = (),
    bounds: Bounds = None,
    accelerate: bool = True,
    max_iterations: int = 200,
    tolerance: float | None = None,
    iterations: int | None = None,
    restarts: int = 0,
    stderr: bool = True,
    rng: RandomSource = None,
    n: int | SampleSizes = 2048,
    join: str | None = None,
    bandwidth: Bandwidth | float | None = None,
    kernel: str | None = None,
    meet: int | None = None,
    guided: bool = True,
    qmc: bool | None = None,
    grow: bool = True,
    n_jobs: int = 1,
) -> Fit:
    """`fit` by forward-reverse EM, or directly on the oracle's likelihood."""
    one_of("method", method, ("em", "direct"))
    fixed, free = entries(fixed), entries(free)
    if read := [name for name in getattr(data, "covariates", ()) if name in source.covariates]:
        raise InputError(
            f"the fit of a {type(source).__name__} that is seen directly cannot follow the "
            f"covariate {read[0]!r}; only that of a hidden model, such as a StateSpace, can"
        )
    model, gaps = observed_chain(source, data, steps)
    if model is source and steps is not None:
        raise InputError("steps= is for a Diffusion; a chain's dt sets its steps between samples")
    model = starting_chain(model, fixed, free)
    space, seed = chain_space(model, gaps, fixed, bounds, free), root_seed(rng)

    def finish(search: Search, errors: Uncertainty | None, noise: Params | None = None) -> Fit:
        details: Any = {"method": method, "n_observations": len(gaps), "monte_carlo_error": noise}
        found = make_fit(source.replace(**search.params), space, search, errors, **details)
        return replace(found, steps=steps)

    if method == "direct":
        integrator = GridIntegrator(model)

        def exact(params: Params) -> float:
            return log_densities(model.replace(**params), gaps, integrator, quiet=True).sum()

        limits: Any = {"max_iterations": max_iterations, "tolerance": tolerance or TOLERANCE}
        search = best_of(
            lambda start: maximize(exact, space, start=start, **limits),
            space,
            restarts=restarts,
            rng=seed,
        )
        fitted = model.replace(**search.params)
        log_densities(fitted, gaps, integrator)  # For its warning, if the grid is too coarse.
        errors = standard_errors(exact, space, search.params) if stderr else None
        return finish(search, errors)

    if qmc is None:
        draws = gaps.steps.max() * max(model.draws or 0, gaps.dimension)
        qmc = bool(guided and bandwidth is None and gaps.dimension == 1 and draws <= _QMC_DRAWS)
    e_step = EStep(
        model, gaps, space, Settings(bandwidth, kernel, meet, guided, qmc, join, grow), seed, n_jobs
    )

    def likelihood(params: Params, paths: int, errors: bool = False) -> tuple[float, float]:
        if model._normal_steps:
            return log_densities(model.replace(**params), gaps).sum(), 0.0
        total = e_step.total(params, Request(errors=errors), paths, 2**32 - 1)
        return total.log_density, total.density_variance

    search, errors, noise = monte_carlo_em(
        e_step,
        likelihood,
        space,
        gaps.steps[gaps.hidden] * gaps.dimension,
        n=n,
        tolerance=tolerance,
        accelerate=accelerate,
        max_iterations=max_iterations,
        iterations=iterations,
        restarts=restarts,
        stderr=stderr,
        seed=seed,
    )
    fitted = model.replace(**search.params)
    warn_if_near_zero(fitted, gaps)
    fitted._warn_of_bias()
    return finish(search, errors, noise)


def em_iterates(
    chain: DiscreteChain,
    data: Series,
    *,
    iterations: int,
    fixed: Fixed = (),
    exact: bool = False,
    n: int | SampleSizes = 2048,
    rng: RandomSource = None,
    join: str | None = None,
    bandwidth: Bandwidth | float | None = None,
    kernel: str | None = None,
    meet: int | None = None,
    guided: bool = True,
    qmc: bool = False,
    grow: bool = True,
    n_jobs: int = 1,
) -> dict[str, np.ndarray]:
    """Each parameter of `chain` after 1, 2, ... `iterations` plain steps of EM on a `Series`.

    This is the bare algorithm, for studying it: it has no stopping rule and no error estimates.
    `exact` takes the E-step from the oracle, for an OU or a CIR chain. `fixed` is as in `fit`,
    `n` may be a `SampleSizes`, and the rest is as in `bridge_expectation`.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> data = mc.Series([0, 0.1809, 0.155, 1.1044, 0.5367], dt=1.0)
        >>> options = {"iterations": 3, "fixed": ["mean", "sigma"], "exact": True}
        >>> mc.em_iterates(chain.replace(rate=0.5), data, **options)["rate"].round(3).tolist()
        [0.984, 1.101, 1.14]
    """
    gaps = observed_gaps(chain, data)
    space = chain_space(chain, gaps, fixed, None)
    sizes = n if isinstance(n, SampleSizes) else SampleSizes(n)
    if not space.size:
        raise InputError("every parameter is fixed, so there is nothing to iterate")
    if exact:
        if (regression := scalar_regression(chain, gaps, space)) is None:
            raise InputError("exact EM is for OU and CIR chains; try fit(..., method='direct')")
        terms = partial(elementwise(regression_terms), p=regression.p)

        def step(params: Params, iteration: int) -> Step:
            sums = expected_sum(chain.replace(**params), gaps, terms)
            return Step(regression.expected(params, sums, []).best)
    else:
        settings = Settings(bandwidth, kernel, meet, guided, qmc, join, grow)
        e_step = EStep(chain, gaps, space, settings, root_seed(rng), n_jobs)
        warn_if_near_zero(chain, gaps)

        def step(params: Params, iteration: int) -> Step:
            return Step(e_step(params, sizes(iteration), iteration, errors=False)[1].best)

    points = run_em(step, space, iterations=iterations, stop=lambda params, step: False).points
    return {name: np.array([point[name] for point in points[1:]]) for name in space.start}
