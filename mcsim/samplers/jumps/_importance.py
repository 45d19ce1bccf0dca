"""Importance sampling by a change of rates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import positive
from ..._errors import InputError
from ..._random import RandomSource, root_seed
from ...models._validation import integer_array, state_index
from ._channels import PROPOSAL, Channels, JumpModel, channel_pair, channels
from ._driver import TOLERANCE, Batch, checked_times, checked_tolerance
from ._next_jump import stepper
from ._paths import Paths
from ._stopping import Stopping
from ._weights import Weights


def importance_sample(
    target: JumpModel,
    proposal: JumpModel,
    *,
    horizon: float,
    n: int = 1,
    until: Callable[..., Any] | None = None,
    times: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_jumps: int | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> Paths:
    """Paths of `proposal`, weighted so that `Paths.mean` estimates expectations under `target`.

    With r the target's rates and q the proposal's, the log weight is

        ∫ (total of q - total of r) dt + Σ over the jumps of log(r / q),

    equation (2) of Kouritzin (2024), "Sampling and filtering with Markov chains", plus the log
    ratio of the initial laws. The proposal must be able to do whatever the target can.

    Args:
        target: The `MarkovChain` or `JumpProcess` of interest.
        proposal: A model of the same kind, which is simulated in its place.
        horizon: The paths run from time zero to this time.
        n: The number of paths.
        until: A condition ``until(y, p)``, with the target's ``p``. A path and its weight stop in
            the first state where it holds; see `Paths.stopped` and `Paths.stop_times`.
        times: Keep the states at these times only, so that memory does not grow with the jumps.
        tolerance: The error allowed in the integrated rate on each panel of the quadrature.
        max_jumps: The limit on the jumps of one path, as for `simulate`.
        rng: A seed, SeedSequence or Generator.
        n_jobs: The number of threads, which does not change the result.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.MarkovChain([[0, 1], [2, 0]], initial=0)
        >>> proposal = chain.replace(rates=[[0, 2], [2, 0]])
        >>> paths = mc.importance_sample(chain, proposal, horizon=1.0, n=10_000, rng=0)
        >>> estimate = paths.mean(paths.at(1.0) == 1)
        >>> print(abs(estimate.value - mc.exact_law(chain, 1.0)[1]) < 4 * estimate.stderr)
        True
    """
    pair, stopping = channel_pair(target, proposal), Stopping(target, until)
    pair = stopping.view(pair)
    view = channels(pair.proposal, like=pair)
    sampler = stopping.sampler(
        view, stepper(view), horizon=horizon, times=times, tolerance=tolerance, max_jumps=max_jumps
    )
    weights = Weights(pair, sampler.horizon, sampler.tolerance)
    sample = sampler.sample(n, root_seed(rng), n_jobs, weigher=weights)
    return stopping.paths(sample.record, sampler, times, log_weights=sample.log_weights)


def path_log_weight(
    target: JumpModel,
    proposal: JumpModel,
    times: ArrayLike,
    states: Any,
    *,
    horizon: float,
    tolerance: float = TOLERANCE,
) -> float:
    """The log weight that `importance_sample` gives a path; ``-inf`` if the target cannot make it.

    Args:
        target: The model in the numerator of the likelihood ratio.
        proposal: The model in the denominator, which must be able to make the path.
        times: The times at which the path enters its states, the first being 0, as in `Paths.path`.
        states: Those states. A repeated state is no jump.
        horizon: The time at which the path ends.
        tolerance: The error allowed in the integrated rate on each panel of the quadrature.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.MarkovChain([[0, 1], [2, 0]], initial=0)
        >>> proposal = chain.replace(rates=[[0, 2], [2, 0]])
        >>> path = {"times": [0.0, 0.5], "states": [0, 1], "horizon": 1.0}
        >>> round(mc.path_log_weight(chain, proposal, **path), 4)  # 0.5 + log(1 / 2)
        -0.1931
    """
    pair = channel_pair(target, proposal)
    horizon = positive("horizon", horizon)
    batch = _as_batch(pair, np.atleast_1d(checked_times("times", times, horizon)), states)
    log_weights, weigh = Weights(pair, horizon, checked_tolerance(tolerance))(batch.states[:1])
    weigh(batch, log_weights)
    return float(log_weights[0])


def _as_batch(pair: Channels, times: np.ndarray, states: Any) -> Batch:
    """A user's path, checked to be one that the proposal can make."""
    if times[0] != 0 or (np.diff(times) < 0).any():
        raise InputError("times must be in order and start with 0, the time of the first state")
    if (labels := pair.target._state_space[0]) is not None:
        states = [state_index("a state of the path", y, labels) for y in states]
    rows = integer_array("states", states)
    if rows.shape[:1] != times.shape or rows.size != len(times) * pair.dimension:
        raise InputError(f"states must hold one state for each of the {len(times)} times")
    rows = rows.reshape(len(times), -1)
    moved = np.append(True, np.diff(rows, axis=0).any(axis=1))
    times, rows = times[moved], rows[moved]

    if not (pair.proposal._initial_law()[0] == rows[0]).all(axis=1).any():
        raise InputError(f"the proposal cannot start in state {pair.label(rows[0])}")
    taken = np.zeros(len(times), np.int32)
    for i in range(1, len(times)):
        leads = (pair.destinations(rows[i - 1]) == rows[i]).all(axis=1)
        taken[i] = np.argmax(leads)
        if not pair.values(PROPOSAL, times[i], rows[i - 1])[leads].any():
            raise InputError(
                f"the proposal cannot make the path's jump from {pair.label(rows[i - 1])} to "
                f"{pair.label(rows[i])} at t = {times[i]:.9g}"
            )
    return Batch(np.array([0, len(times)]), times, rows, taken, 1)
