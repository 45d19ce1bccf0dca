"""The grid that ``grid=`` asks for, and the default one."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from .._errors import InputError
from ..data._events import Events
from ..models._diffusion import Diffusion
from ..models._diffusion_terms import tabulate_terms
from ..models._validation import float_array
from ._grid import Grid
from ._grid_steps import implicit_step, push

#: By dimension: the points along an axis of a trial grid, and the fewest and most by default.
_TRIAL_POINTS = {1: 201, 2: 41}
_DEFAULT_POINTS = {1: (201, 2001), 2: (61, 121)}
#: The probability that the default grid may leave out on each side, at any one time.
_TAIL = 1e-7
#: An initial law with heavy tails is cut off this many spreads from its centre.
_INITIAL_REACH = 12


def choose_grid(model: Any, data: Any, grid: Any = None) -> Grid:
    """The `Grid` for a hidden model whose signal is a diffusion.

    `grid` is a `Grid`; the points of an axis, or a pair of axes; ``(lower, upper, points)``; a
    number of points for each axis of the default range; or None.
    """
    signal = model.signal
    if signal.dimension > 2:
        raise InputError(
            f"a grid has one or two dimensions, but the signal has {signal.dimension}; use "
            "particle_filter"
        )
    if grid is None or isinstance(grid, numbers.Real):
        return _default_grid(signal, *_time_scales(data), grid)
    if isinstance(grid, tuple) and len(grid) == 3:
        grid = Grid(*grid)
    elif not isinstance(grid, Grid):
        grid = _from_axes(grid)
    if len(grid.points) < signal.dimension:
        grid = dataclasses.replace(grid, points=grid.points * 2)
    lower, upper = signal.domain
    if np.less(grid.lower, lower).any() or np.greater(grid.upper, upper).any():
        raise InputError(f"the grid must lie inside the signal's domain, {lower} to {upper}")
    return grid


def _from_axes(grid: Any) -> Grid:
    pair = isinstance(grid, list | tuple) and len(grid) == 2
    axes = [float_array("grid", axis) for axis in (grid if pair else [grid])]
    for axis in axes:
        steps = np.diff(axis) if axis.ndim == 1 else np.empty(0)
        if len(steps) < 2 or not np.ptp(steps) < 1e-6 * steps[0]:
            raise InputError(
                "grid must be a Grid, (lower, upper, points), a number of points, or evenly spaced "
                f"increasing points for each axis, not {grid!r}"
            )
    return Grid(*zip(*((axis[0], axis[-1], len(axis)) for axis in axes), strict=True))


def _time_scales(data: Any) -> tuple[float, float]:
    """The longest time that a subject is watched, and the mean time between rows."""
    if isinstance(data, Events):
        spans = data.ends - data.starts
    else:
        spans = data.times[data.offsets[1:] - 1] - data.times[data.offsets[:-1]]
    return float(spans.max()), float(spans.sum()) / max(len(data) - len(spans), 1)


def _default_grid(signal: Diffusion, span: float, gap: float, points: Any) -> Grid:
    """A grid over all that the signal is likely to reach, fine enough for its drift and gaps."""
    trial, envelope = _explore(signal, span)
    lower, upper = np.array(trial.lower), np.array(trial.upper)
    for axis, (coordinates, h) in enumerate(zip(trial._axes, trial.spacing, strict=True)):
        marginal = _marginal(envelope, axis)
        kept = (marginal.cumsum() > _TAIL) & (marginal[::-1].cumsum()[::-1] > _TAIL)
        lower[axis], upper[axis] = coordinates[kept][[0, -1]] + np.array([-1.5, 1.5]) * h
    lower, upper = np.clip([lower, upper], *signal.domain)
    if points is None:
        points = _resolution(signal, trial, envelope.ravel(), upper - lower, gap)
    return _cells(lower, upper, points)


def _resolution(
    signal: Diffusion, trial: Grid, envelope: np.ndarray, width: np.ndarray, gap: float
) -> np.ndarray:
    """Enough points for central differences, and to resolve the move from one row to the next."""
    drift, covariance = trial._terms(signal)
    weights = envelope / envelope.sum()
    variance = weights @ np.einsum("nii->ni", covariance)
    fewest, most = _DEFAULT_POINTS[signal.dimension]
    with np.errstate(all="ignore"):
        per_length = np.fmax(2 * weights @ np.abs(drift) / variance, (variance * gap) ** -0.5)
        points = np.fmin(np.fmax(width * per_length, fewest), most)
    if signal.dimension == 2 and covariance[:, 0, 1].any():
        # A strong correlation fits only a grid whose spacings are in proportion to the noises.
        lengths = width / np.sqrt(variance)
        matched = lengths * np.max(points / lengths)
        points = np.maximum(matched * min(1, 1.5 * most / matched.max()), fewest / 2)
    return np.ceil(points)


def _explore(signal: Diffusion, span: float) -> tuple[Grid, np.ndarray]:
    """A coarse grid, widened until the signal stays inside, and each point's peak probability."""
    centre = signal._law.centre
    drift, covariance = tabulate_terms(signal, centre[None])
    travel = np.sqrt(covariance[0].diagonal() * span) + np.abs(drift[0]) * span
    reach = np.fmax(_INITIAL_REACH * signal._law.spread, 1e-4 * travel)
    reach = np.where(reach > 0, reach, 1e-4 * (np.abs([*centre, *reach]).max() or 1.0))
    ends = np.array([centre - reach, centre + reach])
    for _ in range(100):
        ends = np.clip(ends, *signal.domain)
        trial = _cells(ends[0], ends[1], _TRIAL_POINTS[signal.dimension])
        envelope = _envelope(signal, trial, span)
        rims = [_marginal(envelope, axis)[[0, -1]] for axis in range(signal.dimension)]
        crowded = (np.transpose(rims) > _TAIL) & (ends != signal.domain)
        if not crowded.any():
            return trial, envelope
        ends += crowded * np.outer([-0.5, 0.5], ends[1] - ends[0])
    raise InputError("no default grid can hold this signal, which seems to explode; give grid=")


def _envelope(signal: Diffusion, grid: Grid, span: float) -> np.ndarray:
    """The highest probability of each point over the time `span`, with no data seen."""
    chain, initial = grid.chain(signal), signal._law
    distance = np.abs(grid.states.reshape(-1, signal.dimension) - initial.centre)
    near = distance < np.maximum((_INITIAL_REACH - 2) * initial.spread, grid.spacing)
    law = chain.initial * near.all(axis=1)
    envelope = law.copy()
    for share in (1e-4, 1e-3, 1e-2, 0.1, 0.9):
        step = implicit_step(chain.rates, share * span / 16)
        for _ in range(16):
            push(step, law)
            np.maximum(envelope, law, out=envelope)
    return envelope.reshape(grid.points)


def _marginal(table: np.ndarray, axis: int) -> np.ndarray:
    return table if table.ndim == 1 else table.sum(axis=1 - axis)


def _cells(lower: np.ndarray, upper: np.ndarray, points: Any) -> Grid:
    """The centres of equal cells, so that the chain is reflected at `lower` and `upper`."""
    half = (upper - lower) / np.maximum(points, 2) / 2
    return Grid(lower + half, upper - half, points)
