"""What forecasts and residuals share: a model on its data, and particles that move among rows."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._checks import count, one_of
from ..._errors import InputError, NoOracleError
from ..._jit._compile import compiled
from ..._limits import check_limit
from ..._random import RandomSource, root_seed, stream
from ...data._rows import Rows
from ...oracles.grids._choice import GridLike
from ...samplers.movers._mover import LOG_WEIGHT, STATE, Kernel
from ...samplers.particles._filter import particle_filter
from ...samplers.particles._population import Snapshot
from ...samplers.particles._result import ParticleResult
from ...samplers.simulation._design import Design
from ..search._result import Fit

T = TypeVar("T")


class Setting:
    """The checked arguments of one call.

    Attributes:
        model: The fit's model, or the model that was given in its place.
        design: The data as that model reads them.
        filtered: Whether the model has filters, as a hidden one and a finite chain do.
    """

    def __init__(
        self,
        fit: object,
        data: object,
        n: int,
        rng: RandomSource,
        method: str | None,
        grid: GridLike,
        steps: int | None,
    ) -> None:
        self.model: Any = fit.model if isinstance(fit, Fit) else fit
        if not hasattr(self.model, "_parameters"):
            raise InputError(f"the first argument must be a fit or a model, not {fit!r:.60}")
        if not isinstance(data, Rows):
            raise InputError(f"data must be a Series, Events or Visits, not {type(data).__name__}")
        self.n, self.grid = count("n", n, least=2), grid
        # Data that were simulated from the same seed must not share these random numbers.
        self.rng = stream(root_seed(rng), 2**32 - 1)
        check_limit("particles", self.n, "a prediction")
        self.design = design = Design(self.model, data, None, self.rng)
        self.data: Any = design.data
        self.filtered = design.hidden or design.mover.labels is not None
        if method is not None:
            one_of("method", method, ("exact", "particles"))
        if not design.hidden and (method is not None or grid is not None):
            raise InputError("method= and grid= are for a hidden model")
        if steps is not None and not hasattr(self.model, "discretize"):
            raise InputError("steps= is for a Diffusion that is seen directly")
        self.method, self.steps = method, None if steps is None else count("steps", steps)
        if isinstance(fit, Fit):
            self.steps = self.steps or fit.steps
            if method is None and grid is None and design.hidden and fit.method == "particles":
                self.method = "particles"

    def either(self, exactly: Callable[["Setting"], T], sampled: Callable[["Setting"], T]) -> T:
        """The answer by the method that was asked for; by default the exact one, if it exists."""
        if self.method != "particles":
            try:
                return exactly(self)
            except NoOracleError:
                if self.method == "exact":
                    raise
        return sampled(self)


def require_possible(impossible: str | None) -> None:
    """Refuse data after which the signal has no law."""
    if impossible:
        raise InputError(f"{impossible}, so the model predicts nothing from there on")


def snapshots(result: ParticleResult, wanted: np.ndarray) -> dict[int, Snapshot]:
    """The weighted particles at each of the filter's rows that is `wanted`."""
    require_possible(result.impossible)
    size = 8 * int(result._population[wanted].sum()) * (1 + 2 * result.mean[0].size)
    check_limit("array_bytes", size, "the particles of every row")
    kept, rows = {}, iter(range(len(wanted)))

    def keep(snapshot: Snapshot) -> np.ndarray:
        if wanted[row := next(rows)]:
            kept[row] = Snapshot._make(map(np.array, snapshot))
        return np.zeros(0)

    result._replay(keep)
    return kept


def last_particles(
    setting: Setting, rng: np.random.Generator
) -> tuple[ParticleResult, list[Snapshot]]:
    """A particle filter of the data, and its particles at each subject's end."""
    result = particle_filter(setting.model, setting.data, n=setting.n, rng=rng)
    wanted = np.isin(np.arange(len(result.times)), setting.design.line.offsets[1:] - 1)
    return result, list(snapshots(result, wanted).values())


def carrier(kernel: Kernel) -> Callable[[np.ndarray, int, int, np.random.Generator], np.ndarray]:
    """``carry(starts, first, stop, rng)`` moves independent particles to the rows first:stop.

    They start at the row before, and the answer has the axes (row, particle, coordinate).
    """
    advance, inputs = kernel.advance, kernel.inputs(2)

    def walk(
        particle: np.ndarray,
        starts: np.ndarray,
        first: int,
        steps: np.ndarray,
        inputs: Any,
        out: np.ndarray,
        rng: Any,
    ) -> None:
        edges = np.arange(2)
        for i in range(len(starts)):
            for j in range(starts.shape[1]):
                particle[STATE + j, 0] = starts[i, j]
            for row in range(first, first + len(out)):
                for step in range(steps[row]):
                    advance(particle, edges, row, step, step == steps[row] - 1, inputs, rng)
                    if np.isnan(particle[LOG_WEIGHT, 0]):
                        return
                for j in range(starts.shape[1]):
                    out[row - first, i, j] = particle[STATE + j, 0]

    run = compiled(walk)

    def carry(starts: np.ndarray, first: int, stop: int, rng: np.random.Generator) -> np.ndarray:
        particle = np.zeros((STATE + starts.shape[1], 1))
        out, starts = np.empty((stop - first, *starts.shape)), np.array(starts, float, order="C")
        with kernel.explained(inputs), np.errstate(all="ignore"):
            run(particle, starts, int(first), kernel.steps, inputs, out, rng)
        if np.isnan(particle[LOG_WEIGHT, 0]):
            error = kernel.step_error or (lambda x: InputError(f"the signal cannot leave x = {x}"))
            raise error(particle[STATE:, 0])
        return out

    return carry
