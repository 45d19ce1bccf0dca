"""The law of a hidden model's future observations, from that of its signal."""

import copy
from collections.abc import Iterator
from functools import singledispatch
from itertools import pairwise
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._filter_result import FilterResult
from ..._limits import check_limit
from ..._random import stream
from ...data._events import Events
from ...data._visits import Visits
from ...models.hidden import CTHMM, WhiteNoise, timeline
from ...oracles.kalman._filter import NormalResult
from ...samplers.movers._mover import Schedule
from ...samplers.particles._population import Snapshot
from ...samplers.potentials._potential import DrawsValues, EventOptions, SignalPath, potential
from ...samplers.simulation import _spelling
from ...samplers.simulation._tracing import as_path, plain_timeline
from ...samplers.simulation._whole_paths import whole_paths
from ._future import Future
from ._result import Drawn, drawn_laws, normal_laws, rows_of
from ._setting import Setting, last_particles

#: The most events that one drawn future may have.
_MOST_EVENTS = 10_000_000


def observed_laws(setting: Setting, future: Future, law: FilterResult, seed: int) -> FilterResult:
    """What would be seen at each new row, if the signal has the `law` there."""
    if isinstance(setting.data, Events):
        return _by_events(setting, future, stream(seed))
    if not isinstance(potential(setting.model), DrawsValues):
        raise InputError(f"this {type(setting.model).__name__}'s potential has no way to draw data")
    exact = _exactly(setting.model, setting, future, law)
    return exact or _by_draws(setting, future, law, stream(seed))


def _models(setting: Setting, future: Future) -> Iterator[Any]:
    """The model at each new row, with that row's covariates."""
    columns = future.data.covariates.items()
    for row in np.flatnonzero(future.added):
        yield setting.model._given({k: x[row] for k, x in columns}) if columns else setting.model


@singledispatch
def _exactly(
    model: object, setting: Setting, future: Future, law: FilterResult
) -> FilterResult | None:
    return None


@_exactly.register
def _normal(
    model: WhiteNoise, setting: Setting, future: Future, law: FilterResult
) -> FilterResult | None:
    if not isinstance(law, NormalResult) or (level := model._level_matrix) is None:
        return None
    noise = model._covariance(level.shape[1]) / future.step
    means = law.mean.values.reshape(len(law.times), -1) @ level
    return normal_laws(future, means, level.T @ law._covariances @ level + noise)


@_exactly.register
def _symbols(
    model: CTHMM, setting: Setting, future: Future, law: FilterResult
) -> FilterResult | None:
    if isinstance(law, Drawn) or model._countable:
        return None
    pairs = zip(law._state_laws(), _models(setting, future), strict=True)
    laws = np.array([weights @ own._emissions(law._points) for weights, own in pairs])
    return FilterResult(_laws=laws, **_alphabet(setting), **rows_of(future))


def _alphabet(setting: Setting) -> dict[str, Any]:
    """The labels and the values of the symbols, if the model has finitely many."""
    model, spelling = setting.design.model, setting.design.spelling
    if (size := _spelling._alphabet(model, setting.data)[0]) is None:
        return {}
    codes = np.arange(size)
    labels = spelling.write(codes).tolist()
    labels = [spelling.labels[i] for i in labels] if spelling.labels else labels
    numeric = np.array(labels).dtype.kind in "if"
    return {"_labels": labels, "_points": np.array(labels) if numeric else codes}


def _by_draws(
    setting: Setting, future: Future, law: FilterResult, rng: np.random.Generator
) -> FilterResult:
    size = 16 * setting.n * len(law.times) * setting.data.values[0].size
    check_limit("array_bytes", size, "the draws of the observations")
    clouds, alphabet = [], _alphabet(setting)
    for row, model in enumerate(_models(setting, future)):
        if isinstance(law, Drawn):
            cloud = law._clouds[row]
            finite = law._labels is not None
            points = law._points if finite else cloud.x
            visited = cloud.states[:, 0].astype(np.int64) if finite else np.arange(len(points))
        else:
            points, chances = law._points, law._state_laws()[row]
            visited = rng.choice(len(points), setting.n, p=chances / chances.sum())
            cloud = equally_weighted(visited, visited)
        frame, times = copy.copy(future.data), np.full(len(visited), law.times[row])
        frame._set(times=times, values=np.zeros(len(times), np.int64), _covariates={})
        frame._set(widths=np.full(len(times), future.step))
        own: Any = potential(model)
        drawn = own.draw(SignalPath(times, points, visited), frame, rng)
        values = alphabet["_points"][drawn] if alphabet else drawn
        clouds.append(cloud._replace(states=drawn.reshape(len(drawn), -1), x=values))
    return drawn_laws(future, clouds, **alphabet)


def _by_events(setting: Setting, future: Future, rng: np.random.Generator) -> FilterResult:
    """The state of a chain that is seen, or else the number of events since the window's end."""
    design, models, clouds = setting.design, list(_models(setting, future)), []
    is_chain = design.line.level is not None
    alphabet = _alphabet(setting) if is_chain else {}
    for i, cloud in enumerate(last_particles(setting, rng)[1]):
        first, stop = future.offsets[i : i + 2]
        model, leads, n = models[first], future.leads[first:stop], len(cloud.states)
        start, own = setting.data.ends[i], potential(model)
        times = np.tile([start, start + leads[-1]], n)
        frame = Visits(times, np.zeros(2 * n), subjects=np.arange(2 * n) // 2)
        schedule = Schedule(frame, plain_timeline(model.signal, frame))
        pieces = whole_paths(model.signal, schedule, cloud.states, np.arange(2 * n) % 2 > 0, rng)
        y = timeline(setting.model, setting.data._subject(i)).ending.value if is_chain else 0.0
        options, drawn = EventOptions(leads[-1], 1, y, _MOST_EVENTS), np.empty((len(leads), n))
        for k, (a, b) in enumerate(pairwise(pieces.rows.searchsorted(frame.offsets))):
            path = as_path(design.mover, pieces.times[a:b] - start, pieces.states[a:b])
            when, codes, _ = own.draw_events(path, options, rng)  # type: ignore[attr-defined]
            counts = when.searchsorted(leads, side="right")
            drawn[:, k] = np.append(y, codes)[counts] if is_chain else counts
        for row in drawn:
            values = alphabet["_points"][row.astype(np.int64)] if alphabet else row
            clouds.append(cloud._replace(states=row[:, None], x=values))
    return drawn_laws(future, clouds, **alphabet)


def equally_weighted(states: np.ndarray, x: np.ndarray) -> Snapshot:
    """Independent draws as particles."""
    return Snapshot(states, x, np.full(len(x), 1 / len(x)), np.arange(len(x) + 1))
