"""One step of forward-reverse EM, and the rule that decides on the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._errors import InputError, McsimError, warn
from ..._limits import check_limit
from ..._threads import thread_map
from ...models._discrete_chain import DiscreteChain
from ...models._gaps import Gaps
from ...models._linear_chain import LinearChain
from ...samplers.bridges._estimator import meet
from ...samplers.bridges._pilot import Plan, plan_bridges
from ...samplers.bridges.halves._compiled_chain import ChainKernels
from ...samplers.bridges.joins._request import Meeting, Request, Settings
from ...samplers.bridges.joins._schedules import SampleSizes
from ..search._em import Step
from ..search._objective import Surface
from ..search._space import Params, Space
from ._complete_data import AnyChain, Expected, FreePower, Regression, scalar_regression
from ._linear import VectorRegression
from ._probe import Probe

#: The automatic schedule goes no further than this many paths for each gap.
_MOST_PATHS = 2**18
#: The relative Monte Carlo error wanted of the information, and the most steps to draw for it.
_INFORMATION_ERROR, _MOST_STEPS = 0.04, 2e7


def _complete_data(
    chain: DiscreteChain, kernels: ChainKernels, gaps: Gaps, space: Space
) -> Regression | VectorRegression | AnyChain:
    """The complete-data likelihood that suits the chain and what is free in it."""
    if isinstance(chain, LinearChain):
        return VectorRegression(chain, gaps, space)
    if regression := scalar_regression(chain, gaps, space):
        free = space.free.get("gamma", False)
        return FreePower(chain, kernels, gaps, space) if free else regression
    probe = Probe(chain, gaps)
    for name in (name for name, free in space.free.items() if free.any()):
        if probe.moves_support(name):
            warn(
                f"{name} decides which steps are possible, so EM may stop short of the maximum "
                "and its errors may be wrong; hold it with fixed=, or use method='direct'"
            )
    return AnyChain(chain, kernels, space)


class AnyEStep(Protocol):
    def __call__(
        self, params: Params, n: int, iteration: int, errors: bool
    ) -> tuple[Meeting, Expected]:
        """The sum over the gaps at `params`, from `n` paths each, and the M-step from it."""
        ...


class EStep:
    """Forward-reverse estimates for all the gaps of one series."""

    def __init__(
        self,
        chain: DiscreteChain,
        gaps: Gaps,
        space: Space,
        settings: Settings,
        seed: int,
        n_jobs: int,
    ) -> None:
        self._chain, self._gaps, self._settings = chain, gaps, settings
        self._seed, self._n_jobs = seed, n_jobs
        self._kernels = ChainKernels(chain, gaps.dimension, gaps.vector)
        self._complete = _complete_data(chain, self._kernels, gaps, space)

    def __call__(
        self, params: Params, n: int, iteration: int, errors: bool
    ) -> tuple[Meeting, Expected]:
        """The sum over the gaps at `params`, and the M-step from it."""
        complete = self._complete
        if complete.needs_sample:
            states = int((self._gaps.steps[self._gaps.hidden] + 4).sum()) * self._gaps.dimension
            check_limit("array_bytes", 16 * n * states, f"an M-step on {n:,} paths for each gap")
        request = Request(complete.terms(params), errors=errors, sample=complete.needs_sample)
        total = self.total(params, request, n, iteration)
        return total, complete.expected(params, total.mean, total.sample)

    def total(self, params: Params, request: Request, n: int, iteration: int) -> Meeting:
        """The sum of the estimates for all the gaps."""
        p, settings, gaps = self._chain.replace(**params)._p, self._settings, self._gaps

        def one(plan: Plan) -> Meeting:
            meeting = meet(plan, request, n, (self._seed, iteration), self._n_jobs)
            meeting.doubt = meeting.doubt and f"for {plan.bridge}, {meeting.doubt}"
            return meeting

        parts = thread_map(one, plan_bridges(self._kernels, p, gaps, settings), self._n_jobs)

        # Gaps of one step hide nothing. Where k is unused, they are taken as one set of paths.
        single = np.flatnonzero(~gaps.hidden)
        together = len(single) and self._chain._homogeneous
        for which in [single] if together else single[:, None]:
            paths = np.stack([gaps.starts[which].T, gaps.ends[which].T]).copy()
            first = int(gaps.first[which[0]])
            logs = self._kernels.log_density.log_weights(paths, first, p)
            if logs.min() == -math.inf:
                raise InputError(f"{gaps.describe(which[logs.argmin()])} is impossible")
            sums = request.summed(paths, first, logs) if request.summed else np.zeros((0, 1))
            sample, none = [(first, paths, np.ones(len(which)))], np.zeros((len(sums), len(sums)))
            part = Meeting(logs.sum(), sums.sum(axis=1), math.inf, 0, 0.0, none, none)
            part.sample = sample
            parts.append(part)

        return added(parts)


def added(parts: Sequence[Meeting]) -> Meeting:
    """Gaps are independent, so their means, log densities and covariances add."""
    return Meeting(
        log_density=sum(part.log_density for part in parts),
        mean=np.sum([part.mean for part in parts], axis=0),
        joined=min(part.joined for part in parts),
        n=max(part.n for part in parts),
        density_variance=sum(part.density_variance for part in parts),
        error=sum((part.error for part in parts), start=np.zeros((1, 1))),
        spread=sum((part.spread for part in parts), start=np.zeros((1, 1))),
        sample=[piece for part in parts for piece in part.sample],
        doubt=min(parts, key=lambda part: (not part.doubt, part.joined)).doubt,
    )


@dataclass(frozen=True)
class Outlook:
    """What one E-step tells of the maximum, in the coordinates of the space.

    Attributes:
        information: The observed information, by Louis's formula: that of the complete data,
            less the variance of their score over the bridges.
        error: The Monte Carlo covariance of the maximum.
        gain: The log-likelihood that seems to remain to be gained.
        noise: How much of that is to be expected from Monte Carlo error alone.
        share: The least share of the complete information that the data hold, in any direction.
        doubt: Why the E-step cannot be trusted, if it cannot.
    """

    information: np.ndarray
    error: np.ndarray
    gain: float
    noise: float
    share: float
    doubt: str


class MonteCarloEM:
    """The step and the stopping rule that `run_em` needs, with the number of paths they share.

    Where the data hold a share s of the complete information, EM covers that share of the way to
    the maximum. So the E-step itself tells how far the maximum is, and how well that is known.
    The run has converged when the distance is within its Monte Carlo error, and that error costs
    less than `tolerance` in log-likelihood; if it costs more, the paths are multiplied.

    With `accelerate`, a step goes the whole way (Aitken's method, in the form of Louis, "Finding
    the observed information matrix when using the EM algorithm", 1982). If the likelihood then
    falls by more than its error, the plain step is taken instead, and later leaps are shorter.
    """

    def __init__(
        self,
        e_step: AnyEStep,
        space: Space,
        n: int | SampleSizes,
        tolerance: float,
        accelerate: bool,
    ) -> None:
        self._e_step, self._space, self._n = e_step, space, n
        self._tolerance, self._accelerate = tolerance, accelerate
        self._longest = 8.0
        self._retreat: tuple[Params, Meeting] | None = None
        self.outlook: Outlook | None = None
        self.paths = 0

    @property
    def remaining(self) -> float:
        return self.outlook.gain + self.outlook.noise if self.outlook else math.inf

    def step(self, params: Params, iteration: int) -> Step:
        n = self.paths = self._n(iteration) if isinstance(self._n, SampleSizes) else self._n
        retreat, self._retreat = self._retreat, None
        try:
            total, expected = self._e_step(params, n, iteration, errors=True)
        except McsimError:
            if retreat is None:
                raise
            total = Meeting(-math.inf, np.zeros(0), 0.0, n)
        columns = {"paths": total.n}
        if retreat:
            plain, before = retreat
            margin = 0.5 + 4 * math.sqrt(total.density_variance + before.density_variance)
            if total.log_density < before.log_density - margin:
                self._longest = max(self._longest / 4, 1.0)
                return Step(plain, total.log_density, columns)

        leap, self.outlook = self._look_ahead(params, total, expected)
        if not self._accelerate or not total.n:
            return Step(expected.best, total.log_density, columns, self.outlook)
        self._retreat, self._longest = (expected.best, total), 2 * self._longest
        return Step(leap, total.log_density, columns, self.outlook)

    def __call__(self, params: Params, step: Step) -> bool:
        outlook = step.detail
        if outlook is None or outlook.gain > 4 * outlook.noise + 1e-7:
            return False
        if outlook.noise > self._tolerance and isinstance(self._n, int):
            self._n = max(self._n, min(4 * self._n, _MOST_PATHS))
        return bool(outlook.noise <= self._tolerance)

    def information(self, params: Params, lengths: np.ndarray) -> np.ndarray:
        """The observed information at the end of the run, from more paths if it needs them.

        Where the data hold a small share of the complete information, Louis's formula is a small
        difference of large terms, and the paths that find the maximum are too few for it.
        `lengths` has the number of draws that a path takes in each gap.
        """
        assert self.outlook
        odds = 1 / self.outlook.share - 1
        wanted = 2 * (odds / _INFORMATION_ERROR) ** 2 / max(len(lengths), 1)
        n = int(min(wanted, _MOST_STEPS / max(lengths.sum(), 1), _MOST_PATHS))
        # A share of a thousandth is that of a direction which the data do not determine at all.
        if n < 2 * self.paths or self.outlook.share <= 1e-3 or not self._accelerate:
            return self.outlook.information
        total, expected = self._e_step(params, n, 2**32 - 2, errors=True)
        return self._look_ahead(params, total, expected)[1].information

    def _look_ahead(
        self, params: Params, total: Meeting, expected: Expected
    ) -> tuple[Params, Outlook]:
        space, to_score = self._space, expected.to_score
        here, there = space.to_vector(params), space.to_vector(expected.best)
        local = Surface(space, expected.q, None).quadratic(there)
        complete = local.information
        missing = to_score @ total.spread @ to_score.T

        # Axes along which the complete information is 1, and the observed is `shares`.
        axes, curvatures = local.axes()
        axes = axes[:, curvatures > 0] / np.sqrt(curvatures[curvatures > 0])
        shares, turn = np.linalg.eigh(axes.T @ (complete - (missing + missing.T) / 2) @ axes)
        axes, shares = axes @ turn, np.clip(shares, 1e-3, 1)
        move = axes.T @ complete @ (there - here)
        jitter = axes.T @ to_score @ total.error @ to_score.T @ axes

        # A leap is only as good as the quadratic approximation of Q over the plain step.
        rise = expected.q(expected.best) - expected.q(params)
        longest = self._longest if rise / 2 < move @ move / 2 < 2 * rise else 1.0
        leap = there + axes @ (move * (np.minimum(1 / shares, longest) - 1))
        return space.to_params(leap), Outlook(
            information=complete - missing,
            error=(axes / shares) @ jitter @ (axes / shares).T,
            gain=float(np.sum(move**2 / shares) / 2),
            noise=float(np.sum(np.diag(jitter) / shares) / 2),
            share=float(shares.min(initial=1.0)),
            doubt=total.doubt,
        )
