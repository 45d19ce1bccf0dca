"""The one loop of the particle filter: branch, move and weigh, and at each row take a summary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._jit._arguments import borrow
from ..._jit._compile import jit
from ..._jit._reductions import dot, largest
from ..._jit._vector_math import _bits, _from_bits, _polynomial
from .._normals import draw_words, fill_uniform
from .._reuse import reused
from ..movers._mover import LOG_WEIGHT, STATE
from ._branching import SLACK, Rule, choose_offspring, is_due, list_parents
from ._genealogy import LARGEST_DRIFT, PATIENCE, drift, regroup

#: The columns of a summary. From PULLS on come the pulls that `_lag.py` explains; many coordinates
#: share those columns. From FEATURES on come the probabilities of finitely many states, or else the
#: means of the coordinates and then their variances.
LOG_MASS, ESS, POPULATION, PULLS, FEATURES = 0, 1, 2, 3, 7
#: Up to this many states, a vectorised pass for each beats one pass that scatters.
_FEW_STATES = 12
#: Between rows, particles branch once the largest log weight has gained this much on their mean.
_LARGEST_GAIN = 1.0
#: A variance below this share of the squared mean is taken for rounding.
_ROUNDING = 1e-24
#: A variance below this share of the squares that it was found from is found again.
_FEW_DIGITS = 1e-3
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11))
#: Adding this rounds a number to an integer k, and leaves the exponent of 2^k in the lowest bits.
_BIASED_ROUNDER = 1.5 * 2.0**52 + 1023

TALLY = np.dtype(
    [
        ("step", "i8"),  # How many steps of the schedule are done.
        ("count", "i8"),
        ("side", "i8"),  # Which of the two arrays of particles is in use.
        ("target", "f8"),  # The number of particles that the total weight is divided among.
        ("log_scale", "f8"),  # What every weight has been divided by.
        ("total", "f8"),  # The sum of the weights: zero after extinction, NaN after a fault.
        ("ess", "f8"),
        ("overdue", "i8"),  # For how many branchings in a row the groups have been too uneven.
        ("variance", "f8"),  # The log-likelihood's variance, up to the last regrouping.
        ("noise", "f8"),  # That variance's, as in `Variance`.
        ("sweep", "f8"),  # The largest of its parts.
        ("pulls", "f8", FEATURES - PULLS),  # Those since the last row.
    ]
)


class Island(NamedTuple):
    """Weighted particles that branch together, with the room that they need for it."""

    particles: np.ndarray  # The axes are (side, row, particle); branching changes sides.
    weights: np.ndarray
    offspring: np.ndarray
    parents: np.ndarray
    edges: np.ndarray  # Group g is the particles edges[g]:edges[g + 1].
    masses: np.ndarray  # The weight of each group.
    shares: np.ndarray  # The groups' first shares of the weight; empty if there are other islands.
    tally: np.ndarray


def particle_loop(advance: Callable[..., None]) -> Callable[..., None]:
    """The compiled loop around the function `advance` of a mover's `Kernel`.

    Row k of the data is reached after ``step_ends[k]`` steps. Steps that barely change the weights
    follow one another without branching. The loop ends before step `stop` if the particles die out,
    meet a fault or run short of room.
    """

    def loop(
        island: Island,
        rule: Rule,
        step_ends: np.ndarray,
        row: int,
        stop: int,
        inputs: tuple[object, ...],
        summaries: np.ndarray,
        discrete: bool,
        rng: np.random.Generator,
    ) -> None:
        island, inputs = borrow(island), borrow(inputs)
        tally, first_row = island.tally[0], row
        dimension = 1 if discrete else (summaries.shape[1] - FEATURES) // 2
        while tally["step"] < stop and _renew(island, rule, rng):
            particles, count = island.particles[tally["side"]], tally["count"]
            log_weights, end = particles[LOG_WEIGHT, :count], min(stop, step_ends[row])
            allowed = _lead(log_weights) + _LARGEST_GAIN if end - tally["step"] > 1 else 0.0
            _set_out(island, dimension)
            while True:
                step = tally["step"] - (step_ends[row - 1] if row else 0)
                tally["step"] += 1
                last = tally["step"] == step_ends[row]
                advance(particles, island.edges, row, step, last, inputs, rng)
                if tally["step"] == end or not _lead(log_weights) < allowed:
                    break
            normalize(island)
            _add_pulls(island, dimension)
            if last and tally["total"] > 0:
                _summarize(island, discrete, summaries[row - first_row])
                row += 1

    return reused(loop, fastmath={"contract"})


@jit
def _renew(island: Island, rule: Rule, rng: np.random.Generator) -> bool:
    """Branch, if that is due. Return whether the next step can be taken."""
    tally = island.tally[0]
    if not tally["total"] > 0 or tally["count"] + tally["target"] + SLACK + 2 > len(island.weights):
        return False
    if not is_due(rule, tally["ess"], tally["count"]):
        return True
    old, new = island.particles[tally["side"]], island.particles[1 - tally["side"]]
    edges, masses, shares, parents = island.edges, island.masses, island.shares, island.parents
    average, offspring = tally["total"] / tally["target"], island.offspring[: tally["count"]]
    uniforms, rests = new[0, : len(offspring)], new[1, : len(offspring)]
    fill_uniform(draw_words(rng), uniforms)
    choose_offspring(rule, island.weights, old[LOG_WEIGHT], average, uniforms, rests, offspring)
    list_parents(offspring, island.weights, edges, masses, parents)
    count = edges[-1]
    _inherit(old, parents[:count], new)
    tally["side"], tally["count"] = 1 - tally["side"], count
    tally["log_scale"] += math.log(average)
    if count == 0:
        tally["total"] = 0.0
        return False
    _exponentiate(new[LOG_WEIGHT, :count], 0.0, island.weights)
    variance, noise = drift(masses, shares) if len(shares) else (0.0, 0.0)
    tally["overdue"] = tally["overdue"] + 1 if variance * len(shares) > LARGEST_DRIFT else 0
    if tally["overdue"] >= PATIENCE:
        tally["overdue"] = 0
        tally["variance"] += variance
        tally["noise"] += noise
        tally["sweep"] = max(tally["sweep"], variance)
        regroup(new[LOG_WEIGHT, :count], edges, shares)
    return True


@jit
def _inherit(old: np.ndarray, parents: np.ndarray, new: np.ndarray) -> None:
    """Copy the parents. The rows that every particle has share one pass."""
    for i in range(len(parents)):
        parent = parents[i]
        for row in range(STATE + 1):
            new[row, i] = old[row, parent]
    for row in range(STATE + 1, len(old)):
        for i in range(len(parents)):
            new[row, i] = old[row, parents[i]]


@jit(fastmath={"reassoc"})
def _lead(log_weights: np.ndarray) -> float:
    """The largest log weight less their mean; inf or NaN if any is not finite."""
    total = 0.0
    for i in range(len(log_weights)):
        total += log_weights[i]
    return largest(log_weights) - total / len(log_weights)


@jit(forceinline=True, fastmath={"contract"})
def _weight(x: float) -> float:
    """e^x to a relative error of 1e-12, for x below 700, in half the time of the general one."""
    biased = x * (1 / math.log(2)) + _BIASED_ROUNDER
    series = _polynomial(_EXP_SERIES, x - (biased - _BIASED_ROUNDER) * math.log(2))
    return 0.0 if x < -708 else series * _from_bits(_bits(biased) << 52)


@jit(fastmath={"reassoc", "contract"})
def _exponentiate(
    log_weights: np.ndarray, shift: float, weights: np.ndarray
) -> tuple[float, float]:
    """Take `shift` from the log weights, and return the sums of the weights and their squares."""
    total = squares = 0.0
    for i in range(len(log_weights)):
        shifted = log_weights[i] - shift
        weight = _weight(shifted)
        log_weights[i], weights[i] = shifted, weight
        total += weight
        squares += weight**2
    return total, squares


@jit
def normalize(island: Island) -> None:
    """Scale the largest weight to one, and bring the weights and their sums up to date."""
    tally = island.tally[0]
    log_weights = island.particles[tally["side"], LOG_WEIGHT, : tally["count"]]
    shift = largest(log_weights)
    shift = shift if math.isfinite(shift) else 0.0
    total, squares = _exponentiate(log_weights, shift, island.weights)
    tally["log_scale"] += shift
    tally["total"], tally["ess"] = total if total < math.inf else math.nan, total**2 / squares


@jit(fastmath={"reassoc", "contract"})
def _moments(weights: np.ndarray, values: np.ndarray, near: float) -> tuple[float, float]:
    """The weighted mean and variance, in one pass. The mean is not far from `near`."""
    total = first = second = 0.0
    for i in range(len(values)):
        term = weights[i] * (values[i] - near)
        total += weights[i]
        first += term
        second += term * (values[i] - near)
    return near + first / total, max(second / total - (first / total) ** 2, 0.0)


@jit(fastmath={"reassoc", "contract"})
def _set_out(island: Island, dimension: int) -> None:
    """Before a move, copy the states to the spare side, less their mean and over their spread."""
    tally, weights = island.tally[0], island.weights
    for k in range(STATE, STATE + dimension):
        states = island.particles[tally["side"], k, : tally["count"]]
        scores = island.particles[1 - tally["side"], k]
        mean, variance = _moments(weights, states, states[0])
        scale = variance**-0.5 if variance > _ROUNDING * mean**2 else 0.0
        for i in range(len(states)):
            scores[i] = (states[i] - mean) * scale


@jit
def _add_pulls(island: Island, dimension: int) -> None:
    """After the move, the mean of those scores under the new weights is its pull."""
    tally = island.tally[0]
    for k in range(dimension):
        scores = island.particles[1 - tally["side"], STATE + k, : tally["count"]]
        tally["pulls"][k % (FEATURES - PULLS)] += dot(scores, island.weights) / tally["total"]


@jit(fastmath={"reassoc", "contract"})
def _summarize(island: Island, discrete: bool, out: np.ndarray) -> None:
    """Fill one row of summaries, which starts as zeros."""
    tally, weights = island.tally[0], island.weights
    states, count, total = island.particles[tally["side"]], tally["count"], tally["total"]
    out[LOG_MASS] = tally["log_scale"] + math.log(total)
    out[ESS], out[POPULATION] = tally["ess"], count
    for k in range(FEATURES - PULLS):
        out[PULLS + k], tally["pulls"][k] = tally["pulls"][k], 0.0
    features = len(out) - FEATURES
    if not discrete:
        for k in range(features // 2):
            values = states[STATE + k, :count]
            mean, variance = _moments(weights, values, values[0])
            if variance < _FEW_DIGITS * (mean - values[0]) ** 2:
                mean, variance = _moments(weights, values, mean)
            out[FEATURES + k], out[FEATURES + features // 2 + k] = mean, variance
    elif features <= _FEW_STATES:
        for k in range(features):
            mass = 0.0
            for i in range(count):
                mass += weights[i] * (states[STATE, i] == k)
            out[FEATURES + k] = mass / total
    else:
        for i in range(count):
            out[FEATURES + int(states[STATE, i])] += weights[i] / total
