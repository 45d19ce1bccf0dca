"""The pilot run of a jump bridge, which chooses the tilt of the rates and the time of the meeting.

The tilt is found by the cross-entropy method. Each round weighs its forward paths by exp(λ·tip),
with λ as far toward the end as the paths can bear, and multiplies each rate by the weighted ratio
of jumps made to jumps expected. The same tilt leads the reverse paths back along the same route.
A jump too rare to be seen may open another route, so tuning starts once more with such jumps made
common, and every tilt keeps a few of them. The pilot's paths are then dropped,
so nothing that it chooses can bias the estimate.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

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
#: The jumps of each kind that a path should expect at least, and of all rare kinds in a new start.
_DEFENCE, _OPENING = 0.02, 0.6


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

    def again(self, tilts: np.ndarray, rng: np.random.Generator) -> "_Trial":
        """As many paths with other `tilts`. It raises `SamplingError` if they run away."""
        return self.run(replace(self.half, tilts=tilts), len(self.clouds[0].tips), rng)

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


class _Choice(NamedTuple):
    """A join, and what the pilot's paths say of it.

    Attributes:
        guessed: Whether too few met to tell a variance.
        variance: The relative variance of its estimate, or else the log of a guess at that.
        met: Whether any paths met.
        routes: For each kind of jump, the log probabilities of reaching the end with it and
            without it.
        backed: Whether each of those rests on more than a few paths.
    """

    guessed: bool
    variance: float
    met: bool
    join: EqualityJoin
    routes: np.ndarray
    backed: np.ndarray


def plan_join(
    network: Network, gap: JumpGap, n: int, address: tuple[int, ...], guided: bool
) -> EqualityJoin:
    """The join that promises the least variance from `n` paths. It may raise `Unreachable`."""
    rng, size, edges = (
        stream(*address, gap.index, _PILOT),
        min(max(n // 10, 400), 2000),
        _edges(network, gap),
    )
    if guided and (steered := network.steered(gap, edges)):
        forward = JumpHalf(steered[0], gap, 1, edges, steered[1], _MOST_JUMPS)
        reverse, last = replace(forward, sign=-1), len(edges) - 1
        # These paths arrive by themselves, and a reverse half could only lose some of the routes.
        cloud = forward.advance(forward.begin(size), 0, last, rng)
        if Pairs(cloud, reverse.begin(size)).worth > _TELLING:
            return EqualityJoin(forward, reverse, last)
    plain = JumpHalf(
        network, gap, 1, edges, np.ones((len(edges) - 1, network.n_kinds)), _MOST_JUMPS
    )
    first = _Trial.run(plain, size, rng)
    far = first.distance > _FAR
    if far:
        require_reachable(network, gap)
    trials = _candidates(first, far, rng) if guided else [first]
    choices = [_meetings(trial, n, rng) for trial in trials]
    if not far and not any(choice.met for each in choices for choice in each):
        require_reachable(network, gap)
    return _best([min(each, key=lambda choice: choice[:2]) for each in choices])


def _candidates(first: _Trial, far: bool, rng: np.random.Generator) -> list[_Trial]:
    """The trials whose tilts are worth a join."""
    gap, counts = first.half.gap, first.clouds[-1].counts
    # A tilt toward an end that cannot be reached would speed up without limit.
    most = min(50 * int(counts.max() + np.abs(gap.end - gap.start).sum() + 10), _MOST_JUMPS)
    first = replace(first, half=replace(first.half, most=most))
    trials = list(dict.fromkeys([first, *_tuned(first, rng)]))
    trials = trials[far and len(trials) > 1 :]
    if rare := np.count_nonzero(_lifts(first, _DEFENCE) > 1):
        with suppress(SamplingError):
            opened = first.again(_lifts(first, _DEFENCE, _OPENING / rare) * first.half.tilts, rng)
            trials += dict.fromkeys([opened, *_tuned(opened, rng)])
    return [_defended(trial, rng) for trial in trials]


def _lifts(trial: _Trial, least: float, wanted: float = 0.0) -> np.ndarray:
    """Factors under which a path expects `wanted` jumps of each kind of which it has too few.

    That is fewer than half of `least`, or of the share of the paths that ever could make one.
    """
    expected = trial.tallies[:, :, 1].sum(axis=0)
    counts, able = expected.mean(axis=0), (expected > 0).mean(axis=0)
    rare = (counts > 1e-200) & (counts < np.minimum(least, able) / 2)
    return np.where(rare, np.minimum(max(wanted, least), able) / (counts + 1e-300), 1.0)


def _defended(trial: _Trial, rng: np.random.Generator) -> _Trial:
    """`trial`, with a few jumps of every possible kind. Each round opens one more step."""
    with suppress(SamplingError):
        for _ in range(3):
            if ((lifts := _lifts(trial, _DEFENCE)) == 1).all():
                break
            trial = trial.again(lifts * trial.half.tilts, rng)
    return trial


def _best(choices: list[_Choice]) -> EqualityJoin:
    """The join with the least squared error, if a route that only others have seen is a bias."""
    known = np.max([np.where(each.backed, each.routes, -np.inf) for each in choices], axis=0)
    total = max(np.logaddexp(*known).max(), *(np.logaddexp(*c.routes).max() for c in choices))
    ranked = []
    for each in choices:
        missed = math.exp(known[each.routes < known - 2].max(initial=-np.inf) - max(total, -1e300))
        if not each.guessed:
            each = each._replace(variance=each.variance + missed**2)
        ranked.append((missed > 0.9, each.guessed, each.variance, missed, each.join))
    _, guessed, error, missed, join = min(ranked, key=lambda each: each[:3])
    if missed**2 <= (0.01 if guessed else max(error / 2, 1e-4)):
        return join
    return replace(
        join,
        doubt=f"the end is reached by two routes that no one tilt of the rates can follow, so the "
        f"paths may leave out about {missed:.0%} of the bridge, which the standard error does not "
        "show. Use the oracle if it can hold the states",
    )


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
    run = lambda tilts: first.again(tilts, rng)
    nearest = best = trial = first
    with suppress(SamplingError):
        for _ in range(_MOST_ROUNDS):
            if trial.distance < _NEAR:
                break
            trial = run(_retilted(trial))
            nearest = best = min(best, trial, key=lambda each: each.distance)
        # A tilt that gets there may still go by a route that the model would not take.
        for _ in range(_MOST_POLISHES):
            errors, weights = best.errors(best.nearest), np.zeros(len(best.nearest))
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


def _meetings(trial: _Trial, n: int, rng: np.random.Generator) -> list[_Choice]:
    """The joins at each edge, from the end back.

    Where too few meet to tell a variance, the guess is that of two normal clouds.
    """
    counts, gap = trial.clouds[-1].counts, trial.half.gap
    most = 200 + 5 * int(counts.max() + np.abs(gap.end - gap.start).sum())
    forward, reverse = (
        replace(trial.half, most=_MOST_JUMPS),
        replace(trial.half, sign=-1, most=most),
    )
    cloud, found, least = reverse.begin(len(counts)), [], math.inf
    uneven = float(trial.errors(trial.nearest).var())
    tallies, made = np.zeros_like(trial.tallies[0]), trial.tallies[:, :, 0].cumsum(axis=0)
    for edge in range(len(reverse.tilts), 0, -1):
        if edge < len(reverse.tilts):
            cloud = reverse.advance(cloud, edge, edge + 1, rng, tallies=tallies)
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
        routes = _routes(pairs, np.concatenate([made[edge - 1], tallies[:, 0]]) > 0)
        found.append(_Choice(*rank, pairs.worth > 0, EqualityJoin(forward, reverse, edge), *routes))
        if pairs.variance(n) > 4 * least:
            break
    return found


def _routes(pairs: Pairs, made: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `_Choice`'s routes, given which kinds each forward and then each reverse path has made."""
    shares = np.concatenate(pairs.shares)
    sums, squares = shares @ made, shares**2 @ made
    part = np.minimum(sums, 1.0)
    backed = [sums**2 > _FEWEST_NEAR * squares, (1 - part) * pairs.worth > _FEWEST_NEAR]
    with np.errstate(divide="ignore"):
        return pairs.log_density + np.log([part, 1 - part]), np.array(backed)


def _normal_variance(forward: np.ndarray, reverse: np.ndarray, n: int) -> float:
    """The log of the relative variance from `n` paths each way, if their tips were normal."""
    (a, first), (b, second) = _moments(forward), _moments(reverse)
    # A normal law of variance 1/2π has the density 1, as a single state has.
    first, second = (2 * math.pi * covariance + np.eye(len(a)) for covariance in (first, second))
    both, volume = first + second, lambda covariance: np.linalg.slogdet(covariance)[1] / 2
    terms = [2 * volume(both) - volume(own) - volume(2 * both - own) for own in (first, second)]
    apart = math.pi * (a - b) @ np.linalg.solve(both, a - b)
    return float(apart + np.logaddexp.reduce([*terms, volume(both) - math.log(n)]) - math.log(n))
