"""The residuals of hidden models and finite chains, with one function for each way of seeing."""

import math
from collections.abc import Callable, Iterable
from functools import partial, singledispatch
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri_exp, pdtr, pdtrc, xlogy

from ..._errors import InputError
from ..._jit._compile import compiled
from ...data._events import Events
from ...models._markov_chain import MarkovChain
from ...models.hidden import CMOM, CTHMM, MMPP, StateSpace, WhiteNoise
from ...oracles.kalman._filter import Kalman, uses_kalman
from ...oracles.kalman._system import linear_system
from ...oracles.transitions._transition import quiet_log
from ...samplers.potentials._potential import SignalPath, potential
from ._priors import Prior, exact_priors, particle_priors
from ._scores import (
    Integrator,
    Scores,
    among,
    log_sum,
    mixture_scores,
    randomised,
    rank_scores,
    whitened,
)
from ._setting import Setting

Priors = Iterable[Prior]


def filtered_scores(setting: Setting) -> Scores:
    """The residuals of a model that has a filter."""
    model, data = setting.model, setting.data
    if setting.method != "particles" and uses_kalman(model, setting.grid, None):
        return _innovations(model, setting)
    priors = setting.either(exact_priors, particle_priors)
    events = isinstance(data, Events)
    scores = Scores(len(data), 1 if events else data.values[0].size)

    def noting(prior: Prior) -> Prior:
        scores.rough += [prior.source] * bool(prior.rough and prior.source >= 0)
        return prior

    (_waits if events else _samples)(model, setting, map(noting, priors), scores)
    return scores


def _innovations(model: WhiteNoise, setting: Setting) -> Scores:
    """Kalman's standardised innovations."""
    data, system = setting.data, linear_system(model)
    assert system is not None
    (moves, fresh, laws), _ = Kalman(model, data).sweep(model, keep=True)
    before, level, first = np.roll(laws, 1, axis=0), system.level, system.initial
    means = moves.shift + np.einsum("kij,kj->ki", moves.slope, before[:, -1])
    roots = np.concatenate([moves.slope @ before[:, :-1], moves.root], axis=2)
    spreads = roots @ roots.mT
    means[fresh], spreads[fresh] = first[-1], first[:-1] @ first[:-1].T
    noise = model._covariance(level.shape[1]) / data.widths[:, None, None]
    scores = Scores(len(data), level.shape[1])
    scores.values = whitened(
        means @ level, level.T @ spreads @ level + noise, model._samples(data)
    )[0]
    return scores


def _tables(model: Any, table: Callable[[Any, np.ndarray], np.ndarray]) -> Callable[[Prior], Any]:
    """``table(model, points)`` at a row, found anew only for new points or covariates."""
    last: list[Any] = [None, None, None]

    def at(prior: Prior) -> np.ndarray:
        covariates = prior.line.covariates
        pattern = None if covariates is None else covariates.at_row[prior.row]
        if last[0] is not prior.points or last[1] != pattern:
            last[:] = prior.points, pattern, table(prior.given(model), prior.points)
        return last[2]

    return at


@singledispatch
def _samples(model: object, setting: Setting, priors: Priors, scores: Scores) -> None:
    """Fill in the `scores` of a `Series` or `Visits`."""
    raise InputError(f"a {type(model).__name__} has no residuals")


@_samples.register
def _in_noise(model: WhiteNoise, setting: Setting, priors: Priors, scores: Scores) -> None:
    values, levels = model._samples(setting.data), _tables(model, WhiteNoise._levels)
    noise = model._covariance(values.shape[1])[None]
    for prior in priors:
        row, logs = prior.row, quiet_log(prior.weights)
        own = noise / setting.data.widths[row]
        scores.values[row] = mixture_scores(logs, levels(prior), own, values[row])[0]


@_samples.register
def _counts(model: MMPP, setting: Setting, priors: Priors, scores: Scores) -> None:
    data, intensities = setting.data, _tables(model, MMPP._intensities)
    for prior in priors:
        if not np.isnan(y := data.values[prior.row]):
            means = intensities(prior) * data.widths[prior.row]
            at = np.exp(xlogy(y, means) - means - gammaln(y + 1))
            parts = np.array([pdtr(y - 1, means) if y else 0 * means, at, pdtrc(y, means)])
            below, own, above = quiet_log(parts @ prior.weights)
            scores.values[prior.row] = randomised(below, own, above, setting.rng.random())


def _symbol_law(model: Any) -> Callable[[Prior], tuple[np.ndarray, np.ndarray]]:
    """What gives the law of a row's symbol, and the place in it of each of the timeline's."""
    if not hasattr(model, "emission"):
        return lambda prior: (prior.weights, np.arange(len(prior.weights)))

    def table(own: CTHMM, points: np.ndarray) -> np.ndarray:
        if not own._countable:
            return own._emissions(points)
        found = own._emissions(points, np.arange(2 * largest[0] + 50))
        rest = 1 - found.sum(axis=1)  # Where this is mere rounding, it would swamp a far tail.
        return np.column_stack([found, np.where(rest > 1e-9, rest, 0.0)])

    def law(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        seen = prior.line.seen
        largest[0] = 0 if seen is None else seen.max(initial=0)
        chances = prior.weights @ emissions(prior)
        return chances, np.arange(len(chances)) if seen is None else seen

    emissions, largest = _tables(model, table), [0]
    return law


@_samples.register(CTHMM | MarkovChain)
def _symbols(model: Any, setting: Setting, priors: Priors, scores: Scores) -> None:
    """An entry into an exactly timed state is an event; other rows are given that none came."""
    line, rng, law = setting.design.line, setting.rng, _symbol_law(model)
    timed = setting.design.spelling.read(getattr(setting.data, "exact", ()))
    firsts, waited, last = set(line.offsets.tolist()), 0.0, None
    for prior in priors:
        row, symbol = prior.row, line.symbol[prior.row]
        last = None if row in firsts else last
        censored = line.censoring is not None and line.censoring[row] >= 0
        if symbol < 0 and not censored:
            continue
        chances, places = law(prior)
        if last is not None and (barred := [int(code) for code in timed if code != last]):
            entering, chances = chances[barred].sum(), chances.copy()
            chances[barred] = 0.0
            waited -= math.log1p(entering / chances.sum()) if chances.any() else math.inf
        last = -1 if censored else places[symbol]
        if line.entry[row]:
            scores.values[row], waited = -ndtri_exp(waited), 0.0
        elif line.anchor is None or not line.anchor[row]:
            members = places[np.flatnonzero(line.sets[line.censoring[row]])] if censored else [last]
            if chances[members].any():
                shares = chances[members] / chances[members].sum()
                place = rng.choice(members, p=shares) if censored else last
                scores.values[row] = among(chances, place, rng.random())


@_samples.register
def _any_density(model: StateSpace, setting: Setting, priors: Priors, scores: Scores) -> None:
    """A component's density, given those before it, is the row's with the later ones missing."""
    data, rng, density = setting.data, setting.rng, model._row_density(setting.data)
    values = data.values.reshape(len(data), -1)
    integrators = [Integrator(column) for column in values.T]

    def fill(xs: np.ndarray, ys: np.ndarray, p: Any, out: np.ndarray) -> None:
        for k in range(len(ys)):
            for i in range(len(xs)):
                out[k, i] = density(xs[i], ys[k], p)

    run = compiled(fill)

    def mixed(prior: Prior, p: Any, j: int, candidates: np.ndarray) -> np.ndarray:
        ys = np.full((len(candidates), values.shape[1]), np.nan)
        ys[:, :j], ys[:, j] = values[prior.row, :j], candidates
        out = np.empty((len(ys), len(prior.points)))
        with np.errstate(all="ignore"):
            run(prior.points, ys.reshape(-1, *data.values.shape[1:]), p, out)
        return log_sum(np.fmax(out, -np.inf) + np.log(prior.weights))

    def draw(prior: Prior, n: int) -> np.ndarray:
        own: Any = potential(prior.given(model))
        visited = rng.choice(len(prior.points), n, p=prior.weights / prior.weights.sum())
        return own.draw(SignalPath(np.zeros(n), prior.points, visited), bare, rng)

    bare = type(data)([0.0])
    for prior in priors:
        held, row, total = prior.weights > 1e-60, prior.row, 0.0
        prior = prior._replace(points=prior.points[held], weights=prior.weights[held])
        for j in np.flatnonzero(~np.isnan(values[row])):
            own, y = partial(mixed, prior, prior.given(model)._p, int(j)), values[row, j]
            try:
                found = integrators[j].score(own, y, total, rng.random())
            except (ValueError, ArithmeticError, LookupError):  # It was called off its support.
                found = None
            if found is None:
                if model.draw is None or values.shape[1] > 1:
                    raise InputError(
                        f"log_density(x, y, p) does not have the total one over y at "
                        f"{data.describe_row(row)}. Keep its constant factors, and return -inf "
                        "where y is impossible"
                        + "; or give the model draw="
                        * (values.shape[1] == 1)
                    )
                (found,), beyond = rank_scores(partial(draw, prior), values[row], setting.n, rng)
                scores.rough += [row] * beyond
            scores.values[row, j], total = found, own(np.array([y]))[0]


def _waits(model: Any, setting: Setting, priors: Priors, scores: Scores) -> None:
    """Time rescaling. The wait that a window cuts short goes on into the next subject's."""
    waited, marks = 0.0, _mark_law(model)
    for prior in priors:
        waited += prior.log_survival
        if (prior.line.event if setting.design.hidden else prior.line.entry)[prior.row]:
            scores.values[prior.source], waited = -ndtri_exp(min(waited, 0.0)), 0.0
            if marks and (symbol := prior.line.symbol[prior.row]) >= 0:
                chances, places = marks(prior)
                scores.marks[prior.source] = among(chances, places[symbol], setting.rng.random())


Marks = Callable[[Prior], tuple[np.ndarray, np.ndarray]]


@singledispatch
def _mark_law(model: object) -> Marks | None:
    """What gives the chances of the values that an event may bring, as `_symbol_law` does."""
    return None


@_mark_law.register
def _update(model: CTHMM) -> Marks:
    symbols = _symbol_law(model)

    def law(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        weights = prior.weights * prior.given(model)._update_rates(prior.points)
        return symbols(prior._replace(weights=weights))

    return law


@_mark_law.register
def _observed_jump(model: CMOM) -> Marks:
    def law(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        level = prior.line.seen[prior.line.level[[prior.row]]]
        chances = prior.weights @ prior.given(model)._rates_from(prior.points, level)[0]
        return chances, np.arange(len(chances))

    return law


@_mark_law.register
def _jump(chain: MarkovChain) -> Marks:
    def law(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        rates = prior.given(chain, over_gap=True).rates_at(prior.line.times[prior.row])
        return np.maximum(prior.weights @ rates, 0.0), np.arange(chain.n_states)

    return law
