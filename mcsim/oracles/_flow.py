"""The exact motion over any gap: exp(gap·(L - diag kill)), where `kill` is the rate of events.

Adding a multiple of I leaves a matrix B with no negative entry (uniformisation). Its exponential
series never subtracts, so small probabilities keep their relative accuracy and no eigenbasis is
needed. A sparse chain sums that series on the vector, in substeps. A dense chain first climbs a
ladder of repeated squares, so a gap costs the logarithm of its length.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, warn
from .._limits import check_limit
from ._motion import TINY, Entries, Motion, inlined, lean, normalize, ratio

#: Expected numbers of uniformised jumps: in a substep, and in the lowest rung of a ladder.
_SUBSTEP, _LOWEST_RUNG = 128.0, 0.125
_MOST_TERMS = 512
_LADDER_BYTES = 2**28
#: Rounding errors grow in proportion to the number of jumps in a gap.
_MOST_JUMPS = 1e13
_SLOW_WORK = 1e11


class Ladder:
    """exp(X), exp(2X), exp(4X), ... for a stack of small non-negative matrices X.

    Attributes:
        rungs: The exponentials, with the axes (matrix, rung, from, to), each scaled so that its
            largest row sum is one.
        log_scales: What the true ones are larger by.
    """

    def __init__(self, matrices: np.ndarray, rungs: int) -> None:
        count, size, _ = matrices.shape
        identity = np.eye(size)
        self._matrices, self._partial = matrices, [np.broadcast_to(identity, matrices.shape)]
        for order in range(_series_length(size), 0, -1):
            self._partial.append(matrices @ self._partial[-1] / order + identity)
        power = self._partial.pop()
        self.rungs, self._scales = np.empty((count, rungs, size, size)), np.empty((rungs, count))
        self.log_scales, log_scale = np.empty((count, rungs)), np.zeros(count)
        for rung in range(rungs):
            power = power @ power if rung else power
            self._scales[rung] = scale = power.sum(axis=2).max(axis=1)
            self.rungs[:, rung] = power = power / scale[:, None, None]
            self.log_scales[:, rung] = log_scale = 2 * log_scale + np.log(scale)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives with respect to X, from those with respect to `rungs`."""
        slope = np.zeros_like(self._matrices)
        for rung in reversed(range(len(self._scales))):
            slope = (slope + slopes[:, rung]) / self._scales[rung][:, None, None]
            if rung:
                below = self.rungs[:, rung - 1].mT
                slope = slope @ below + below @ slope
        total = np.zeros_like(slope)
        for order, partial_sum in enumerate(reversed(self._partial), start=1):
            slope = slope / order
            total += slope @ partial_sum.mT
            slope = self._matrices.mT @ slope
        return total


def _series_length(size: int) -> int:
    """Enough terms for full accuracy between states that are many jumps apart."""
    return min(10 + size, 32)


def rungs_to_reach(jumps: float) -> int:
    """The length of a ladder whose top rung is below, or at, this many expected jumps."""
    if jumps > _MOST_JUMPS:
        raise InputError(
            f"the rates are too high for these times: {jumps:.3g} jumps or events are expected in "
            "one gap, and rounding would swamp the answer. Check that they share one unit of time"
        )
    return max(0, math.frexp(jumps / _LOWEST_RUNG)[1]) if jumps > 0 else 0


class Flow(NamedTuple):
    """B = L - diag(kill) + shift·I for each group, by rows and by columns, and scratch space."""

    first: np.ndarray
    column: np.ndarray
    by_row: np.ndarray
    first_into: np.ndarray
    source: np.ndarray
    by_column: np.ndarray
    shift: np.ndarray
    pace: np.ndarray
    rungs: np.ndarray
    rung_gaps: np.ndarray
    rung_log_scales: np.ndarray
    terms: np.ndarray
    stops: np.ndarray
    legs: np.ndarray
    totals: np.ndarray
    work: np.ndarray


def flow(
    entries: Entries, kill: np.ndarray, longest: float, total: float, *, adjoint: bool
) -> Motion:
    """The motion for gaps of at most `longest`, `total` in all. `kill` has a row for each group."""
    (groups, size), count = kill.shape, len(entries.rate)
    leaving = kill - entries.rate[entries.diagonal]
    shift = leaving.max(axis=1)
    pace = shift - kill.min(axis=1)
    by_row = np.tile(entries.rate, (groups, 1))
    by_row[:, entries.diagonal] = shift[:, None] - leaving
    fastest = float(pace.max())

    rungs = rungs_to_reach(fastest * longest)
    matrices = groups * (_series_length(size) + 3 * rungs)
    worthwhile = matrices * size < 30 * fastest * total and 8 * matrices * count < _LADDER_BYTES
    if count < size * size or not worthwhile:
        rungs = 0
        if fastest * total * count > _SLOW_WORK:
            warn(
                f"this will be slow: the exact step needs {fastest * total:.1e} products with a "
                f"matrix of {count:,} entries. Use a coarser grid, or the implicit scheme"
            )
    step = _LOWEST_RUNG / np.where(pace > 0, pace, fastest or 1.0)
    ladder = Ladder((by_row * step[:, None]).reshape(-1, size, size), rungs) if rungs else None

    legs = rungs + 2 + (0 if rungs else math.ceil(fastest * longest / _SUBSTEP))
    terms, stops = (_MOST_TERMS + 1, legs) if adjoint else (2, 2)
    check_limit("array_bytes", 8 * size * (terms + stops), "the exact step over the longest gap")
    order = np.argsort(entries.column, kind="stable")
    data = Flow(
        entries.first,
        entries.column,
        by_row,
        np.searchsorted(entries.column[order], np.arange(size + 1)).astype(np.uint32),
        entries.row[order],
        by_row.take(order, axis=1),
        shift,
        pace,
        ladder.rungs if ladder else np.empty((groups, 0, 0, 0)),
        step[:, None] * 2.0 ** np.arange(rungs),
        ladder.log_scales if ladder else np.empty((groups, 0)),
        np.empty((terms, size)),
        np.empty((stops, size)),
        np.empty(stops, dtype=np.int64),
        np.empty(stops),
        np.empty((3, size)),
    )
    gradient = partial(_gradient, ladder, step, count)
    return Motion(data, _push, _pull, (groups, count * (1 + rungs)), gradient, fastest)


def _gradient(ladder: Ladder | None, step: np.ndarray, count: int, sums: np.ndarray) -> np.ndarray:
    if ladder is None:
        return sums
    slopes = ladder.pull_back(sums[:, count:].reshape(ladder.rungs.shape))
    return sums[:, :count] + step[:, None] * slopes.reshape(-1, count)


@lean
def _series(flow: Flow, n: int, time: float, group: int, law: Any, out: Any, mask: int) -> int:
    """Set out = law·exp(time·B). Term m is kept in ``terms[m & mask]``; the last m is returned."""
    values, first, source = flow.by_column[group], flow.first_into, flow.source
    for j in range(n):
        out[j] = flow.terms[0, j] = law[j]
    for order in range(1, _MOST_TERMS + 1):
        previous, term = flow.terms[(order - 1) & mask], flow.terms[order & mask]
        factor, settled = time / order, True
        for j in range(n):
            value = 0.0
            for entry in range(first[j], first[j + 1]):
                value += previous[source[entry]] * values[entry]
            value *= factor
            term[j] = value = value if value > TINY else 0.0
            out[j] += value
            settled &= value <= 1e-16 * out[j]
        if settled:
            break
    return order


@lean
def _walk(flow: Flow, n: int, gap: float, group: int, law: Any, mask: int) -> Any:
    """Cross a gap in legs: rungs of the ladder, then equal substeps, whose rung is -1.

    The normalised law after leg m is left in ``stops[m & mask]``. Returns the number of legs, the
    log of the scale, the length of a substep, and the number of terms in the last one.
    """
    log_scale, leg, terms = -flow.shift[group] * gap, 0, 0
    for i in range(n):
        flow.stops[0, i] = law[i]
    rung, substeps = flow.rungs.shape[1], -1
    while substeps:
        before, after = flow.stops[leg & mask], flow.stops[(leg + 1) & mask]
        rung -= 1
        while rung >= 0 and gap < flow.rung_gaps[group, rung]:
            rung -= 1
        if rung >= 0:
            gap -= flow.rung_gaps[group, rung]
            log_scale += flow.rung_log_scales[group, rung]
            for j in range(n):
                value = 0.0
                for i in range(n):
                    value += before[i] * flow.rungs[group, rung, i, j]
                after[j] = value
        else:
            if substeps < 0:
                substeps = max(1, math.ceil(gap * flow.pace[group] / _SUBSTEP))
                gap /= substeps
            substeps -= 1
            terms = _series(flow, n, gap, group, before, after, mask)
        leg += 1
        flow.legs[leg & mask], flow.totals[leg & mask] = rung, normalize(after, n)
        log_scale += np.log(flow.totals[leg & mask])
    return leg, log_scale, gap, terms


@lean
def _push(flow: Flow, n: int, gap: float, group: int, law: Any, out: Any) -> float:
    legs, log_scale, _, _ = _walk(flow, n, gap, group, law, np.int64(1))
    for i in range(n):
        out[i] = flow.stops[legs & 1, i]
    return log_scale


@lean
def _pull(
    flow: Flow, n: int, gap: float, group: int, law: Any, later: Any, out: Any, sums: Any
) -> None:
    keep_all = np.int64(-1)
    legs, _, substep, terms = _walk(flow, n, gap, group, law, keep_all)
    slope, spare = flow.work[0], flow.work[1]
    for j in range(n):
        out[j] = ratio(later[j], flow.stops[legs, j])
    for leg in range(legs, 0, -1):
        before, rung = flow.stops[leg - 1], flow.legs[leg]
        inverse = ratio(1.0, flow.totals[leg])
        for j in range(n):
            slope[j] = out[j] * inverse
        if rung >= 0:
            for i in range(n):
                value, place = 0.0, np.uint64(((rung + 1) * n + i) * n)
                for j in range(n):
                    value += flow.rungs[group, rung, i, j] * slope[j]
                    sums[group, place + np.uint64(j)] += before[i] * slope[j]
                out[i] = value
        else:
            if leg < legs:
                terms = _series(flow, n, substep, group, before, spare, keep_all)
            _series_adjoint(flow, n, substep, group, terms, slope, out, sums[group])
    for i in range(n):
        out[i] *= law[i]


@inlined
def _series_adjoint(
    flow: Flow, n: int, time: float, group: int, terms: int, slope: Any, out: Any, sums: Any
) -> None:
    """Set out = exp(time·B)·slope by Horner's rule, pairing each stage with a stored term."""
    values, stage = flow.by_row[group], flow.work[2]
    for i in range(n):
        out[i] = slope[i]
    for order in range(terms, 0, -1):
        factor = time / order
        for i in range(n):
            stage[i] = factor * out[i]
        for i in range(n):
            value, weight = slope[i], flow.terms[order - 1, i]
            for entry in range(flow.first[i], flow.first[i + 1]):
                ahead = stage[flow.column[entry]]
                value += values[entry] * ahead
                sums[entry] += weight * ahead
            out[i] = value


class Trotter(NamedTuple):
    """The signal's own flow, and the rates of events less the smallest, which is `floor`."""

    flow: Flow
    kill: np.ndarray
    floor: np.ndarray
    factors: int


def trotter(
    entries: Entries, kill: np.ndarray, longest: float, total: float, factors: int
) -> Motion:
    """[exp(-h·diag kill)·exp(h·L)]^factors with h = gap / factors: Kouritzin's (62) and (63)."""
    free = flow(entries, np.zeros((1, kill.shape[1])), longest / factors, total, adjoint=False)
    floor = kill.min(axis=1)
    return Motion(Trotter(free.data, kill - floor[:, None], floor, factors), _trot, None, (0, 0))


@lean
def _trot(data: Trotter, n: int, gap: float, group: int, law: Any, out: Any) -> float:
    step, log_scale, survival = gap / data.factors, -data.floor[group] * gap, data.flow.work[0]
    for i in range(n):
        out[i], survival[i] = law[i], np.exp(-step * data.kill[group, i])
    for _ in range(data.factors):
        for i in range(n):
            out[i] *= survival[i]
        log_scale += _push(data.flow, n, step, np.int64(0), out, out)
    return log_scale
