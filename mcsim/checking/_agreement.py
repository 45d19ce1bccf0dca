"""Whether a way to draw and a log density describe the same law, in any dimension.

Each point comes, on the toss of a coin, from the draws or from a known law g that resembles them.
If the draws have the density q, a point y came from them with the chance w = q(y) / (q(y) + g(y)).
So for any bounded h, the sum of h(y)·(came from the draws − w) has independent, bounded terms of
mean zero, and Bennett's inequality bounds its tails whatever the law is. This is the score of
Gutmann and Hyvärinen's noise-contrastive estimation. Since g also goes where the draws do not, the
sums see a wrong normalising constant and a wrong support.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, ndtr

from ._report import FALSE_ALARMS, Finding

_PILOT = 2000
#: The normal scores at which g has the quantiles of the pilot draws.
_KNOTS = np.linspace(-2.4, 2.4, 13)
#: In normal scores g is a mixture of normal laws, with these scales and shares.
_SCALES, _SHARES = np.array([1, 2, 4, 16, 128]), np.array([0.8, 0.08, 0.06, 0.04, 0.02])
#: Scores are cut off here, which bounds every h by its square.
_CUT = 4.0
#: A share of the points this small may be out of place through rounding.
_ROUNDING = 2e-5
#: With less overlap between g and the density, only a gross fault would show.
_LEAST_OVERLAP = 0.1
#: So many equal values among the pilot draws are an atom.
_ATOM = 10


@dataclass(frozen=True)
class Law:
    """One conditional law, as it is drawn and as its log density has it.

    Attributes:
        place: What it is conditional on, in words.
        draw: ``draw(n, rng)`` gives n rows.
        log_density: It takes rows.
        extremes: ``extremes(rng)`` gives rows that show how far a draw can go. Without it the law
            is that of an observation, which may be a count, and whose density is asked for only
            within the range of the draws.
        visited: A value that a sampler took to be possible.
    """

    place: str
    draw: Callable[[int, np.random.Generator], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]
    extremes: Callable[[np.random.Generator], np.ndarray] | None = None
    visited: np.ndarray | None = None


class _NoDensityError(Exception):
    """The draws have no density that could be compared. The message goes after the draw's name."""


class _Sums(NamedTuple):
    """For one law: each h's sum and its variance, and how the draws differ from the density."""

    scores: np.ndarray
    variances: np.ndarray
    gaps: dict[tuple[str, int, int], float]


def agreement(
    names: tuple[str, str], laws: Sequence[Law], points: int, rng: np.random.Generator
) -> Finding | str:
    """Test the two functions that are called `names`, or say why that cannot be done."""
    draw, density = names
    claim = f"{draw} and {density} describe the same law"
    sums, places, obstacle = [], [], ""
    for law in laws:
        try:
            with np.errstate(all="ignore"):
                contrast = _Contrast(law, rng)
                sums.append([contrast.sums(points // len(laws) // 2, rng) for _ in range(2)])
        except _NoDensityError as error:
            obstacle = f"{draw} {error} at {law.place}"
            if law.extremes:
                return Finding(
                    claim, 0.0, f"{obstacle}, so it has no density for {density} to give"
                )
            continue
        places.append(law.place)
        if law.visited is not None and contrast.is_beyond(law.visited[None])[0]:
            return Finding(
                claim,
                0.0,
                f"{density} is finite where {draw} never goes: the bridge goes from {law.place} to "
                f"{shown(law.visited)}, which no z leads to. Return -inf there",
            )
    if not sums:
        return f"{obstacle}, so it was not compared with {density}."
    # The variance of the first sum is a quarter of the points where g is the law of the draws.
    overlap = 4 * sum(half.variances[0] for pair in sums for half in pair) / points
    p_value = _p_value(sums, points)
    if overlap < _LEAST_OVERLAP and p_value > FALSE_ALARMS:
        claim += ", as far as a weak test can tell"
    cause = _cause(draw, density, places, [[half.gaps for half in pair] for pair in sums])
    return Finding(claim, p_value, cause)


def shown(values: np.ndarray) -> str:
    """A state, in few digits."""
    text = ", ".join(f"{value:.4g}" for value in np.ravel(values))
    return text if np.size(values) == 1 else f"({text})"


class _Contrast:
    """The law g for one `Law`, fitted to pilot draws.

    A piecewise linear map takes each coordinate to its normal score. A count is first replaced by
    its rank among the values that were drawn, plus a uniform variable.
    """

    def __init__(self, law: Law, rng: np.random.Generator) -> None:
        self._law = law
        pilot = self._drawn(_PILOT, rng)
        self._counts: dict[int, np.ndarray] = {}
        for i, column in enumerate(pilot.T):
            values, repeats = np.unique(column, return_counts=True)
            if not law.extremes and (values % 1 == 0).all():
                self._counts[i] = values
            elif repeats.max() >= _ATOM:
                where = f" in coordinate {i}" * (pilot.shape[1] > 1)
                value = values[repeats.argmax()]
                raise _NoDensityError(f"gives exactly {value:.6g}{where} again and again")
        varying = pilot[:, np.ptp(pilot, axis=0) > 0]
        if varying.shape[1] > 1 and np.linalg.eigvalsh(np.corrcoef(varying.T))[0] < 1e-13:
            raise _NoDensityError("ties one coordinate to the others")
        coded = self._coded(pilot, rng)
        self._quantiles = np.quantile(coded, ndtr(_KNOTS), axis=0).T
        scores = self._scores(coded)[0].clip(-_CUT, _CUT)
        correlation = np.atleast_2d(np.corrcoef(scores.T))
        self._root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(correlation)))
        margin = 0.0
        if law.extremes:
            pilot = np.vstack([pilot, law.extremes(rng)])
            margin = 0.01 * (self._quantiles[:, 8] - self._quantiles[:, 4])
        self._reach = np.nanmin(pilot, axis=0) - margin, np.nanmax(pilot, axis=0) + margin

    def is_beyond(self, y: np.ndarray) -> np.ndarray:
        """Whether each row is outside the box that the draws can reach."""
        return ((y < self._reach[0]) | (y > self._reach[1])).any(axis=1)

    def sums(self, n: int, rng: np.random.Generator) -> _Sums:
        """The sums over `n` new points."""
        size, d = rng.binomial(n, 0.5), len(self._root)
        drawn = self._drawn(size, rng)
        noise = rng.standard_normal((n - size, d)) * rng.choice(_SCALES, (n - size, 1), p=_SHARES)
        columns = zip((noise @ self._root.T).T, self._quantiles, strict=True)
        others = np.column_stack([_linear(s, _KNOTS, quantiles)[0] for s, quantiles in columns])
        coded = np.vstack([self._coded(drawn, rng), others])
        y, is_drawn = self._decoded(coded), np.arange(n) < size
        if not self._law.extremes:
            kept = ~self.is_beyond(y) & ~np.isnan(y).any(axis=1)
            coded, y, is_drawn = coded[kept], y[kept], is_drawn[kept]

        scores, log_slope = self._scores(coded)
        white = scores @ np.linalg.inv(self._root).T
        squares = np.square(white).sum(axis=1)
        terms = np.log(_SHARES) - d * np.log(_SCALES) - squares[:, None] / (2 * _SCALES**2)
        log_g = logsumexp(terms, axis=1) + log_slope
        log_g -= np.log(self._root.diagonal()).sum() + d / 2 * math.log(2 * math.pi)
        log_q = self._law.log_density(y)
        is_impossible, is_beyond = ~(log_q > -np.inf), self.is_beyond(y)
        log_ratio = np.where(is_impossible, -np.inf, log_q - log_g)
        chance = expit(log_ratio)
        residual, variance = is_drawn - chance, chance * (1 - chance)

        s = white.clip(-_CUT, _CUT)
        whole = [np.ones(len(s)), is_impossible, is_beyond, log_ratio.clip(-2, 2)]
        h = np.column_stack([*whole, s, s * s - 1, np.sin(2 * s), np.cos(2 * s)])
        pairs = np.triu_indices(d, 1)
        totals = np.append(residual @ h, ((s.T * residual) @ s)[pairs])
        variances = np.append(variance @ (h * h), (((s * s).T * variance) @ (s * s))[pairs])

        # What follows only describes a difference, by weighting the points of g with q / g.
        weights = np.exp(log_ratio.clip(max=50))[~is_drawn]
        mass = weights.sum() / (n - size) / (is_drawn.sum() / size)
        gaps = {
            ("impossible", 0, 0): is_impossible[is_drawn].mean(),
            ("beyond", 0, 0): weights @ is_beyond[~is_drawn] / weights.sum(),
            ("mass", 0, 0): np.log(mass),
        }
        scores = scores.clip(-2 * _CUT, 2 * _CUT)
        gaps |= _moment_gaps(scores[is_drawn], scores[~is_drawn], weights)
        return _Sums(totals, variances, gaps)

    def _drawn(self, n: int, rng: np.random.Generator) -> np.ndarray:
        rows = self._law.draw(n, rng)
        for row in rows[~np.isfinite(rows).all(axis=1)][:1]:
            raise _NoDensityError(f"returns {shown(row)}")
        return rows

    def _coded(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A count that the pilot never drew gets a rank below zero."""
        coded = y.copy()
        for i, values in self._counts.items():
            ranks = np.where(np.isin(y[:, i], values), np.searchsorted(values, y[:, i]), -1)
            coded[:, i] = ranks + rng.random(len(y))
        return coded

    def _decoded(self, coded: np.ndarray) -> np.ndarray:
        y = coded.copy()
        for i, values in self._counts.items():
            ranks = np.floor(coded[:, i]).clip(-1, len(values)).astype(int)
            y[:, i] = np.append(values, np.nan)[ranks]
        return y

    def _scores(self, coded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores, and the log Jacobian of the map to them."""
        columns = zip(coded.T, self._quantiles, strict=True)
        scores, slopes = zip(*(_linear(y, knots, _KNOTS) for y, knots in columns), strict=True)
        return np.column_stack(scores), np.log(slopes).sum(axis=0)


def _linear(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A broken line that goes straight on at both ends, and its slope."""
    piece = np.searchsorted(knots[1:-1], x)
    slope = (np.diff(values) / np.diff(knots))[piece]
    return values[piece] + slope * (x - knots[piece]), slope


def _moment_gaps(
    drawn: np.ndarray, others: np.ndarray, weights: np.ndarray
) -> dict[tuple[str, int, int], float]:
    """The means, spreads and correlations of the draws, less those of the weighted `others`."""

    def moments(x: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = shares @ x
        covariance = ((x - mean).T * shares) @ (x - mean)
        sd = np.sqrt(covariance.diagonal())
        return mean, sd, covariance / np.outer(sd, sd)

    mean, sd, correlation = moments(drawn, np.full(len(drawn), 1 / len(drawn)))
    their_mean, their_sd, theirs = moments(others, weights / weights.sum())
    gaps = {}
    for i in range(len(mean)):
        gaps["centre", i, i] = (mean[i] - their_mean[i]) / sd[i]
        gaps["spread", i, i] = np.log(sd[i] / their_sd[i])
        gaps |= {("correlation", j, i): correlation[i, j] - theirs[i, j] for j in range(i)}
    return gaps


def _p_value(sums: list[list[_Sums]], points: int) -> float:
    """Pool each h over the laws: with equal weights, and with those that a first half suggests.

    The second finds a fault that changes its sign with the state, or that few states have.
    """
    scores = np.array([[half.scores for half in pair] for pair in sums])
    variances = np.array([[half.variances for half in pair] for pair in sums])
    weights = scores[:, 0] / np.sqrt(variances[:, 0] + 1)
    weights /= np.abs(weights).max(axis=0) + 1e-300
    total = np.abs([scores.sum(axis=(0, 1)), (weights * scores[:, 1]).sum(axis=0)])
    variance = np.array([variances.sum(axis=(0, 1)), (weights**2 * variances[:, 1]).sum(axis=0)])
    variance += _ROUNDING * points
    bound = np.where(np.arange(total.shape[1]) < 3, 1.0, _CUT**2)  # Three of the h are 0 or 1.
    u = bound * total / variance
    exponent = variance / bound**2 * ((1 + u) * np.log1p(u) - u)
    return min(1.0, 2 * total.size * math.exp(-exponent.max()))


def _cause(
    draw: str, density: str, places: list[str], gaps: list[list[dict[tuple[str, int, int], float]]]
) -> str:
    """Describe the largest difference that both halves of the points show."""
    keys = list(gaps[0][0])
    table = np.array([[list(half.values()) for half in pair] for pair in gaps])
    table = np.nan_to_num(table, posinf=50, neginf=-50)
    products = table.prod(axis=1)
    size = np.sqrt(products.mean(axis=0).clip(0))
    # A wrong support changes the mass and the moments too, so it is named unless it is slight.
    supports = np.flatnonzero(size[:2] > min(0.01, 0.1 * size.max()))
    which = int(supports[0] if len(supports) else size.argmax())
    if not len(supports) and size[which] < 0.02:
        return f"{draw} and {density} agree in their mean and spread, but differ in shape"
    kind, i, j = keys[which]
    values = table[:, :, which].mean(axis=1)
    value, where = values.mean(), ""
    if abs(value) < 0.8 * size[which]:
        worst = int(products[:, which].argmax())
        value, where = values[worst], f"at {places[worst]}, "
    inside = f" in coordinate {i}" * (len(keys) > 5)
    more = "more" if value > 0 else "less"
    return where + {
        "impossible": f"{draw} goes where {density} is -inf or NaN, in {value:.2%} of its draws",
        "beyond": f"{density} is finite where {draw} never goes, and has about {value:.1%} of its "
        "mass there. Return -inf there, and count any mass that is folded back",
        "mass": f"{density} is not normalised: its density integrates to about "
        f"{math.exp(value):.3g}. Look for a missing constant or Jacobian, or for values that "
        f"{draw} never gives",
        "centre": f"{draw} has another drift than {density}{inside}: it lands about "
        f"{abs(value):.2g} standard deviations {'higher' if value > 0 else 'lower'}",
        "spread": f"{draw} has about {abs(math.expm1(value)):.0%} {more} noise{inside} than "
        f"{density} says. Compare their scales",
        "correlation": f"{draw} has about {abs(value):.2g} {more} correlation between coordinates "
        f"{i} and {j} than {density} says",
    }[kind]  # fmt: skip
