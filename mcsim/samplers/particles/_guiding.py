"""What guiding adds to the filter: a trial of the guide, and the way back to the filter's own law.

Guided particles gather where the later data want them, and may leave the filter's law unexplored.
So that law comes from a second run, in which half of the particles do not look ahead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._errors import warn
from ..._random import stream
from ..guides._guide import LARGEST_MISFIT, Carried
from ._branching import branching_rule
from ._feynman_kac import FeynmanKac
from ._population import Population, Snapshot
from ._result import ParticleResult

#: The share of the particles that do not look ahead in the second run.
_EVEN_SHARE = 0.5
#: A guide that is not trusted is tried with these shares, and so many particles and subjects.
_SHARES, _TRIAL_PARTICLES, _TRIAL_SUBJECTS = (0.05, 0.5, 1.0), 256, 32
#: An exact guide leaves only the error of rounding, which is below this part of the result.
_ROUNDING = 1e-10
_FEWEST_EFFECTIVE = 10
#: The filter has a mode that the guide lacks if, for so many rows on end, its standard deviation is
#: so many times the guide's.
_OTHER_MODE = ((1, 50.0), (5, 5.0))
#: A wide first law leaves few particles, so this many more look for modes in the first rows.
_AT_FIRST, _FIRST_ROWS = 16_384, 5
_RULE = branching_rule("residual", 2.0, 0.1)


def guided_for(
    plain: FeynmanKac, before: Population | None, law: Carried | None, for_laws: bool
) -> FeynmanKac:
    """The guided model of the first run or of the second, which goes on from `before`.

    `law` is the exact law of those particles, if that is known.
    """
    carried = None
    if before is not None and before.total > 0:
        snapshot = before.snapshot(plain)
        carried = law or Carried(snapshot.states, snapshot.weights)
    fk = after_trial(plain.guided(carried=carried), carried)
    return fk.with_share(max(fk.share, _EVEN_SHARE)) if for_laws else fk


def after_trial(fk: FeynmanKac, carried: Carried | None = None) -> FeynmanKac:
    """`fk` with the share that does best in small runs, unless its guide is trusted.

    A share of one does not look ahead at all. The runs have streams of their own, so the choice
    leaves the likelihood unbiased. A guide that follows one of several modes is not used: most of
    its runs would lose the others, and with them the variance that shows the loss.
    """
    if fk.guide is None or fk.guide.misfit <= LARGEST_MISFIT:
        return fk
    offsets, _ = fk.schedule.line.offsets, fk.loop  # The choices then share the loop.
    subjects = np.unique(np.linspace(0, len(offsets) - 2, _TRIAL_SUBJECTS).astype(int))
    choices = [fk.with_share(share) for share in _SHARES]
    values, variances = np.zeros((2, len(choices)))
    own = fk.guide.filter_variances() if hasattr(fk.guide, "filter_variances") else None

    def run(k: int, subject: int, n: int, stop: int) -> tuple[Population, bool]:
        """The particles before the row `stop`, and whether plain ones have found another mode."""
        rng, first = stream(0, subject, k, 1), offsets[subject]
        states = fk.mover.start(n, rng)
        if carried is not None and subject == 0:
            states = rng.choice(carried.states, n, p=carried.weights)
        population, begin = Population(states, [rng]), fk.step_ends[first - 1] if first else 0
        rows = population.run(choices[k], _RULE, begin, fk.step_ends[stop - 1], 1)
        if own is None or choices[k].share < 1:
            return population, False
        return population, _far_wider(rows[:, -own.shape[1] :], own[first : first + len(rows)])

    for subject in subjects:
        stop = offsets[subject + 1]
        early = min(offsets[subject] + _FIRST_ROWS, stop)
        if own is not None and run(len(choices) - 1, subject, _AT_FIRST // len(subjects), early)[1]:
            return choices[-1]
        for k in range(len(choices)):
            population, other_mode = run(k, subject, _TRIAL_PARTICLES, stop)
            if other_mode:
                return choices[-1]
            values[k] += population.log_mass if population.total > 0 else -math.inf
            variances[k] += population.variance().value
    if values.max() == -math.inf:
        return choices[0]
    # A run that has missed something is low by more than its own variance explains.
    best = values.argmax()
    shortfalls = values[best] - values - 2 * np.sqrt(variances + variances[best])
    return choices[int(np.argmin(variances + np.maximum(shortfalls, 0) ** 2))]


def _far_wider(variances: np.ndarray, others: np.ndarray) -> bool:
    """Whether a coordinate's `variances` exceed the `others` as a second mode would make them."""
    return any(
        sliding_window_view((variances > times**2 * others) & (others > 0), rows, 0).all(-1).any()
        for rows, times in _OTHER_MODE
        if len(variances) >= rows
    )


def untwisted(fk: FeynmanKac, snapshot: Snapshot, row: int, log_mass: float) -> Snapshot:
    """The particles at `row` with the filter's weights, if they now weigh exp(`log_mass`)."""
    if fk.guide is None:
        return snapshot
    with np.errstate(divide="ignore"):
        ahead = np.log1p(-fk.share) + fk.guide.look_ahead(snapshot.states, row)
        log_weights = np.log(snapshot.weights) - np.logaddexp(np.log(fk.share), ahead)
    weights = np.exp(log_weights - log_weights.max())
    log_mass += log_weights.max() + math.log(weights.sum())
    return snapshot._replace(weights=weights / weights.sum(), log_mass=log_mass)


class _Guided(ParticleResult):
    """A result whose laws and predictive densities are found when they are first needed."""

    _first_run: ParticleResult
    _first_rows: np.ndarray
    _describe: Callable[[int], str]

    @cached_property
    def _summaries(self) -> np.ndarray:
        """By row: the log of the likelihood so far, the effective sample size, and the law."""

        def measure(snapshot: Snapshot) -> np.ndarray:
            weights = snapshot.weights
            if self._labels is not None:
                states = snapshot.states[:, 0].astype(np.int64)
                law = np.bincount(states, weights, len(self._labels))
            else:
                mean = weights @ snapshot.x
                law = np.append(mean, np.sqrt(weights @ np.square(snapshot.x - mean)))
            return np.append([snapshot.log_mass, 1 / (weights @ weights)], law)

        rows = self._replay(measure)
        sizes = rows[:, 1]
        if self.impossible is None and sizes.min() < min(_FEWEST_EFFECTIVE, sizes.max() / 10):
            warn(
                f"the filter's law at {self._describe(int(sizes.argmin()))} rests on particles "
                f"that are worth {sizes.min():.1f} equal ones, so it cannot be trusted there. The "
                "log-likelihood is not affected. Use more particles"
            )
        return rows

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self._first_run._moments is None:
            return None
        mean, sd = np.split(self._summaries[:, 2:], 2, axis=1)
        shape = self._first_run._moments[0].shape
        return mean.reshape(shape), sd.reshape(shape)

    @cached_property
    def log_predictive(self) -> np.ndarray:
        """The second run's, with the gap to the first run's sum spread evenly over the rows."""
        (masses, sizes), first = self._summaries[:, :2].T, self._first_run.log_predictive
        own = np.diff(masses, prepend=0.0)
        own[self._first_rows] = masses[self._first_rows]
        own = np.where(first == -math.inf, first, np.where(sizes > 0, own, 0.0))
        return own + (first - own).mean() if np.isfinite(first).all() else own


def with_filter_laws(result: ParticleResult, fk: FeynmanKac) -> ParticleResult:
    """`result`, without what its guided run says of the rows, if it is that of a guided run."""
    if fk.guide is None:
        return result
    estimate, own = result.estimate, object.__new__(_Guided)
    least = _ROUNDING * (1 + np.abs(result.log_predictive).sum())
    vars(own).update(
        {k: v for k, v in vars(result).items() if k not in ("_moments", "log_predictive")},
        estimate=replace(estimate, stderr=max(estimate.stderr, float(least))),
        _laws=None if result._laws is None else lambda: own._summaries[:, 2:],
        _first_run=result,
        _first_rows=fk.schedule.line.offsets[:-1],
        _describe=fk.schedule.describe,
    )
    return own
