"""A normal look-ahead: fitted to a potential, and evaluated on particles."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._jit._compile import jit
from ..._jit._vector_math import exp, log
from ..movers._inlining import Step, _state_reader, event_rate, inlined_kernel
from ..movers._mover import LOG_WEIGHT, RATE, STATE, Schedule
from ..potentials._potential import Weights
from ._gaussians import combine
from ._guide import Carried
from ._laplace import Path, fit_path

#: What a user's function may raise at a state that no particle would have reached.
_OUT_OF_RANGE = ArithmeticError, ValueError, LookupError


class LookAhead(NamedTuple):
    """By node, log h(x) = height + slope·u - u·curvature·u / 2, where u = x - centre."""

    heights: np.ndarray
    centres: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def at(self, states: np.ndarray, node: int) -> np.ndarray:
        """log h for each row of `states`."""
        u = states[:, : self.centres.shape[1]] - self.centres[node]
        return self.heights[node] + ((self.slopes[node] - u @ self.curvatures[node] / 2) * u).sum(1)


def first_laws(
    mean: np.ndarray, covariance: np.ndarray, schedule: Schedule, carried: Carried | None
) -> np.ndarray:
    """Each subject's first law as a pair: the one given, or that of the `carried` particles."""
    laws = np.tile(np.column_stack([covariance, mean]), (len(schedule.line.offsets) - 1, 1, 1))
    if carried is not None:
        laws[0] = moments(carried.states[:, : len(mean)], carried.weights)
    return laws


def moments(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The pair [covariance | mean] of `states` with `weights` that sum to one."""
    offsets = states - weights @ states
    return np.column_stack([offsets.T * weights @ offsets, weights @ states])


def fitted(
    path: Path,
    drive: Callable[..., None],
    drive_inputs: object,
    steps: np.ndarray,
    weights: Weights,
    schedule: Schedule,
    like: np.ndarray,
    near: Path | None,
) -> tuple[LookAhead, float]:
    """Fit the `path`, starting from `near`. Return its look-ahead, and the misfit of that.

    `drive` is as in `_laplace.py`. Its inputs begin with `drive_inputs`, and end with room for
    the edges of one group. If the fit fails, the look-ahead is flat.
    """
    state, rate_at = _state_reader(like), event_rate(weights.rate)

    def stay(particles: np.ndarray, edges: np.ndarray, step: Step, inputs: Any, rng: Any) -> None:
        for i in range(edges[-1]):
            particles[RATE, i] = rate_at(state(particles, i, step.x), step.y, step.p)
            particles[LOG_WEIGHT, i] -= particles[RATE, i] * step.duration

    at_rest = replace(weights, reset=())
    still = inlined_kernel(stay, lambda size: 0.0, like.size, steps, at_rest, schedule, like)
    advance = still.advance

    def weigh(points: np.ndarray, count: int, row: int, last: bool, inputs: Any, rng: Any) -> None:
        _, own, edges = inputs
        edges[1] = count
        advance(points, edges, row, 0, last, own, rng)

    changing = path.sites, path.futures, path.centres, path.spreads
    if near is not None and near.sites.shape == path.sites.shape:
        starts = near.sites, near.futures, near.centres, near.spreads
        for own, other in zip(changing, starts, strict=True):
            own[:] = other
    inputs = drive_inputs, still.inputs(0), np.zeros(2, np.int64)
    try:
        misfit = fit_path(path, weigh, drive, inputs)
        look = _scaled(path)
        if all(np.isfinite(part).all() for part in (*look, path.loadings, path.sites)):
            return look, misfit
    except _OUT_OF_RANGE:
        pass
    for part in (*changing, path.slopes, path.loadings, path.noises, path.filters):
        part[:] = 0.0
    return _scaled(path), math.inf


def _scaled(path: Path) -> LookAhead:
    d = path.centres.shape[1]
    centres, curvatures = path.filters[..., d].copy(), path.futures[..., :d].copy()
    look = LookAhead(np.empty(len(centres)), centres, np.empty_like(centres), curvatures)
    _scale(path.filters, path.futures, look, path.pairs)
    return look


@jit(_nrt=False)
def _scale(filters: np.ndarray, futures: np.ndarray, look: LookAhead, pairs: np.ndarray) -> None:
    """Fill in the slopes, and the heights that give h a mean of one under the `filters`."""
    d = filters.shape[1]
    for k in range(len(filters)):
        height = math.log(combine(filters[k], futures[k], 1.0, pairs[0], pairs[1])) / 2
        for i in range(d):
            slope = futures[k, i, d]
            for j in range(d):
                slope -= futures[k, i, j] * filters[k, j, d]
            look.slopes[k, i] = slope
            height -= slope * (pairs[0, i, d] - filters[k, i, d]) / 2
        look.heights[k] = height


@jit(_nrt=False, fastmath={"contract"})
def evaluate(
    look: LookAhead, k: int, shift: float, particles: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    """Fill `out` with `shift` + log h at node k. Each pass over the particles vectorises."""
    count, d, height = len(out), look.centres.shape[1], look.heights[k] + shift
    for i in range(count):
        out[i] = height
    for j in range(d):
        x, centre, slope = particles[STATE + j], look.centres[k, j], look.slopes[k, j]
        bend = look.curvatures[k, j, j] / 2
        for i in range(count):
            work[i] = slope - bend * (x[i] - centre)
        for n in range(j):
            other, middle, bend = particles[STATE + n], look.centres[k, n], look.curvatures[k, j, n]
            for i in range(count):
                work[i] -= bend * (other[i] - middle)
        for i in range(count):
            out[i] += work[i] * (x[i] - centre)


@jit(_nrt=False, fastmath={"contract"})
def add_mixture(log_share: float, values: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Add sign · log(share + exp(values)) to `out`, and use up the `values`."""
    for i in range(len(values)):
        out[i] += sign * (values[i] if values[i] > log_share else log_share)
        values[i] = 1 + exp(-abs(values[i] - log_share))
    for i in range(len(values)):
        out[i] += sign * log(values[i])
