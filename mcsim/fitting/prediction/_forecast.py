"""`forecast`: exactly by a filter or a normal law where there is one, and else along paths."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError, warn
from ..._filter_result import FilterResult
from ..._limits import check_limit
from ..._random import RandomSource, root_seed
from ...data._events import Events
from ...data._rows import Rows
from ...data._series import Series
from ...models._description import Model
from ...models.hidden import chain_steps
from ...oracles.filters._api import exact_filter
from ...oracles.grids._choice import GridLike
from ...oracles.kalman._filter import NormalResult
from ...samplers.movers._diffusion_step_size import STARTS
from ...samplers.movers._mover import Schedule, mover
from ...samplers.particles._population import Snapshot
from ...samplers.simulation._design import column_order
from ...samplers.simulation._tracing import _kernel, plain_timeline
from ..search._result import Fit
from ._future import Future
from ._observed import equally_weighted, observed_laws
from ._result import Drawn, Forecast, drawn_laws, normal_laws, rows_of
from ._setting import Setting, carrier, last_particles, require_possible

#: A CIR chain with at least this chance of being negative gets a warning.
_BELOW_ZERO = 0.99e-4


def forecast(
    fit: Fit | Model,
    data: Rows,
    *,
    horizon: object,
    dt: object = None,
    n: int = 10_000,
    rng: RandomSource = None,
    method: str | None = None,
    grid: GridLike = None,
    steps: int | None = None,
) -> Forecast:
    """The law of a process after the end of its data, with the parameters taken as known.

    Each subject goes on from its own last row, or from the end of its window of `Events`, and
    keeps its last covariates. For a hidden model the law is the signal's, and ``.observed`` is that
    of the observations.

    Args:
        fit: A `Fit`, or any model.
        data: The `Series`, `Visits` or `Events` to go on from. They need not be the fit's.
        horizon: How far ahead the last row lies, as a number or a timedelta.
        dt: The time between rows; by default the step of a `Series`, or else horizon / 20.
        n: The number of paths for each subject, where the law is sampled.
        rng: A seed, a SeedSequence or a Generator.
        method: "exact" or "particles", for a hidden model. The default is the exact filter, unless
            there is none or the fit used particles.
        grid: The grid of that exact filter.
        steps: For a `Diffusion` that is seen directly, the Euler steps between two samples; by
            default those of the fit. With neither, it moves as in `simulate`.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=0.5, mean=0.0, sigma=1.0, dt=1.0)
        >>> ahead = mc.forecast(chain, mc.Series([1.0, 3.0, 4.0]), horizon=2.0)
        >>> ahead.times.tolist(), ahead.mean.values.tolist()
        ([3.0, 4.0], [2.0, 1.0])
        >>> ahead.quantile(0.975).values.round(2).tolist()
        [3.96, 3.19]
    """
    setting = Setting(fit, data, n, rng, method, grid, steps)
    future, past = Future(setting, horizon, dt), None
    if setting.filtered:
        law, past = setting.either(partial(_by_filter, future), partial(_by_particles, future))
    elif getattr(setting.model, "_linear_step", None) is not None:
        law = _linear(setting, future)
    else:
        law = _from_last_state(setting, future)
    if getattr(setting.design.signal, "_still_at_zero", False):
        _warn_below_zero(law)
    shown, names = setting.data, setting.model._labels()
    if isinstance(shown, Series) and shown.values.ndim > 1:  # A forecast has the model's order.
        shown = copy.copy(shown)
        shown._set(values=shown.values[:, column_order(setting.model, shown)])
    columns = getattr(shown, "components", None)
    if not setting.design.hidden:
        return Forecast(law, future, shown, names.get("coordinate", columns))
    observe = partial(observed_laws, setting, future, law, root_seed(setting.rng))
    return Forecast(
        law, future, shown, names.get("coordinate"), observe, past, names.get("component", columns)
    )


def _by_filter(future: Future, setting: Setting) -> tuple[FilterResult, FilterResult | None]:
    """The laws at the new rows, and the filter before them if that is at hand."""
    model, data, rows = setting.model, setting.data, future.added
    if isinstance(data, Events):
        law = _after_events(setting, future)
        return law, exact_filter(model, data, grid=setting.grid) if law._labels is None else None
    result = exact_filter(model, future.data, grid=setting.grid)
    require_possible(result.impossible)
    subjects = None if result.subjects is None else result.subjects[~rows]
    past = FilterResult(
        log_likelihood=result.log_likelihood,
        times=result.times[~rows],
        subjects=subjects,
        log_predictive=result.log_predictive[~rows],
        _moments=(result.mean.values[~rows], result.sd.values[~rows]),
    )
    if isinstance(result, NormalResult):
        means = result.mean.values.reshape(len(rows), -1)
        return normal_laws(future, means[rows], result._covariances[rows]), past
    return replace(result, _laws=result._state_laws()[rows], **rows_of(future)), past


def _after_events(setting: Setting, future: Future) -> FilterResult:
    """Each subject is filtered alone, since ``times=`` would ask all the times of each."""
    run, results = partial(exact_filter, setting.model, grid=setting.grid), []
    own_times = np.split(future.times, future.offsets[1:-1])
    for part, times in zip(setting.data.split(), own_times, strict=True):
        results.append(run(part, times=times))
        require_possible(results[-1].impossible)
    if all(np.array_equal(each._points, results[0]._points) for each in results):
        laws = np.concatenate([each._state_laws() for each in results])
        return replace(results[0], _laws=laws, **rows_of(future))
    times = np.unique(future.times)  # The subjects need one grid.
    whole = run(setting.data, times=times)
    skipped = times.searchsorted(setting.data.starts)
    bases = np.cumsum(len(times) - skipped) - len(times)
    rows = np.repeat(bases, np.diff(future.offsets)) + times.searchsorted(future.times)
    return replace(whole, _laws=whole._state_laws()[rows], **rows_of(future))


def _by_particles(future: Future, setting: Setting) -> tuple[FilterResult, FilterResult | None]:
    result, clouds = last_particles(setting, setting.rng)
    firsts = [future.rows(subject).start for subject in range(len(clouds))]
    return _along_paths(setting, future, setting.design.signal, clouds, firsts), result


def _last_states(setting: Setting, future: Future) -> tuple[np.ndarray, np.ndarray]:
    """The longer data's values in the model's order, and each subject's last whole row."""
    data = future.data
    values = data.values.reshape(len(data), -1)[:, column_order(setting.model, data)]
    whole = np.where(np.isnan(values).any(axis=1), -1, np.arange(len(data)))
    lasts = np.maximum.reduceat(whole, data.offsets[:-1])
    for subject in np.flatnonzero(lasts < 0)[:1]:
        raise InputError(f"the subject {data.subjects[subject]!r} has no whole row to go on from")
    return values, lasts


def _linear(setting: Setting, future: Future) -> FilterResult:
    """The normal laws of a linear chain, given also the rows at its end that are seen in part."""
    chain, data = setting.model, future.data
    (values, lasts), (offset, matrix, root) = _last_states(setting, future), chain._linear_step
    steps, means, covariances = chain_steps(chain, data, plain_timeline(chain, data))[1], [], []
    for last, stop in zip(lasts, data.offsets[1:], strict=True):
        mean, spread = values[last], np.zeros(matrix.shape)
        for row in range(last + 1, stop):
            for _ in range(steps[row]):
                mean, spread = offset + matrix @ mean, matrix @ spread @ matrix.T + root @ root.T
            for j in np.flatnonzero(~np.isnan(values[row]) & (spread.diagonal() > 0)):
                gain = spread[j] / spread[j, j]
                mean = mean + gain * (values[row, j] - mean[j])
                spread = spread - np.outer(gain, spread[j])
            if future.added[row]:
                means.append(mean)
                covariances.append(spread)
    return normal_laws(future, np.array(means), np.array(covariances))


def _from_last_state(setting: Setting, future: Future) -> FilterResult:
    (values, lasts), data, signal = (
        _last_states(setting, future),
        future.data,
        setting.design.signal,
    )
    after = np.arange(len(data)) > np.repeat(lasts, np.diff(data.offsets))
    for row in np.flatnonzero(after & ~np.isnan(values).all(axis=1))[:1]:
        warn(
            f"{data.describe_row(row)} is seen in part, and the forecast goes on from the last "
            "whole row without it. To use it, make the process the signal of a StateSpace"
        )
    lower, upper = getattr(signal, "domain", (-np.inf, np.inf))
    starts = values[lasts]
    wrong = (starts < lower) | (starts > upper) | (starts % 1 > 0) & hasattr(signal, "jumps")
    for row in lasts[wrong.any(axis=1)][:1]:
        raise InputError(f"{data.describe_row(row)} is not a state of the {type(signal).__name__}")
    longest = None
    if setting.steps and isinstance(data, Series):
        longest = float(np.median(setting.data.widths)) / setting.steps
        counts = data.widths / longest
        if np.allclose(counts, np.rint(counts), rtol=1e-6, atol=0):
            signal, longest = signal.discretize(longest), None
    clouds = [equally_weighted(*[np.broadcast_to(x, (setting.n, len(x)))] * 2) for x in starts]
    return _along_paths(setting, future, signal, clouds, (lasts + 1).tolist(), longest)


def _along_paths(
    setting: Setting,
    future: Future,
    signal: Model,
    clouds: Sequence[Snapshot],
    firsts: Sequence[int],
    max_step: float | None = None,
) -> Drawn:
    """Move each subject's particles through its rows, from its one of the `firsts` on."""
    data, moving, reset = future.data, mover(signal), tuple(getattr(setting.model, "reset", ()))
    size = 16 * setting.n * len(future.times) * moving.dimension
    check_limit("array_bytes", size, f"{setting.n:,} paths over {len(future.times):,} rows")
    if not setting.design.hidden and hasattr(signal, "scheme"):  # A fit pays it no heed either.
        moving = mover(signal.replace(scheme="exact"))
    schedule = Schedule(data, plain_timeline(setting.model, data), max_step)
    kernel = _kernel(moving, schedule, reset)

    def attempt(step: float | None) -> tuple[list[Snapshot], np.ndarray]:
        own = (
            kernel if step is None else _kernel(moving, replace(schedule, earlier_step=step), reset)
        )
        carry, found = carrier(own), []
        for subject, (cloud, first) in enumerate(zip(clouds, firsts, strict=True)):
            rows = future.rows(subject)
            paths = carry(cloud.states, first, rows.stop, setting.rng)[rows.start - first :]
            found += [cloud._replace(states=x, x=moving.values(x)) for x in paths]
        chosen = np.linspace(0, len(found) - 1, STARTS).astype(int)
        return found, np.array([setting.rng.choice(found[row].states) for row in chosen])

    check = kernel.step_check
    found = attempt(None)[0] if check is None else check.run(attempt, setting.n)
    states: dict[str, Any] = {}
    if moving.labels is not None:
        points = moving.values(np.arange(len(moving.labels))[:, None])
        states = {"_labels": moving.labels, "_points": points}
    return drawn_laws(future, found, **states)


def _warn_below_zero(law: FilterResult) -> None:
    if isinstance(law, Drawn):
        chances = np.array([cloud.weights @ (cloud.x < 0) for cloud in law._clouds])
    else:
        chances = law._state_laws() @ (law._points < 0)
    if chances.max() >= _BELOW_ZERO:
        warn(
            f"the forecast goes below zero, with the probability {chances.max():.2g} at time "
            f"{law.times[chances.argmax()]:.10g}. A CIR chain can cross zero, though the process "
            "cannot; a shorter dt in the chain makes that rarer"
        )
