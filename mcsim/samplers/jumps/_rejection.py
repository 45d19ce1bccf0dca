"""Exact draws from a target by von Neumann's acceptance-rejection on the paths of a proposal."""

import math
from collections.abc import Callable
from itertools import count as counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import count, one_of, positive
from ..._errors import InputError, SamplingError
from ..._limits import check_limit
from ..._random import RandomSource, root_seed, stream
from ._channels import (
    ABOVE_PROPOSAL,
    ACCEPTED,
    BLOCK,
    BOUND,
    HOPELESS,
    PROPOSAL,
    SLACK,
    TARGET,
    TRIED,
    ChainChannels,
    Channels,
    JumpModel,
    Kernel,
    Work,
    channel_pair,
    channels,
    fail,
)
from ._driver import TOLERANCE, PathSampler, knots, probe_times
from ._next_jump import NO_JUMP, Draws, bounded_reader, chooser, stepper
from ._paths import Paths
from ._rate_integral import NUDGE, integrator
from ._records import Record, join
from ._stopping import Stopping
from ._weights import Weights, check_support

_LARGEST_LOG_BOUND = math.log(1e7)
_NEARBY_STATES = 200
_ROUND_PATHS = 2**18


def rejection_sample(
    target: JumpModel,
    proposal: JumpModel,
    *,
    horizon: float,
    n: int = 1,
    method: str = "block",
    block_duration: float | None = None,
    weight_bound: float | None = None,
    until: Callable[..., Any] | None = None,
    times: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_jumps: int | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> Paths:
    """Unweighted paths of `target`, made by accepting or rejecting those of `proposal`.

    A piece of path is accepted with probability weight / C, where the weight is that of
    `importance_sample` and C bounds it (Kouritzin, 2024, "Sampling and filtering with Markov
    chains", section 3.1). A bound that proves too small is an error. See `Paths.acceptance_rate`.

    Args:
        target: The `MarkovChain` or `JumpProcess` of interest. It needs `bounds` if its rates
            depend on time.
        proposal: A homogeneous model of the same kind. Its initial law plays no part.
        horizon: The paths run from time zero to this time.
        n: The number of paths.
        method: "block" judges the path up to its next jump or for a short time, whichever ends
            first (Lemma 3.2), at a cost linear in the horizon. "whole" judges whole paths, at a
            cost exponential in it, and needs no rate of the target to exceed the proposal's.
        block_duration: The longest time in a block. By default, the cheapest in each state.
        weight_bound: C for the method "whole", in place of the one derived from the rates.
        until: A condition ``until(y, p)``, with the target's ``p``. A path stops in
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
        >>> paths = mc.rejection_sample(chain, proposal, horizon=1.0, n=10_000, rng=0)
        >>> estimate = paths.mean(paths.at(1.0) == 1)
        >>> print(abs(estimate.value - mc.exact_law(chain, 1.0)[1]) < 4 * estimate.stderr)
        True
    """
    pair = channel_pair(target, proposal)
    whole = one_of("method", method, ("block", "whole")) == "whole"
    if (block_duration if whole else weight_bound) is not None:
        option = "block_duration" if whole else "weight_bound"
        raise InputError(f"{option} has no meaning for the method {method!r}")
    if weight_bound is None:
        _check_boundable(pair)
    if whole:
        pair = channel_pair(target, pair.proposal.replace(initial=target.initial))
    stopping = Stopping(target, until)
    pair = stopping.view(pair)
    view = channels(pair.proposal, like=pair) if whole else pair
    duration = 0.0 if block_duration is None else positive("block_duration", block_duration)
    sampler = stopping.sampler(
        view,
        stepper(view) if whole else _block_step(pair),
        horizon=horizon,
        times=times,
        tolerance=tolerance,
        max_jumps=max_jumps,
        block_duration=None if whole else duration,
    )
    check_support(pair, sampler.horizon)
    if whole:
        record, rate = _whole_paths(
            pair, sampler, weight_bound, count("n", n), root_seed(rng), n_jobs
        )
    else:
        record, _, tried, accepted = sampler.sample(n, root_seed(rng), n_jobs)
        rate = float(accepted / tried) if tried else 1.0
    return stopping.paths(record, sampler, times, acceptance_rate=rate)


def _check_boundable(pair: Channels) -> None:
    if not pair.proposal.homogeneous:
        raise InputError(
            "rejection needs a proposal whose rates do not depend on time: a constant matrix, or a "
            "JumpProcess with homogeneous=True"
        )
    if not pair.target.homogeneous and pair.target.bounds is None:
        raise InputError(
            "rejection needs upper bounds on rates that depend on time: give the target bounds=, "
            "as one number, as numbers laid out like its rates, or as a function like its rates"
        )


def _block_step(pair: Channels) -> Kernel:
    """A step, as in `_next_jump`, that tries one block, and stays at t if that is rejected.

    A block ends at the proposal's first jump or after a time d. Let R be the largest ratio of a
    bound to the proposal's rate, or 1 if that is more, and e the most by which the proposal's total
    rate can exceed the target's. Then C = R·exp(e·d). A target of total rate r makes
    r / (1 - exp(-r·d)) blocks in unit time, each tried C times, so the best d is log(1 + r/e) / r.
    """
    varies = not pair.target.homogeneous
    read_proposal, choose, count = pair.reader(PROPOSAL), chooser(pair, PROPOSAL), pair.count
    upper = BOUND if varies else TARGET
    read_upper = pair.reader(upper)
    read_target = bounded_reader(pair)
    integral = integrator(read_target)

    def step(t: float, end: float, draws: Draws, work: Work) -> tuple[float, int]:
        proposed = abs(read_proposal(t, work))
        ceiling = read_upper(min(t * (1 + NUDGE), end), work)
        if not varies and ceiling == 0:
            return end, NO_JUMP
        ratio = 1.0
        for k in range(count(work)):
            if work.rates[PROPOSAL, k] > 0:
                ratio = max(ratio, work.rates[upper, k] / work.rates[PROPOSAL, k])
            elif varies:
                work.rates[BOUND, k] = 0.0  # Now a positive rate of the target is a fault.
            elif work.rates[TARGET, k] > 0:
                fail(work, ABOVE_PROPOSAL, t)
        excess = proposed if varies else max(proposed - ceiling, 0.0)
        duration = work.notes[BLOCK]
        if duration == 0 and excess == 0:
            duration = np.inf
        elif duration == 0:
            duration = math.log1p(ceiling / excess) / ceiling if ceiling > 0 else 1 / excess
        stop = min(t + duration, end)
        log_bound = math.log(ratio) + excess * (stop - t)
        if log_bound > _LARGEST_LOG_BOUND:
            fail(work, HOPELESS, t)

        level, wait, room = draws
        time, channel = t + wait / proposed, NO_JUMP
        if time < stop:
            channel = choose(level * proposed, work)
            if varies:
                read_target(time, work)
            room += math.log(work.rates[TARGET, channel] / work.rates[PROPOSAL, channel])
        else:
            time = stop
        # Now weight / C beats exp(-draw) if the target's integrated rate is less than `room`.
        room += proposed * (time - t) - log_bound
        work.notes[TRIED] += 1
        if room > 0 and room > (integral(t, time, end, work) if varies else ceiling * (time - t)):
            work.notes[ACCEPTED] += 1
            return time, channel
        return t, NO_JUMP

    return step


def _whole_paths(
    pair: Channels, sampler: PathSampler, bound: float | None, n: int, seed: int, n_jobs: int
) -> tuple[Record, float]:
    """Propose paths in rounds until `n` are accepted. Returns them and the acceptance rate."""
    if bound is None:
        log_bound = _log_weight_bound(pair, sampler.horizon)
        weights = Weights(pair, sampler.horizon, sampler.tolerance, ratio=SLACK)
    else:
        log_bound = math.log(positive("weight_bound", bound))
        weights = Weights(pair, sampler.horizon, sampler.tolerance)
    tries = math.exp(min(log_bound, 100.0))
    if log_bound > _LARGEST_LOG_BOUND:
        raise SamplingError(
            f"a whole path would be accepted with probability exp(-{log_bound:.3g}). Use the "
            "method 'block'"
        )
    check_limit("paths", n * tries, f"accepting whole paths with probability {1 / tries:.3g}")

    parts, tried, missing = [], 0, n
    for key in counter():
        size = min(math.ceil((missing + 3 * math.sqrt(missing)) * tries), _ROUND_PATHS)
        record, log_weights, *_ = sampler.sample(size, seed, n_jobs, weigher=weights, key=key)
        if log_weights.max() > log_bound + 1000 * sampler.tolerance:
            raise InputError(
                f"a bound is too small: a path has the weight {np.exp(log_weights.max()):.6g}, "
                f"above the bound {tries:.6g}. Raise weight_bound=, or use the method 'block'"
            )
        kept = log_weights > log_bound - stream(seed, key).standard_exponential(size)
        surplus = np.flatnonzero(kept)[missing:]
        tried, accepted = tried + size, n - missing + int(kept.sum())
        kept[surplus] = False
        parts.append(record.take(kept))
        missing -= int(kept.sum())
        if missing == 0:
            break
        if tried > 100 * (accepted + 1) * tries:
            raise SamplingError(
                f"only {accepted:,} of {tried:,} paths were accepted, so the weights do not "
                "average one. The target may explode"
            )
    return join(parts), accepted / tried


def _log_weight_bound(pair: Channels, horizon: float) -> float:
    """The horizon times the most by which the proposal's total rate can exceed the target's.

    A countable space is searched near the start only; the weights are checked in any case.
    """
    varies = not pair.target.homogeneous
    ends = knots(pair, horizon)
    if isinstance(pair, ChainChannels):
        states = np.arange(len(pair.moves))[:, None]
    else:
        states = _nearby_states(pair, horizon)

    def table(row: int, t: float) -> np.ndarray:
        if isinstance(pair, ChainChannels):
            return pair.all_values(row, t)
        return np.array([pair.values(row, t, state) for state in states])

    proposed = table(PROPOSAL, 0.0)
    for t in np.append(0.0, ends[:-1]) * (1 + NUDGE):
        upper = table(BOUND if varies else TARGET, t)
        above = (upper > proposed * SLACK) & (proposed > 0)
        for i, k in np.argwhere(above)[:1]:
            raise InputError(
                f"the weight of a whole path has no bound, since {pair.describe(states[i], k)} has "
                f"a rate of up to {upper[i, k]:.6g} in the target but {proposed[i, k]:.6g} in the "
                "proposal. Raise the proposal's rates, or use the method 'block'"
            )
    return horizon * max(0.0, (proposed - (0 if varies else upper)).sum(axis=1).max())


def _nearby_states(pair: Channels, horizon: float) -> np.ndarray:
    """The first states that the target can reach, breadth first."""
    states = [tuple(state) for state in pair.target._initial_law()[0].tolist()]
    for state in map(np.array, states):
        if len(states) >= _NEARBY_STATES:
            break
        possible = sum(pair.values(TARGET, t, state) for t in probe_times(horizon)) > 0
        states += [y for y in map(tuple, pair.destinations(state)[possible]) if y not in states]
    return np.array(states)
