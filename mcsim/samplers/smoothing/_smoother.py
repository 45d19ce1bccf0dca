"""The particle smoother, for every hidden model."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._checks import count
from ..._errors import InputError, LimitError, warn
from ..._estimate import unseen_stderr
from ..._limits import check_limit
from ..._random import RandomSource, root_seed, stream
from ..._threads import thread_map
from ...data._rows import Rows
from ...models._markov_chain import MarkovChain
from ...models.hidden import HiddenModel
from ..movers._mover import StepDensity
from ..particles._branching import branching_rule
from ..particles._feynman_kac import FeynmanKac
from ..particles._filter import _Carry, _Job, _Subject, _warn_of_trouble, _with_checked_step
from ..particles._guiding import with_filter_laws
from ..particles._population import Measure, Population
from ..particles._trouble import MOST_STATES
from ._backward import Draws, Generations, through_densities, through_equal_states
from ._history import History, particle_bytes, recorder
from ._result import SmootherResult, Statistic, shares

#: The history has room for this many times n particles a generation, and grows if that is too few.
_ROOM = 1.25
#: A row at which the paths are worth fewer particles than this draws a warning.
_FEWEST_EFFECTIVE = 10
#: More are asked of a finite chain whose particles left a state empty: where they barely found one
#: change of state, they may have missed another.
_FEWEST_BESIDE_GAPS = 30
#: States that no path is in draw a warning if they have more than this probability in all.
_NOTABLE = 0.05
#: The standard errors come from so many runs, each with this share of the particles, or this many.
_RUNS, _SHARE, _FEWEST_A_RUN = 24, 1 / 16, 200
_NO_PATHS = ". That subject has no paths"
_SAME_PARTICLES = ". The smoother rests on the same particles, and may be further off than it says"
_TRACED = (
    ". Paths of a real state can part only if its step has a density: a DiscreteChain needs its "
    "log_density, and for a Series a Diffusion can give way to its discretize(dt)"
)


def particle_smoother(
    model: HiddenModel | MarkovChain,
    data: Rows,
    *,
    n: int = 10_000,
    rng: RandomSource = None,
    guided: bool = False,
    max_step: float | None = None,
    n_jobs: int = 1,
) -> SmootherResult:
    """Draw paths of a hidden signal given all the data, at a cost that is linear in `n`.

    The branching filter runs forwards and keeps its particles, and then `n` paths are drawn
    backwards through them. A path may change to another parent if the signal is a chain in discrete
    time with a `log_density`, and otherwise to another particle in the same state. A `Diffusion`
    allows neither, so its paths are lines of descent, which meet on a long record. There is a
    warning if the paths pass through few particles at some row, or if the filter is in trouble.

    Args:
        model: A `StateSpace`, `CMOM`, `CTHMM`, `MMPP` or `WhiteNoise`, or a `MarkovChain` that is
            seen directly.
        data: `Events`, `Visits` or a `Series`, as for `exact_smoother`.
        n: The number of particles that each subject starts with, and of its paths.
        rng: A seed, a SeedSequence or a Generator.
        guided: Whether the filter's particles look ahead to the data, as in `particle_filter`. They
            then gather where the paths will go, which helps most where the data surprise the model.
        max_step: A diffusion's longest step, as in `particle_filter`.
        n_jobs: The number of threads, which share the subjects and the runs behind the standard
            errors. It has no effect on the numbers.

    Returns:
        A `SmootherResult`.

    Raises:
        LimitError: Before anything is drawn, if the particles of all rows and the paths would take
            more than the limit ``array_bytes``.

    Examples:
        >>> import mcsim as mc
        >>> model = mc.MMPP(mc.MarkovChain([[0, 1], [1, 0]]), intensity=[1.0, 5.0])
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2], start=0.0, end=3.0)
        >>> smooth = mc.particle_smoother(model, data, n=10_000, rng=0)
        >>> error = smooth.mean - mc.exact_smoother(model, data).mean
        >>> bool((abs(error) < 4 * smooth.mean_stderr).all())
        True

    References:
        Dau and Chopin (2023), "On backward smoothing algorithms", Annals of Statistics.
    """
    n = count("n", n, least=2)
    check_limit("particles", n, "the smoother")
    rule = branching_rule("residual", 2.0, 0.1)
    job = _SmoothingJob(
        model, data, n, root_seed(rng), rule, max_step, _Carry(), n_jobs, bool(guided)
    )
    fk, filtered = _with_checked_step(job)
    sweeps, draws = job.found.pop(fk)
    job = replace(job, before=_Carry(max_step=fk.kernel.max_step))
    plain = _Job(**{each.name: getattr(job, each.name) for each in fields(_Job)})
    gaps = fk.discrete and fk.guide is None and not filtered._state_laws().all()
    fewest = min(_FEWEST_BESIDE_GAPS if gaps else _FEWEST_EFFECTIVE, n / 10)
    missed = _missed(fk, draws) if gaps else np.zeros(len(draws.ess))
    warned = _warn_of_few(sweeps, draws.ess, fewest) or _warn_of_missed(fk, missed, draws.ess)
    if not warned or filtered.impossible:
        _warn_of_trouble(filtered, fk, plain, _NO_PATHS if filtered.impossible else _SAME_PARTICLES)
    filtered = with_filter_laws(replace(filtered, _replay=plain.replay), fk)
    return SmootherResult.of(filtered, fk.mover, draws, missed, partial(_variance, job))


def _step_density(fk: FeynmanKac) -> StepDensity | None:
    """The density by which a path chooses among parents that have the weights of `fk`, if any."""
    describe = getattr(fk.mover, "log_density", None)
    density = describe(fk.weights, fk.schedule) if describe else None
    if density is None or fk.guide is None:
        return density
    return fk.guide.untwisting(density, fk.share) if hasattr(fk.guide, "untwisting") else None


class _Sweeps:
    """The two passes over any subject of one Feynman-Kac model."""

    def __init__(self, fk: FeynmanKac) -> None:
        self.fk, self.offsets, self._recorder = fk, fk.schedule.line.offsets, recorder(fk)
        self.density = _step_density(fk)
        self._backward = through_densities(self.density.log_density) if self.density else None
        #: How many generations lead up to each row. A density is that of a single step.
        self._sizes = fk.kernel.steps if self.density else np.ones_like(fk.kernel.steps)

    def empty(self, rows: int, n: int) -> Draws:
        return Draws(np.zeros((rows, self.fk.mover.dimension, n)), np.zeros(rows))

    def check_size(self, n: int, room: float) -> None:
        """Hold the paths of all subjects, with the history of the longest, to the limit."""
        d, longest = self.fk.mover.dimension, np.add.reduceat(self._sizes, self.offsets[:-1]).max()
        size = n * (8.0 * d * len(self._sizes) + room * particle_bytes(d) * float(longest))
        check_limit("array_bytes", size, f"the smoother, which keeps {n:,} particles for each row,")

    def run(self, job: _Job, index: int, out: Draws) -> _Subject:
        """Filter one subject, and fill `out` with its paths unless the particles die out."""
        first, stop = self.offsets[index : index + 2]
        generations, d = int(self._sizes[first:stop].sum()), self.fk.mover.dimension
        room = math.ceil(_ROOM * job.n * generations)
        while True:
            history = History.empty(d, generations, room, self.density is not None)
            subject = _Job._run_subject(job, self._recorder(history), index, None)
            if len(subject.summaries) < stop - first:
                return subject
            if history.offsets[-1] <= room:
                break
            room = int(history.offsets[-1])
            self.check_size(job.n, room / (job.n * generations))
        rng = stream(job.seed, index)
        if self._backward is None or self.density is None:
            through_equal_states(history, out, rng)
            return subject
        plan = self._generations(first, stop)
        if (failed := self._backward(history, plan, self.density.inputs(job.n), out, rng)) >= 0:
            raise InputError(
                "log_density(k, x, x_next, p) is NaN for a step towards "
                f"{self.fk.schedule.describe(plan.row[failed])}; it must be -inf for a step that "
                "the chain cannot take"
            )
        return subject

    def _generations(self, first: int, stop: int) -> Generations:
        sizes = self._sizes[first:stop]
        rows = np.repeat(np.arange(first, stop), sizes)
        numbers = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        places = np.where(numbers == self._sizes[rows] - 1, rows - first, -1)
        return Generations(rows, numbers, self.fk.schedule.gaps[rows] > 0, places)


@dataclass(frozen=True)
class _SmoothingJob(_Job):
    """A call of the filter that also smooths, and leaves the paths of its last run in `found`."""

    found: dict[FeynmanKac, tuple[_Sweeps, Draws]] = field(default_factory=dict)

    def run(self, fk: FeynmanKac, measure: Measure | None = None) -> list[_Subject]:
        self.found.clear()
        sweeps = _Sweeps(fk)
        sweeps.check_size(self.n, _ROOM)
        draws = sweeps.empty(sweeps.offsets[-1], self.n)
        self.found[fk] = sweeps, draws

        def one(index: int) -> _Subject:
            rows = slice(*sweeps.offsets[index : index + 2])
            return sweeps.run(self, index, Draws(draws.states[rows], draws.ess[rows]))

        return thread_map(one, range(len(sweeps.offsets) - 1), self.n_jobs)

    def _population(self, fk: FeynmanKac, index: int) -> Population:
        """One island, so that a generation is in one place, with a coordinate for the history."""
        rng = stream(self.seed, index, 0)
        return Population(np.pad(fk.mover.start(self.n, rng), ((0, 0), (0, 1))), [rng])


def _variance(job: _SmoothingJob, statistic: Statistic, values: np.ndarray) -> np.ndarray:
    """The variance of `values`, which is `statistic` of the paths, from smaller independent runs.

    This is subsampling: their mean square about `values`, scaled by their share of the particles.
    So it grows where fewer particles are biased, or where the full run stands apart.
    """
    variance, n, sweeps = np.full(values.shape, np.inf), job.n, _Sweeps(job.feynman_kac())
    seeds = [root_seed(stream(job.seed, 0, 0, k)) for k in range(_RUNS)]

    def one(index: int, size: int, seed: int) -> np.ndarray | None:
        draws = sweeps.empty(sweeps.offsets[index + 1] - sweeps.offsets[index], size)
        sweeps.run(replace(job, n=size, seed=seed), index, draws)
        return statistic(draws.states) if draws.ess[0] else None

    for index, (first, stop) in enumerate(pairwise(sweeps.offsets)):
        size = min(n, max(math.ceil(_SHARE * n), _FEWEST_A_RUN))
        while True:
            runs = thread_map(partial(one, index, size), seeds, job.n_jobs)
            found = [run for run in runs if run is not None]
            if len(found) == _RUNS or size == n:
                break
            size = min(n, 4 * size)  # Runs that die out are too small to tell of the full one.
        if len(found) > 2:
            shift = np.mean(found, axis=0) - values[first:stop]
            variance[first:stop] = size / n * np.var(found, axis=0, ddof=1) + _SHARE * shift**2
    return variance


def _missed(fk: FeynmanKac, draws: Draws) -> np.ndarray:
    """By row, the probability that a finite chain's guide gives to the states with no path."""
    with suppress(InputError, LimitError):
        guide = fk.guided().guide if fk.features <= MOST_STATES else None
        if guide and hasattr(guide, "smoothed"):
            empty = (shares(draws.states, fk.features) == 0) & (draws.ess > 0)[:, None]
            return np.where(empty, guide.smoothed(), 0.0).sum(axis=1)
    return np.zeros(len(draws.ess))


def _warn_of_missed(fk: FeynmanKac, missed: np.ndarray, ess: np.ndarray) -> bool:
    """Warn if the paths lack more than their small number explains, and return whether they do."""
    rows = [k for k in np.flatnonzero(missed > _NOTABLE) if missed[k] > 4 * unseen_stderr(ess[k])]
    if rows:
        row = int(max(rows, key=missed.__getitem__))
        warn(
            f"the paths miss a visit that the data favour: at {fk.schedule.describe(row)}, states "
            f"that no path is in have a probability of {missed[row]:.2g}. Use more particles, or "
            "guided=True"
        )
    return bool(rows)


def _warn_of_few(sweeps: _Sweeps, ess: np.ndarray, fewest: float) -> bool:
    """Warn if the paths pass through few particles, and return whether they do."""
    few = (ess > 0) & (ess < fewest)
    if few.any():
        row = int(np.where(few, ess, np.inf).argmin())
        warn(
            f"the paths pass through few particles at {few.sum():,} of {len(ess):,} rows, and are "
            f"worth {ess[row]:.1f} at {sweeps.fk.schedule.describe(row)}. Near those rows, which "
            "the result's ess shows, the smoother and its standard errors cannot be trusted. Use "
            f"more particles{'' if sweeps.fk.guide else ', or guided=True'}"
            f"{'' if sweeps.density or sweeps.fk.discrete else _TRACED}"
        )
    return bool(few.any())
