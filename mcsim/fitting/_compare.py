"""Bayes factors between models of the same observations."""

import math
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial, singledispatch
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._checks import one_of
from .._errors import InputError, McsimWarning, NoOracleError, TooLargeError, warn
from .._random import RandomSource, root_seed, stream
from ..data._events import Events
from ..data._rows import Rows
from ..models._diffusion import Diffusion
from ..models._discrete_chain import DiscreteChain
from ..models._gaps import Gaps
from ..models._jump_process import JumpProcess
from ..models._markov_chain import MarkovChain
from ..models.hidden import observes, timeline
from ..models.hidden._timeline import reading
from ..oracles.bridges._api import log_densities
from ..oracles.bridges._jumps import JumpKernel
from ..oracles.filters._api import exact_filter
from ..samplers.bridges.joins._request import Settings
from ..samplers.bridges.lattice._estimator import log_probability
from ..samplers.particles._filter import particle_filter
from .bridges._euler import observed_chain
from .jumps._gaps import Observed, observed_gaps
from .search._result import Fit

#: Records that begin with this many equal rows are taken to overlap.
_ROWS_IN_COMMON = 30

T = TypeVar("T")


class Comparison(pd.DataFrame):
    """The table from `compare`: a DataFrame with a row for each model, and one more attribute.

    Its columns are ``log_bayes_factor`` and ``log_likelihood``, each with its Monte Carlo
    ``_stderr``; ``method``, which is "exact", "grid", "particles" or "bridges"; and ``basis``,
    which is "given parameters", "BIC" or "held-out data".

    Attributes:
        running: The log Bayes factors of the data up to each row, with the time as index and a
            column for each model. A BIC penalty is charged at the start.
    """

    _metadata = ["running"]  # noqa: RUF012
    running: pd.DataFrame


class _Score(NamedTuple):
    log_likelihood: float
    stderr: float
    method: str
    times: np.ndarray
    log_predictive: np.ndarray


#: ``scorer(method, options)`` scores a model that is seen directly.
_Scorer = Callable[[str, dict[str, Any]], _Score]


def compare(
    models: Mapping[Hashable, Any],
    data: Any = None,
    *,
    reference: Hashable | None = None,
    method: str = "auto",
    grid: Any = None,
    steps: int | Mapping[Hashable, int] | None = None,
    n: int = 10_000,
    guided: bool = False,
    max_step: float | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> Comparison:
    """The log Bayes factor of each model against one of them; above zero favours the model.

    A `Fit` is scored by its likelihood if `data` are new to it. On its own data it pays
    ``n_parameters · log(n_observations) / 2``, which is Schwarz's approximation (BIC).

    A log-likelihood from particles is raised by half its variance, which is its bias. The filter's
    warnings name the model that they concern.

    Args:
        models: Models or fits by name. Their signals may differ in any way, but their likelihoods
            must be densities of the same observations.
        data: The observations; by default, those that the fits were made on.
        reference: The name of the model to hold the others against. By default it is the first
            that can produce the data.
        method: "auto" takes `exact_filter`, and particles for a model that has none, or for a
            diffusion in two dimensions with no `grid`. "exact" and "particles" force one way.
            A `JumpProcess` that is seen at visits has bridges of `n` paths in place of particles.
        grid: As for `exact_filter`: one for every model that takes one, or a dict of them by name.
            On its own data a fit keeps its grid by default.
        steps: As for `fit`: one number for every `Diffusion` that is seen directly, or a dict of
            them by name. A fit keeps its own by default.
        n: The number of particles, as for `particle_filter`.
        guided: Whether the particles look ahead, as for `particle_filter`.
        max_step: As for `particle_filter`.
        rng: A seed, SeedSequence or Generator. Each model has its own stream.
        n_jobs: The number of threads for the particles.

    Examples:
        >>> import mcsim as mc
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2], start=0.0, end=3.0)
        >>> bursts = mc.MMPP(mc.MarkovChain([[0, 1], [1, 0]]), intensity=[1.0, 5.0])
        >>> table = mc.compare({"steady": bursts.replace(intensity=[3, 3]), "bursts": bursts}, data)
        >>> table["log_bayes_factor"].round(2).tolist()
        [0.0, 1.61]
    """
    one_of("method", method, ("auto", "exact", "particles"))
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError('compare needs a dict of two or more models, as in {"one": a, "two": b}')
    fits = {name: entry for name, entry in models.items() if isinstance(entry, Fit)}
    plain = {name: fits[name].model if name in fits else entry for name, entry in models.items()}
    data = _common_data(fits) if data is None else data
    counts = {name: fit.steps for name, fit in fits.items()} | _by_name("steps", steps, models)
    densities: dict[Hashable, str] = {}
    direct: dict[Hashable, _Scorer | None] = {}
    for name, model in plain.items():
        try:
            densities[name], direct[name] = _density_of(model, data, counts.get(name))
        except InputError as error:
            raise InputError(f"{name!r} cannot be compared: {error}") from error
    if len(set(densities.values())) > 1:
        listed = "; ".join(f"{name!r} explains {what}" for name, what in densities.items())
        raise InputError(f"these likelihoods are densities of different things: {listed}")
    if reference is not None:
        one_of("reference", reference, models)
    own = _fits_of(data, fits)
    grids = {name: fit.grid for name, fit in own.items()} | _by_name("grid", grid, models)

    seed = root_seed(rng)
    options = {"n": n, "guided": guided, "max_step": max_step, "n_jobs": n_jobs}
    scores = {}
    for i, (name, model) in enumerate(plain.items()):
        scorer = direct[name] or partial(_score, name, model, data, grids.get(name))
        scores[name] = scorer(method, options | {"rng": stream(seed, i)})
    penalties = {name: fit.bic / 2 + fit.log_likelihood for name, fit in own.items()}
    bases = dict.fromkeys(fits, "held-out data") | dict.fromkeys(own, "BIC")
    return _table(scores, penalties, bases, _reference(scores, reference))


def _by_name(
    option: str, value: T | Mapping[Hashable, T] | None, names: Collection[Hashable]
) -> dict[Hashable, T]:
    """An option that is given for all the models or by name, for each model that has it."""
    values = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    for name in values:
        one_of(f"a name in {option}", name, names)
    return {name: each for name, each in values.items() if each is not None}


def _same_data(one: Any, other: Any, rows: int | None = None) -> bool:
    """Whether the (first) rows are the same, though perhaps read twice or given another window."""
    if not (isinstance(one, Rows) and isinstance(other, Rows)):
        return False
    if not np.array_equal(one.times[:rows], other.times[:rows]):
        return False
    if one.values is None or other.values is None:
        return True
    return np.array_equal(one.values[:rows], other.values[:rows], equal_nan=True)


def _fits_of(data: Any, fits: Mapping[Hashable, Fit]) -> dict[Hashable, Fit]:
    """The fits that were made on `data`. One that has seen a part of them draws a warning."""
    own = {name: fit for name, fit in fits.items() if _same_data(fit._data, data)}
    for name, fit in fits.items():
        if name not in own and _same_data(fit._data, data, _ROWS_IN_COMMON):
            warn(
                f"these data begin as those that {name!r} was fitted to, so they do not seem to be "
                "held out, and the comparison flatters it. Give its own data, or only new rows"
            )
    return own


def _common_data(fits: Mapping[Hashable, Fit]) -> Any:
    sets = [fit._data for fit in fits.values()]
    if not sets or not all(_same_data(sets[0], data) for data in sets):
        raise InputError("compare needs data, unless it is given fits that share theirs")
    return sets[0]


@singledispatch
def _density_of(model: Any, data: Any, steps: int | None) -> tuple[str, _Scorer | None]:
    """What the likelihood is a density of, and its scorer unless a filter gives it.

    A model that cannot read the data raises an error.
    """
    timeline(model, data)
    if reading(model) is not model and not isinstance(data, Events):
        same = "a CTHMM with the identity emits that too"
        return f"the symbols after each subject's first ({same})", None
    return observes(model, data), None


@_density_of.register
def _of_chain(
    model: DiscreteChain | Diffusion, data: Any, steps: int | None
) -> tuple[str, _Scorer]:
    scorer = partial(_score_chain, *observed_chain(model, data, steps), data)
    return "the samples after each subject's first", scorer


@_density_of.register
def _of_process(model: JumpProcess, data: Any, steps: int | None) -> tuple[str, _Scorer]:
    scorer = partial(_score_jumps, model, observed_gaps(model, data), data)
    return "the counts after each subject's first", scorer


def _score(
    name: Hashable, model: Any, data: Any, grid: Any, method: str, options: dict[str, Any]
) -> _Score:
    signal = getattr(model, "signal", model)
    slow = isinstance(signal, Diffusion) and grid is None and signal.dimension > 1
    if method == "exact" or (method == "auto" and not slow):
        try:
            exact = exact_filter(
                model, data, grid=None if isinstance(signal, MarkovChain) else grid
            )
        except NoOracleError:
            if method == "exact":
                raise
        else:
            used = "exact" if exact.grid is None or exact.lost_mass is not None else "grid"
            return _Score(exact.log_likelihood, 0.0, used, exact.times, exact.log_predictive)
    with warnings.catch_warnings(record=True, action="always", category=McsimWarning) as caught:
        result = particle_filter(model, data, **options)
        estimate, by_row = result.estimate, result.log_predictive
    for each in caught:
        if issubclass(each.category, McsimWarning):
            warn(f"for the model {name!r}, {each.message}")
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    unbiased, by_row = estimate.value - estimate.bias, by_row - estimate.bias / len(by_row)
    return _Score(unbiased, estimate.stderr, "particles", result.times, by_row)


def _score_chain(chain: DiscreteChain, gaps: Gaps, data: Any, method: str, _: object) -> _Score:
    if method == "particles" or (gaps.vector and not chain._linear_step):
        raise InputError(
            "a chain in discrete time, or a diffusion that is seen directly, is compared exactly, "
            "so it must be a LinearChain or have one dimension"
        )
    ends = [
        subject.times[~np.isnan(subject.values).reshape(len(subject), -1).all(axis=1)][1:]
        for subject in data.split()
    ]
    densities = log_densities(chain, gaps)
    return _Score(float(densities.sum()), 0.0, "exact", np.concatenate(ends), densities)


def _score_jumps(
    process: JumpProcess, gaps: list[Observed], data: Any, method: str, options: dict[str, Any]
) -> _Score:
    by_row, variance, used = np.full(len(data), np.nan), 0.0, "exact"
    for each in gaps:
        gap = each.under(process)
        if method == "exact" or (method == "auto" and used == "exact"):
            try:
                by_row[each.rows] = JumpKernel(gap).reported()
                continue
            except TooLargeError:
                if method == "exact":
                    raise
        met = log_probability(gap, Settings(), options["n"], options["rng"], options["n_jobs"])
        by_row[each.rows], used = met.log_density + met.density_variance / 2, "bridges"
        variance += each.count**2 * met.density_variance
    rows = ~np.isnan(by_row)
    return _Score(by_row[rows].sum(), math.sqrt(variance), used, data.times[rows], by_row[rows])


def _reference(scores: Mapping[Hashable, _Score], asked: Hashable | None) -> Hashable:
    possible = [name for name, score in scores.items() if score.log_likelihood > -math.inf]
    if not possible:
        raise InputError("every model gives these data a likelihood of zero")
    if asked is not None and asked not in possible:
        raise InputError(f"the reference, {asked!r}, gives these data a likelihood of zero")
    return possible[0] if asked is None else asked


def _table(
    scores: Mapping[Hashable, _Score],
    penalties: Mapping[Hashable, float],
    bases: Mapping[Hashable, str],
    reference: Hashable,
) -> Comparison:
    base, rows, running = scores[reference], [], []
    for name, score in scores.items():
        charge = penalties.get(name, 0.0) - penalties.get(reference, 0.0)
        error = 0.0 if name == reference else math.hypot(score.stderr, base.stderr)
        running.append(np.cumsum(score.log_predictive - base.log_predictive) - charge)
        rows.append(
            {
                "log_bayes_factor": score.log_likelihood - base.log_likelihood - charge,
                "log_bayes_factor_stderr": error,
                "log_likelihood": score.log_likelihood,
                "log_likelihood_stderr": score.stderr,
                "method": score.method,
                "basis": bases.get(name, "given parameters"),
            }
        )
    names = pd.Index(list(scores), name="model", tupleize_cols=False)
    table = Comparison(rows, index=names)
    table.running = pd.DataFrame(np.transpose(running), pd.Index(base.times, name="time"), names)
    return table
