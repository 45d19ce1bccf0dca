"""Maximum likelihood for a finite chain, whether it is hidden or seen at visits."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError, warn
from ..._limits import check_limit
from ..._random import RandomSource
from ...models._alignment import axis_kind
from ...models._markov_chain import MarkovChain
from ...models._validation import is_sparse
from ...models.hidden import Timeline
from ...oracles.discretizations._chain import ChainStates
from ...oracles.filters._problem import Problem
from ..search._record import TOLERANCE, best_of
from ..search._result import Fit, make_fit
from ..search._space import Bounds, Fixed, Params, Space, entries
from ..search._strategy import Strategy
from ..search._uncertainty import Uncertainty
from ._likelihood import HiddenLikelihood
from ._rate_function import RateFunction
from ._space import (
    chain_of,
    count_observations,
    hidden_space,
    state_entries,
    tie_ceiling,
)

#: A state that the signal is expected to enter less often than this counts as never visited.
_FEWEST_ENTRIES = 1e-6
#: Accelerated EM that needs more iterations than this is slow enough for BFGS to finish sooner.
_PATIENCE = 100


def fit_hidden(
    model: Any,
    data: Any,
    *,
    method: str | None = None,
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
    chain = chain_of(model)
    if method is None:  # With rates that are a function, EM's own step needs a search.
        method = "em" if chain.homogeneous or iterations is not None else "direct"
    strategy = Strategy(
        method=method,
        accelerate=accelerate,
        max_iterations=max_iterations,
        tolerance=tolerance,
        iterations=iterations,
        stderr=stderr,
        patience=_PATIENCE,
    )
    if not chain.homogeneous and method != "direct" and chain.scheme == "euler":
        raise InputError("rates that are a function need method='direct' under Euler's scheme")
    if is_sparse(chain.rates) and "rates" not in (str(each).strip() for each in entries(fixed)):
        check_limit("states", chain.n_states, "fitting the rates of a sparse chain")
        model = model.replace(rates=chain.rates.toarray())

    problem, function = _problem(model, data)
    observations = count_observations(model, data)
    counted = None
    if model is chain_of(model):
        model, counted = _count_first_states(model, problem.indexed.line, fixed)
    ceiling = tie_ceiling(model, data)
    space = hidden_space(model, data, fixed, bounds, ceiling, function)
    likelihood = HiddenLikelihood(model, problem, space, strategy.recursion, ceiling, function)
    if impossible := likelihood.statistics(space.start).impossible:
        raise InputError(f"a fit cannot start: {impossible}")

    climb = partial(strategy.search, likelihood, space, trial=likelihood.trial)
    search = best_of(climb, space, restarts=restarts, rng=rng)
    if function is not None and function.smooth and iterations is None:
        # The steps in time were chosen for the starting values, and are chosen again.
        problem, function = _problem(likelihood.model(search.params), data)
        likelihood = HiddenLikelihood(model, problem, space, strategy.recursion, ceiling, function)
        search = search.followed_by(
            strategy.search(likelihood, space, search.params, likelihood.trial)
        )
    ended, stats = search, likelihood.statistics(search.params)
    search, uncertainty = strategy.finish(likelihood, space, search, likelihood.trial)
    stats = stats if search is ended else likelihood.statistics(search.params)
    _refuse_exact_match(model, data, search.params)
    uncertainty = _note_unvisited(model, space, stats, uncertainty)
    if counted is not None:
        uncertainty = _with_first_states(uncertainty, *counted)
    # The history names the axes of the arrays that run over the states.
    dims = {
        p.name: p.dims for p in model._parameters() if p.dims and axis_kind(p.dims[0]) == "state"
    }
    labels = model._labels() | {"state": chain.states}
    return make_fit(
        likelihood.model(search.params),
        space,
        search,
        uncertainty,
        method=method,
        n_observations=observations,
        dims=dims,
        labels={
            d: labels[axis_kind(d)]
            for each in dims.values()
            for d in each
            if axis_kind(d) in labels
        },
    )


def _problem(model: Any, data: Any) -> tuple[Problem, RateFunction | None]:
    """The data as the fit needs them; and the chain's rates on them, if those are a function."""
    problem, chain = Problem(model, data), chain_of(model)
    if chain.homogeneous:
        return problem, None
    states = problem.indexed.discretization
    assert isinstance(states, ChainStates)
    states.detailed = True
    return problem, RateFunction(chain, states.timetable)


def _count_first_states(
    chain: MarkovChain, line: Timeline, fixed: Fixed
) -> tuple[MarkovChain, tuple[np.ndarray, np.ndarray] | None]:
    """`chain` with the shares of the first states as `initial`; their counts, and which may occur.

    The likelihood is conditional on those states, so the search would leave any law as it is.
    A law that is held is kept, and so is one whose zeros the data would overturn. So is
    one that shares out a censored first state, since the likelihood then depends on it.
    """
    counts = np.bincount(line.symbol[line.anchor & (line.symbol >= 0)], minlength=chain.n_states)
    held = any(str(entry).strip().startswith("initial") for entry in entries(fixed))
    held |= line.censoring is not None and bool((line.censoring[line.anchor] >= 0).any())
    if held or counts[chain.initial == 0].any() or chain.initial.max() == 1:
        return chain, None
    return chain.replace(initial=counts / counts.sum()), (counts, chain.initial > 0)


def _with_first_states(
    uncertainty: Uncertainty, counts: np.ndarray, possible: np.ndarray
) -> Uncertainty:
    """Add the multinomial errors of `initial`, which are independent of all the others."""
    law, loadings = counts / counts.sum(), uncertainty.loadings
    errors = np.where(law % 1 > 0, np.sqrt(law * (1 - law) / counts.sum()), np.nan)
    if loadings is not None:
        seen = np.flatnonzero(counts)
        own = ((np.arange(len(law)) == seen[:, None]) - law).T * np.sqrt(counts[seen])
        wider = lambda x: np.concatenate([x, np.zeros((*x.shape[:-1], len(seen)))], axis=-1)
        loadings = {name: wider(x) for name, x in loadings.items()}
        loadings["initial"][:, -len(seen) :] = own / counts.sum()
    stderr = uncertainty.stderr | {"initial": np.where(possible, errors, 0.0)}
    return dataclasses.replace(uncertainty, stderr=stderr, loadings=loadings)


def _refuse_exact_match(model: Any, data: Any, params: Params) -> None:
    """Refuse a noise that has collapsed, beside both its start and the spread of the samples."""
    if not {"level", "noise"} <= model._declared.keys():
        return
    if not np.any(shrunk := params["noise"] < 1e-8 * model.noise):
        return
    samples = model._samples(data) if hasattr(model, "components") else data.values
    spread = np.fmax.reduce(samples) - np.fmin.reduce(samples)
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
    rows = state_entries(model, states)
    if not rows or is_sparse(stats.jumps):
        return uncertainty
    names = ", ".join(repr(chain_of(model).states[state]) for state in states.tolist())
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
