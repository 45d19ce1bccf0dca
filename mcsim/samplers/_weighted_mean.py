"""The mean of one value for each path, with its standard error."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, SamplingError
from .._estimate import Estimate, effective_size, unseen_stderr, warn_if_degenerate
from ._tails import is_heavy, warn_of_heavy_tail

#: Unweighted values have no heavy tail of weights, so the rule for binomial counts is enough.
_FEWEST_PLAIN_TERMS = 10
_ADVICE = "Use more paths, or a proposal nearer the paths that count."


def weighted_mean(
    values: ArrayLike,
    n: int,
    log_weights: np.ndarray | None,
    self_normalized: bool,
    advice: str = _ADVICE,
) -> Estimate:
    """See `Paths.mean`. The error of a self-normalised mean is by the delta method."""
    array = _checked(values, n)
    table = array.reshape(n, -1).T
    columns: list[tuple[float, ...]]
    if log_weights is None:
        columns = [(x.mean(), _stderr(x), n, effective_size(x), False) for x in table]
    elif self_normalized:
        columns = [_self_normalized(x, log_weights) for x in table]
    else:
        columns = [_plain(x, log_weights) for x in table]
    value, stderr, ess, terms, heavy = np.array(columns, dtype=float).T
    if n > 1:
        stderr = np.maximum(stderr, _least_errors(table, log_weights, self_normalized))

    # A column of zeros beside others is usually a state that cannot be reached yet.
    fewest = terms[terms > 0].min() if terms.any() else 0.0
    if log_weights is not None:
        if not warn_if_degenerate(fewest, n, advice) and heavy.any():
            warn_of_heavy_tail(advice)
    elif fewest < _FEWEST_PLAIN_TERMS:
        warn_if_degenerate(fewest, n, "Use more paths, or importance_sample for a rare event.")
    shape = array.shape[1:]
    value, stderr, ess = (x.reshape(shape) if shape else x.item() for x in (value, stderr, ess))
    return Estimate(value, stderr, ess, df=max(n - 1, 1), n=n)


def _least_errors(
    table: np.ndarray, log_weights: np.ndarray | None, self_normalized: bool
) -> np.ndarray:
    """For each row of values, the error that the outcomes which no path met may cause.

    It matters where (nearly) all the paths agree, so that their variance says too little. An
    outcome that was not met is taken to differ as the two that were met do; or else by the one
    value; or, for a row of zeros, by the largest value in the table, or by one.
    """
    low, high = table.min(axis=1), table.max(axis=1)
    size = np.where(high > low, high - low, np.abs(high))
    size[size == 0] = max(-low.min(), high.max()) or 1.0
    n = table.shape[1]
    if log_weights is None or (log_weights == 0).all():
        two_valued = ((table == low[:, None]) | (table == high[:, None])).all(axis=1)
        return two_valued * size * unseen_stderr(n)
    counted = table[:, log_weights > -np.inf]
    if self_normalized:
        ess = effective_size(np.exp(log_weights - log_weights.max()))
        return (np.ptp(counted, axis=1) == 0) * size * unseen_stderr(ess)
    heaviest = np.exp(np.clip(log_weights.max(), 0, 700))
    return ~counted.any(axis=1) * size * heaviest * unseen_stderr(n)


def _checked(values: ArrayLike, n: int) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("values must be numbers or booleans, such as paths.at(t) == 2") from None
    if array.shape[:1] != (n,) or array.size == 0:
        raise InputError(
            f"values must have one entry for each of the {n:,} paths, not the shape {array.shape}"
        )
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0])
        raise InputError(
            f"values must be finite, but that of path {index[0]} is {array[index]}. A hitting "
            "time is infinite on a path that never hits; compare it with a time, or cap it"
        )
    return array


def _stderr(terms: np.ndarray) -> float:
    return terms.std(ddof=1) / np.sqrt(len(terms)) if len(terms) > 1 else np.nan


def _plain(values: np.ndarray, log_weights: np.ndarray) -> tuple[float, ...]:
    # Scaling by the largest weight that counts keeps the squares of tiny terms from underflowing.
    counted = np.where(values != 0, log_weights, -np.inf)
    shift = counted.max()
    if shift == -np.inf:
        return 0.0, 0.0, 0.0, 0.0, False
    terms = np.exp(counted - shift) * values
    ess = effective_size(terms)
    return terms.mean() * np.exp(shift), _stderr(terms) * np.exp(shift), ess, ess, is_heavy(terms)


def _self_normalized(values: np.ndarray, log_weights: np.ndarray) -> tuple[float, ...]:
    if log_weights.max() == -np.inf:
        raise SamplingError("every path has the weight zero, so the weights cannot be normalised")
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.mean()
    value = np.mean(weights * values)
    ess = effective_size(weights)
    errors = weights * (values - value)
    return value, _stderr(errors), ess, min(ess, effective_size(weights * values)), is_heavy(errors)
