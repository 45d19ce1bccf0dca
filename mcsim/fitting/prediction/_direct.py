"""The residuals of a process with numbers for states, which is seen directly."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._jit._arguments import flatten
from ..._jit._compile import compiled
from ..._jit._inline_math import vectorized
from ..._limits import check_limit
from ...models._discrete_chain import DiscreteChain
from ...models._gaps import Gaps
from ...oracles.kalman._sweeps import Moves
from ...oracles.kalman._system import System
from ...samplers.simulation._design import column_order
from ...samplers.simulation._tracing import _kernel
from ..bridges._euler import observed_chain
from ..jumps._gaps import _states
from ._priors import FEWEST
from ._scores import (
    Integrator,
    Scores,
    effective_size,
    log_sum,
    mixture_scores,
    rank_scores,
    score,
    whitened,
)
from ._setting import Setting, carrier

#: The Euler steps between two samples of a diffusion that comes with no fit.
_STEPS = 16


def direct_scores(setting: Setting) -> Scores:
    """The residuals of a chain in discrete time, a diffusion or a jump process."""
    model, data = setting.model, setting.data
    values = data.values.reshape(len(data), -1)[:, column_order(model, data)]
    scores, seen = Scores(*values.shape), np.flatnonzero(~np.isnan(values).all(axis=1))
    linked = np.diff(data.offsets.searchsorted(seen, side="right")) == 0
    before, after = seen[:-1][linked], seen[1:][linked]
    if hasattr(model, "jumps"):
        _jumps(setting, before, after, scores)
        return scores
    for name in data.covariates.keys() & model.covariates.keys():
        raise InputError(
            f"the residuals of a {type(model).__name__} that is seen directly cannot follow the "
            f"covariate {name!r}, as its fit cannot; those of a StateSpace can"
        )
    chain, gaps = observed_chain(model, data, setting.steps or _STEPS)
    if (linear := chain._linear_step) is None:
        _Steps(chain, gaps, setting).fill(after, scores)
        return scores
    counts, kinds = np.unique(gaps.steps, return_inverse=True)
    system = System(Moves(*linear), linear.matrix, linear.matrix)
    shift, slope, root = (each[kinds] for each in system.moves(counts))
    means = shift + np.einsum("kij,kj->ki", slope, gaps.starts)
    scores.values[after] = whitened(means, root @ root.mT, gaps.ends)[0]
    return scores


def _jumps(setting: Setting, before: np.ndarray, after: np.ndarray, scores: Scores) -> None:
    design, values = setting.design, _states(setting.model, setting.data)
    carry = carrier(_kernel(design.mover, design.schedule, ()))

    def draw(start: int, end: int, n: int) -> np.ndarray:
        return carry(np.tile(values[start], (n, 1)), start + 1, end + 1, setting.rng)[-1]

    for start, end in zip(before, after, strict=True):
        own = partial(draw, start, end)
        scores.values[end], beyond = rank_scores(own, values[end], setting.n, setting.rng)
        scores.rough += [end] * beyond


class _Steps:
    """The law at the end of a gap, as a mixture of last steps from paths that stop just short."""

    def __init__(self, chain: DiscreteChain, gaps: Gaps, setting: Setting) -> None:
        self.gaps, self.n, self.rng, self.data = gaps, setting.n, setting.rng, setting.data
        self.draws, self.p = chain.draws or gaps.dimension, chain._p
        size = 24 * self.n * int(gaps.steps.max()) * self.draws
        check_limit("array_bytes", size, f"{self.n:,} paths over the longest gap")
        self._walk, self._density = _loops(chain, gaps.vector)
        self._integrator = Integrator(np.append(gaps.starts[0, 0], gaps.ends[:, 0]))
        # A step is taken to be normal if it is linear in z at these far points.
        self._probes = np.outer([-4.3, 4.1], np.cos(2.4 * np.arange(self.draws)))

    def fill(self, rows: np.ndarray, scores: Scores) -> None:
        """Score each gap's end, which is in one of these `rows` of the data."""
        for g, row in enumerate(rows):
            last, y = self.gaps.first[g] + self.gaps.steps[g] - 1, self.gaps.ends[g]
            states, logs = self._paths(g, last)
            (means, roots, normal), sampled = self._last_step(states, last), len(states) > 1
            if np.exp(logs)[~normal].sum() < 1e-3:
                laws = means[normal], (roots @ roots.mT)[normal]
                scores.values[row], carried = mixture_scores(logs[normal], *laws, y)
            elif len(y) == 1:
                scores.values[row], carried = self._by_density(row, states, logs, last, y)
            else:
                scores.values[row], carried = self._by_weights(states, logs, last, y)
                sampled = True
            scores.rough += [row] * (sampled and carried < min(FEWEST, self.n / 4))

    def _move(self, states: np.ndarray, first: int, z: np.ndarray) -> np.ndarray:
        """The `states` after steps with the noises `z`, whose axes are (path, step, draw)."""
        out = np.array(np.broadcast_to(states, (len(z), states.shape[-1])), order="C")
        with np.errstate(all="ignore"):
            self._walk(out, first, np.ascontiguousarray(z), self.p)
        for state in np.broadcast_to(states, out.shape)[~np.isfinite(out).all(axis=1)][:1]:
            raise InputError(f"the steps from x = {np.squeeze(state)} are not always finite")
        return out

    def _last_step(self, states: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the root of the covariance of step `k` from each state, if it is normal."""
        noises = np.vstack([np.zeros(self.draws), np.eye(self.draws), self._probes])
        ends = self._move(
            states.repeat(len(noises), axis=0), k, np.tile(noises, (len(states), 1))[:, None]
        ).reshape(len(states), len(noises), -1)
        moves = (ends[:, 1:] - ends[:, :1]).mT
        roots = moves[:, :, : self.draws]
        errors = np.abs(roots @ self._probes.T - moves[:, :, self.draws :]).max(axis=2)
        return ends[:, 0], roots, (errors < 1e-6 * np.abs(roots).max(axis=2)).all(axis=1)

    def _paths(self, g: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """States before the last step, and their log weights.

        A pilot regresses the end on the noises. Some paths then have their noises shifted towards
        what was seen, so that a far tail is not left to the one path that went furthest.
        """
        start, first, y = self.gaps.starts[g], self.gaps.first[g], self.gaps.ends[g]
        steps, seen = self.gaps.steps[g] - 1, np.flatnonzero(~np.isnan(y))
        if not steps:
            return start[None].copy(), np.zeros(1)
        half = self.rng.standard_normal((max(self.n // 2, 1), steps + 1, self.draws))
        z = np.concatenate([half, -half])
        ends = self._move(start, first, z)[:, seen]
        slopes = (ends - ends.mean(axis=0)).T @ z.reshape(len(z), -1) / len(z)
        spread, errors = np.atleast_2d(np.cov(ends.T)), y[seen] - ends.mean(axis=0)
        shifts = np.zeros((len(seen) + 1, slopes.shape[1]))
        for j in range(1, len(shifts)):
            shifts[j] = np.linalg.lstsq(spread[:j, :j], errors[:j])[0] @ slopes[:j]
        shifts, half = shifts[:, : -self.draws], half.shape[0]
        fresh = self.rng.standard_normal((-(-half // len(shifts)), 1, shifts.shape[1]))
        z = (np.concatenate([fresh, -fresh]) + shifts).reshape(-1, shifts.shape[1])
        logs = -log_sum(z @ shifts.T - (shifts**2).sum(axis=1) / 2)
        return self._move(start, first, z.reshape(len(z), steps, -1)), logs - log_sum(logs)

    def _by_density(
        self, row: int, states: np.ndarray, logs: np.ndarray, k: int, y: np.ndarray
    ) -> tuple[float, float]:
        def terms(ends: np.ndarray) -> np.ndarray:
            pairs = np.tile(states, (len(ends), 1)), ends.repeat(len(states))[:, None]
            return self._log_densities(k, *pairs).reshape(len(ends), -1) + logs

        found = self._integrator.score(lambda x: log_sum(terms(x)), y[0], 0.0, self.rng.random())
        if found is None:
            raise InputError(
                "log_density(k, x, x_next, p) does not have the total one over x_next at "
                f"{self.data.describe_row(row)}. Keep its constant factors, and return -inf where "
                "x_next is impossible"
            )
        return found, effective_size(terms(y)[0])

    def _by_weights(
        self, states: np.ndarray, logs: np.ndarray, k: int, y: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Rosenblatt's scores after any step, by importance sampling of the coordinates left free.

        They are drawn from Student's law, around the regression on those that have been scored.
        """
        size, rng = 8 * self.n, self.rng
        states = states[rng.choice(len(states), size, p=np.exp(logs))]
        ends = self._move(states, k, rng.standard_normal((size, 1, self.draws)))
        scores, free, fewest = np.full(len(y), np.nan), np.ones(len(y), bool), math.inf
        mean, spread = ends.mean(axis=0), np.cov(ends.T)
        for j in np.flatnonzero(~np.isnan(y)):
            t, ends = rng.standard_t(3, (size, free.sum())), np.tile(y, (size, 1))
            ends[:, free] = mean[free] + t @ np.linalg.cholesky(spread[np.ix_(free, free)]).T
            weights = self._log_densities(k, states, ends) + 2 * np.log1p(t**2 / 3).sum(axis=1)
            tails = np.where([ends[:, j] < y[j], ends[:, j] >= y[j]], weights, -math.inf)
            scores[j] = score(*log_sum(tails))
            fewest = min(fewest, effective_size(tails[int(scores[j] > 0)]))
            gain, free[j] = spread[j] / spread[j, j], False
            mean, spread = mean + gain * (y[j] - mean[j]), spread - np.outer(gain, spread[j])
        return scores, fewest

    def _log_densities(self, k: int, states: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """That of step `k` from each of the `states` to its one of the `ends`."""
        out = np.empty(len(ends))
        with np.errstate(all="ignore"):
            self._density(states, k, np.ascontiguousarray(ends), self.p, out)
        return np.fmax(out, -math.inf)


def _loops(chain: DiscreteChain, vector: bool) -> tuple[Callable[..., None], Callable[..., None]]:
    """Compiled loops over the chain's step and over its density."""
    step, density = vectorized(chain.step), vectorized(chain.log_density)
    state = (lambda x: x) if vector else (lambda x: x[0])
    noise = (lambda z: z) if vector or chain.draws else (lambda z: z[0])

    def walk(states: np.ndarray, first: int, z: np.ndarray, p: Any) -> None:
        after = np.empty(states.shape[1])
        for i in range(len(states)):
            for k in range(z.shape[1]):
                flatten(step(first + k, state(states[i]), noise(z[i, k]), p), after, 0)
                for j in range(len(after)):
                    states[i, j] = after[j]

    def fill(states: np.ndarray, k: int, ends: np.ndarray, p: Any, out: np.ndarray) -> None:
        for i in range(len(states)):
            out[i] = density(k, state(states[i]), state(ends[i]), p)

    return compiled(walk), compiled(fill)
