"""Tiny hidden models, each spelt out a second time as plain matrices from SciPy.

A case's `kernels(Q)` lists, for each row of a filter's result, the joint density of what is seen
there and of the new state, given the old. It shares no code with the recursions.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse, stats

import mcsim as mc

NAN = np.nan
RATES = np.array([[-1.5, 1.0, 0.5], [0.3, -0.9, 0.6], [1.2, 0.2, -1.4]])
ILLNESS = np.array([[-0.7, 0.5, 0.2], [0.3, -1.1, 0.8], [0.0, 0.0, 0.0]])
INITIAL = np.array([0.5, 0.2, 0.3])
INTENSITY = np.array([0.5, 2.0, 6.0])
EMISSION = np.array([[0.8, 0.2], [0.4, 0.6], [0.1, 0.9]])
MISREAD = np.array([[0.9, 0.1, 0.0], [0.2, 0.8, 0.0], [0.0, 0.0, 1.0]])
JUMP_RATES = np.array(
    [
        [[0, 1, 0.2], [0.5, 0, 0.5], [0.2, 1, 0]],
        [[0, 4, 2], [1, 0, 5], [3, 0.5, 0]],
        [[0, 0.3, 0], [2, 0, 0.1], [1, 1, 0]],
    ]
)
EVEN, UNEVEN = 0.25 * np.arange(7), np.array([0, 0.2, 0.5, 0.55, 1.1, 1.5, 1.6])
MOMENTS = np.array([0.1, 0.4, 0.4, 1.9, 2.0, 2.6])


@dataclass
class Case:
    """`piece(a, b)` gives the data's rows a to b, of `rows` in all."""

    model: Any
    rates: np.ndarray
    initial: np.ndarray
    kernels: Callable[[np.ndarray], list[np.ndarray]]
    piece: Callable[[int, int], Any]
    rows: int = 6

    @property
    def data(self):
        return self.piece(0, self.rows)

    def log_likelihood(self, rates):
        return np.log(np.linalg.multi_dot([self.initial, *self.kernels(rates)]).sum())

    def paths(self, rows=None):
        """The joint density of the first `rows` rows and of each path, with an axis a row."""
        kernels, size = self.kernels(self.rates)[:rows], len(self.initial)
        joint = np.zeros((size,) * len(kernels))
        for path in itertools.product(range(size), repeat=len(kernels) + 1):
            steps = (k[i, j] for k, i, j in zip(kernels, path, path[1:], strict=False))
            joint[path[1:]] += self.initial[path[0]] * math.prod(steps)
        return joint


def marginal(joint, row):
    return np.moveaxis(joint, row, 0).reshape(len(joint), -1).sum(axis=1) / joint.sum()


def step(rates, dt, scheme):
    one = np.eye(len(rates))
    if scheme == "exact":
        return linalg.expm(dt * rates)
    return one + dt * rates if scheme == "euler" else linalg.inv(one - dt * rates)


def _sampled(model, rates, edges, values, weight):
    widths, gaps = np.diff(edges), np.diff(edges[:-1], prepend=edges[0])
    chain = model.signal

    def kernels(q):
        rows = zip(gaps, values, widths, strict=True)
        return [step(q, gap, chain.scheme) * weight(value, width) for gap, value, width in rows]

    def piece(a, b):
        if edges is EVEN or b - a == 1:
            return mc.Series(values[a:b], dt=widths[a])
        return mc.Series(values[a:b], times=edges[a:b], end=edges[b])

    return Case(model, rates, chain.initial, kernels, piece, len(values))


def white_noise(chain, edges, vector=False):
    level, noise, values = np.array([-1.0, 0, 1]), 0.4, np.array([0.3, -1.2, NAN, 2, 0.9, -0.1])
    if vector:
        level, noise = np.column_stack([level, [2, 3, 2.5]]), np.array([0.4, 0.2])
        values = np.column_stack([values, [2.2, NAN, NAN, 2.4, 3.1, 1.9]])

    def weight(value, width):
        densities = stats.norm.pdf(value, level, noise / np.sqrt(width))
        return np.nanprod(densities.reshape(3, -1), axis=1)

    return _sampled(mc.WhiteNoise(chain(RATES), level, noise), RATES, edges, values, weight)


def bins(chain, edges):
    weight = lambda count, width: stats.poisson.pmf(count, INTENSITY * width) if count >= 0 else 1
    counts = np.array([0, 3, 1, NAN, 0, 2])
    return _sampled(mc.MMPP(chain(RATES), INTENSITY), RATES, edges, counts, weight)


def symbol_series(chain):
    weight = lambda symbol, _: EMISSION[:, int(symbol)] if symbol >= 0 else 1
    symbols = np.array([0, 1, 1, NAN, 0, 1])
    return _sampled(mc.CTHMM(chain(RATES), EMISSION), RATES, EVEN, symbols, weight)


def _events(model, values, kills, weights, start=0.0, rates=RATES, initial=INITIAL):
    """`kills` and `weights` have an entry for each event, and for the end of the window at 3."""
    gaps = np.diff([MOMENTS[0] if start is None else start, *MOMENTS, 3.0])

    def kernels(q):
        rows = zip(gaps, kills, weights, strict=True)
        return [linalg.expm(gap * (q - np.diag(kill))) * weight for gap, kill, weight in rows]

    def piece(a, b):
        window = {"start": None if a else start, "end": 3.0 if b == 6 else None}
        return mc.Events(MOMENTS[a:b], None if values is None else values[a:b], **window)

    return Case(model, rates, initial, kernels, piece)


def arrivals(chain, start=0.0, rates=RATES):
    weights = [1 if start is None else INTENSITY, *[INTENSITY] * 5, 1]
    return _events(mc.MMPP(chain(rates), INTENSITY), None, [INTENSITY] * 7, weights, start, rates)


def updates(chain):
    symbols = [0, 1, 1, NAN, 0, 0]
    weights = [INTENSITY * (EMISSION[:, y] if y >= 0 else 1) for y in symbols]
    model = mc.CTHMM(chain(RATES), EMISSION, update_rate=INTENSITY)
    return _events(model, symbols, [INTENSITY] * 7, [*weights, 1])


def _observed_chain(model, seen, rate, leaving, start):
    moves = list(itertools.pairwise([seen[0], *seen, seen[-1]]))
    weights = [1 if i == j else rate(i, j) for i, j in moves]
    return _events(model, seen, [leaving(i) for i, _ in moves], weights, start)


def jumps(chain, start=None):
    rate, leaving = lambda i, j: JUMP_RATES[:, i, j], lambda i: JUMP_RATES[:, i].sum(axis=1)
    model = mc.CMOM(chain(RATES), JUMP_RATES)
    return _observed_chain(model, [0, 2, 1, 1, 0, 1], rate, leaving, start)


def queue_rates(x, y, p):
    return p.birth * (1 + x), 0.7 * y


def queue(chain):
    rate = lambda i, j: 1.5 * np.arange(1, 4) if j > i else np.full(3, 0.7 * i)
    model = mc.CMOM(chain(RATES), queue_rates, jumps=[1, -1], params={"birth": 1.5})
    leaving = lambda i: rate(i, i + 1) + rate(i, i - 1)
    return _observed_chain(model, [5, 6, 7, 6, 5, 4], rate, leaving, None)


def _visits(model, symbols, weights, rates=RATES, initial=INITIAL, exact=()):
    def kernels(q):
        moves = [linalg.expm(gap * q) for gap in np.diff(MOMENTS, prepend=MOMENTS[0])]
        if exact:
            moves[-1] = moves[-1] @ (q * (1 - np.eye(3)))
        return [move * weight for move, weight in zip(moves, weights, strict=True)]

    piece = lambda a, b: mc.Visits(MOMENTS[a:b], symbols[a:b], exact=exact)
    return Case(model, rates, initial, kernels, piece)


def visits(chain):
    symbols = [0, 1, 0, NAN, 1, 1]
    weights = [EMISSION[:, y] if y >= 0 else 1 for y in symbols]
    return _visits(mc.CTHMM(chain(RATES), EMISSION), symbols, weights)


def poisson_emission(x, y, p):
    return math.exp(y * math.log(1 + 2 * x) - (1 + 2 * x) - math.lgamma(y + 1))


def counts_at_visits(chain):
    symbols = [NAN, 7, 0, 3, 7, 12]
    weights = [stats.poisson.pmf(y, [1, 3, 5]) if y >= 0 else 1 for y in symbols]
    return _visits(mc.CTHMM(chain(RATES), poisson_emission), symbols, weights)


def illness(chain, bare, exact):
    symbols, emission = [1, 0, 0, 1, NAN, 2], np.eye(3) if bare else MISREAD
    weights = [emission[:, y] if y >= 0 else 1 for y in symbols]
    model = chain(ILLNESS) if bare else mc.CTHMM(chain(ILLNESS), MISREAD)
    initial = np.eye(3)[1] if bare else INITIAL
    return _visits(model, symbols, weights, ILLNESS, initial, exact)


def whole_path(chain, start=0.0):
    seen, unit = [0, 2, 1, 1, 0, 1], np.eye(3)
    case = _events(chain(RATES), seen, [], [], start, initial=unit[0])
    rows = list(
        zip(np.diff([start, *MOMENTS, 3.0]), [seen[0], *seen], [*seen, seen[-1]], strict=True)
    )
    case.kernels = lambda q: [
        np.outer(unit[i], unit[j]) * np.exp(gap * q[i, i]) * (1 if i == j else q[i, j])
        for gap, i, j in rows
    ]
    return case


def _all_cases():
    for form, matrix in (("dense", np.array), ("sparse", sparse.csr_array)):
        for scheme in ("exact", "euler", "implicit"):

            def chain(rates, matrix=matrix, scheme=scheme):
                return mc.MarkovChain(matrix(rates), initial=INITIAL, scheme=scheme)

            yield f"white-even-{scheme}-{form}", white_noise(chain, EVEN)
            yield f"vector-uneven-{scheme}-{form}", white_noise(chain, UNEVEN, vector=True)
            yield f"bins-even-{scheme}-{form}", bins(chain, EVEN)
            yield f"bins-uneven-{scheme}-{form}", bins(chain, UNEVEN)
        # The last scheme must have no effect on Events and Visits.
        yield f"symbol-series-{form}", symbol_series(chain)
        yield f"arrivals-{form}", arrivals(chain)
        yield f"arrivals-no-start-{form}", arrivals(chain, None)
        yield f"arrivals-absorbed-{form}", arrivals(chain, rates=ILLNESS)
        yield f"updates-{form}", updates(chain)
        yield f"jumps-{form}", jumps(chain)
        yield f"jumps-early-start-{form}", jumps(chain, 0.0)
        yield f"queue-{form}", queue(chain)
        yield f"visits-{form}", visits(chain)
        yield f"counts-at-visits-{form}", counts_at_visits(chain)
        yield f"whole-path-{form}", whole_path(chain)
        for bare, exact in itertools.product((False, True), ((), (2,))):
            name = ("bare" if bare else "misread") + ("-death" if exact else "")
            yield f"{name}-{form}", illness(chain, bare, exact)


CASES = dict(_all_cases())
