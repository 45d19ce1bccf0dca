"""`fit` by particles."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._checks import count, one_of, positive
from ..._errors import warn
from ..._random import RandomSource, root_seed, stream
from ...data._rows import Rows
from ...models._description import Positive
from ...models._markov_chain import MarkovChain
from ...models.hidden import HiddenModel
from ...samplers.particles._filter import particle_filter
from ..diffusions._tables import changed
from ..exact._fit import axis_names, whole_space, with_dense_rates
from ..finite._space import count_observations
from ..search._record import Search, best_of
from ..search._result import Fit, make_fit
from ..search._space import Bounds, Fixed, Params, Space, label
from ..search._uncertainty import Uncertainty, room_to_bound
from ._likelihood import ParticleLikelihood, quietly, sharpened
from ._search import Summit, SurfaceSearch

#: The log-likelihood that Monte Carlo error may be expected to cost.
_TOLERANCE = 0.01
#: The standard error to which the log-likelihood at the estimates is taken, if so many runs can.
_LAST_ERROR, _LAST_RUNS, _MOST_LAST_RUNS = 0.02, 20, 400
#: An estimate within this many standard errors of a bound is put on it.
_ON_BOUND = 0.15


def fit_particles(
    model: HiddenModel | MarkovChain,
    data: Rows,
    *,
    method: str = "particles",
    fixed: Fixed = (),
    free: Fixed = (),
    bounds: Bounds = None,
    n: int | None = None,
    guided: bool | None = None,
    max_step: float | None = None,
    max_iterations: int = 100,
    tolerance: float = _TOLERANCE,
    restarts: int = 0,
    rng: RandomSource = None,
    stderr: bool = True,
    n_jobs: int = 1,
    progress: bool = True,
) -> Fit:
    """`fit` for any model that `particle_filter` takes."""
    one_of("method", method, ("particles",))
    limit = count("max_iterations", max_iterations, least=0)
    tolerance, seed = positive("tolerance", tolerance), root_seed(rng)
    model = with_dense_rates(model, fixed)
    likelihood = ParticleLikelihood.of(model, data, n, guided, max_step)
    with quietly():
        likelihood({}, seed)  # What is wrong with the model or the data is said before all else.
    space = whole_space(model, data, fixed, free, bounds)
    searches: list[tuple[Search, SurfaceSearch, float]] = []
    interrupted = False

    def reach(vector: np.ndarray) -> np.ndarray:
        # On a line the scale is a guess, so a cloud may grow far before it is called flat.
        return np.minimum(0.4 * space.reach(vector), 1e3 * np.maximum(np.abs(vector), 1))

    def search_from(start: Params) -> Search:
        nonlocal interrupted
        if interrupted:
            return searches[0][0]
        climb = SurfaceSearch(
            likelihood,
            lambda vector: (space.to_params(vector), 0.0),
            reach,
            space.to_vector(start),
            tolerance,
            stream(seed, 0, len(searches)),
            n_jobs,
            curvature=stderr,
            converged=not space.size,
        )
        record, last = Search(), (math.nan, math.nan)
        try:
            while not climb.ended and len(record.points) < limit:
                centre, size = climb.centre, climb.likelihood.n
                title = f"fit, round {len(record.points) + 1}, {size:,} particles"
                if climb.value > -math.inf:
                    title += f", log-likelihood {climb.value:.2f}"
                climb.advance(title if progress else "")
                record.add(space.to_params(centre), climb.value, {"particles": size})
            last = _last_likelihood(climb, "fit, at the estimates" if progress else "")
        except KeyboardInterrupt:
            if not record.points:
                raise
            interrupted, climb.converged, climb.problem = True, False, "it was interrupted"
            last = climb.value, math.nan
        record.add(space.to_params(climb.centre), last[0], {"particles": climb.likelihood.n})
        record.converged, record.problem = climb.converged, _problem(climb, limit)
        searches.append((record, climb, last[1]))
        return record

    with quietly():
        best = best_of(search_from, space, restarts=restarts, rng=seed)
    _, climb, error = next(each for each in searches if each[0] is best)
    if interrupted and best is not searches[-1][0]:
        warn(f"the restarts were interrupted, after {len(searches) - 2} of {restarts}")
    uncertainty, noise = Uncertainty.unknown(space), space.fill(math.nan)
    if climb.summit is not None:
        best.points[-1], uncertainty, noise = _read(space, climb.centre, climb.summit)
    fitted = changed(model, best.params)
    if climb.converged:
        options: Any = {"n": climb.likelihood.n, "guided": bool(climb.likelihood.guided)}
        particle_filter(fitted, data, rng=seed, max_step=max_step, **options)  # For its warnings.
    if climb.summit is not None and climb.summit.rough and stderr and not uncertainty.undetermined:
        warn(
            "the log-likelihood is far from quadratic within a standard error of its maximum, so "
            "the standard errors are rough and say little. Hold a parameter, or use posterior"
        )
    if climb.converged and 1 < climb.noise < math.inf:
        warn(
            f"with {climb.likelihood.n:,} particles the log-likelihood is low by about "
            f"{climb.noise**2 / 2:.2g}, and the estimates lean to where that bias is least. Give "
            "a larger n=, or leave it out"
        )
    found = make_fit(
        fitted,
        space,
        best,
        uncertainty if stderr else None,
        method=method,
        n_observations=count_observations(model, data),
        monte_carlo_error=noise,
        **axis_names(model),
    )
    return replace(found, log_likelihood_stderr=error)


def _problem(climb: SurfaceSearch, limit: int) -> str:
    if climb.converged:
        return ""
    reason = climb.problem or f"it has taken max_iterations = {limit} rounds"
    advice = "Go on from fit.model, or hold some parameters with fixed="
    if climb.refusal:
        advice = (
            f"The model refuses parameters close by ({climb.refusal}). If the maximum lies on "
            "that edge, give it in bounds="
        )
    return f"the fit by particles has not converged: {reason}. {advice}"


def _last_likelihood(climb: SurfaceSearch, title: str) -> tuple[float, float]:
    """The log of the mean of many likelihoods, which is free of the bias of each, and its error."""
    params, values, wanted = climb.decode(climb.centre)[0], np.empty(0), _LAST_RUNS
    while True:
        values = np.append(values, climb.values([climb.centre] * (wanted - len(values)), title))
        if not values.max() > -math.inf:
            return -math.inf, math.nan
        mean = logsumexp(values) - math.log(len(values))
        spread = np.exp(values - mean).std(ddof=1)
        wanted = math.ceil((spread / _LAST_ERROR) ** 2)
        if min(wanted, _MOST_LAST_RUNS) < 1.25 * len(values) or not climb.converged:
            return float(mean), float(spread) / math.sqrt(len(values))
        factor = min(wanted / _LAST_RUNS, 30)
        if factor > 3 and (sharper := sharpened(climb.likelihood, factor, params, climb.rng)):
            climb.likelihood, values, wanted = sharper, np.empty(0), _LAST_RUNS
        wanted = min(wanted, _MOST_LAST_RUNS)


def _read(space: Space, vector: np.ndarray, summit: Summit) -> tuple[Params, Uncertainty, Params]:
    """The estimates, their standard errors and their Monte Carlo errors, by the delta method."""
    inverse = np.linalg.inv(summit.surface.curvature)
    root = np.linalg.cholesky(inverse)
    wander = inverse @ np.linalg.cholesky(summit.surface.slope_covariance)
    params, stderr, noise, loadings = space.to_params(vector), {}, {}, {}
    boundary, undetermined = [], []
    for name, jacobian in space.jacobian(vector).items():
        along, value = jacobian @ summit.axes, np.asarray(params[name])
        loadings[name] = along @ root
        error = np.linalg.norm(loadings[name], axis=-1)
        drift = np.linalg.norm(jacobian @ summit.flat, axis=-1)
        lost, room = drift > error / 2, room_to_bound(space, name, value)
        near = (room <= _ON_BOUND * np.hypot(error, drift)) & ~lost
        on_bound = space.free[name] & near & (space.kinds[name] != Positive())
        lower, upper = space.lower[name], space.upper[name]
        ends = np.where(value - lower <= upper - value, lower, upper)
        params[name] = np.where(on_bound & (np.abs(value - ends) <= room + 1e-14), ends, value)
        wandering = np.linalg.norm(along @ wander, axis=-1)
        stderr[name], noise[name] = (
            np.where(on_bound | lost, np.nan, each)[()] for each in (error, wandering)
        )
        boundary += [label(name, index) for index in np.argwhere(on_bound)]
        lost &= space.free[name] & ~on_bound
        undetermined += [label(name, index) for index in np.argwhere(lost)]
    errors = Uncertainty(stderr, tuple(boundary), tuple(undetermined), loadings=loadings)
    return space.confine(params), errors, noise
