"""What follows from a fit's standard errors: intervals, and the errors of derived quantities."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._checks import finite
from ..._errors import InputError, warn
from ..._estimate import Estimate
from ...models._description import Covariance, Generator, Probabilities
from ._model_space import by_position
from ._space import Params, label

if TYPE_CHECKING:
    from ._result import Fit

#: The step of the delta method's differences, in standard errors.
_STEP = 1e-3


class Range(NamedTuple):
    """The ends of an entry's range, and a scale on which that range is the whole line."""

    lower: float
    upper: float

    def to_line(self, x: float) -> float:
        below, above = x - self.lower, self.upper - x
        if math.isinf(below) and math.isinf(above):
            return x
        return sum(sign * math.log(d) for sign, d in ((1, below), (-1, above)) if d < math.inf)

    def from_line(self, u: float) -> float:
        lower, upper = self
        if math.isinf(lower) and math.isinf(upper):
            return u
        if math.isinf(lower) or math.isinf(upper):
            sign, end = (1, lower) if math.isinf(upper) else (-1, upper)
            return end + sign * math.exp(min(sign * u, 700))
        return lower + (upper - lower) / (1 + math.exp(min(-u, 700)))

    def slope(self, x: float) -> float:
        """The derivative of `to_line`."""
        return 1 / (x - self.lower) + 1 / (self.upper - x) or 1.0


def normal_reach(level: float) -> float:
    """How many standard errors a normal interval at `level` reaches each way."""
    return float(Estimate(0.0, 1.0).interval(finite("level", level))[1])


def locate(fit: "Fit", entry: str, option: str) -> tuple[str, tuple[int, ...]]:
    """The parameter, and the index into it, that a name such as "rates[well, ill]" stands for."""
    described = {each.name: each for each in fit.model._parameters()}
    name, index = fit._space.locate(by_position(entry, described, fit.model._labels())[0], option)
    return name, index[:-1]


def entry_range(fit: "Fit", name: str, index: tuple[int, ...]) -> Range:
    """The values that one entry may take in the fit."""
    space, value = fit._space, np.asarray(fit.params[name])
    kind, is_diagonal = space.kinds[name], len(index) > 1 and index[-1] == index[-2]
    if isinstance(kind, Probabilities):
        return Range(0.0, float(value[index[:-1]][space.free[name][index[:-1]]].sum()) or 1.0)
    if is_diagonal and isinstance(kind, Generator | Covariance):
        return Range(-math.inf, 0.0) if isinstance(kind, Generator) else Range(0.0, math.inf)
    return Range(float(space.lower[name][index]), float(space.upper[name][index]))


def wald_interval(fit: "Fit", entry: str, level: float) -> tuple[Any, Any]:
    """`Fit.interval` for one name."""
    (name, first), z = locate(fit, entry, "interval"), normal_reach(level)
    _require_errors(fit, "an interval")
    values = np.asarray(fit.params[name], dtype=float)
    errors = np.hypot(fit.stderr[name], np.nan_to_num(fit.monte_carlo_error[name]))
    is_positive = name in getattr(getattr(fit.model, "signal", fit.model), "_positive", ())
    ends, doubtful = np.full((2, *values.shape), np.nan), []
    for rest in np.ndindex(values[first].shape):
        index = (*first, *rest)
        value, error, scale = (
            float(values[index]),
            float(errors[index]),
            entry_range(fit, name, index),
        )
        if is_positive and value > 0:
            scale = Range(max(scale.lower, 0.0), scale.upper)
        if error == 0:
            ends[:, *index] = value
            continue
        if error > 0 and scale.lower < value < scale.upper:
            middle, reach = scale.to_line(value), z * error * scale.slope(value)
            ends[:, *index] = scale.from_line(middle - reach), scale.from_line(middle + reach)
        if not error < min(value - scale.lower, scale.upper - value):
            doubtful.append(label(name, index))
    if doubtful:
        warn(
            f"the estimate of {', '.join(doubtful[:5])} has no standard error, or lies within one "
            f"of the end of its range, so this interval cannot be trusted. Use "
            f"fit.profile({doubtful[0]!r}).interval()"
        )
    lower, upper = ends[0][first], ends[1][first]
    return (lower, upper) if np.ndim(lower) else (float(lower), float(upper))


def delta_method(fit: "Fit", function: Callable[[Any], Any]) -> Estimate:
    """`Fit.derive`."""
    if not callable(function):
        raise InputError("derive takes a function of the model, such as lambda model: model.rate")
    loadings = _require_errors(fit, "a derived quantity")
    moved = [name for name, free in fit._free.items() if free.any() or loadings[name].any()]
    found = function(fit.model)
    try:
        value = np.asarray(found, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"derive's function must return numbers, not {found!r:.80}") from None

    def at(params: Params) -> np.ndarray:
        model = fit.model.replace(**{name: params[name] for name in moved})
        return np.asarray(function(model), dtype=float)

    def along(k: int, step: float) -> np.ndarray:
        shifted = {name: fit.params[name] + step * loadings[name][..., k] for name in moved}
        # A chain's first states are counted, so their law has errors although the search held it.
        counted = {name: x for name, x in shifted.items() if not fit._free[name].any()}
        return at(fit._space.confine(fit.params | shifted) | counted)

    directions = range(loadings[moved[0]].shape[-1] if moved else 0)
    slopes = [(along(k, _STEP) - along(k, -_STEP)) / (2 * _STEP) for k in directions]
    stderr = np.sqrt(sum((slope**2 for slope in slopes), np.zeros_like(value)))
    for name in moved:
        for index in map(tuple, np.argwhere(np.isnan(fit.stderr[name]) & fit._free[name])):
            reads = ~np.isclose(at(_nudged(fit, name, index)), value, rtol=1e-10, atol=0)
            if not reads.any():
                continue
            if (entry := label(name, index)) in fit.boundary:
                warn(f"this quantity depends on {entry}, which is on a bound and counts as known")
            else:
                warn(f"this quantity has no standard error: the data do not determine {entry}")
                stderr = np.where(reads, np.nan, stderr)
    if not value.ndim:
        return Estimate(float(value), float(stderr))
    if hasattr(found, "dims"):  # A DataArray keeps its labels.
        return Estimate(found, found.copy(data=stderr))
    return Estimate(value, stderr)


def with_entry(fit: "Fit", params: Params, name: str, index: tuple[int, ...], x: float) -> Params:
    """`params` with one entry at `x`, and with whatever must change along with it."""
    values, kind = np.array(params[name], dtype=float), fit._space.kinds[name]
    if isinstance(kind, Probabilities):
        row, others = values[index[:-1]], fit._space.free[name][index[:-1]].copy()
        others[index[-1]] = False
        shares = np.maximum(row[others], 1e-12)
        row[others] = shares / shares.sum() * (entry_range(fit, name, index).upper - x)
    if isinstance(kind, Covariance) and index:
        values = _still_definite(values, index[0], index[1], x)
        values[index[::-1]] = x
    values[index] = x
    return fit._space.confine(params | {name: values})


def _still_definite(covariance: np.ndarray, i: int, j: int, x: float) -> np.ndarray:
    """A covariance with x at (i, j): rescaled for a variance, else plus a matrix of rank one."""
    along = np.zeros(len(covariance))
    if i == j:
        along[i] = math.sqrt(x / covariance[i, i]) - 1
        return covariance * np.outer(1 + along, 1 + along)
    change, ratio = x - covariance[i, j], (covariance[i, i] / covariance[j, j]) ** 0.25
    along[[i, j]] = ratio, np.sign(change) / ratio
    return covariance + abs(change) * np.outer(along, along)


def _nudged(fit: "Fit", name: str, index: tuple[int, ...]) -> Params:
    """The estimates with one entry moved a little into its range."""
    values, (lower, upper) = np.asarray(fit.params[name]), entry_range(fit, name, index)
    x = float(values[index])
    step = 1e-3 * min(np.abs(values).max() or 1.0, upper - lower)
    return with_entry(fit, fit.params, name, index, x + (step if upper - x >= x - lower else -step))


def _require_errors(fit: "Fit", purpose: str) -> Params:
    if fit._loadings is None:
        raise InputError(
            f"{purpose} needs standard errors, and this fit has none: fit again without "
            "stderr=False, or use fit.profile"
        )
    if not fit.converged:
        warn(f"the fit has not converged, so {purpose} from it cannot be trusted")
    return fit._loadings
