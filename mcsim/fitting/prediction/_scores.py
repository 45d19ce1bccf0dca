"""Normal scores Φ⁻¹(F(y)), from the logarithm of the smaller tail so that far ones keep digits."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...oracles.transitions._transition import quiet_log

#: The log density of one number at each of an array of its values.
LogDensity = Callable[[np.ndarray], np.ndarray]
#: A density is believed if its total is one to within this.
_TOTAL = 2e-3
#: A piece of an integral is halved until its error is below this share of the whole.
_PIECE = 1e-5
_MOST_HALVINGS, _MOST_PIECES, _MOST_COUNTS = 40, 2_000, 4**7


def log_sum(logs: np.ndarray) -> np.ndarray:
    """log Σ exp along the last axis, with a fraction of the overhead of SciPy's."""
    top = logs.max(axis=-1, initial=-1e300)
    return top + quiet_log(np.exp(logs - top[..., None]).sum(axis=-1))


def score(log_below: float, log_above: float) -> float:
    """The normal score with these two tails, which need not be normalised."""
    total = np.logaddexp(log_below, log_above)
    size = float(ndtri_exp(min(log_below, log_above) - total))
    return size if log_below < log_above else -size


def randomised(log_below: float, log_at: float, log_above: float, u: float) -> float:
    """The score of a discrete value, whose own probability is split at the uniform `u`."""
    below, above = log_at + math.log(u), log_at + math.log1p(-u)
    return score(np.logaddexp(log_below, below), np.logaddexp(log_above, above))


def among(chances: np.ndarray, place: int, u: float) -> float:
    """The randomised score of one `place` in a finite law."""
    parts = np.array([chances[:place].sum(), chances[place], chances[place + 1 :].sum()])
    below, at, above = quiet_log(parts)
    return randomised(below, at, above, u)


def rank_scores(
    draw: Callable[[int], np.ndarray], y: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Scores from the ranks of `y` among draws, and whether it lies beyond them all.

    Each coordinate is ranked among the draws that match those before it, so a vector must be
    discrete. A value at the edge of the draws is ranked again, among sixteen times as many.
    """
    draws = draw(n).reshape(n, -1)
    for last in (False, True):
        scores, own, nearest = np.full(len(y), np.nan), draws, math.inf
        for j in np.flatnonzero(~np.isnan(y)):
            below, at, above = ((own[:, j] < y[j]).sum(), own[:, j] == y[j], own[:, j] > y[j])
            scores[j] = among(np.array([below, at.sum() + 1.0, above.sum()]), 1, rng.random())
            if len(own) > n / 4:
                nearest = min(nearest, min(below, above.sum()) + at.sum())
            own = own[at]
        if nearest >= 3 or last:
            break
        draws = np.vstack([draws, draw(15 * n).reshape(15 * n, -1)])
    return scores, bool(nearest == 0)


def whitened(
    means: np.ndarray, covariances: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's score and variance under normal laws, given those before it that are seen.

    The laws run along the first axis, and an array that has one entry there serves them all.
    """
    errors, covariances = values - means, covariances.copy()
    variances = np.empty(errors.shape)
    for j in range(errors.shape[1]):
        variances[:, j], seen = covariances[:, j, j], ~np.isnan(values[:, j, None])
        gains = covariances[:, j, j + 1 :] / covariances[:, j, j, None] * seen
        errors[:, j + 1 :] -= gains * np.nan_to_num(errors[:, j, None])
        covariances[:, j + 1 :, j + 1 :] -= gains[:, :, None] * covariances[:, None, j, j + 1 :]
    return errors / np.sqrt(variances), variances


def mixture_scores(
    log_weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, float]:
    """Rosenblatt's scores under a mixture of normal laws, and how many of them carry the tails."""
    z, variances = whitened(means, covariances, y[None])
    scores, fewest = np.full(len(y), np.nan), math.inf
    for j in np.flatnonzero(~np.isnan(y)):
        tails = log_weights + log_ndtr([z[:, j], -z[:, j]])
        scores[j] = score(*log_sum(tails))
        fewest = min(fewest, effective_size(tails[int(scores[j] > 0)]))
        log_weights = log_weights - (z[:, j] ** 2 + np.log(variances[:, j])) / 2
    return scores, fewest


def effective_size(log_weights: np.ndarray) -> float:
    """(Σw)² / Σw²."""
    total = log_sum(log_weights)
    return 0.0 if total == -math.inf else float(np.exp(2 * total - log_sum(2 * log_weights)))


class Integrator:
    """The scores of one column of data, from densities that say nothing of their support.

    A user's formula may give anything outside its support, and may be a probability or a density.
    Each reading that suits the column is tried, until one has the total that a law must have.
    """

    def __init__(self, column: np.ndarray) -> None:
        seen = column[~np.isnan(column)]
        steps = np.abs(np.diff(seen))
        self._scale = float(np.median(steps[steps > 0])) if steps.any() else 1.0
        supports = [(-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0), (1.0, math.inf)]
        supports = [(a, b) for a, b in supports if ((a <= seen) & (seen <= b)).all()]
        kinds = (False,) if (seen % 1).any() else (True, False)
        self._readings = [(counts, support) for counts in kinds for support in supports]

    def score(self, density: LogDensity, y: float, log_total: float, u: float) -> float | None:
        """The score of `y`, or None if no reading gives the density its total."""
        for fine in (False, True):
            for counts, support in self._readings:
                for parts in self._parts(density, y, counts, support, fine):
                    if abs(log_sum(parts) - log_total) < _TOTAL:
                        self._readings.sort(key=lambda each: each != (counts, support))
                        return randomised(parts[0], parts[1], parts[2], u)
        return None

    def _parts(
        self, density: LogDensity, y: float, counts: bool, support: tuple[float, float], fine: bool
    ) -> Iterator[np.ndarray]:
        """Ever wider tries at the logs of the mass below `y`, at it and above it."""
        if not counts:
            edges = self._scale * 4.0 ** np.arange(-3, 12, 1 / 32 if fine else 1)
            below, above = (
                _log_integral(lambda t, s=side: density(y + s * t), np.minimum(edges, abs(end - y)))  # type: ignore[misc]
                for side, end in zip((-1, 1), support, strict=True)
            )
            yield np.array([below, -math.inf, above])
        reach = 16
        while counts and not fine and reach <= _MOST_COUNTS:
            values = np.arange(max(y - reach, support[0]), min(y + reach, support[1]) + 1)
            logs = density(values)
            parts = np.array(
                [log_sum(logs[side]) for side in (values < y, values == y, values > y)]
            )
            # What lies beyond the window must be small even beside the smaller tail.
            floor = np.logaddexp(parts[1], min(parts[0], parts[2])) + math.log(_PIECE)
            if (logs[np.abs(values - y) == reach] <= floor).all():
                yield parts
            reach *= 4


def _log_integral(density: LogDensity, edges: np.ndarray) -> float:
    """From zero to the last of the `edges`, by Simpson's rule on pieces that are halved at need."""
    edges = np.unique(np.append(edges, 0.0))
    starts, widths, done = edges[:-1], np.diff(edges), -math.inf
    total = done
    for _ in range(_MOST_HALVINGS):
        if not 0 < len(starts) <= _MOST_PIECES:
            break
        nodes = starts[:, None] + widths[:, None] * np.linspace(0, 1, 5)
        logs = density(nodes.ravel()).reshape(nodes.shape) + np.log(widths)[:, None]
        top = max(logs.max(), done, -1e300)
        heights = np.exp(logs - top)
        areas, rough = heights @ [1, 4, 2, 4, 1] / 12, heights @ [1, 0, 4, 0, 1] / 6
        total = np.logaddexp(done, top + quiet_log(areas.sum()))
        again = np.abs(areas - rough) > 15 * _PIECE * math.exp(total - top)
        done = np.logaddexp(done, top + quiet_log(areas[~again].sum()))
        starts, widths = starts[again], widths[again] / 2
        starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
    return total


class Scores:
    """The residuals that have been found so far.

    Attributes:
        values: Those of the data, with the axes (row, component).
        marks: Those of the values that events bring.
        rough: The rows that lie too far out for the particles or the draws.
    """

    def __init__(self, rows: int, components: int) -> None:
        self.values, self.marks = np.full((rows, components), np.nan), np.full(rows, np.nan)
        self.rough: list[int] = []
