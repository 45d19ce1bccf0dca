"""One subject's particles: their memory, their division among threads, and their summaries.

A large population is cut into islands, which branch apart from one another for a number of steps,
in the processor's cache and on any number of threads. They then take one step as a single island,
which gives each one's descendants their due share. The cuts depend on the size alone.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._limits import check_limit, current_limits
from ..._threads import thread_map
from ..movers._mover import LOG_WEIGHT, STATE
from ._branching import SLACK, Rule
from ._feynman_kac import FeynmanKac
from ._genealogy import NO_VARIANCE, Variance, drift, group_count, regroup
from ._loop import (
    ESS,
    FEATURES,
    LOG_MASS,
    POPULATION,
    PULLS,
    TALLY,
    Island,
    normalize,
)

_SMALLEST_ISLAND, _MOST_ISLANDS, _STEPS_APART = 8192, 64, 256
_VARIANCE_FIELDS = ["variance", "noise", "sweep", "overdue"]


class Snapshot(NamedTuple):
    """The particles at one row, before they branch."""

    states: np.ndarray  # (particle, coordinate)
    x: np.ndarray  # The same, as users' functions receive them.
    weights: np.ndarray  # They sum to one.
    edges: np.ndarray
    log_mass: float = 0.0  # In a guided run, the log-likelihood of the subject's rows so far.


Measure = Callable[[Snapshot], np.ndarray]


def island_count(n: int) -> int:
    """How many islands `n` particles form: a power of two, so that threads share them evenly."""
    return min(_MOST_ISLANDS, 1 << max(0, (n // _SMALLEST_ISLAND).bit_length() - 1))


class Population:
    """Particles that start from `states`, one to a row, with one random stream for each island.

    Columns of `states` beyond the signal's coordinates are handed down to the offspring unchanged.
    Numbering the particles in such a column, through `views`, therefore tells each one's parent.
    """

    def __init__(self, states: np.ndarray, streams: list[np.random.Generator]) -> None:
        self.n, self._streams = len(states), streams
        particles = np.zeros((STATE + states.shape[1], self.n))
        particles[STATE:] = states.T
        groups = group_count(self.n)
        edges, self._shares = np.zeros(groups + 1, np.int64), np.empty(groups)
        regroup(particles[LOG_WEIGHT], edges, self._shares)
        self._age = 0  # The number of steps since the start, over all pieces of the data.
        self._whole_tally = np.zeros(1, TALLY)  # It is kept here while there are several islands.
        self._islands = [_island(particles, edges, self._shares, self.n, -math.log(self.n))]

    @property
    def total(self) -> float:
        """Positive while the particles live; zero after extinction, and NaN after a fault."""
        return sum(float(island.tally["total"][0]) for island in self._islands)

    @property
    def log_mass(self) -> float:
        """The log of the total weight, which estimates the likelihood so far."""
        return float(np.logaddexp.reduce(self._log_masses()))

    def run(self, fk: FeynmanKac, rule: Rule, step: int, stop: int, n_jobs: int) -> np.ndarray:
        """Take the steps from `step` to `stop`, and return a summary of each row reached alive."""
        blocks = [np.empty((0, FEATURES + fk.features))]
        while step < stop and self.total > 0:
            end = stop
            if len(self._streams) > 1:
                apart = _STEPS_APART - 1 - self._age % _STEPS_APART
                end = min(stop, step + max(apart, 1))
                if not apart:
                    self._islands = [self._whole()]
                elif len(self._islands[0].shares):
                    self._divide(n_jobs)
            blocks.append(self._run_apart(fk, rule, step, end, n_jobs))
            self._age += end - step
            step = end
        return np.concatenate(blocks)

    def views(self) -> list[np.ndarray]:
        """The living particles of each island, in order. Writing to these changes them."""
        return [_living(island) for island in self._islands]

    def snapshot(self, fk: FeynmanKac) -> Snapshot:
        """A copy of the living particles."""
        particles, edges, _ = _joined(self._islands)
        states, weights = particles[STATE:].T, np.exp(particles[LOG_WEIGHT])
        x = fk.mover.values(states[:, : fk.mover.dimension])
        return Snapshot(states, x, weights / weights.sum(), edges)

    def faulty_state(self) -> np.ndarray:
        """The state of a particle whose weight is not a number."""
        particles = _joined(self._islands)[0]
        return particles[STATE:, (particles[LOG_WEIGHT] < np.inf).argmin()]

    def variance(self) -> Variance:
        """The variance of the log-likelihood so far."""
        if not self.total > 0:
            return NO_VARIANCE
        masses = []
        for island, log_mass in zip(self._islands, self._log_masses(), strict=True):
            sums = group_sums(island.weights[: island.edges[-1]], island.edges)
            masses.append(sums * math.exp(log_mass - self.log_mass) / (sums.sum() or 1.0))
        latest, noise = drift(np.concatenate(masses), self._shares)
        return Variance(*self._variance_so_far()[0].item()[:3]) + Variance(latest, noise, latest)

    def _log_masses(self) -> list[float]:
        tallies = (island.tally[0] for island in self._islands)
        return [t["log_scale"] + math.log(t["total"]) if t["total"] else -math.inf for t in tallies]

    def _variance_so_far(self) -> np.ndarray:
        first = self._islands[0]
        return (first.tally if len(first.shares) else self._whole_tally)[_VARIANCE_FIELDS]

    def _whole(self) -> Island:
        particles, edges, log_scale = _joined(self._islands)
        island = _island(particles, edges, self._shares, self.n, log_scale)
        island.tally[_VARIANCE_FIELDS] = self._variance_so_far()
        island.tally["ess"] = 0.0  # This makes branching due under every rule that branches.
        return island

    def _divide(self, n_jobs: int) -> None:
        """Cut the whole, between groups, into islands whose target sizes follow their weights."""
        (whole,) = self._islands
        self._whole_tally = whole.tally
        tally, edges, islands = whole.tally[0], whole.edges, len(self._streams)
        cuts = np.searchsorted(edges, np.arange(islands) * tally["count"] / islands)
        cuts = [*cuts, len(edges) - 1]

        def cut(groups: tuple[int, int]) -> Island:
            own = edges[groups[0] : groups[1] + 1]
            members = slice(own[0], own[-1])
            share = whole.weights[members].sum() / tally["total"]
            target = self.n * max(share, 0.25 / islands)
            particles = whole.particles[tally["side"], :, members]
            return _island(particles, own - own[0], np.empty(0), target, tally["log_scale"])

        self._islands = thread_map(cut, pairwise(cuts), n_jobs)

    def _run_apart(
        self, fk: FeynmanKac, rule: Rule, step: int, stop: int, n_jobs: int
    ) -> np.ndarray:
        first, last = np.searchsorted(fk.step_ends, [step, stop], side="right")
        summaries = np.zeros((len(self._islands), last - first, FEATURES + fk.features))
        summaries[..., LOG_MASS] = -np.inf

        def run(k: int) -> Island:
            island, row = self._islands[k], first
            island.tally["step"] = step
            while True:
                inputs, out = fk.kernel.inputs(len(island.weights)), summaries[k, row - first :]
                with fk.kernel.explained(inputs):
                    fk.loop(
                        island,
                        rule,
                        fk.step_ends,
                        row,
                        stop,
                        inputs,
                        out,
                        fk.discrete,
                        self._streams[k],
                    )
                if island.tally["step"][0] == stop or not island.tally["total"][0] > 0:
                    return island
                row = np.searchsorted(fk.step_ends, island.tally["step"][0], side="right")
                island = _enlarged(island)

        with np.errstate(all="ignore"):
            self._islands = thread_map(run, range(len(self._islands)), n_jobs)
        _check_size(sum(island.tally["count"][0] for island in self._islands))
        summaries = summaries[:, (summaries[..., LOG_MASS] > -np.inf).any(axis=0)]
        return summaries[0] if len(summaries) == 1 else _pooled(summaries, fk.discrete)


def group_sums(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sum of `values` over each group, empty ones included."""
    return np.add.reduceat(np.append(values, 0.0), edges)[:-1] * (np.diff(edges) > 0)


def _check_size(count: int) -> None:
    check_limit("particles", count, "the branching population, which a smaller r keeps nearer n,")


def _room(
    rows: int, count: int, target: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Arrays for `count` particles to grow in. Branching adds at most `target` + 1 at a time."""
    _check_size(count)
    size = min(count + count // 2, current_limits()["particles"]) + math.ceil(target) + SLACK + 2
    check_limit("array_bytes", 8 * size * (2 * rows + 2), "the particles")
    return (
        np.empty((2, rows, size)),
        np.empty(size),
        np.empty(size, np.int32),
        np.empty(size, np.uint32),
    )


def _island(
    particles: np.ndarray, edges: np.ndarray, shares: np.ndarray, target: float, log_scale: float
) -> Island:
    rows, count = particles.shape
    tally = np.zeros(1, TALLY)
    tally["count"], tally["target"], tally["log_scale"] = count, target, log_scale
    island = Island(*_room(rows, count, target), edges, np.empty(len(edges) - 1), shares, tally)
    island.particles[0, :, :count] = particles
    normalize(island)
    return island


def _enlarged(island: Island) -> Island:
    count, target = int(island.tally["count"][0]), island.tally["target"][0]
    particles, weights, offspring, parents = _room(island.particles.shape[1], count, target)
    particles[..., :count], weights[:count] = island.particles[..., :count], island.weights[:count]
    return island._replace(
        particles=particles, weights=weights, offspring=offspring, parents=parents
    )


def _living(island: Island) -> np.ndarray:
    tally = island.tally[0]
    return island.particles[tally["side"], :, : tally["count"]]


def _joined(islands: list[Island]) -> tuple[np.ndarray, np.ndarray, float]:
    """A copy of the particles of `islands` on one scale, their groups' edges, and that scale."""
    tallies = np.concatenate([island.tally for island in islands])
    counts, scales = tallies["count"], tallies["log_scale"]
    log_scale = max(scales[tallies["total"] > 0], default=0.0)
    particles = np.concatenate([_living(island) for island in islands], axis=1)
    particles[LOG_WEIGHT] += np.repeat(scales - log_scale, counts)
    sizes = np.concatenate([[0], *(np.diff(island.edges) for island in islands)])
    return particles, np.cumsum(sizes), log_scale


def _pooled(summaries: np.ndarray, discrete: bool) -> np.ndarray:
    """The summaries of the whole from those of the islands, which run along the first axis."""
    log_mass = np.logaddexp.reduce(summaries[..., LOG_MASS], axis=0)
    shares = np.exp(summaries[..., LOG_MASS] - log_mass)
    shares /= shares.sum(axis=0)  # After an outlier, the logs have few digits to spare.
    ess = 1 / (shares**2 / np.maximum(summaries[..., ESS], 1)).sum(axis=0)
    population = summaries[..., POPULATION].sum(axis=0)
    features = np.einsum("kr,krf->rf", shares, summaries[..., FEATURES:])
    if not discrete:
        d = features.shape[1] // 2
        between = np.square(summaries[..., FEATURES : FEATURES + d] - features[:, :d])
        features[:, d:] += np.einsum("kr,krf->rf", shares, between)
    pulls = np.einsum("kr,krf->rf", shares, summaries[..., PULLS:FEATURES])
    return np.column_stack([log_mass, ess, population, pulls, features])
