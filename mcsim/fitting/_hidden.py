"""Maximum likelihood for a finite chain, whether it is hidden or seen at visits."""

import dataclasses
from typing import Any

import numpy as np

from .._checks import count, one_of
from .._errors import InputError, warn
from .._limits import check_limit
from .._random import RandomSource
from ..models._hidden import WhiteNoise
from ..models._validation import is_sparse
from ..oracles._problem import Problem
from ._direct import climb_on, maximize
from ._em import run_em
from ._hidden_likelihood import HiddenLikelihood
from ._hidden_space import (
    AXES,
    chain_of,
    count_observations,
    hidden_space,
    state_entries,
    tie_ceiling,
)
from ._result import Fit, make_fit
from ._search import TOLERANCE, Search, best_of
from ._space import Bounds, Fixed, Params, Space
from ._uncertainty import Uncertainty, standard_errors

#: A state that the signal is expected to enter less often than this counts as never visited.
_FEWEST_ENTRIES = 1e-6
#: Accelerated EM that needs more iterations than this is slow enough for BFGS to finish sooner.
_PATIENCE = 100


def fit_hidden(
    model: Any,
    data: Any,
    *,
    method: str = "em",
    fixed: Fixed = (),
    bounds: Bounds = None,
    accelerate: bool = True,
    max_iterations: int = 1000,
    tolerance: float = TOLERANCE,
    iterations: int | None = None,
    restarts: int = 0,
    rng: RandomSource = None,
    stderr: bool = True,
) -> Fit:
    """`fit` for a `MarkovChain`, and for a hidden model whose signal is one."""
    one_of("method", method, ("em", "filter-em", "direct"))
    if method == "direct" and iterations is not None:
        raise InputError("iterations= counts EM steps; with method='direct', use max_iterations=")
    chain = chain_of(model)
    if not chain.homogeneous:
        raise InputError("fit needs a MarkovChain whose rates are a constant matrix")
    if is_sparse(chain.rates):
        check_limit("states", chain.n_states, "fitting the rates of a sparse chain")
        model = model.replace(rates=chain.rates.toarray())

    problem = Problem(model, data)
    observations = count_observations(model, data)
    if observations <= 0:
        raise InputError("the data hold no observation that says anything about this model")
    ceiling = tie_ceiling(model, data)
    space = hidden_space(model, data, fixed, bounds, ceiling)
    recursion = "filter" if method == "filter-em" else "smoother"
    likelihood = HiddenLikelihood(model, problem, space, recursion, ceiling)

    limit = count("max_iterations", max_iterations, least=0)
    stop: dict[str, Any] = {"max_iterations": limit, "tolerance": tolerance}
    hands_over = method != "direct" and accelerate and iterations is None

    def search_from(start: Params) -> Search:
        if method == "direct":
            return maximize(None, space, gradient=likelihood.gradient, start=start, **stop)
        search = run_em(
            likelihood.step,
            space,
            start=start,
            log_likelihood=likelihood.log_likelihood,
            accelerate=accelerate,
            iterations=iterations,
            max_iterations=min(limit, _PATIENCE) if hands_over else limit,
            tolerance=tolerance,
        )
        if hands_over and not search.converged:
            return climb_on(search, space, likelihood.gradient, **stop)
        return search

    def judge(search: Search) -> Uncertainty:
        _refuse_exact_match(model, data, search.params)
        if not stderr:
            return Uncertainty.unknown(space)
        return standard_errors(None, space, search.params, gradient=likelihood.gradient)

    if impossible := likelihood.statistics(space.start).impossible:
        raise InputError(f"a fit cannot start from this model: {impossible}")
    search = best_of(search_from, space, restarts=restarts, rng=rng)
    uncertainty = judge(search)
    if hands_over and uncertainty.refutes(search):
        search = climb_on(search, space, likelihood.gradient, **stop)
        uncertainty = judge(search)
    uncertainty = _note_unvisited(model, space, likelihood.statistics(search.params), uncertainty)
    return make_fit(
        likelihood.model(search.params),
        space,
        search,
        uncertainty,
        method=method,
        n_observations=observations,
        dims={name: AXES[name][: np.ndim(v)] for name, v in space.start.items() if name in AXES},
        labels=dict.fromkeys(("state", "state_from", "state_to"), chain.states),
    )


def _refuse_exact_match(model: Any, data: Any, params: Params) -> None:
    """Refuse a noise that has collapsed, beside both its start and the spread of the samples."""
    if not isinstance(model, WhiteNoise) or not np.any(
        shrunk := params["noise"] < 1e-8 * model.noise
    ):
        return
    spread = np.fmax.reduce(data.values) - np.fmin.reduce(data.values)
    deviation = params["noise"] / np.sqrt(data.widths.mean())
    if np.any(shrunk & ((deviation < 1e-6 * spread) | (spread == 0))):
        raise InputError(
            "the levels match the data exactly, so the likelihood grows without limit as the "
            "noise shrinks. Use fewer states, or fixed=['noise']"
        )


def _note_unvisited(model: Any, space: Space, stats: Any, uncertainty: Uncertainty) -> Uncertainty:
    """Warn of states that the signal never enters, and take away their standard errors."""
    entered = stats.initial + stats.jumps.sum(axis=0)
    time = stats.occupation_time
    states = np.flatnonzero((entered < _FEWEST_ENTRIES) & (time <= _FEWEST_ENTRIES * time.sum()))
    if not states.size:
        return uncertainty
    rows = state_entries(model, states)
    names = ", ".join(repr(chain_of(model).states[state]) for state in states)
    warn(
        f"the signal never visits state {names}, so the data say nothing of {', '.join(rows)}. "
        "These are not estimates, and have no standard errors"
    )
    errors = {name: np.copy(e) if np.ndim(e) else e for name, e in uncertainty.stderr.items()}
    for row in rows:
        name, index = space.locate(row, "a fit")
        errors[name][index] = np.nan
    inside = tuple(row[:-1] + end for row in rows for end in "],")
    return dataclasses.replace(
        uncertainty,
        stderr=errors,
        boundary=tuple(e for e in uncertainty.boundary if not e.startswith(inside)),
        undetermined=tuple(e for e in uncertainty.undetermined if not e.startswith(inside)),
    )
