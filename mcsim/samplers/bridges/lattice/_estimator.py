"""The forward-reverse estimates of one jump bridge: a pilot, and then its join."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._checks import count
from ...._errors import warn
from ...._estimate import Estimate
from ...._random import RandomSource, root_seed
from ....models._jump_gap import JumpGap
from .._estimator import until_joined
from ..joins._request import Meeting, Request, Settings
from ._join import EqualityJoin, Joined, distinct_rows
from ._network import network
from ._pilot import plan_join
from ._reach import Unreachable
from ._sample import JumpBridges


def meet(
    join: EqualityJoin,
    request: Request,
    settings: Settings,
    n: int,
    address: tuple[int, ...],
    n_jobs: int,
) -> tuple[Meeting, Joined | None]:
    """Estimate a bridge from `n` paths each way, or from more if too few of them meet."""
    attempt = lambda size, key: join.draw(request, size, key, n_jobs)
    return until_joined(attempt, join.bridge, settings, n, address)


def log_probability(
    gap: JumpGap, settings: Settings, n: int, rng: RandomSource, n_jobs: int
) -> Meeting:
    """The transition probability of `gap`, which is zero, with a warning, if it is impossible."""
    try:
        return _met(gap, Request(), settings, n, rng, n_jobs)[0]
    except Unreachable as error:
        warn(f"{error}. Its probability is zero")
        return Meeting(-math.inf, np.zeros(0), math.nan, 0)


def sample(gap: JumpGap, settings: Settings, n: int, rng: RandomSource, n_jobs: int) -> JumpBridges:
    """Weighted whole paths of `gap`."""
    meeting, joined = _met(gap, Request(sample=True), settings, n, rng, n_jobs)
    assert joined
    return JumpBridges(gap, joined, meeting)


def summed_over_jumps(bridges: JumpBridges, f: Callable[..., Any]) -> Estimate:
    """The expectation of the sum of ``f(y, y_next, p)`` over the jumps."""
    record = bridges._jumps("a sum over the jumps")
    steps = np.hstack([np.roll(record.states, 1, axis=0), record.states])
    jumped = np.ones(len(steps), bool)
    jumped[bridges._offsets[:-1]] = False
    numbers, firsts = distinct_rows(steps[jumped])
    values = bridges._gap.on_jumps(f, *np.hsplit(steps[jumped][firsts], 2))
    terms = np.zeros((len(steps), values.shape[1]))
    terms[jumped] = values[numbers]
    sums = np.add.reduceat(terms, bridges._offsets[:-1])
    return bridges.mean(sums[:, 0] if sums.shape[1] == 1 else sums)


def _met(
    gap: JumpGap, request: Request, settings: Settings, n: int, rng: RandomSource, n_jobs: int
) -> tuple[Meeting, Joined | None]:
    n, seed = count("n", n, least=2), root_seed(rng)
    join = plan_join(network(gap), gap, n, (seed,), settings.guided)
    meeting, joined = meet(join, request, settings, n, (seed,), n_jobs)
    if meeting.doubt:
        warn(meeting.doubt)
    return meeting, joined
