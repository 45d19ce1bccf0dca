"""Joining the halves by a kernel at one step: the estimator (3.5) of the paper."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._errors import SamplingError
from ...._estimate import FEWEST_EFFECTIVE_TERMS
from ...._jit._compile import jit
from ...._jit._reductions import dot, inner, largest, variance
from ...._jit._vector_math import exp
from ...._limits import check_limit
from ...._random import stream
from ...._threads import thread_map
from ..halves._mixture import Bridge
from ..halves._single import Half
from ._clouds import Cloud, draw_cloud
from ._kernel_sums import GridSum, PairSum, kernel_sum
from ._pairs import KERNELS
from ._request import SCRAMBLES, Meeting, Request, Settings
from ._schedules import Bandwidth, sparse_bandwidth
from ._trust import heavy_tail

#: Where paths have many partners, larger clouds are split into independent batches of this size.
_BATCH = 2**16
_ADVICE = "Try join='density' with guided=True, and no bandwidth or kernel"


@dataclass(frozen=True, eq=False)
class KernelJoin:
    """Two halves that end at the same step, where a kernel pairs the paths that are close.

    Attributes:
        centre: A state near those at the meeting step.
        tilt: The slope there of the reverse paths' log weights.
        normal: Whether the bridge is known to be nearly normal, so that its weights are tame.
    """

    bridge: Bridge
    forward: Half
    reverse: Half
    settings: Settings
    centre: np.ndarray
    tilt: np.ndarray
    normal: bool = False

    def meet(self, request: Request, n: int, key: tuple[int, ...], n_jobs: int) -> Meeting:
        settings, d = self.settings, len(self.centre)
        kernel = settings.kernel or "epanechnikov"
        bandwidth, batches, unit = settings.bandwidth, 1, 1.0
        if not isinstance(bandwidth, Bandwidth):
            listed, unit = request.of_pairs is not None and d == 1, KERNELS[kernel].unit
            bandwidth = sparse_bandwidth(1, 16) if listed else Bandwidth.scaled(d, qmc=settings.qmc)
            batches = -(-n // _BATCH) if d == 1 and not listed else 1
        scrambles = 0
        if settings.qmc:
            batches = min(-(-n // _BATCH), SCRAMBLES)
            scrambles = SCRAMBLES // batches
        size = -(-n // batches)
        width = unit * bandwidth(n // SCRAMBLES if settings.qmc else n, d)

        keep_paths = request.sample or request.of_pairs is not None
        steps = self.bridge.steps
        kept = (n if request.sample else size) if keep_paths else 0
        numbers = size * (16 + 4 * d) + (kept + 4 * min(size, 8192)) * (steps + 2) * d
        check_limit("array_bytes", 8 * numbers, f"a bridge of {n:,} paths and {steps:,} steps")

        def batch(rng: np.random.Generator) -> Meeting:
            def draw(half: Half) -> Cloud:
                kept: dict[str, Any] = {"summed": request.summed, "keep_paths": keep_paths}
                return draw_cloud(half, size, rng, scrambles=scrambles, n_jobs=n_jobs, **kept)

            clouds = draw(self.forward), draw(self.reverse)
            if min(largest(cloud.log_weights) for cloud in clouds) == -math.inf:
                return Meeting(-math.inf, np.zeros(1), 0.0, size)
            for cloud in () if self.normal else clouds:
                _replace_lost_tips(cloud.tips, cloud.log_weights)
            whiten = np.eye(d)
            if bandwidth.relative:
                tips = [cloud.tips[:, :1024] for cloud in clouds]
                whiten = _whitening(tips if self.normal else list(map(_without_outliers, tips)))
            return _average(self, *clouds, whiten / width, request, kernel, scrambles)

        streams = [stream(*key, b) for b in range(batches)]
        meeting = _pool(thread_map(batch, streams, n_jobs), settings.qmc)
        if request.errors:
            meeting.doubt = meeting.doubt or self._bias_warning()
            if not meeting.doubt and meeting.joined < min(FEWEST_EFFECTIVE_TERMS, n / 4):
                meeting.doubt = f"only {meeting.joined:.1f} paths count. {_ADVICE}, or more paths"
        return meeting

    def _bias_warning(self) -> str:
        """A message where a bandwidth that the user did not choose is known to be too wide."""
        settings = self.settings
        most = 1 if settings.guided and not self.normal else 2 if settings.qmc else 3
        if settings.bandwidth is not None or len(self.centre) <= most:
            return ""
        return (
            f"in {len(self.centre)} dimensions the bias of the default bandwidth can pass the "
            "standard error. Try join='density', which has no bias"
        )


@jit
def _replace_lost_tips(tips: np.ndarray, log_weights: np.ndarray) -> None:
    """Give each path that has no weight the tip of one that has, since its own may be NaN."""
    top, lost = largest(log_weights), 0
    for i in range(len(log_weights)):
        lost += log_weights[i] < top - 700
    source = 0
    while lost and log_weights[source] < top - 700:
        source += 1
    for i in range(len(log_weights) if lost else 0):
        if log_weights[i] < top - 700:
            log_weights[i] = -np.inf
            for c in range(len(tips)):
                tips[c, i] = tips[c, source]
        else:
            source = i


def _without_outliers(tips: np.ndarray) -> np.ndarray:
    """`tips`, cut off where a normal cloud has none, so that a heavy tail sets no bandwidth."""
    low, middle, high = np.sort(tips)[:, np.arange(1, 4) * tips.shape[1] // 4, None].swapaxes(0, 1)
    return np.clip(tips, middle - 6 * (high - low), middle + 6 * (high - low))


def _whitening(clouds: list[np.ndarray]) -> np.ndarray:
    """A matrix that turns the harmonic mean of the clouds' covariances into the identity."""
    if len(clouds[0]) == 1:  # The general case holds the GIL for a thirtieth of a batch.
        variances = [variance(tips[0]) for tips in clouds]
        if min(variances) > 0:
            return np.array([[math.sqrt(sum(0.5 / each for each in variances))]])
    precision = np.zeros(1)
    for tips in clouds:
        tips = tips - tips.mean(axis=1, keepdims=True)
        precision = precision + np.linalg.pinv(tips @ tips.T / tips.shape[1], 0, hermitian=True) / 2
    try:
        return np.linalg.cholesky(precision).T
    except np.linalg.LinAlgError:
        raise SamplingError("the clouds have no spread in some direction: use more paths") from None


def _place(
    cloud: Cloud, join: KernelJoin, whiten: np.ndarray, sign: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """A cloud's points in bandwidths, its weights, and the log of the factor taken out of them.

    Steering tilts the two sets of weights in opposite ways. The tilts cancel in a pair, so they
    are removed: that keeps the weights in range, and the bias as small as at the chain's mode.
    """
    line, weights = len(whiten) == 1, cloud.log_weights
    scale = whiten[0, 0] if line else 1.0
    points, shift = _centre(cloud.tips, join.centre, scale, sign * join.tilt, weights)
    return points if line else whiten @ points, weights, shift


@jit
def _centre(
    tips: np.ndarray, centre: np.ndarray, scale: float, tilt: np.ndarray, logs: np.ndarray
) -> tuple[np.ndarray, float]:
    """scale · (tips − centre), and the largest of logs + tilt · (tips − centre).

    `logs` become the tilted weights, divided by the largest.
    """
    points = np.empty(tips.shape)
    for c in range(len(tips)):
        source, row, middle, slope = tips[c], points[c], centre[c], tilt[c]
        for i in range(len(row)):
            row[i] = (source[i] - middle) * scale
        if slope:
            for i in range(len(row)):
                logs[i] += slope * (source[i] - middle)
    shift = max(largest(logs), -1e300)
    for i in range(len(logs)):
        logs[i] = exp(logs[i] - shift)
    return points, shift


def _average(
    join: KernelJoin,
    heads: Cloud,
    tails: Cloud,
    whiten: np.ndarray,
    request: Request,
    kernel: str,
    scrambles: int,
) -> Meeting:
    """Join two clouds, and average the functional over their pairs."""
    x, w, forward_scale = _place(heads, join, whiten, 1)
    y, v, reverse_scale = _place(tails, join, whiten, -1)
    n, groups = len(w), max(scrambles, 1)
    if request.of_pairs:
        joint: PairSum | GridSum = PairSum(x, w, y, v, kernel, groups)
    else:
        joint = kernel_sum(x, w, y, v, kernel, scrambles)
    a, b = joint.forward, joint.reverse
    group_totals = a.reshape(groups, -1).sum(axis=1)
    total = group_totals.sum()
    if not total > 1e-150:
        return Meeting(-math.inf, np.zeros(1), 0.0, n, shares=np.ones(groups) / groups)

    def by_group(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if groups == 1:
            return values.dot(weights)[None] / total
        values = values.reshape(len(values), groups, n // groups)
        return np.vecdot(values, weights.reshape(groups, -1)).T / total

    if request.of_pairs and isinstance(joint, PairSum):
        values = request.of_pairs(heads.paths, tails.paths, joint.i, joint.j)
        share_means = by_group(joint.shares(values)[0], np.ones(n))
    else:
        tail_sums = tails.sums if join.reverse.steps else np.zeros_like(heads.sums)
        share_means = by_group(heads.sums, a) + by_group(tail_sums, b)
    scale = forward_scale + reverse_scale + np.log(np.diag(whiten)).sum()
    meeting = Meeting(
        log_density=math.log(total * groups / n**2) + scale,
        mean=share_means.sum(axis=0),
        joined=0 if request.errors else int(min(np.count_nonzero(a), np.count_nonzero(b))),
        n=n,
        shares=group_totals / total,
        share_means=share_means,
    )
    if request.sample:
        meeting.sample = [
            (join.forward.first, heads.paths, a / total),
            (join.reverse.first, tails.paths, b / total),
        ]
    if not request.errors:
        return meeting

    # The variance of a two-sample U-statistic: the terms of each path count each pair twice.
    *squares, pairs = (each / total**2 for each in _squares(a, b, joint.weights))
    meeting.joined = float(1 / max(squares))
    if not join.normal and (shape := heavy_tail(b, len(x))):
        meeting.doubt = (
            f"the reverse weights have so heavy a tail (Pareto shape {shape:.2f}) that the "
            f"standard error cannot be trusted, and the estimate may be far off. {_ADVICE}"
        )
    meeting.density_variance = max(sum(squares) - pairs - 2 / n, 0.0)
    if request.of_pairs and isinstance(joint, PairSum):
        shares = joint.shares(values - meeting.mean[:, None])
    else:
        centred = _centre_sums(heads.sums, tail_sums, a, total, meeting.mean)
        shares = joint.summed_shares(*centred)
        meeting.spread = _spread(*shares[:2], *centred) / total
    meeting.error = _error(*shares) / total**2
    return meeting


# Each of these is one call, since threads queue for the GIL between calls.
@jit
def _squares(a: np.ndarray, b: np.ndarray, pairs: np.ndarray) -> tuple[float, float, float]:
    return dot(a, a), dot(b, b), dot(pairs, pairs)


@jit
def _centre_sums(
    heads: np.ndarray, tails: np.ndarray, weights: np.ndarray, total: float, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sums over each half of the bridge, less that half's part of the `mean`."""
    centred = np.empty(heads.shape), np.empty(tails.shape)
    for c in range(len(heads)):
        part = dot(heads[c], weights) / total
        for i in range(len(weights)):
            centred[0][c, i] = heads[c, i] - part
        for i in range(len(weights)):
            centred[1][c, i] = tails[c, i] - (mean[c] - part)
    return centred


# These two are left in Python, since a sum of arrays takes Numba a second to compile.
@np.errstate(all="ignore")
def _spread(
    forward: np.ndarray, reverse: np.ndarray, heads: np.ndarray, tails: np.ndarray
) -> np.ndarray:
    return inner(forward, heads) + inner(reverse, tails)


@np.errstate(all="ignore")
def _error(forward: np.ndarray, reverse: np.ndarray, both: np.ndarray) -> np.ndarray:
    return inner(forward, forward) + inner(reverse, reverse) - inner(both, both)


def _pool(batches: list[Meeting], qmc: bool) -> Meeting:
    """One estimate from independent batches. Under `qmc` the errors come from the groups."""
    logs = np.array([batch.log_density for batch in batches])
    n = sum(batch.n for batch in batches)
    if logs.min() == -math.inf:
        return Meeting(-math.inf, np.zeros(1), 0.0, n)
    pooled = batches[0]
    if len(batches) > 1:
        weights = np.exp(logs - logs.max())
        log_density = logs.max() + math.log(weights.mean())
        parts = list(zip(weights / weights.sum(), batches, strict=True))
        pooled = Meeting(
            log_density,
            mean=np.sum([w * b.mean for w, b in parts], axis=0),
            joined=float(1 / sum(w**2 / b.joined for w, b in parts)),
            n=n,
            doubt=max(b.doubt for b in batches),
            density_variance=sum(w**2 * b.density_variance for w, b in parts),
            error=np.sum([w**2 * b.error for w, b in parts], axis=0),
            spread=np.sum([w * b.spread for w, b in parts], axis=0),
            shares=np.concatenate([w * b.shares for w, b in parts]),
            share_means=np.concatenate([w * b.share_means for w, b in parts]),
            sample=[(k, paths, w * own) for w, b in parts for k, paths, own in b.sample],
        )
    if qmc:
        residuals = pooled.share_means - np.outer(pooled.shares, pooled.mean)
        pooled.error = residuals.T @ residuals * SCRAMBLES / (SCRAMBLES - 1)
        pooled.density_variance, pooled.df = SCRAMBLES * pooled.shares.var(ddof=1), SCRAMBLES - 1
    return pooled
