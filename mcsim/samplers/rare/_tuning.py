"""The multilevel cross-entropy method, which finds a proposal by raising the level in stages.

Each stage draws paths of the last proposal, takes as its level what a tenth of them reach, and fits
the next proposal to those paths, weighted back to the target. See Rubinstein and Kroese (2004),
"The cross-entropy method", and for reactions Daigle, Roh, Gillespie and Petzold (2011), "Automated
estimation of rare event probabilities in biochemical systems".
"""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import LimitError, SamplingError
from ..._estimate import effective_size
from ..jumps._channels import JumpModel
from ._event import Event
from ._factors import distinct
from ._pilot import Elite, Pilot
from ._tilts import Tally

_ELITE_SHARE = 0.1
_FEWEST_ELITE = 5
#: Weights that are worth fewer equal ones than this are flattened before they are fitted.
_LEAST_WORTH = 30
#: The jumps for each path that a fit is made to expect beyond those seen, shared among all kinds.
#: So a route that is too rare for the pilots to take by themselves is still tried.
_DEFENCE = 0.03
#: How many unweighted paths join a fit, and their weight beside that of the elite.
_SCOUTS, _SCOUTS_SHARE = 2_000, 0.1
_MOST_STAGES, _MOST_AT_GOAL, _MOST_SEARCHES = 150, 12, 8
#: A stage keeps about this many jumps at most, unless that leaves it fewer paths than this.
_MOST_JUMPS, _FEWEST_PATHS = 4e6, 200


class Tuned(NamedTuple):
    """A proposal, whether it reaches the goal, and the chance of getting as far as it does."""

    proposal: JumpModel
    arrives: bool = True
    chance: float = 1.0


def tune(event: Event, largest: int) -> Tuned:
    """Tune with stages of a tenth of `largest` paths, which grow to that size at the goal."""
    tilts, goal = event.tilts, event.tilts.goal
    proposal, size = tilts.neutral(), max(largest // 10, 2 * _FEWEST_PATHS)
    pilot = Pilot(event, proposal, 16)  # It tells how long the paths are.
    level, chance, searches, at_goal, max_jumps = -np.inf, 1.0, 0, 0, 0
    for stage in range(_MOST_STAGES):
        room = max(int(_MOST_JUMPS / (1 + pilot.jumps.mean())), _FEWEST_PATHS)
        try:
            pilot = Pilot(event, proposal, min(size, room), max_jumps * bool(searches))
        except (SamplingError, LimitError):
            if not searches:
                raise
            break  # The search has made the process explode.
        if stage == 0:
            if np.mean(pilot.best >= goal) >= 0.5:
                return Tuned(event.target)
            level = min(_top(pilot.first), goal)
        higher = pilot.best[(pilot.best > level) | (pilot.best >= goal)]
        if len(higher) < _FEWEST_ELITE:
            if searches == _MOST_SEARCHES:
                break
            if not searches:
                max_jumps = 1000 + 100 * int(pilot.jumps.max())
            searches += 1
            proposal = _search(
                event, pilot, min(level, pilot.best.max()) if searches <= 3 else -np.inf
            )
            continue

        searches, level = 0, min(max(_top(pilot.best), higher.min()), goal)
        elite = pilot.up_to(level)
        log_weights = elite.log_weights()
        chance = min(float(np.exp(log_weights).sum()) / len(pilot.best), 1.0)
        weights, flattened = _usable(log_weights)
        tally = _defended(elite.tally(weights), weights.sum(), pilot)
        proposal = tilts.fitted(tally, _first_states(event, elite, weights))
        if level >= goal:
            at_goal += 1
            if at_goal == _MOST_AT_GOAL or (size >= largest and not flattened):
                break
            if not flattened or at_goal % 3 == 0:
                size = max(size, min(math.ceil(3.2 * size), largest))
    return Tuned(proposal, bool(level >= goal), chance)


def _top(values: np.ndarray) -> float:
    return float(np.quantile(values, 1 - _ELITE_SHARE, method="lower"))


def _usable(log_weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """Weights that add up to their effective number, and whether they had to be flattened.

    A power of the weights leads to a proposal between the last one and the best.
    """
    power, wanted = 1.0, min(_LEAST_WORTH, len(log_weights) / 3)
    relative = np.maximum(log_weights - log_weights.max(), -1e6)
    while (worth := effective_size(weights := np.exp(power * relative))) < wanted:
        power *= 0.8
    return weights * (worth / weights.sum()), power < 1


def _even_counts(tally: Tally) -> np.ndarray:
    """One jump for each visit to a cell, shared equally among the channels that are open there."""
    possible = tally.exposures > 0
    return possible * (tally.visits / np.maximum(possible.sum(axis=1), 1))[:, None]


def _portions(visits: np.ndarray, total: float) -> np.ndarray:
    """The share of each cell's visits that it gets, if `total` are dealt out equally among them."""
    ranked = np.sort(visits)
    equal = (total - np.cumsum(ranked) + ranked) / np.arange(len(ranked), 0, -1)
    return np.minimum(equal.max() / np.where(visits > 0, visits, np.inf), 1.0)[:, None]


def _defended(tally: Tally, worth: float, pilot: Pilot) -> Tally:
    """`tally`, with jumps that no path made, so that routes which were overlooked get tried.

    Some of the pilot's paths join in without their weights. Where they seldom go, their jumps are
    replaced by all that are possible, in equal numbers. So a side route is opened step by step.
    """
    scouts = pilot.beyond(-np.inf, _SCOUTS)
    size = len(scouts.starts)
    other = scouts.tally(np.full(size, _SCOUTS_SHARE * worth / size))
    share = _portions(other.visits, _SCOUTS_SHARE * worth)
    counts = (1 - share) * other.counts + share * _even_counts(other)
    own = tally.counts + _even_counts(tally) * _portions(tally.visits, _DEFENCE * worth)
    return tally._replace(counts=own).plus(other._replace(counts=counts))


def _search(event: Event, pilot: Pilot, level: float) -> JumpModel:
    """For paths that get no further: from `level` on, make their jumps quicker and more alike."""
    elite = pilot.beyond(level, len(pilot.best))
    weights = np.ones(len(elite.starts))
    tally = elite.tally(weights)
    front = event.tilts.guide(tally.states)[:, None] >= level
    counts = np.where(front, tally.counts / 2 + _even_counts(tally), tally.counts)
    counts += _even_counts(tally) * _portions(tally.visits, _DEFENCE * len(weights))
    return event.tilts.fitted(tally._replace(counts=counts), _first_states(event, elite, weights))


def _first_states(event: Event, elite: Elite, weights: np.ndarray) -> np.ndarray:
    """The law of the elite's first states, mixed with the target's and with a little of each."""
    states, law = event.target._initial_law()
    _, which = distinct(np.concatenate([states, elite.starts]))
    seen = np.bincount(which[len(law) :], weights, len(law))[which[: len(law)]]
    mixed = seen + (len(law) + 0.05 * weights.sum()) * law
    return (1 - _DEFENCE) * mixed / mixed.sum() + _DEFENCE / len(law)
