"""The pilot run of a jump bridge, which chooses the tilt of the rates and the time of the meeting.

The tilt is found by the cross-entropy method. Each round weighs its forward paths by exp(λ·tip),
with λ as far toward the end as the paths can bear, and multiplies each rate by the weighted ratio
of jumps made to jumps expected. The same tilt leads the reverse paths back along the same route.
The pilot's paths are then dropped, so nothing that it chooses can bias the estimate.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from ...._errors import SamplingError
from ...._estimate import effective_size
from ...._random import stream
from ....models._jump_gap import JumpGap
from ._half import Cloud, JumpHalf
from ._join import EqualityJoin, Pairs
from ._network import Network
from ._reach import require_reachable

#: A forward path may make this many jumps.
_MOST_JUMPS = 10**7
#: The key of the pilot's stream, beside the numbers of the attempts at a join.
_PILOT = 2**32 - 1
_MOST_ROUNDS, _MOST_POLISHES = 100, 15
#: So many paths near the end are enough to tune the tilt on them alone.
_FEWEST_NEAR = 15
#: The jumps that a cell is imagined to have had, at the tilt that suits all the cells.
_IMAGINED = 3
#: The tilt is done when the end is within the root of this many standard deviations of the tips.
_NEAR = 0.5
#: Beyond this squared distance the end may be out of reach, and untilted paths are no use.
_FAR = 16.0
#: Added to the variance of the tips, since they may all agree in some direction.
_RIDGE = 0.02
#: A pilot's joined paths must be worth this many for their variance to be believed.
_TELLING = 25


@dataclass(frozen=True, eq=False)
class _Trial:
    """Forward paths over the whole gap: the cloud at each edge, and the tallies of each cell."""

    half: JumpHalf
    clouds: list[Cloud]
    tallies: np.ndarray

    @classmethod
    def run(cls, half: JumpHalf, n: int, rng: np.random.Generator) -> "_Trial":
        cells, kinds = half.tilts.shape
        tallies = np.zeros((cells, n, 2, kinds))
        advance = lambda cloud, c: half.advance(cloud, c, c + 1, rng, tallies=tallies[c])
        return cls(half, list(accumulate(range(cells), advance, initial=half.begin(n))), tallies)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each tip lies, seen from the end."""
        features = self.half.network.features
        return features(self.clouds[-1].tips) - features(self.half.gap.end[None])

    @cached_property
    def nearest(self) -> np.ndarray:
        """Whether each tip is among the few that are nearest to the end."""
        x = self.offsets
        squares = np.vecdot(x, np.linalg.solve(_moments(x)[1], x.T).T)
        radius = np.sort(squares)[len(x) // 20]
        inside = squares < radius
        return inside if inside.sum() >= _FEWEST_NEAR else squares <= radius

    def errors(self, which: np.ndarray | slice) -> np.ndarray:
        """The part of some log weights that their tips do not explain: the error of the tilt."""
        x, logs = self.offsets[which], self.clouds[-1].log_weights[which]
        x = x - x.mean(axis=0)
        return logs - x @ np.linalg.lstsq(x, logs)[0]

    @cached_property
    def distance(self) -> float:
        """The square of the number of standard deviations from the tips to the end."""
        if np.mean(~self.offsets.any(axis=1)) > 0.15:
            return 0.0
        mean, covariance = _moments(self.offsets)
        return float(mean @ np.linalg.solve(covariance, mean))


def plan_join(
    network: Network, gap: JumpGap, n: int, address: tuple[int, ...], guided: bool
) -> EqualityJoin:
    """The join that promises the least variance from `n` paths. It may raise `Unreachable`."""
    rng, size, edges = (
        stream(*address, gap.index, _PILOT),
        min(max(n // 10, 400), 2000),
        _edges(network, gap),
    )
    plain = JumpHalf(
        network, gap, 1, edges, np.ones((len(edges) - 1, network.n_kinds)), _MOST_JUMPS
    )
    first = _Trial.run(plain, size, rng)
    far = first.distance > _FAR
    if far:
        require_reachable(network, gap)
    trials = list(dict.fromkeys([first, *(_tuned(first, rng) if guided else ())]))
    trials = trials[far and len(trials) > 1 :]
    ranked = [choice for trial in trials for choice in _meetings(trial, n, rng)]
    if not far and not any(met for _, met, _ in ranked):
        require_reachable(network, gap)
    return min(ranked, key=lambda choice: choice[0])[2]


def _edges(network: Network, gap: JumpGap) -> np.ndarray:
    """Cells that shrink toward the end, since a process that forgets its past is tilted late."""
    rate = np.nansum(network.rates(gap.probes[-1:], gap.end[None]))
    halvings = min(max(math.ceil(math.log2(1 + rate * gap.horizon)), 4), 12)
    left = [*np.arange(8, 1, -1) / 8, 3 / 16, *0.5 ** np.arange(3, halvings + 1), 0.0]
    return gap.horizon * (1 - np.array(left))


def _moments(x: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights
    centred = x - (mean := weights @ x)
    return mean, (centred.T * weights) @ centred + _RIDGE * np.eye(x.shape[1])


def _tuned(first: _Trial, rng: np.random.Generator) -> tuple[_Trial, _Trial]:
    """The trial whose tips came nearest to the end, and one with more even weights there."""
    gap, counts = first.half.gap, first.clouds[-1].counts
    # A tilt toward an end that cannot be reached would speed up without limit.
    most = min(50 * int(counts.max() + np.abs(gap.end - gap.start).sum() + 10), _MOST_JUMPS)
    run = lambda tilts: _Trial.run(replace(first.half, tilts=tilts, most=most), len(counts), rng)
    nearest = best = trial = first
    with suppress(SamplingError):
        for _ in range(_MOST_ROUNDS):
            if trial.distance < _NEAR:
                break
            trial = run(_retilted(trial))
            nearest = best = min(best, trial, key=lambda each: each.distance)
        # A tilt that gets there may still go by a route that the model would not take.
        for _ in range(_MOST_POLISHES):
            errors, weights = best.errors(best.nearest), np.zeros(len(counts))
            if effective_size(_normalized(errors)) > len(errors) / 2:
                break
            weights[best.nearest] = _normalized(
                _tempered(0 * errors, errors, max(len(errors) / 5, 8))
            )
            if (trial := run(_matched(best, weights))).distance > max(2 * best.distance, _FAR / 2):
                break
            best = trial
    return nearest, best


def _retilted(trial: _Trial) -> np.ndarray:
    """The tilts after one round on the way to the end."""
    offsets, n = trial.offsets, len(trial.offsets)
    base = _tempered(np.zeros(n), trial.errors(slice(None)), n / 2)
    mean, covariance = _moments(offsets, _normalized(base))
    pull = -np.linalg.solve(covariance, mean)
    weights = _normalized(_tempered(base, offsets @ pull, n / 6))
    tilts = _matched(trial, weights)
    if _RIDGE * (pull @ pull) > 0.1 * (pull @ covariance @ pull):
        # The tips hardly vary toward the end, so some jump that is needed is too rare to be seen.
        counts = np.sum(weights @ trial.tallies[:, :, 1] * tilts / trial.half.tilts, axis=0)
        harmless = trial.half.network.effects() @ pull >= -1e-3 * np.abs(pull).max()
        rare = (counts > 1e-200) & (counts < 0.1) & harmless
        tilts[:, rare] *= 0.3 / counts[rare]
    return tilts


def _matched(trial: _Trial, weights: np.ndarray) -> np.ndarray:
    """The tilts under which as many jumps are expected as the weighted paths made.

    Noise in a tilt makes the weights uneven. So a cell departs from the ratio of all the cells only
    as far as the scatter of the cells exceeds that of Poisson counts (James and Stein's rule).
    """
    made, expected = effective_size(weights) * np.einsum("n,cnik->ick", weights, trial.tallies)
    pooled = (made.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)
    expected *= pooled
    scatter = np.sum((made - expected) ** 2 / (expected + 1), axis=0)
    noise = np.sum(expected / (expected + 1), axis=0)
    believed = np.maximum(1 - 1.2 * noise / (scatter + 1e-300), 0)
    return trial.half.tilts * pooled * ((made + _IMAGINED) / (expected + _IMAGINED)) ** believed


def _normalized(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _tempered(base: np.ndarray, logs: np.ndarray, worth: float) -> np.ndarray:
    """`base` plus as much of `logs` as leaves weights that are worth `worth` equal ones."""
    share = min(1.0, 4 / (logs.std() + 1e-300))
    while share > 1e-12 and effective_size(_normalized(base + share * logs)) < worth:
        share *= 0.7
    return base + share * logs


def _meetings(
    trial: _Trial, n: int, rng: np.random.Generator
) -> list[tuple[tuple[bool, float], bool, EqualityJoin]]:
    """The joins at each edge, from the end back: a rank, whether any paths met, and the join.

    Where too few meet to tell a variance, the rank is that of two normal clouds.
    """
    counts, gap = trial.clouds[-1].counts, trial.half.gap
    most = 200 + 5 * int(counts.max() + np.abs(gap.end - gap.start).sum())
    forward, reverse = (
        replace(trial.half, most=_MOST_JUMPS),
        replace(trial.half, sign=-1, most=most),
    )
    cloud, found, least = reverse.begin(len(counts)), [], math.inf
    uneven = float(trial.errors(trial.nearest).var())
    for edge in range(len(reverse.tilts), 0, -1):
        if edge < len(reverse.tilts):
            cloud = reverse.advance(cloud, edge, edge + 1, rng)
        alive = cloud.log_weights > -math.inf
        if not alive.any() or np.mean(cloud.counts > most) > 0.05:
            break
        pairs = Pairs(trial.clouds[edge], cloud)
        if pairs.worth >= _TELLING:
            rank, least = (False, pairs.variance(n)), min(least, pairs.variance(n))
        else:
            early, late = map(
                reverse.network.features, (trial.clouds[edge].tips, cloud.tips[alive])
            )
            rank = True, _normal_variance(early, late, n) + uneven
        found.append((rank, pairs.worth > 0, EqualityJoin(forward, reverse, edge)))
        if pairs.variance(n) > 4 * least:
            break
    return found


def _normal_variance(forward: np.ndarray, reverse: np.ndarray, n: int) -> float:
    """The log of the relative variance from `n` paths each way, if their tips were normal."""
    (a, first), (b, second) = _moments(forward), _moments(reverse)
    # A normal law of variance 1/2π has the density 1, as a single state has.
    first, second = (2 * math.pi * covariance + np.eye(len(a)) for covariance in (first, second))
    both, volume = first + second, lambda covariance: np.linalg.slogdet(covariance)[1] / 2
    terms = [2 * volume(both) - volume(own) - volume(2 * both - own) for own in (first, second)]
    apart = math.pi * (a - b) @ np.linalg.solve(both, a - b)
    return float(apart + np.logaddexp.reduce([*terms, volume(both) - math.log(n)]) - math.log(n))
