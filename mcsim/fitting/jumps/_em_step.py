"""One step of forward-reverse EM for a jump process."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, SamplingError
from ..._jit._params import FrozenParams, pack
from ..._threads import thread_map
from ...models._jump_gap import JumpGap
from ...models._jump_process import JumpProcess
from ...samplers.bridges.joins._request import Meeting, Request, Settings
from ...samplers.bridges.lattice._estimator import meet
from ...samplers.bridges.lattice._join import EqualityJoin, Joined
from ...samplers.bridges.lattice._network import Network
from ...samplers.bridges.lattice._pilot import plan_join
from ...samplers.bridges.lattice._reach import Unreachable
from ..bridges._complete_data import NUDGE, Expected, neighbours
from ..bridges._em_step import added
from ..search._direct import maximize
from ..search._space import Params, Space
from ._complete_data import Sums, Terms, merged
from ._gaps import Observed

#: An M-step climbs on about this many points.
_POINTS = 100_000
#: A gap that the data repeat gets its paths up to so many times over.
_MOST_REPEATS = 16
#: A gap's pilot is run again once the rates have moved its tips by this many standard deviations.
_STALE = 0.3


class JumpEStep:
    """Forward-reverse estimates for all the gaps of one data set."""

    def __init__(
        self,
        process: JumpProcess,
        network: Network,
        gaps: list[Observed],
        space: Space,
        settings: Settings,
        seed: int,
        n_jobs: int,
    ) -> None:
        self._process, self._network, self._gaps, self._space = process, network, gaps, space
        self._settings, self._seed, self._n_jobs = settings, seed, n_jobs
        self._plans: dict[int, tuple[EqualityJoin, np.ndarray]] = {}

    def __call__(
        self, params: Params, n: int, iteration: int, errors: bool
    ) -> tuple[Meeting, Expected]:
        """The sum over the gaps at `params`, whose mean is the score, and the M-step from it."""
        process, space = self._process.replace(**params), self._space
        nudged = [(self._p(up), self._p(down)) for up, down in neighbours(space, params)]

        def one(each: Observed) -> tuple[Meeting, Sums]:
            gap = each.under(process)
            network = self._network.of(gap.model)
            meeting, joined = self._meet(each, gap, network, Request(sample=True), n, iteration)
            assert joined
            terms, weighted = Terms(network, gap, joined.record), joined.weighted
            pairs = [tuple(p._replace(**each.covariates) for p in pair) for pair in nudged]
            score = weighted.average(terms.scores(network.p, pairs))
            meeting.mean, meeting.error, meeting.spread = score.mean, score.error, score.spread
            weights = np.exp(weighted.log_weights) * each.count / len(weighted.log_weights)
            return _repeated(meeting, each.count), terms.sums(weights, _POINTS // len(self._gaps))

        parts, sums = zip(*thread_map(one, self._gaps, self._n_jobs), strict=True)
        total = added(parts)
        return total, self._m_step(params, total.mean, sums)

    def total(self, params: Params, n: int, iteration: int) -> Meeting:
        """The log-likelihood alone."""
        process = self._process.replace(**params)

        def one(each: Observed) -> Meeting:
            gap = each.under(process)
            meeting = self._meet(each, gap, self._network.of(gap.model), Request(), n, iteration)[0]
            return _repeated(meeting, each.count)

        return added(thread_map(one, self._gaps, self._n_jobs))

    def _p(self, params: Params) -> Any:
        return pack({**self._process._values, **FrozenParams(params)})

    def _meet(
        self, each: Observed, gap: JumpGap, network: Network, request: Request, n: int, number: int
    ) -> tuple[Meeting, Joined | None]:
        n, address = n * min(each.count, _MOST_REPEATS), (self._seed, number)
        times = gap.probes[[0, -1, -1, 0]]
        jumps = gap.horizon * network.rates(times, np.array([gap.start, gap.end] * 2))
        join, before = self._plans.get(gap.index, (None, np.nan))
        if (
            join
            and np.sum((jumps - before) ** 2 / (jumps + before + 1e-300)) < 2 * _STALE**2
            and np.allclose(jumps, before, rtol=0.5, atol=0)
        ):
            join = join.under(network, gap)
        else:
            try:
                join = plan_join(network, gap, n, address, self._settings.guided)
            except Unreachable as error:
                raise InputError(f"{each.impossible}: {error}") from None
            self._plans[gap.index] = join, jumps
        try:
            meeting, joined = meet(join, request, self._settings, n, address, self._n_jobs)
        except SamplingError:
            # Far from the maximum a few paths are enough to show the way, and they carry a doubt.
            few = replace(self._settings, grow=False)
            meeting, joined = meet(join, request, few, 16 * n, address, self._n_jobs)
        meeting.doubt = meeting.doubt and f"for {gap}, {meeting.doubt}"
        return meeting, joined

    def _m_step(self, params: Params, score: np.ndarray, sums: tuple[Sums, ...]) -> Expected:
        """Thinned points give the shape of Q. It is tilted to the slope of all the paths."""
        space, groups = self._space, defaultdict(list)
        for each, part in zip(self._gaps, sums, strict=True):
            groups[tuple(each.covariates.items())].append(part)
        pieces = [(dict(covariates), merged(parts)) for covariates, parts in groups.items()]

        def rough(trial: Params) -> float:
            p = self._p(trial)
            total = sum(s.log_likelihood(self._network, p._replace(**own)) for own, s in pieces)
            return total if math.isfinite(total) else -math.inf

        slopes = [(rough(up) - rough(down)) / (2 * NUDGE) for up, down in neighbours(space, params)]
        tilt, here = np.nan_to_num(score - slopes, posinf=0, neginf=0), space.to_vector(params)
        q = lambda trial: rough(trial) + tilt @ (space.to_vector(trial) - here)
        return Expected(
            q, maximize(q, space, start=params, certify=False).params, np.eye(space.size)
        )


def _repeated(meeting: Meeting, count: int) -> Meeting:
    """`meeting` for `count` equal gaps. They have independent paths, but one estimate."""
    return replace(
        meeting,
        log_density=count * meeting.log_density,
        mean=count * meeting.mean,
        n=meeting.n // min(count, _MOST_REPEATS),
        density_variance=count**2 * meeting.density_variance,
        error=count**2 * meeting.error,
        spread=count * meeting.spread,
    )
