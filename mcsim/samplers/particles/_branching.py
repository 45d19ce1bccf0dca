"""The ways to replace weighted particles by offspring without changing any expected weight."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import finite, non_negative, one_of
from ..._errors import InputError
from ..._jit._compile import jit

NONE, RESIDUAL, STRATIFIED, SYSTEMATIC = range(4)
_KINDS = {None: NONE, "residual": RESIDUAL, "stratified": STRATIFIED, "systematic": SYSTEMATIC}
_V_VALUES = 2.0**10
#: Stretches are laid end to end in fixed point, with this many bits for the fraction.
_UNIT_BITS = 32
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
    """Whether a population of `count` particles, worth `ess` equal ones, is to branch now.

    Until the weights are uneven, branching would cost as much as a step and gain nothing.
    """
    fall = rule.r if rule.kind == SYSTEMATIC else math.sqrt(rule.r)
    return rule.kind != NONE and (rule.r == 1 or ess * fall <= count)


@jit
def choose_offspring(
    rule: Rule,
    weights: np.ndarray,
    log_weights: np.ndarray,
    average: float,
    uniforms: np.ndarray,
    rests: np.ndarray,
    offspring: np.ndarray,
) -> None:
    """Step 4 of Kouritzin's algorithm, with weights measured in units of their `average`.

    A particle of weight w stays as it is if w + V lies in (1/r, r). Otherwise it leaves ⌊w⌋
    offspring of weight 1, and one more for each point that falls in a stretch as long as the rest
    of w. Residual branching draws a point for each particle. The other rules lay the stretches end
    to end, with one point in each unit of length: drawn anew, or always in the same place.
    Stratified branching first changes the unit of w, so as to hold the population steady.

    Each particle's `log_weights` entry becomes that of its offspring, and its `weights` entry
    their sum. `uniforms` has one draw for each particle, and is used up; `rests` is scratch space.
    """
    scale, count = 1 / average, len(offspring)
    each = (
        _steadying_weight(rule, weights[:count], scale, uniforms)
        if rule.kind == STRATIFIED
        else 1.0
    )
    log_scale, log_each, per_weight = -math.log(average), math.log(each), 1 / each
    apart = rule.kind == RESIDUAL
    for i in range(count):
        weight = weights[i] * scale
        stays, uniform = _stays(rule, weight, uniforms[i])
        expected = 1.0 if stays else weight * per_weight
        whole = np.floor(expected)
        if apart:
            whole += 1.0 if uniform < expected - whole else 0.0
        else:
            uniforms[i], rests[i] = uniform, expected - whole
        offspring[i] = np.int32(whole)
        weights[i] = weight if stays else whole * each
        log_weights[i] = log_weights[i] + log_scale if stays else log_each
    if apart:
        return
    stride = np.uint64(rule.kind == STRATIFIED)
    length = passed = np.int64(0)
    for i in range(count):
        length += np.int64(rests[i] * 2.0**_UNIT_BITS + 0.5)
        unit = np.uint64(np.minimum(length >> _UNIT_BITS, count - 1))
        place = np.int64(uniforms[unit * stride] * 2.0**_UNIT_BITS) + 1
        points = ((length - place) >> _UNIT_BITS) + 1
        offspring[i] += points - passed
        weights[i] += (points - passed) * each
        passed = points


@jit(forceinline=True)
def _stays(rule: Rule, weight: float, uniform: float) -> tuple[bool, float]:
    """Whether a particle is left alone. One draw's leading digits give V; the rest are returned."""
    digits = uniform * _V_VALUES
    blurred = weight + ((np.floor(digits) + 0.5) * (2 / _V_VALUES) - 1) * rule.smoothing
    stays = (rule.kind != SYSTEMATIC) & (1 / rule.r < blurred) & (blurred < rule.r)
    return stays, digits - np.floor(digits)


@jit(fastmath={"reassoc"})
def _steadying_weight(rule: Rule, weights: np.ndarray, scale: float, uniforms: np.ndarray) -> float:
    """The weight for offspring, from 1/r to r, with which they fill the places that are free."""
    places = branching = 0.0
    for i in range(len(weights)):
        weight = weights[i] * scale
        stays = _stays(rule, weight, uniforms[i])[0]
        places += weight - (1.0 if stays else 0.0)  # The weights add up to the number aimed at.
        branching += 0.0 if stays else weight
    return min(max(branching / max(places, 1.0), 1 / rule.r), rule.r)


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
            number = np.uint64(offspring[i])
            for k in range(SLACK):
                parents[born + np.uint64(k)] = i
            if number > SLACK:
                for k in range(offspring[i]):
                    parents[born + np.uint64(k)] = i
            born += number
            mass += weights[i]
        first, edges[group + 1], masses[group] = stop, born, mass
