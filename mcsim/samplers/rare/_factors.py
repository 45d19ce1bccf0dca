"""The factor by which to multiply a jump's rate, fitted as a function of a few features.

The cross-entropy method maximises Σ count·log(factor) − exposure·factor, where an exposure is the
target's integrated rate. That is Poisson regression. Here the log factor is a sum of step
functions, one for each feature. The steps of each have a normal prior, whose variance follows
MacKay (1992), "Bayesian interpolation", so a feature that does not matter adds no noise.
"""

import numpy as np

from ..._jit._compile import jit

#: The most bins of the first feature, which is the score, and of any other. Both are powers of two.
SCORE_BINS, OTHER_BINS = 64, 16
_MOST_FEATURES = 5
_LARGEST = np.finfo(float).max


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of one example of each distinct row of integers, and which of them each row is."""
    key, size = np.zeros(len(rows), np.int64), 1
    for column in rows.T:
        low = column.min()
        digits, span = column - low, int(column.max()) - int(low) + 1
        if size * span > 2**62:
            (key, size), (digits, span) = _ranks(key, size), _ranks(digits, span)
        key, size = key * span + digits, size * span
    key, size = _ranks(key, size)
    examples = np.empty(size, np.int64)
    examples[key] = np.arange(len(key))
    return examples, key


def _ranks(key: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """Integers below `size`, renumbered to leave no gaps. Counting is quicker than sorting."""
    if size > 8 * len(key):
        values, ranks = np.unique(key, return_inverse=True)
        return ranks, len(values)
    below = np.cumsum(np.bincount(key) > 0)
    return below[key] - 1, int(below[-1])


def bin_edges(features: np.ndarray) -> np.ndarray:
    """For each column, where its bins after the first begin. The rows are padded to one length.

    Bins hold equal numbers of distinct values, so the scale of a feature does not matter. But the
    lowest three have one each, since rates change most where a count is nearly zero.
    """
    edges = np.full((features.shape[1], SCORE_BINS), _LARGEST)
    for f, column in enumerate(features.T):
        values, most = np.unique(column)[1:], (OTHER_BINS if f else SCORE_BINS) - 1
        if len(values) > most:
            spread = np.linspace(2, len(values) - 1, most - 2).round().astype(int)
            values = values[np.union1d([0, 1], spread)]
        edges[f, : len(values)] = values
    return edges


def binned(features: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The bin of each entry of `features`."""
    pairs = zip(edges, features.T, strict=True)
    return np.column_stack([np.searchsorted(row, column, "right") for row, column in pairs])


def bin_of(edges: np.ndarray, f: int, value: float) -> int:
    """`binned` for one value of feature f, with no branch, for a compiled function of rates."""
    place, step = 0, (OTHER_BINS if f else SCORE_BINS) // 2
    while step:
        place += step * (edges[f, place + step - 1] <= value)
        step //= 2
    return place


def log_factors(bins: np.ndarray, counts: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """The fitted term of each feature in each of its bins, from cells with these `bins`."""
    table, seen = np.zeros((bins.shape[1], SCORE_BINS)), exposures > 0
    if not counts.any():
        return table
    bins, counts, exposures = bins[seen], counts[seen], exposures[seen]
    kept = np.arange(bins.shape[1])
    if len(kept) > _MOST_FEATURES:
        means = exposures * np.exp(_regress(bins[:, :1], counts, exposures)[0, bins[:, 0]])
        misfits = [_misfit(column, counts, means) for column in bins.T[1:]]
        kept = np.append(0, 1 + np.argsort(misfits)[1 - _MOST_FEATURES :])
    table[kept] = _regress(bins[:, kept], counts, exposures)
    return table


def _misfit(bins: np.ndarray, counts: np.ndarray, means: np.ndarray) -> float:
    """Pearson's statistic over the bins of one feature, less what chance would give it."""
    seen, expected = np.bincount(bins, counts), np.bincount(bins, means)
    return float(np.sum(((seen - expected) ** 2 - expected) / (expected + 1)))


def _regress(bins: np.ndarray, counts: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """Newton's method on the overall log factor and the steps from bin to bin."""
    examples, cell = distinct(bins)
    bins, counts, exposures = (
        bins[examples],
        np.bincount(cell, counts),
        np.bincount(cell, exposures),
    )
    sizes = bins.max(axis=0) + 1
    firsts, feature = np.cumsum(sizes) - sizes, np.arange(len(sizes)).repeat(sizes)
    places = np.ascontiguousarray(bins + firsts)
    # Column j adds a step to the bins from j on. The first is the overall factor, with no prior.
    free = np.append(0, np.setdiff1d(np.arange(len(feature)), firsts))
    basis, owner = np.tril(feature[:, None] == feature)[:, free] * 1.0, feature[free[1:]]
    steps, precision = np.zeros(len(free)), np.full(len(sizes), 10.0)
    steps[0] = np.log(counts.sum()) - np.log(exposures.sum())
    for turn in range(60):
        slope, curvature = _derivatives(basis @ steps, places, counts, exposures)
        prior = np.append(1e-9, precision[owner])
        covariance = np.linalg.inv(basis.T @ curvature @ basis + np.diag(prior))
        slope = basis.T @ slope - prior * steps
        change = covariance @ slope
        steps += change / max(1.0, np.abs((basis @ change)[places].sum(axis=1)).max() / 2)
        if turn >= 4 and change @ slope < 0.3:
            break
        determined = np.bincount(owner, (1 - prior * covariance.diagonal())[1:], len(sizes))
        spread = np.bincount(owner, steps[1:] ** 2, len(sizes))
        precision = np.clip((determined + 1e-6) / (spread + 1e-12), 0.02, 1e6)
    ends = np.minimum(np.arange(SCORE_BINS), sizes[:, None] - 1)
    return (basis @ steps)[firsts[:, None] + ends]


@jit
def _derivatives(
    terms: np.ndarray, places: np.ndarray, counts: np.ndarray, exposures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log-likelihood in the bins' `terms`, and minus its Hessian."""
    slope, curvature = np.zeros(len(terms)), np.zeros((len(terms), len(terms)))
    for cell in range(len(counts)):
        total = 0.0
        for i in places[cell]:
            total += terms[i]
        mean = exposures[cell] * np.exp(total)
        for i in places[cell]:
            slope[i] += counts[cell] - mean
            for j in places[cell]:
                curvature[i, j] += mean
    return slope, curvature


def shrunk_ratios(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each count over its mean, drawn toward one by the gamma prior that explains them best."""
    from scipy.special import gammaln

    shapes = np.geomspace(0.5, 1e5, 20)[:, None]
    evidence = gammaln(counts + shapes) - gammaln(shapes) + shapes * np.log(shapes)
    best = shapes[np.argmax((evidence - (counts + shapes) * np.log(means + shapes)).sum(axis=1))]
    return (counts + best) / (means + best)
