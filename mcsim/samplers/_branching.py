"""The ways to replace weighted particles by offspring without changing any expected weight."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import finite, non_negative, one_of
from .._compile import jit
from .._errors import InputError

NONE, RESIDUAL, STRATIFIED, SYSTEMATIC = range(4)
_KINDS = {None: NONE, "residual": RESIDUAL, "stratified": STRATIFIED, "systematic": SYSTEMATIC}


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
def branch(
    rule: Rule,
    weights: np.ndarray,
    log_weights: np.ndarray,
    average: float,
    edges: np.ndarray,
    parents: np.ndarray,
    new_log_weights: np.ndarray,
    masses: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Steps 4 to 6 of Kouritzin's algorithm, with weights measured in units of their `average`.

    A particle of weight w stays as it is if w + V lies in (1/r, r). Otherwise it leaves ⌊w⌋
    offspring of weight 1, and one more for each point that falls in a stretch as long as the rest
    of w. Residual branching draws a point for each particle. The other rules lay the stretches end
    to end, with one point in each unit of length: drawn anew, or always in the same place.

    Offspring keep their parents' order, in `parents` and `new_log_weights`. The `edges` of the
    groups move with them, and `masses` receives each group's new weight.
    """
    low, high = (1.0, 1.0) if rule.kind == SYSTEMATIC else (1 / rule.r, rule.r)
    blur = rule.smoothing if low < high else 0.0
    scale, log_scale = 1 / average, -math.log(average)
    place = rng.random()
    to_point = place
    one = np.uint64(1)  # Unsigned indices spare the test for negative ones.
    first = born = np.uint64(0)
    for group in range(len(masses)):
        mass, stop = 0.0, np.uint64(edges[group + 1])
        for i in range(first, stop):
            weight = weights[i] * scale
            stays = (low + blur < weight) & (weight < high - blur)
            if not stays and low - blur < weight < high + blur:  # Only here does V matter.
                stays = low < weight + blur * (2 * rng.random() - 1) < high
            if stays:
                parents[born], new_log_weights[born] = i, log_weights[i] + log_scale
                born += one
                mass += weight
                continue
            offspring = int(weight)
            if rule.kind == RESIDUAL:
                offspring += rng.random() < weight - offspring
            else:
                to_point -= weight - offspring
                while to_point < 0:
                    offspring += 1
                    next_place = place if rule.kind == SYSTEMATIC else rng.random()
                    to_point += 1 - place + next_place
                    place = next_place
            mass += offspring
            for _ in range(offspring):
                parents[born], new_log_weights[born] = i, 0.0
                born += one
        first, edges[group + 1], masses[group] = stop, born, mass
