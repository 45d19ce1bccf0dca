"""The join by equality: every forward path pairs with every reverse path that has the same tip."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._estimate import unseen_stderr
from ...._jit._compile import jit
from ...._random import stream
from ....models._jump_gap import JumpGap
from ...jumps._records import Jumps
from ..joins._request import Meeting, Request
from ..joins._sample import Weighted
from ..joins._trust import degrees_of_freedom, heavy_tail, worth_wanted
from ._half import Cloud, JumpHalf
from ._network import Network

#: A tail counts only if the heaviest path has this share of the sum of the squared weights.
_HEAVIEST = 0.1


class Pairs:
    """The pairs of two clouds of n paths. Their total weight over n² estimates the probability.

    That is a two-sample U-statistic. With a, b and c the shares of the total that belong to a
    forward path, a reverse path and a pair, its relative variance is Σa² + Σb² − Σc² − 2/n.

    Attributes:
        log_density: The log of the estimate.
        shares: The arrays a and b.
        groups: For each cloud, a number for each path that is equal where the tips are.
    """

    def __init__(self, forward: Cloud, reverse: Cloud) -> None:
        self.n = n = len(forward.tips)
        numbers, firsts = distinct_rows(np.concatenate([forward.tips, reverse.tips]))
        self.groups, size = (numbers[:n], numbers[n:]), len(firsts)
        logs = forward.log_weights, reverse.log_weights
        # Weights are scaled within a state, since a tilt makes them differ vastly between states.
        tops = np.full((2, size), -np.inf)
        for top, groups, log_weights in zip(tops, self.groups, logs, strict=True):
            np.maximum.at(top, groups, log_weights)
        both = tops.sum(axis=0)
        self.log_density, self._pairs, self.shares = -math.inf, 0.0, [np.zeros(n)] * 2
        if (highest := both.max()) == -math.inf:
            return
        tops[:, both == -math.inf] = math.inf
        self._weights, sums, squares = [], [], []
        for top, groups, log_weights in zip(tops, self.groups, logs, strict=True):
            self._weights.append(weights := np.exp(log_weights - top[groups]))
            sums.append(np.bincount(groups, weights, size))
            squares.append(np.bincount(groups, weights**2, size))
        scale = np.exp(both - highest)
        scale /= (total := np.sum(scale * sums[0] * sums[1]))
        self.log_density = float(highest + math.log(total / n**2))
        self.shares = [self._weights[i] * (scale * sums[1 - i])[self.groups[i]] for i in (0, 1)]
        self._pairs = float(np.sum(scale**2 * squares[0] * squares[1]))

    @cached_property
    def _squares(self) -> list[float]:
        return [float(np.square(shares).sum()) for shares in self.shares]

    @property
    def worth(self) -> float:
        """The effective number of joined paths, on the side that has fewer."""
        return 1 / max(self._squares) if self._pairs else 0.0

    def variance(self, n: int) -> float:
        """The relative variance that the estimate would have from `n` paths each way."""
        ratio = self.n / n
        alone = max(sum(self._squares) - 2 * self._pairs - 2 * (self.n - 1) / self.n**2, 0.0)
        return alone * ratio + self._pairs * ratio**2 if self._pairs else math.inf

    def meeting(self) -> Meeting:
        """What the pairs say of the transition probability."""
        n = self.n
        meeting = Meeting(self.log_density, np.zeros(0), self.worth, n, wanted=worth_wanted(n))
        if self._pairs:
            # Paths that all agree may still have missed a rare jump.
            meeting.density_variance = max(self.variance(n), unseen_stderr(n) ** 2)
            meeting.df = degrees_of_freedom(np.concatenate(self.shares)[None] - 1 / n)
            # Paths with few jumps have weights in clusters, which look like a tail but are bounded.
            lopsided = [x for x in self.shares if x.max() ** 2 > _HEAVIEST * np.square(x).sum()]
            if shape := max((heavy_tail(shares, 2) for shares in lopsided), default=0.0):
                meeting.doubt = (
                    f"the weights have a heavy tail, of shape {shape:.2f}, so the standard error "
                    "may be too small. Try more paths, and compare a few seeds"
                )
        return meeting

    def choose(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The forward paths that have partners, and for each a partner that is drawn by weight."""
        joined, partners = (np.flatnonzero(shares > 0) for shares in self.shares)
        partners = partners[np.argsort(self.groups[1][partners], kind="stable")]
        low, high = (
            np.searchsorted(self.groups[1][partners], self.groups[0][joined], side)
            for side in ("left", "right")
        )
        sums = np.append(0.0, np.cumsum(self._weights[1][partners]))
        levels = sums[low] + rng.random(len(joined)) * (sums[high] - sums[low])
        return joined, partners[np.clip(np.searchsorted(sums, levels, "right") - 1, low, high - 1)]


@dataclass(frozen=True)
class Joined:
    """Whole paths of a bridge, with their times counted from its start.

    Paths that share their reverse half make a block of `weighted`. Since partners are drawn
    independently, the scatter between blocks holds the noise of both clouds.
    """

    record: Jumps
    weighted: Weighted


@dataclass(frozen=True, eq=False)
class EqualityJoin:
    """Two halves that meet at the edge `meeting`, and any `doubt` that their pilot had."""

    forward: JumpHalf
    reverse: JumpHalf
    meeting: int
    doubt: str = ""

    @property
    def bridge(self) -> JumpGap:
        return self.forward.gap

    def under(self, network: Network, gap: JumpGap) -> "EqualityJoin":
        """The same tilts and meeting, for a model with slightly different numbers."""
        forward, reverse = (
            replace(h, network=network, gap=gap) for h in (self.forward, self.reverse)
        )
        return replace(self, forward=forward, reverse=reverse)

    def draw(
        self, request: Request, n: int, key: tuple[int, ...], n_jobs: int
    ) -> tuple[Meeting, Joined | None]:
        """Draw `n` paths each way from the streams under `key`; whole ones if they are wanted."""
        clouds = [h.draw(n, self.meeting, key, n_jobs) for h in (self.forward, self.reverse)]
        pairs = Pairs(*clouds)
        meeting = pairs.meeting()
        meeting.doubt = meeting.doubt or self.doubt
        if not (request.sample and pairs.worth):
            return meeting, None
        first, second = pairs.choose(stream(*key, 2, 0))
        clouds[0] = self.forward.retrace(clouds[0], first, self.meeting, key, n_jobs)
        clouds[1] = self.reverse.retrace(clouds[1], second, self.meeting, key, n_jobs)
        log_weights = np.log(pairs.shares[0][first] * len(first))
        blocks, nothing = np.unique(second, return_inverse=True)[1], np.empty((0, len(first)))
        weighted = Weighted(nothing, log_weights, nothing, blocks, False)
        record = Jumps(
            *_whole_paths(*clouds, first, second, self.bridge.start, self.bridge.horizon)
        )
        return meeting, Joined(record, weighted)


@jit
def _whole_paths(
    forward: Cloud,
    reverse: Cloud,
    first: np.ndarray,
    second: np.ndarray,
    start: np.ndarray,
    horizon: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `Jumps` of pairs: the start, the forward jumps, and the reverse ones backward."""
    counts = forward.counts[first] + reverse.counts[second]
    heads, tails = np.cumsum(forward.counts), np.cumsum(reverse.counts)
    times = np.zeros(counts.sum() + len(counts))
    states, row = np.empty((len(times), len(start)), np.int64), 0
    for pair in range(len(counts)):
        early = forward.counts[first[pair]]
        for place in range(counts[pair] + 1):
            ahead, behind = (
                heads[first[pair]] - early + place - 1,
                tails[second[pair]] + early - place,
            )
            if place:
                times[row] = (
                    forward.times[ahead] if place <= early else horizon - reverse.times[behind]
                )
            for i in range(len(start)):
                if place > early:
                    states[row, i] = reverse.states[behind, i]
                else:
                    states[row, i] = forward.states[ahead, i] if place else start[i]
            row += 1
    return counts, times, states


@jit
def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row of integers, in order of first appearance, and where each appears."""
    bits = 1
    while 1 << bits < 2 * len(rows):
        bits += 1
    slots = np.full(1 << bits, -1, np.int32)
    numbers, firsts, found = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), 0
    for row in range(len(rows)):
        word = np.uint64(0)
        for i in range(rows.shape[1]):
            word = (word ^ (word >> np.uint64(32))) + np.uint64(rows[row, i] & 0xFFFFFFFFFFFF)
            word *= np.uint64(0x9E3779B97F4A7C15)
        slot = np.int64(word >> np.uint64(64 - bits))
        while slots[slot] >= 0:
            same = True
            for i in range(rows.shape[1]):
                same &= rows[firsts[slots[slot]], i] == rows[row, i]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], firsts[found], found = found, row, found + 1
        numbers[row] = slots[slot]
    return numbers, firsts[:found]
