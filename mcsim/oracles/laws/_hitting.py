"""The probability that a score reaches a level, with a small relative error however small it is."""

import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import InputError, warn
from ...models._jump_process import JumpProcess
from ...models._markov_chain import MarkovChain
from ...models._tabulate import Hitting
from ._absorption import ENDS, LOST, REACHED, by_horizon, eventually, leading_to
from ._forward_equation import Matrix, by_integration
from ._law import _FIRST_STATES, _MOST_STATES, _probes
from ._truncation import Truncation

#: The share of the answer that a truncation, in states or in time, may leave undecided.
_NEGLIGIBLE = 1e-9
#: Beyond a few states, a truncation stops once their number times the jumps of the fastest is big.
_FEW_STATES, _MOST_WORK = 1_000, 3e8
_MOST_EXTENSIONS = 10


def exact_hitting_probability(
    model: MarkovChain | JumpProcess,
    *,
    score: Callable[..., Any],
    level: float,
    horizon: float | None = None,
    avoid: Callable[..., Any] | None = None,
) -> float:
    """The probability that `hitting_probability` estimates, with no sampling.

    Its relative error is about 1e-8 or less, down to probabilities near 1e-290. States of a
    `JumpProcess` are added until the chance of leaving them is negligible beside the answer, with a
    warning if that cannot be done.

    Args:
        model: The chain or process, which starts at time zero.
        score: A number ``score(y, p)`` for each state.
        level: The event is that the score is at least this at some time, which may be time zero.
        horizon: The time by which that must happen. With `avoid`, there need be none.
        avoid: A condition ``avoid(y, p)``. A path fails if it meets it while below the level.

    Examples:
        >>> import mcsim as mc
        >>> walk = mc.JumpProcess([1, -1], lambda t, y, p: (1.0, 2.0), initial=1)
        >>> event = {"score": lambda y, p: y, "level": 100, "avoid": lambda y, p: y == 0}
        >>> print(f"{mc.exact_hitting_probability(walk, **event):.6e}")  # 1 / (2¹⁰⁰ − 1)
        7.888609e-31
    """
    problem = Hitting(model, score, level, horizon, avoid)
    if problem.horizon is not None or model.homogeneous:
        law = _outcomes(model, problem, problem.horizon or math.inf)
    else:
        law = _in_the_end(problem)
    if law[LOST] > 1e3 * _NEGLIGIBLE * law[REACHED]:
        warn(
            f"the states that could be kept are left with the probability {law[LOST]:.3g}, so the "
            f"answer {law[REACHED]:.6g} may be too small by that much. Use hitting_probability"
        )
    return min(float(law[REACHED]), 1.0)


def _in_the_end(problem: Hitting) -> np.ndarray:
    """For rates that vary: move the horizon out until nothing more happens."""
    horizon, before = problem.first_horizon(), 0.0
    for _ in range(_MOST_EXTENSIONS + 1):
        law = _outcomes(problem.model, problem, horizon)
        slack = _NEGLIGIBLE * law[REACHED]
        if law[:-ENDS].sum() <= slack or abs(law[REACHED] - before) < slack:
            return law
        horizon, before = 4 * horizon, law[REACHED]
    raise InputError(f"paths are still undecided at t = {horizon / 4:g}; give horizon=")


@singledispatch
def _outcomes(model: object, problem: Hitting, horizon: float) -> np.ndarray:
    """The law at the horizon, over the undecided states and then the `ENDS`."""
    raise NotImplementedError


@_outcomes.register
def _of_chain(model: MarkovChain, problem: Hitting, horizon: float) -> np.ndarray:
    states = np.arange(model.n_states)[:, None]
    going = ~(problem.reached(states) | problem.failed(states))[:, None]
    generator = model.rates_at if model.homogeneous else lambda t: model.rates_at(t) * going
    return _solve(problem, states, generator, model.initial, horizon)


@_outcomes.register
def _of_process(model: JumpProcess, problem: Hitting, horizon: float) -> np.ndarray:
    times, size = _probes(model, horizon), _FIRST_STATES
    truncation = Truncation(
        model,
        np.array(-np.inf),
        np.array(np.inf),
        times,
        ends=lambda states: problem.reached(states) | problem.failed(states),
    )
    while True:
        truncation.grow(size)
        generator = truncation.generator()
        law = _solve(problem, truncation.states, generator, truncation.initial_law(), horizon)
        if law[LOST] <= _NEGLIGIBLE * law[REACHED] or truncation.complete or size >= _MOST_STATES:
            return law
        fastest = -generator(times[len(times) // 2]).diagonal().min()
        if size > _FEW_STATES and _MOST_WORK < size * fastest * horizon < math.inf:
            return law
        size = min(4 * size, _MOST_STATES)


def _solve(
    problem: Hitting,
    states: np.ndarray,
    generator: Callable[[float], Matrix],
    law: np.ndarray,
    horizon: float,
) -> np.ndarray:
    """Merge the decided states, and solve. A state after the last of `states` is the outside."""
    model = problem.model
    end = np.full(len(law), LOST)
    end[: len(states)] = np.select([problem.reached(states), problem.failed(states)], [REACHED, -1])
    if model.homogeneous:
        hopeful = leading_to(
            sparse.csr_array(generator(0.0)), end == 0, (end == REACHED) | (end == LOST)
        )
        end[(end == 0) & ~hopeful] = -1
    elif not np.isin(end, (REACHED, LOST)).any():
        end[:] = -1
    going = np.flatnonzero(end == 0)
    size = len(going) + ENDS
    place = end % size
    place[going] = np.arange(len(going))
    merge = sparse.csr_array((np.ones(len(law)), (np.arange(len(law)), place)), (len(law), size))
    if not len(going):
        return law @ merge
    if not model.homogeneous:
        return _integrate(generator, law, horizon, model.breaks, merge)
    rates = sparse.vstack(
        [sparse.csr_array(generator(0.0))[going] @ merge, sparse.csr_array((ENDS, size))], "csr"
    )
    law = law @ merge
    return eventually(rates, law) if horizon == math.inf else by_horizon(rates, law, horizon)


def _integrate(
    generator: Callable[[float], Matrix],
    law: np.ndarray,
    horizon: float,
    breaks: np.ndarray,
    merge: Matrix,
) -> np.ndarray:
    """The solver's absolute error must be small beside the answer, which is not known at first."""
    floor = 1e-22
    while True:
        last = by_integration(generator, law, np.array([horizon]), breaks, floor)[0] @ merge
        scale = max(last[REACHED], last[LOST])
        if floor <= 1e-10 * scale or floor <= 1e-300:
            return np.maximum(last, 0.0)
        floor = max(1e-11 * scale if scale > 0 else floor**2, 1e-300)
