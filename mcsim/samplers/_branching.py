"""The ways to replace weighted particles by offspring without changing any expected weight."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import finite, non_negative, one_of
from .._compile import jit
from .._errors import InputError

NONE, RESIDUAL, STRATIFIED, SYSTEMATIC = range(4)
_KINDS = {None: NONE, "residual": RESIDUAL, "stratified": STRATIFIED, "systematic": SYSTEMATIC}
_V_VALUES = 2.0**10
SLACK = 4


class Rule(NamedTuple):
    """Which particles branch, and how their numbers of offspring are rounded."""

    kind: int
    r: float
    smoothing: float


def branching_rule(branching: str | None, r: float, smoothing: float) -> Rule:
    """The rule that the options of `particle_filter` describe."""
    kind = _KINDS[one_of("branching", branching, _KINDS)]
    if r != math.inf and finite("r", r) < 1:
        raise InputError(f"r must be at least 1 (branch always), up to inf (never), not {r!r}")
    if non_negative("smoothing", smoothing) >= 1:
        raise InputError(f"smoothing must be less than 1, the average weight, not {smoothing!r}")
    return Rule(NONE if r == math.inf else kind, float(r), float(smoothing))


@jit(inline="always")
def is_due(rule: Rule, ess: float, count: int) -> bool:
    """Whether a population of `count` particles, worth `ess` equal ones, is to branch now."""
    return rule.kind != NONE and (rule.kind != SYSTEMATIC or ess * rule.r <= count)


@jit
def choose_offspring(
    rule: Rule,
    weights: np.ndarray,
    log_weights: np.ndarray,
    average: float,
    uniforms: np.ndarray,
    offspring: np.ndarray,
) -> None:
    """Step 4 of Kouritzin's algorithm, with weights measured in units of their `average`.

    A particle of weight w stays as it is if w + V lies in (1/r, r). Otherwise it leaves ⌊w⌋
    offspring of weight 1, and one more for each point that falls in a stretch as long as the rest
    of w. Residual branching draws a point for each particle. The other rules lay the stretches end
    to end, with one point in each unit of length: drawn anew, or always in the same place.

    Each particle's `log_weights` entry becomes that of its offspring, and its `weights` entry
    their sum. `uniforms` has one draw for each particle, and is used up.
    """
    low, high = (1.0, 1.0) if rule.kind == SYSTEMATIC else (1 / rule.r, rule.r)
    scale, log_scale, count = 1 / average, -math.log(average), len(offspring)
    independent = rule.kind == RESIDUAL
    for i in range(count):
        # The leading digits of one draw give V, and the others the particle's point.
        weight, digits = weights[i] * scale, uniforms[i] * _V_VALUES
        v = ((np.floor(digits) + 0.5) * (2 / _V_VALUES) - 1) * rule.smoothing
        uniforms[i] = digits - np.floor(digits)
        stays = (low < weight + v) & (weight + v < high)
        whole = np.floor(weight)
        born = whole + (1.0 if independent & (uniforms[i] < weight - whole) else 0.0)
        offspring[i] = -1 if stays else np.int32(born)
        weights[i], log_weights[i] = weight, log_weights[i] + log_scale if stays else 0.0
    if not independent:
        stride = np.uint64(rule.kind == STRATIFIED)
        length, passed = 0.0, np.uint64(0)
        for i in range(count):
            length += (weights[i] - offspring[i]) * (offspring[i] >= 0)
            unit = np.uint64(np.int64(length))
            points = unit + np.uint64(uniforms[unit * stride] < length - np.int64(unit))
            offspring[i] += points - passed
            passed = points
    for i in range(count):
        weights[i] = weights[i] if offspring[i] < 0 else offspring[i]
        offspring[i] = abs(offspring[i])


@jit
def list_parents(
    offspring: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    masses: np.ndarray,
    parents: np.ndarray,
) -> None:
    """List the parent of each new particle, in order; move the groups' `edges`, and weigh them.

    `parents` needs `SLACK` spare entries.
    """
    first = born = np.uint64(0)  # Unsigned indices spare the test for negative ones.
    for group in range(len(masses)):
        mass, stop = 0.0, np.uint64(edges[group + 1])
        for i in range(first, stop):
            # Writing too many and stepping back is faster than a branch that cannot be predicted.
            for k in range(SLACK):
                parents[born + np.uint64(k)] = i
            if offspring[i] > SLACK:
                for k in range(offspring[i]):
                    parents[born + np.uint64(k)] = i
            born += np.uint64(offspring[i])
            mass += weights[i]
        first, edges[group + 1], masses[group] = stop, born, mass
