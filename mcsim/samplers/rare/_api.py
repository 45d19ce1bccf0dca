"""`hitting_probability` and `tune_proposal`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import count
from ..._errors import warn
from ..._estimate import Estimate, unseen_stderr
from ..._limits import check_limit
from ..._random import RandomSource, root_seed
from ...models._tabulate import Hitting
from .._weighted_mean import weighted_mean
from ..jumps._channels import JumpModel
from ..jumps._driver import TOLERANCE
from ._event import Event
from ._tuning import Tuned, tune

#: More paths in a stage of tuning would gain little.
_LARGEST_STAGE = 30_000


def hitting_probability(
    target: JumpModel,
    *,
    score: Callable[..., Any],
    level: float,
    horizon: float | None = None,
    avoid: Callable[..., Any] | None = None,
    n: int = 100_000,
    proposal: JumpModel | None = None,
    tolerance: float = TOLERANCE,
    max_jumps: int | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> Estimate:
    """The probability that a score reaches a level, however rare that is.

    It is estimated by importance sampling, with a proposal from `tune_proposal`. The paths that
    tune it play no part in the average, which is therefore unbiased. If no path can be led to the
    level, the answer is zero, with a warning.

    Args:
        target: The `MarkovChain` or `JumpProcess` of interest.
        score: A number ``score(y, p)`` for each state. For a `JumpProcess`, it should rise by small
            steps as the event draws near.
        level: The event is that the score is at least this at some time, which may be time zero.
        horizon: The time by which that must happen. With `avoid`, there need be none.
        avoid: A condition ``avoid(y, p)``. A path fails if it meets it while below the level.
        n: The number of paths, of which tuning takes about a fifth. The average always gets at
            least half, so more may be drawn; `Estimate.n` counts them all.
        proposal: A model to draw from, in place of a tuned one.
        tolerance: The error allowed in the integrated rate on each panel of the quadrature.
        max_jumps: The limit on the jumps of one path: as for `simulate`, or a million if there is
            no horizon.
        rng: A seed, SeedSequence or Generator.
        n_jobs: The number of threads, which does not change the result.

    Examples:
        >>> import mcsim as mc
        >>> queue = mc.JumpProcess([1, -1], lambda t, y, p: (1.0, 2.0 * (y > 0)))
        >>> event = {"score": lambda y, p: y, "level": 25, "horizon": 20.0}
        >>> print(f"{mc.hitting_probability(queue, **event, rng=0).value:.1e}")
        3.4e-08
    """
    problem, n = Hitting(target, score, level, horizon, avoid), count("n", n, least=2)
    check_limit("paths", n, "hitting_probability")
    event = Event(problem, root_seed(rng), tolerance, max_jumps, n_jobs)
    if (known := _decided_at_start(event)) is not None:
        return Estimate(known, 0.0, n=0)
    advice = "Use more paths, or leave out proposal= to have one tuned."
    if proposal is None:
        tuned = _tuned(event, min(n // 10, _LARGEST_STAGE))
        if not tuned.arrives:
            return Estimate(0.0, tuned.chance * unseen_stderr(event.used), 0.0, n=event.used)
        proposal = tuned.proposal
        advice = "Use more paths, or a score that better tells how near the event is."

    size = max(n - event.used, (n + 1) // 2, 2)
    draw = event.draw(proposal, size, whole=False)
    hits = problem.reached(draw.last)
    log_weights = None if proposal is event.target else draw.sample.log_weights
    estimate = weighted_mean(hits, size, log_weights, False, advice)
    if estimate.value == 0 and estimate.ess > 0 and hits.any():
        warn("the probability is below 1e-308, the least that floating point can hold")
    return replace(estimate, n=event.used)


def tune_proposal(
    target: JumpModel,
    *,
    score: Callable[..., Any],
    level: float,
    horizon: float | None = None,
    avoid: Callable[..., Any] | None = None,
    n: int = 10_000,
    tolerance: float = TOLERANCE,
    max_jumps: int | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> JumpModel:
    """A model like `target`, under which the event of `hitting_probability` is common.

    Its rates are the target's, times factors that depend on the state and are fitted by the
    multilevel cross-entropy method. It is tuned only up to the event, so give `importance_sample`
    an `until` that stops there. For an event that is common already, it has the target's rates.

    Args:
        target: The `MarkovChain` or `JumpProcess` of interest.
        score: A number ``score(y, p)`` for each state.
        level: The event is that the score is at least this at some time.
        horizon: The time by which that must happen. With `avoid`, there need be none.
        avoid: A condition ``avoid(y, p)``. A path fails if it meets it while below the level.
        n: The paths in the last stage of tuning. All the stages take about twice as many.
        tolerance: The error allowed in the integrated rate on each panel of the quadrature.
        max_jumps: The limit on the jumps of one path, as for `hitting_probability`.
        rng: A seed, SeedSequence or Generator.
        n_jobs: The number of threads, which does not change the result.

    Examples:
        >>> import mcsim as mc
        >>> queue = mc.JumpProcess([1, -1], lambda t, y, p: (1.0, 2.0 * (y > 0)))
        >>> proposal = mc.tune_proposal(queue, score=lambda y, p: y, level=25, horizon=20.0, rng=0)
        >>> arrivals, services = proposal.rates_at(0.0, 15)
        >>> print(arrivals > 2 * services)
        True
    """
    problem, n = Hitting(target, score, level, horizon, avoid), count("n", n)
    event = Event(problem, root_seed(rng), tolerance, max_jumps, n_jobs)
    return target if _decided_at_start(event) is not None else _tuned(event, n).proposal


def _decided_at_start(event: Event) -> float | None:
    """The probability, if no path needs to be drawn for it."""
    states, law = event.target._initial_law()
    guide = event.tilts.guide(states)
    reached, hopeless = guide >= event.tilts.goal, guide == -np.inf
    if not (reached | hopeless).all():
        return None
    if not reached.any():
        cause = (
            "avoid holds at the start"
            if event.problem.failed(states).all()
            else "no path leads there"
        )
        warn(f"the level {event.problem.level:g} cannot be reached, since {cause}")
    return float(law[reached].sum() / law.sum())


def _tuned(event: Event, largest: int) -> Tuned:
    tuned = tune(event, largest)
    if not tuned.arrives:
        warn(
            f"no proposal was found that reaches the level {event.problem.level:g}, so it may be "
            "that it cannot be reached. If it can, use a score that rises by smaller steps on the "
            "way there, or more paths"
        )
    return tuned
