"""The space in which a fit searches: named parameters on one side, a free vector on the other."""

import copy
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..._errors import InputError
from ..._limits import check_limit
from ...models._description import Constraint, Covariance, Generator, Positive, Probabilities, Real
from ._transforms import Chart, ClosedRay, Correlations, Interval, Line, OpenRay, Simplex

Params: TypeAlias = dict[str, Any]
Fixed: TypeAlias = str | Iterable[str] | None
Bounds: TypeAlias = Mapping[str, tuple[Any, Any]] | None


def label(name: str, index: Iterable[int]) -> str:
    """How one entry is written in `fixed` and in reports: ``rates[0, 1]``."""
    inside = ", ".join(str(i) for i in index)
    return f"{name}[{inside}]" if inside else name


def entries(fixed: Fixed) -> list[str]:
    """The names in `fixed`, which may be one name alone."""
    if fixed is None or isinstance(fixed, str):
        return [] if fixed is None else [fixed]
    if isinstance(fixed, Mapping) or not isinstance(fixed, Iterable):
        raise InputError(
            f"fixed must list names, not be {fixed!r}; they are held at the model's own values"
        )
    return list(fixed)


class Space:
    """The parameters of one fit, with their constraints.

    The coordinates are relative to the starting values, so they have no units. `fixed` holds
    names, entries (``"rates[0, 1]"``) or rows (``"emission[2]"``); `bounds` maps the same to
    (lower, upper), with None for no bound. A parameter without a kind is `Real`.

    Attributes:
        start: Every parameter's starting value, a float or an array.
        free: For each parameter, a mask of the entries that the fit may change.
        lower, upper: For each parameter, the bounds of its entries.
        size: The number of coordinates, which is the number of estimated parameters.
    """

    def __init__(
        self,
        start: Mapping[str, Any],
        kinds: Mapping[str, Constraint] | None = None,
        *,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ) -> None:
        self._values = {name: np.array(value, dtype=float) for name, value in start.items()}
        self.kinds = {name: (kinds or {}).get(name, Real()) for name in start}
        self.free: dict[str, np.ndarray] = {}
        self.lower: dict[str, np.ndarray] = {}
        self.upper: dict[str, np.ndarray] = {}
        for name in start:
            self._constrain(name)
        for entry in entries(fixed):
            name, index = self.locate(entry, "fixed")
            self.free[name][index] = False
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(f"bounds must map names to (lower, upper), not {bounds!r}")
        for entry, pair in (bounds or {}).items():
            self._bound(entry, pair)

        self.size = 0
        self._charts: list[tuple[str, Chart, slice]] = []
        for name in start:
            charts = [chart for chart in self._cover(name) if chart.index.size]
            self.free[name][...] = False
            for chart in charts:
                self.free[name].flat[chart.index] = True
                self._add(name, chart)
        self.start = self.complete({name: value.copy() for name, value in self._values.items()})

    def only(self, names: Iterable[str]) -> "Space":
        """The same space with nothing in it but the parameters `names`."""
        part = copy.copy(self)
        part._values = {name: self._values[name] for name in names}
        part.start = {name: self.start[name] for name in part._values}
        part.size, part._charts = 0, []
        for name, chart, _ in self._charts:
            if name in part._values:
                part._add(name, chart)
        return part

    def to_vector(self, params: Mapping[str, Any]) -> np.ndarray:
        """The coordinates of `params`."""
        vector = np.empty(self.size)
        for name, chart, part in self._charts:
            vector[part] = chart.encode(np.ravel(params[name])[chart.index])
        return vector

    def to_params(self, vector: np.ndarray) -> Params:
        """All the parameters, fixed ones too, at the coordinates `vector`."""
        values = {name: value.copy() for name, value in self._values.items()}
        for name, chart, part in self._charts:
            values[name].flat[chart.index] = chart.decode(vector[part])
        return self.complete(values)

    def pull_back(self, vector: np.ndarray, gradient: Mapping[str, Any]) -> np.ndarray:
        """The gradient in coordinates, from the derivative by each entry of each free parameter.

        The entries count as independent: a generator's diagonal has its own derivative (which may
        be zero if the others allow for it), and a law's derivatives need not respect its sum.
        """
        result = np.empty(self.size)
        for name, chart, part in self._charts:
            slopes = np.ravel(gradient[name])
            slope = slopes[chart.index]
            if isinstance(self.kinds[name], Generator):
                slope = slope - slopes[self._diagonal(name, chart.index)]
            if isinstance(self.kinds[name], Covariance):
                slope = slope + np.triu(gradient[name], 1).T.ravel()[chart.index]
            result[part] = slope @ chart.jacobian(vector[part])
        return result

    def jacobian(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """The derivative of each parameter, with one more axis for the coordinates."""
        size = sum(value.size for value in self._values.values())
        check_limit("array_bytes", 3 * 8 * size * self.size, "computing standard errors")
        result = {name: np.zeros((v.size, self.size)) for name, v in self._values.items()}
        for name, chart, part in self._charts:
            block = chart.jacobian(vector[part])
            result[name][chart.index, part] = block
            if isinstance(self.kinds[name], Generator):
                np.subtract.at(result[name][:, part], self._diagonal(name, chart.index), block)
            if isinstance(self.kinds[name], Covariance):
                i, j = np.divmod(chart.index, len(self._values[name]))
                result[name][j * len(self._values[name]) + i, part] = block
        return {n: result[n].reshape(*v.shape, self.size) for n, v in self._values.items()}

    def confine(self, params: Mapping[str, Any]) -> Params:
        """`params` with held entries put back and the rest clipped to their bounds.

        The free entries of a law are scaled to fill it, so they may be given as counts. NaN is not
        allowed in a free entry. A parameter that is left out takes its starting value.
        """
        values = {}
        for name, start in self._values.items():
            value = np.asarray(params.get(name, start), dtype=float)
            is_law = isinstance(self.kinds[name], Probabilities)
            value = np.clip(value, self.lower[name], math.inf if is_law else self.upper[name])
            values[name] = np.where(self.free[name], value, start)
        for name, chart, _ in self._charts:
            if isinstance(chart, Simplex):
                total = values[name].flat[chart.index].sum()
                if total > (chart.total if chart.slack else 0):
                    values[name].flat[chart.index] *= chart.total / total
        return self.complete(values)

    def reach(self, vector: np.ndarray) -> np.ndarray:
        """A long move in each coordinate. It is infinite on a line, whose scale may be a guess."""
        reach = np.maximum(np.abs(vector), 1)
        for name, chart, part in self._charts:
            if isinstance(chart, Line) and not getattr(self.kinds[name], "measured", False):
                reach[part] = math.inf
        return reach

    def fill(self, number: float) -> Params:
        """Parameters with `number` in every entry that the fit moves, and zero in the rest."""
        values = {name: np.where(self.free[name], number, 0.0) for name in self._values}
        return self.complete(values)

    def scatter(self, rng: np.random.Generator) -> Params:
        """A random starting point, about one scale or a factor of e from the given one."""
        vector = self.to_vector(self.start)
        for _, chart, part in self._charts:
            shift = rng.standard_normal(part.stop - part.start)
            if isinstance(chart, Line | OpenRay | Correlations):
                vector[part] += shift
            else:
                vector[part] = np.where(vector[part] > 1e-3, vector[part], 0.5) * np.exp(shift / 2)
        return self.to_params(vector)

    def _add(self, name: str, chart: Chart) -> None:
        width = chart.encode(self._values[name].flat[chart.index]).size
        self._charts.append((name, chart, slice(self.size, self.size + width)))
        self.size += width

    def _constrain(self, name: str) -> None:
        """Set the free entries and the bounds that a parameter's kind implies."""
        kind, value = self.kinds[name], self._values[name]
        lower, upper = getattr(kind, "lower", 0.0), getattr(kind, "upper", math.inf)
        self.lower[name] = np.full(value.shape, lower, dtype=float)
        self.upper[name] = np.full(value.shape, upper, dtype=float)
        self.free[name] = np.array((value > 0) | isinstance(kind, Real | Covariance))
        if isinstance(kind, Generator):
            self.free[name] &= ~np.eye(value.shape[-1], dtype=bool)

    def locate(self, entry: object, option: str) -> tuple[str, Any]:
        """The parameter and the index that a name such as ``rates[0, 1]`` refers to."""
        match = re.fullmatch(r"(\w+)(?:\[(\d+(?:,\d+)*)\])?", str(entry).replace(" ", ""))
        if not match or match[1] not in self._values:
            raise InputError(
                f"{option} names {entry!r}, but the parameters are {', '.join(self._values)}"
            )
        index = tuple(int(i) for i in match[2].split(",")) if match[2] else ()
        shape = self._values[match[1]].shape
        if len(index) > len(shape) or any(i >= n for i, n in zip(index, shape, strict=False)):
            raise InputError(f"{option} names {entry!r}, but {match[1]} has the shape {shape}")
        one_rate = isinstance(self.kinds[match[1]], Generator) and len(index) == len(shape)
        if one_rate and index[-1] == index[-2]:
            raise InputError(f"{option} names {entry!r}, which follows from the rest of its row")
        return match[1], (*index, ...)

    def _bound(self, entry: str, pair: Any) -> None:
        name, index = self.locate(entry, "bounds")
        if isinstance(self.kinds[name], Probabilities):
            raise InputError(f"{name} holds probabilities, which can be fixed but not bounded")
        if isinstance(self.kinds[name], Covariance):
            raise InputError(f"the entries of {name} can be fixed but not bounded")
        lower, upper = self.lower[name][index], self.upper[name][index]
        try:
            low, high = pair
            np.maximum(lower, -math.inf if low is None else low, out=lower)
            np.minimum(upper, math.inf if high is None else high, out=upper)
        except (TypeError, ValueError):
            raise InputError(
                f"the bounds of {entry} must be (lower, upper), not {pair!r}"
            ) from None
        if not (lower < upper).all():
            raise InputError(f"the bounds {pair!r} leave {entry} no room; to hold it, use fixed=")
        value = self._values[name][index]
        if (self.free[name][index] & ((value < lower) | (value > upper))).any():
            raise InputError(f"{entry} starts at {value}, outside its bounds {pair!r}")

    def _cover(self, name: str) -> Iterator[Chart]:
        """Charts that together cover the free entries of one parameter."""
        kind, value = self.kinds[name], np.atleast_1d(self._values[name])
        if isinstance(kind, Covariance):
            yield Correlations(np.flatnonzero(np.tril(self.free[name] & self.free[name].T)), value)
            return
        free, flat = self.free[name].ravel(), value.ravel()
        lower, upper = self.lower[name].ravel(), self.upper[name].ravel()
        scale = np.abs(flat)
        if isinstance(kind, Real) and kind.scale is not None:
            scale = np.broadcast_to(np.asarray(kind.scale, dtype=float), value.shape).ravel()
        scale = np.where(scale > 0, scale, scale.max(initial=0) or 1.0)

        for row in np.arange(flat.size).reshape(-1, value.shape[-1]):
            i, held = row[free[row]], flat[row[~free[row]]]
            below, above = np.isfinite(lower[i]), np.isfinite(upper[i])
            plain = (lower[i] == 0).all() and not above.any()
            if isinstance(kind, Probabilities):
                if i.size > 1:
                    yield Simplex(i, flat[i].sum())
            elif isinstance(kind, Generator) and math.isfinite(kind.fastest_exit) and plain:
                yield Simplex(i, kind.fastest_exit - held[held > 0].sum(), slack=True)
            elif isinstance(kind, Positive) and plain:
                yield OpenRay(i, flat[i])
            else:
                line, both, ray = i[~below & ~above], i[below & above], i[below ^ above]
                yield Line(line, flat[line], scale[line])
                yield Interval(both, lower[both], upper[both])
                upward = np.isfinite(lower[ray])
                end = np.where(upward, lower[ray], upper[ray])
                room = np.abs(flat[ray] - end)
                room = np.where(room > 1e-6 * scale.max(), room, scale.max())
                yield ClosedRay(ray, end, np.where(upward, room, -room))

    def _diagonal(self, name: str, index: np.ndarray) -> np.ndarray:
        """The flat position of the diagonal in the row of each entry of a generator."""
        states = self._values[name].shape[-1]
        row = index // states
        return row * states + row % states

    def complete(self, values: dict[str, np.ndarray]) -> Params:
        """Fill in what follows from the rest, and turn arrays of no dimension into floats."""
        for name, value in values.items():
            if isinstance(self.kinds[name], Generator):
                states = np.arange(value.shape[-1])
                value[..., states, states] = 0
                value[..., states, states] -= value.sum(axis=-1)
            if isinstance(self.kinds[name], Covariance):
                value[...] = np.tril(value) + np.tril(value, -1).T
        return {name: value if value.ndim else float(value) for name, value in values.items()}
