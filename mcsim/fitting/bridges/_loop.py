"""Monte Carlo EM from start to finish, for any model whose E-step draws bridges."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._checks import count, positive
from ..._errors import warn
from ...samplers.bridges.joins._schedules import SampleSizes
from ..search._em import run_em
from ..search._record import Search, best_of
from ..search._space import Params, Space
from ..search._uncertainty import Uncertainty, errors_from_information
from ._check import higher_params, refuted
from ._em_step import AnyEStep, MonteCarloEM

#: The log-likelihood that Monte Carlo error may cost: about 0.045 standard errors in all.
_MONTE_CARLO_TOLERANCE = 1e-3


def monte_carlo_em(
    e_step: AnyEStep,
    likelihood: Callable[..., tuple[float, float]],
    space: Space,
    lengths: np.ndarray,
    *,
    n: int | SampleSizes,
    tolerance: float | None,
    accelerate: bool,
    max_iterations: int,
    iterations: int | None,
    restarts: int,
    stderr: bool,
    seed: int,
) -> tuple[Search, Uncertainty | None, Params | None]:
    """The search, the standard errors by Louis's formula, and the Monte Carlo errors.

    ``likelihood(params, paths, errors=False)`` gives the log-likelihood and its variance. `lengths`
    has the number of draws that a path takes in each gap. The options are those of `fit`.
    """
    sizes = n if isinstance(n, SampleSizes) else count("n", n, least=2)
    allowed = _MONTE_CARLO_TOLERANCE if tolerance is None else positive("tolerance", tolerance)
    runs: list[tuple[Search, MonteCarloEM]] = []

    def run(start: Params) -> Search:
        em = MonteCarloEM(e_step, space, sizes, allowed, accelerate and iterations is None)
        search, left = Search(), count("max_iterations", max_iterations, least=0)
        while True:
            search = search.followed_by(
                run_em(
                    em.step,
                    space,
                    start=start,
                    log_likelihood=lambda params: likelihood(params, 4 * max(em.paths, 2048))[0],
                    stop=em,
                    accelerate=False,
                    max_iterations=left - len(search.points),
                    iterations=iterations if space.size else 0,
                )
            )
            if iterations is not None or not search.converged or em.outlook is None:
                break
            rough = partial(likelihood, paths=2048, errors=True)
            higher = higher_params(rough, space, search.params, em.outlook.information)
            if higher is None:
                break
            if len(search.points) >= left:
                search = refuted(search)
                break
            start = higher
        search.converged |= not space.size
        runs.append((search, em))
        return search

    search = best_of(run, space, restarts=restarts, rng=seed)
    em = next(em for found, em in runs if found is search)
    outlook = em.outlook
    if outlook is None:
        return search, None, None
    if outlook.doubt:
        warn(outlook.doubt)
    errors = None
    if stderr:
        information = em.information(search.params, lengths)
        errors = errors_from_information(information, space, search.params)
    noise = {}
    for name, rows in space.jacobian(space.to_vector(search.params)).items():
        sd = np.sqrt(np.maximum(np.vecdot(rows @ outlook.error, rows), 0))
        noise[name] = sd if sd.ndim else float(sd)
    return search, errors, noise
