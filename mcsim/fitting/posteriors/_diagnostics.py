"""R-hat and the effective sample size of draws with the axes (chain, draw).

These follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding,
and localization: an improved R-hat for assessing convergence of MCMC", Bayesian Analysis.
"""

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def diagnose(draws: np.ndarray) -> dict[str, float]:
    """`r_hat`, the effective sizes for the bulk and the tails, and the mean's Monte Carlo error."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, draws.shape[1] - half :]])
    if half < 4 or not np.ptp(halves, axis=1).any():
        return {"r_hat": math.inf, "ess": 1.0, "ess_tail": 1.0, "mean_stderr": math.nan}
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    low, high = np.quantile(halves, [0.05, 0.95])
    return {
        "r_hat": max(_r_hat(scores), _r_hat(folded)),
        "ess": _effective_size(scores),
        "ess_tail": min(_effective_size(1.0 * tail) for tail in (halves <= low, halves >= high)),
        "mean_stderr": float(halves.std(ddof=1)) / math.sqrt(_effective_size(halves)),
    }


def _normal_scores(x: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(x).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4))


def _variances(x: np.ndarray) -> tuple[float, float]:
    """The variance within a chain, and that of all the chains together."""
    within = float(x.var(axis=1, ddof=1).mean())
    return within, float(x.var(axis=1).mean() + x.mean(axis=1).var(ddof=1))


def _r_hat(x: np.ndarray) -> float:
    within, total = _variances(x)
    return math.sqrt(total / within) if within else math.inf


def _effective_size(x: np.ndarray) -> float:
    """The autocorrelations are summed in pairs while those are positive, and made to decrease."""
    (within, total), length = _variances(x), x.shape[1]
    if not total:
        return 1.0
    spectrum = np.abs(np.fft.rfft(x - x.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum.mean(axis=0))[: length // 2 * 2] / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    pairs = np.maximum(np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1)), 0)
    return x.size / max(2 * float(pairs.sum()) - 1, 1 / math.log10(x.size))
