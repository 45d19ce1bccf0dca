"""One chain of particle marginal Metropolis-Hastings, from its search for a mode to its draws.

A chain keeps the estimate of the likelihood with which it accepted its present point. So its draws
have the exact posterior as their law, however noisy the estimates (Andrieu, Doucet and Holenstein
(2010), "Particle Markov chain Monte Carlo methods", Journal of the Royal Statistical Society B).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..._errors import InputError
from ..particles._likelihood import Likelihood, seeds, sharpened, variance
from ..particles._search import SurfaceSearch
from ._prior import Prior
from ._proposal import Proposal

#: The variance of the log-likelihood to aim at, and the most that is let pass. Less than the usual
#: one or two suits proposals that are accepted often, and leaves room for harder points.
_VARIANCE, _MOST_VARIANCE = 0.4, 0.7
#: The shares of the warm-up after which the proposals and the particles are chosen again.
_REVIEWS = (0.2, 0.5, 1.0)
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Mode:
    """Where a search of the posterior ended, with the log density and a root of the covariance."""

    centre: np.ndarray
    height: float
    root: np.ndarray
    likelihood: Likelihood


def find_mode(
    likelihood: Likelihood, prior: Prior, start: np.ndarray, rng: np.random.Generator
) -> Mode:
    """Climb from `start` to within about a standard deviation of a mode."""
    search = SurfaceSearch(likelihood, prior.decode, prior.reach, start, None, rng)
    for _ in range(_MOST_ROUNDS):
        if not search.ended:
            search.advance()
    return Mode(search.centre, search.value, search.spread(), search.likelihood)


@dataclass
class Chain:
    """A chain's whole state, which a worker carries forward and hands back.

    Each step proposes either a move of a random walk, or a point from a law that is fitted to the
    posterior. Both are tuned in the warm-up alone, so the draws after it form a Markov chain.

    Attributes:
        centre, root: The mean of the posterior as it is known, and a root of its covariance.
        scale: The length of the random walk's moves, in units of `root`.
        independent: The share of proposals that are independent of the present point.
        steps: The number of steps so far, with those of the warm-up.
        accepted, refused: How many proposals after the warm-up were accepted, and how many the
            model would not take. `refusal` is its last reason.
    """

    likelihood: Likelihood
    prior: Prior
    centre: np.ndarray
    root: np.ndarray
    warmup: int
    rng: np.random.Generator
    scale: float = 1.0
    independent: float = 0.5
    steps: int = 0
    accepted: int = 0
    refused: int = 0
    refusal: str = ""
    noise: float = 0.0
    _point: np.ndarray = field(init=False)
    _proposal: Proposal = field(init=False)
    _height: float = -math.inf
    _seen: list[np.ndarray] = field(default_factory=list)
    #: Each point that the warm-up has proposed, followed by its log density.
    _tried: list[np.ndarray] = field(default_factory=list)
    #: For the walk and the independent proposal: the squared distance moved, and the tries.
    _moved: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))

    def run(self, steps: int) -> np.ndarray:
        """Take so many steps, and return the points of those that come after the warm-up."""
        if not self.steps:
            self._begin()
        points: list[np.ndarray] = []
        reviews = {math.ceil(share * self.warmup) for share in _REVIEWS}
        for _ in range(steps):
            self._step()
            self.steps += 1
            (points if self.steps > self.warmup else self._seen).append(self._point)
            if self.steps in reviews:
                self._review()
        return np.reshape(points, (-1, len(self.centre)))

    def _begin(self) -> None:
        self._point, self.scale = self.centre, 2.0 / math.sqrt(len(self.centre))
        self._proposal = Proposal(self.centre, self.root)
        if self.likelihood.n:  # The way to the mode may have needed more of them than it does.
            params = self.prior.params(self.centre)
            share = variance(self.likelihood, params, self.rng) / _VARIANCE
            self.likelihood = self.likelihood.sharper(min(1.5 * share, 1), params, self.rng)
        self._choose_particles(self.centre)
        start = self.centre + self.root @ self.rng.standard_normal(len(self.centre))
        if (height := self._log_posterior(start)) > self._height - 10 * len(start):
            self._point, self._height = start, height

    def _step(self) -> None:
        rng, d = self.rng, len(self.centre)
        if leap := rng.random() < self.independent:
            point = self._proposal.draw(rng)
            here, there = self._proposal.log_density(np.array([self._point, point]))
            correction = here - there
        else:
            point, correction = self._point + self.scale * self.root @ rng.standard_normal(d), 0.0
        move = point - self._point
        height = self._log_posterior(point)
        chance = math.exp(min(height - self._height + correction, 0)) if height > -math.inf else 0.0
        if rng.random() < chance:
            self._point, self._height = point, height
            self.accepted += self.steps >= self.warmup
        if self.steps < self.warmup:
            self._tried.append(np.append(point, height))
            distance = np.square(np.linalg.solve(self.root, move)).sum()
            self._moved[int(leap)] += chance * min(distance, 10 * d), 1
            if not leap:
                wanted = (0.25 + 0.15 / d) * math.exp(-(min(self.noise, 1) ** 2) / 2)
                self.scale *= math.exp((chance - wanted) / math.sqrt(4 + self._moved[0, 1]))

    def _log_posterior(self, point: np.ndarray) -> float:
        params, log_prior = self.prior.decode(point)
        (seed,) = seeds(self.rng, 1)
        try:
            return log_prior + self.likelihood(params, seed) if log_prior > -math.inf else log_prior
        except InputError as error:
            self.refused, self.refusal = self.refused + (self.steps >= self.warmup), str(error)
            return -math.inf

    def _review(self) -> None:
        """Fit the proposals to the points so far, with the last fit as worth a few of them."""
        points, d = np.array(self._seen[len(self._seen) // 10 :]), len(self.centre)
        moves = np.count_nonzero(np.diff(points, axis=0).any(axis=1))
        walk, leap = self._moved[:, 0] / np.maximum(self._moved[:, 1], 1)
        weight = moves / (moves + 5 * d + 5)
        old = self.root @ self.root.T * min(self.scale**2 * d / 2, 1)
        self.centre = self.centre + weight * (points.mean(axis=0) - self.centre)
        gaps = points - self.centre
        self.root = np.linalg.cholesky((1 - weight) * old + weight * gaps.T @ gaps / len(gaps))
        self.scale, self._moved = (
            float(np.clip(self.scale, 1 / d**0.5, 3 / d**0.5)),
            0 * self._moved,
        )
        tried = np.array(self._tried)
        self._proposal = Proposal(self.centre, self.root).fitted(tried[:, :-1], tried[:, -1])
        if self.steps < self.warmup:
            self._choose_particles(self._point)
        else:
            self.independent = 0.9 if leap > 2 * walk else 0.8 if leap > walk else 0.2
            self._seen, self._tried = [], []

    def _choose_particles(self, point: np.ndarray) -> None:
        """Raise their number until the noise at `point` is small enough. The chain is there."""
        params = self.prior.params(point)
        self.likelihood = self.likelihood.settled(params)
        while self.likelihood.n:
            found = variance(self.likelihood, params, self.rng, runs=24)
            self.noise = math.sqrt(found)
            if found <= _MOST_VARIANCE:
                break
            sharper = sharpened(self.likelihood, min(found / _VARIANCE, 4), params, self.rng)
            if sharper is None:
                break
            self.likelihood = sharper
        self._height = self._log_posterior(point)
