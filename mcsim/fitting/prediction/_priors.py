"""The law of a filtered signal at each row, given the rows before it alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._random import root_seed
from ...data._events import Events
from ...models.hidden import Timeline, timeline
from ...oracles.filters._recursion import IndexedData, Recursion
from ...samplers.movers._mover import Mover, Schedule
from ...samplers.particles._branching import branching_rule
from ...samplers.particles._feynman_kac import FeynmanKac
from ...samplers.particles._filter import _default_job, _Job, _with_checked_step, particle_filter
from ...samplers.particles._population import Snapshot
from ...samplers.simulation._tracing import _kernel, plain_timeline
from ._setting import Setting, carrier, require_possible, snapshots

#: A row that leaves fewer effective particles than this has a rough residual.
FEWEST = 10


class Prior(NamedTuple):
    """The signal just before one row of a timeline is seen.

    Attributes:
        source: The row of the data, or -1 for the end of a window.
        weights: The probability of each of the `points`.
        log_survival: The log probability of no event since the row before.
        rough: Whether few particles can explain the row.
    """

    line: Timeline
    row: int
    source: int
    points: np.ndarray
    weights: np.ndarray
    log_survival: float = 0.0
    rough: bool = False

    def given(self, model: Any, *, over_gap: bool = False) -> Any:
        """`model` with the covariates of this row, or of the way to it."""
        if (covariates := self.line.covariates) is None:
            return model
        patterns = covariates.over_gap if over_gap else covariates.at_row
        return covariates.given(model, patterns[self.row])


def exact_priors(setting: Setting) -> Iterator[Prior]:
    """Each row's gap is crossed again from the exact filter before it, with nothing seen."""
    indexed = IndexedData(setting.model, setting.data, setting.grid)
    indexed.check_size(1)
    recursion, line, points = Recursion(indexed, setting.model), indexed.line, indexed.points
    blocks = [block for block, _ in recursion.forward()]
    require_possible(recursion.impossible)
    indexed.check(setting.model, (block.laws for block in blocks))

    def rows() -> Iterator[Prior]:
        for block in blocks:
            for k, row in enumerate(range(block.rows.start, block.rows.stop)):
                one, nothing = slice(row, row + 1), np.zeros((1, len(points)))
                gap = indexed.schedule.intervals(one)
                moved, gain = recursion.filter(one, gap, nothing, block.log_law(k))
                source = row if line.source is None else line.source[row]
                yield Prior(line, row, source, points, moved.last, gain[0])

    return rows()


def particle_priors(setting: Setting) -> Iterator[Prior]:
    """The particles of each row move on freely to the next."""
    if isinstance(setting.data, Events):
        yield from _before_events(setting)
        return
    design, data, n, rng = setting.design, setting.data, setting.n, setting.rng
    result = particle_filter(setting.model, data, n=n, rng=rng)
    clouds, firsts = snapshots(result, np.ones(len(data), bool)), set(data.offsets.tolist())
    schedule = Schedule(data, plain_timeline(setting.model, data), None, result._carry.max_step)
    carry = carrier(_kernel(design.mover, schedule, tuple(getattr(design.model, "reset", ()))))
    for row in range(len(data)):
        if row in firsts:
            states, weights = design.mover.start(n, rng), np.full(n, 1 / n)
        else:
            cloud = clouds.pop(row - 1)
            states, weights = carry(cloud.states, row, row + 1, rng)[0], cloud.weights
        law = _law(design.mover, states, weights)
        yield Prior(design.line, row, row, *law, rough=result._ess[row] < min(FEWEST, n / 2))


@dataclass(frozen=True)
class _BeforeEvents(_Job):
    """A filter with one more row just before each event, which parts the wait from the event."""

    def feynman_kac(self, for_laws: bool = False) -> FeynmanKac:
        data: Any = self.data
        times = np.maximum(np.nextafter(data.times, -np.inf), data.starts[0])
        line = timeline(self.model, data, times=times if len(times) else None)
        return FeynmanKac.of(self.model, Schedule(data, line, None, self.before.max_step))


def _before_events(setting: Setting) -> Iterator[Prior]:
    for base, part in zip(setting.data.offsets, setting.data.split(), strict=False):
        job = _default_job(setting.model, part, setting.n, root_seed(setting.rng))
        # Other rules change the total weight at random, which would swamp a short wait.
        job = replace(job, rule=branching_rule("systematic", 2.0, 0.0))
        fk, result = _with_checked_step(_BeforeEvents(**vars(job)))
        line, law = fk.schedule.line, partial(_law, fk.mover)
        clouds: dict[int, Snapshot] = snapshots(result, np.ones(len(line.times), bool))
        for row, gain in enumerate(result.log_predictive):
            cloud, source = clouds[max(row - 1, 0)], -1 if line.source is None else line.source[row]
            yield Prior(
                *(line, row, source if source < 0 else base + source),
                *law(cloud.states, cloud.weights),
                log_survival=0.0 if line.event[row] else gain,
                rough=result._ess[row] < min(FEWEST, setting.n / 2),
            )


def _law(mover: Mover, states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of particles. A finite signal has a point for each state."""
    if mover.labels is None:
        return mover.values(states), weights
    size = len(mover.labels)
    law = np.bincount(states[:, 0].astype(np.int64), weights, size)
    return mover.values(np.arange(size)[:, None]), law
