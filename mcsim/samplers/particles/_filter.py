"""The branching particle filter, for every hidden model."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._checks import count
from ..._errors import InputError, warn
from ..._estimate import Estimate
from ..._limits import check_limit
from ..._random import RandomSource, root_seed, stream
from ..._threads import thread_map
from ...data._rows import Rows
from ...models._markov_chain import MarkovChain
from ...models.hidden import Ending, HiddenModel, row_subjects, timeline
from ..guides._guide import Carried
from ..movers._diffusion_step_size import STARTS
from ..movers._mover import Schedule
from ._branching import NONE, Rule, branching_rule
from ._feynman_kac import FeynmanKac
from ._genealogy import NO_VARIANCE, Variance
from ._guiding import guided_for, untwisted, with_filter_laws
from ._lag import SHORTEST_STRETCH
from ._loop import ESS, FEATURES, LOG_MASS, POPULATION, PULLS
from ._population import Measure, Population, island_count
from ._result import ParticleResult
from ._trouble import trouble

#: The number of particles in the guided run that checks a plain one.
_FEW = 16


def particle_filter(
    model: HiddenModel | MarkovChain,
    data: Rows,
    *,
    n: int = 10_000,
    rng: RandomSource = None,
    guided: bool = False,
    branching: str | None = "residual",
    r: float = 2.0,
    smoothing: float = 0.1,
    max_step: float | None = None,
    after: ParticleResult | None = None,
    n_jobs: int = 1,
) -> ParticleResult:
    """Filter a hidden signal, and estimate the likelihood of the data, with weighted particles.

    The likelihood, exp(log_likelihood), is unbiased for any number of particles and any branching,
    apart from the error of a diffusion's steps. The residual rule is that of Kouritzin's algorithm
    for Markov chain observations, applied to weights in units of their average.

    Args:
        model: A `StateSpace`, `CMOM`, `CTHMM`, `MMPP` or `WhiteNoise`, or a `MarkovChain` that is
            seen directly.
        data: `Events`, `Visits` or a `Series`, as for `exact_filter`.
        n: The number of particles that each subject starts with.
        rng: A seed, a SeedSequence or a Generator.
        guided: Whether the particles look ahead to the data, which can make the log-likelihood far
            more accurate. The filter's laws then come from a second run, when they are first used.
        branching: "residual" rounds each particle's number of offspring independently.
            "stratified" rounds them together and fills the places that are free, which keeps the
            population near `n`. "systematic" resamples the whole population. None never branches:
            it is the weighted filter.
        r: A particle branches when its weight is outside (1/r, r) times the average, once the
            effective sample size is down to 1/√r of the population. Systematic resampling waits
            until it is down to 1/r. So 1 is always, and inf never.
        smoothing: The half-width of the uniform variable that is added to a weight, in units of
            the average, before it is held against 1/r and r.
        max_step: A diffusion's longest step; inf takes one step from row to row. The default
            follows the signal's time scale and the mean time between events, and is shortened
            until its bias is small beside the Monte Carlo error.
        after: The result for the piece of data before this one. A subject that goes on keeps its
            particles and their random streams, whatever `n` and `rng` are.
        n_jobs: The number of threads, which has no effect on the numbers.

    Returns:
        A `ParticleResult`. There is a warning if the particles die out, which gives a
        log-likelihood of ``-inf``, or if its standard error cannot be trusted.

    Examples:
        >>> import mcsim as mc
        >>> model = mc.MMPP(mc.MarkovChain([[0, 1], [1, 0]]), intensity=[1.0, 5.0])
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2], start=0.0, end=3.0)
        >>> estimate = mc.particle_filter(model, data, n=10_000, rng=0).estimate
        >>> exact = mc.exact_filter(model, data).log_likelihood
        >>> bool(abs(estimate.value - exact) < 4 * estimate.stderr < 0.2)
        True

    References:
        Kouritzin (2024), "Sampling and filtering with Markov chains", Signal Processing.
    """
    n = count("n", n, least=2)
    check_limit("particles", n, "the filter")
    rule = branching_rule(branching, r, smoothing)
    if after is not None and not isinstance(after, ParticleResult):
        raise InputError(f"after must be a result of particle_filter, not {after!r}")
    before = _Carry() if after is None else after._carry
    job = _Job(model, data, n, root_seed(rng), rule, max_step, before, n_jobs, bool(guided))
    fk, result = _with_checked_step(job)
    if check := _warn_of_trouble(result, fk, job):
        result = replace(result, _carry=replace(result._carry, check=check))
    return with_filter_laws(result, fk)


def bare_log_likelihood(
    model: HiddenModel | MarkovChain, fk: FeynmanKac, n: int, seed: int
) -> float:
    """The log-likelihood alone, with no checks, for a caller that repeats the filter many times."""
    job = _default_job(model, fk.schedule.data, n, seed)
    return sum(float(subject.log_predictive.sum()) for subject in job.run(fk))


def default_step(model: HiddenModel | MarkovChain, data: Rows, n: int) -> float | None:
    """The `max_step` that the filter would choose, with a warning if it is still too long."""
    return _with_checked_step(_default_job(model, data, n, 0))[0].kernel.max_step


def _default_job(model: HiddenModel | MarkovChain, data: Rows, n: int, seed: int) -> "_Job":
    return _Job(model, data, n, seed, branching_rule("residual", 2.0, 0.1), None, _Carry(), 1)


@dataclass(frozen=True)
class _Carry:
    """What one piece of the data hands to the next."""

    ending: Ending | None = None
    population: Population | None = None  # The particles of the last subject.
    signal: tuple[bool, int] | None = None  # Whether it is discrete, and its number of features.
    max_step: float | None = None
    log_likelihood: float = 0.0
    variance: Variance = NO_VARIANCE  # This comes from the subjects before the last.
    impossible: str | None = None
    extinction_time: float | None = None
    pulls: np.ndarray | None = None  # Those of the last rows.
    law: Carried | None = None  # The exact one of the particles, if a guide knew it.
    check: "_Carry | None" = None  # That of the guided run which checked this plain one.


class _Subject(NamedTuple):
    """What the filter found for one subject."""

    summaries: np.ndarray  # There is one for each row that was reached alive.
    log_predictive: np.ndarray
    measured: list[np.ndarray]
    variance: Variance
    population: Population | None  # It is kept for the last subject alone.


@dataclass(frozen=True)
class _Job:
    """One call of the filter, which can be run again to the same numbers."""

    model: HiddenModel | MarkovChain
    data: Rows
    n: int
    seed: int
    rule: Rule
    max_step: float | None
    before: _Carry
    n_jobs: int
    guided: bool = False

    def feynman_kac(self, for_laws: bool = False) -> FeynmanKac:
        line = timeline(self.model, self.data, after=self.before.ending)
        schedule = Schedule(self.data, line, self.max_step, self.before.max_step)
        fk = FeynmanKac.of(self.model, schedule)
        if self.before.signal not in (None, (fk.discrete, fk.features)):
            raise InputError("after is the result for a signal of another kind or size")
        if not self.guided:
            return fk
        population = self.before.population if line.continues else None
        return guided_for(fk, population, self.before.law, for_laws)

    def run(self, fk: FeynmanKac, measure: Measure | None = None) -> list[_Subject]:
        subjects = range(len(fk.schedule.line.offsets) - 1)
        n_jobs = self.n_jobs if len(subjects) >= island_count(self.n) else 1
        return thread_map(lambda i: self._run_subject(fk, i, measure), subjects, n_jobs)

    def replay(self, measure: Measure) -> np.ndarray:
        fk = self.feynman_kac(for_laws=True)
        blocks = [subject.measured for subject in self.run(fk, measure)]
        if not any(blocks):
            raise InputError("the particles died out before the first row")
        return _by_row(fk, blocks, np.shape(next(filter(None, blocks))[0]))

    def _run_subject(self, fk: FeynmanKac, index: int, measure: Measure | None) -> _Subject:
        line = fk.schedule.line
        population = self._population(fk, index)
        first, stop = line.offsets[index : index + 2]
        step, ends = fk.step_ends[first - 1] if first else 0, fk.step_ends[first:stop]
        log_mass, blocks = population.log_mass, []
        measured: list[np.ndarray] = []
        for end in ends if measure else ends[-1:]:
            blocks.append(population.run(fk, self.rule, step, end, self.n_jobs))
            if measure and population.total > 0:
                row, gained = first + len(measured), population.log_mass - log_mass
                measured.append(measure(untwisted(fk, population.snapshot(fk), row, gained)))
            step = end
        summaries = np.concatenate(blocks)
        if math.isnan(population.total):
            raise fk.fault(population.faulty_state(), first + len(summaries))
        log_predictive = np.diff(summaries[:, LOG_MASS], prepend=log_mass)
        if population.total == 0 and log_mass > -math.inf:
            log_predictive = np.append(log_predictive, -math.inf)
        kept = population if stop == len(line.times) else None
        return _Subject(summaries, log_predictive, measured, population.variance(), kept)

    def _population(self, fk: FeynmanKac, index: int) -> Population:
        line = fk.schedule.line
        if index == 0 and line.continues and self.before.population is not None:
            return copy.deepcopy(self.before.population)
        number = len(line.ending.subjects) - (len(line.offsets) - 1) + index
        streams = [stream(self.seed, number, k) for k in range(island_count(self.n))]
        return Population(fk.mover.start(self.n, streams[0]), streams)


def _with_checked_step(job: _Job) -> tuple[FeynmanKac, ParticleResult]:
    """Run the job, and run it again with shorter steps if its default ones prove too long."""
    first = job.feynman_kac()
    if (check := first.kernel.step_check) is None:
        return first, _result(job, first, job.run(first))

    def attempt(step: float) -> tuple[tuple[FeynmanKac, ParticleResult], np.ndarray]:
        own = replace(job, before=replace(job.before, max_step=step))
        fk = first if step == check.step else own.feynman_kac()
        subjects = own.run(fk)
        rows = np.concatenate([subject.summaries for subject in subjects])[:, FEATURES:]
        rng = np.random.default_rng(0)
        if len(rows):
            chosen = np.linspace(0, len(rows) - 1, STARTS).round().astype(int)
            means, variances = np.split(rows[chosen], 2, axis=1)
            states = rng.normal(means, np.sqrt(variances))
        else:
            states = fk.mover.start(STARTS, rng)
        return (fk, _result(own, fk, subjects)), states

    return check.run(attempt, job.n)


def _by_row(
    fk: FeynmanKac, blocks: Sequence[np.ndarray | list[np.ndarray]], shape: tuple[int, ...]
) -> np.ndarray:
    """One array from a block for each subject, with zeros for the rows after an extinction."""
    array = np.zeros((len(fk.schedule.line.times), *shape))
    for first, block in zip(fk.schedule.line.offsets, blocks, strict=False):
        if len(block):
            array[first : first + len(block)] = block
    return array


def _result(job: _Job, fk: FeynmanKac, subjects: list[_Subject]) -> ParticleResult:
    line, before = fk.schedule.line, job.before
    summaries = _by_row(fk, [s.summaries for s in subjects], (FEATURES + fk.features,))
    log_predictive = _by_row(fk, [s.log_predictive for s in subjects], ())
    log_likelihood = before.log_likelihood + float(log_predictive.sum())
    impossible, extinction_time = before.impossible, before.extinction_time
    if impossible is None and log_likelihood == -math.inf:
        row = int(log_predictive.argmin())
        impossible = f"every particle died at {fk.schedule.describe(row)}"
        extinction_time = float(line.times[row])

    closed = sum((subject.variance for subject in subjects[:-1]), before.variance)
    if before.population is not None and not line.continues:
        closed += before.population.variance()
    variance = closed + subjects[-1].variance
    stderr = math.inf if impossible else math.sqrt(variance.value)
    ess, bias = float(summaries[:, ESS].min()), 0.0 if impossible else -variance.value / 2
    features, pulls = summaries[:, FEATURES:], summaries[:, PULLS:FEATURES]
    if before.pulls is not None:
        pulls = np.concatenate([before.pulls, pulls])
    law: dict[str, Any]
    if fk.mover.labels is not None:
        points = fk.mover.values(np.arange(fk.features)[:, None])
        law = {"_laws": features, "_labels": fk.mover.labels, "_points": points}
    else:
        shape = len(features), *fk.mover.values(np.zeros((1, fk.mover.dimension))).shape[1:]
        mean, spread = (part.reshape(shape) for part in np.split(features, 2, axis=1))
        law = {"_moments": (mean, np.sqrt(spread))}
    return ParticleResult(
        log_likelihood=log_likelihood,
        times=line.times,
        subjects=row_subjects(job.data, line),
        log_predictive=log_predictive,
        impossible=impossible,
        estimate=Estimate(log_likelihood, stderr, ess, variance.df, bias=bias),
        extinction_time=extinction_time,
        _population=summaries[:, POPULATION].astype(np.int64),
        _ess=summaries[:, ESS],
        _pulls=pulls,
        _sweep=variance.sweep,
        _replay=job.replay,
        _earlier=before.log_likelihood,
        _rows_only=line.widths is None,
        _carry=_Carry(
            line.ending,
            subjects[-1].population,
            (fk.discrete, fk.features),
            fk.kernel.max_step,
            log_likelihood,
            closed,
            impossible,
            extinction_time,
            pulls[-SHORTEST_STRETCH:],
            fk.guide.last_law() if fk.guide and hasattr(fk.guide, "last_law") else None,
        ),
        **law,
    )


def _warn_of_trouble(
    result: ParticleResult, fk: FeynmanKac, job: _Job, also: str = ""
) -> _Carry | None:
    """Give any warning. Return what a guided check hands on, so that it sees across the pieces."""
    check = None

    def guided_run() -> Estimate:
        nonlocal check
        rule, before = branching_rule("systematic", 2.0, 0.0), job.before.check or job.before
        few = replace(job, n=_FEW, guided=True, rule=rule, before=before)
        own = few.feynman_kac()
        other = _result(few, own, few.run(own))
        check = other._carry if other._carry.law else None
        return other.estimate

    if words := trouble(result, fk, job.n, guided_run):
        advice = ", or let them branch" if job.rule.kind == NONE else ""
        advice += ", or guided=True to let them look ahead" if fk.guide is None else ""
        warn(f"{words}{also}. Use more particles{advice}")
    return check
