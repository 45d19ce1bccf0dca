"""The law of a hidden model's future observations, from that of its signal."""

import copy
from collections.abc import Iterator
from functools import singledispatch
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._filter_result import FilterResult
from ..._limits import check_limit
from ..._random import stream
from ...data._events import Events
from ...models.hidden import CTHMM, WhiteNoise
from ...oracles.kalman._filter import NormalResult
from ...samplers.particles._population import Snapshot
from ...samplers.potentials._potential import DrawsValues, SignalPath, potential
from ._future import Future
from ._result import Drawn, drawn_laws, normal_laws, rows_of
from ._setting import Setting


def observed_laws(setting: Setting, future: Future, law: FilterResult, seed: int) -> FilterResult:
    """What would be seen at each new row, if the signal has the `law` there."""
    if isinstance(setting.data, Events) or not isinstance(potential(setting.model), DrawsValues):
        raise InputError(
            "only a Series or Visits has an observation at each time to forecast; for events, "
            "use the signal's probabilities, or simulate"
        )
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
    if getattr(model, "_countable", True):
        return {}
    codes = np.arange(model._emissions(model._one_state()).shape[1])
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


def equally_weighted(states: np.ndarray, x: np.ndarray) -> Snapshot:
    """Independent draws as particles."""
    return Snapshot(states, x, np.full(len(x), 1 / len(x)), np.arange(len(x) + 1))
