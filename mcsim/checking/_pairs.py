"""The pairs of a way to draw and a log density in a model, tested where its sampler goes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import InputError, McsimError
from .._jit._interpret import interpreted
from ..data._rows import Rows
from ..data._series import Series
from ..models._discrete_chain import DiscreteChain
from ..models._gaps import Gaps
from ..models.hidden import StateSpace, timeline
from ..samplers.bridges._api import bridge_sample
from ..samplers.bridges.halves._compiled_chain import ChainKernels
from ..samplers.particles._filter import particle_filter
from ..samplers.particles._population import Snapshot
from ._agreement import Law, agreement, shown
from ._report import Finding

#: The points for a step, and for an observation, whose `draw` runs as Python.
_STEP_POINTS, _DRAW_POINTS = 800_000, 160_000
_FEWEST_STATES, _MOST_STATES, _DRAW_STATES = 48, 200, 10
_EXTREMES = 4000

#: A step's index, the state before it, and the state after it if that is known.
Move = tuple[int, np.ndarray, np.ndarray | None]


def bridge_pairs(
    chain: DiscreteChain, gaps: Gaps, bridge: dict[str, Any], rng: np.random.Generator
) -> Iterator[Finding | str]:
    """Test a chain's steps at states of its bridge, or else at its start."""
    first, steps = int(gaps.first[0]), int(gaps.steps[0])
    size = int(np.clip(steps, _FEWEST_STATES, _MOST_STATES))
    chosen = np.linspace(0, steps - 1, size).round().astype(int)
    moves: list[Move]
    try:
        paths = bridge_sample(chain, **bridge, n=2000, rng=rng).resample(size, rng)
        paths = paths.reshape(size, steps + 1, -1)
        moves = [(first + s, x[s], x[s + 1]) for s, x in zip(chosen, paths, strict=True)]
    except McsimError:  # The study says why, unless the cause is found here.
        moves = [(first, gaps.starts[0], None)]
    kernels = ChainKernels(chain, gaps.dimension, gaps.vector)
    laws = [_step_law(kernels, chain._p, *move) for move in moves]
    yield agreement(("step", "log_density"), laws, _STEP_POINTS, rng)
    if kernels.has_reverse and moves[0][2] is not None:
        laws = [_step_law(kernels, chain._p, k, y, None, back=True) for k, _, y in moves]
        yield agreement(("reverse_step", "reverse_log_density"), laws, _STEP_POINTS, rng)


def _step_law(
    kernels: ChainKernels, p: object, k: int, x: Any, after: np.ndarray | None, back: bool = False
) -> Law:
    stepper = kernels.reverse if back else kernels.forward
    density = kernels.reverse_log_density if back else kernels.log_density

    def copies(n: int) -> np.ndarray:
        return np.tile(np.ravel(x).astype(float)[:, None], (2, 1, n))

    def step(z: np.ndarray) -> np.ndarray:
        paths = copies(z.shape[1])
        stepper.fill(paths[None], z[None, None], np.array([k]), p)
        return paths[1].T

    def log_density(y: np.ndarray) -> np.ndarray:
        paths = copies(len(y))
        paths[1] = y.T
        return density.each(paths[:1], paths[1:], np.array([k]), p)[0]

    def extremes(rng: np.random.Generator) -> np.ndarray:
        """Steps from noise of which each entry is tiny, ordinary or huge."""
        shape = kernels.draws, _EXTREMES
        return step(rng.standard_normal(shape) * rng.choice([1e-8, 1e-3, 1.0, 4.0, 16.0], shape))

    def draw(n: int, rng: np.random.Generator) -> np.ndarray:
        return step(rng.standard_normal((kernels.draws, n)))

    place = f"k = {k}, {'x_next' if back else 'x'} = {shown(x)}"
    return Law(place, draw, log_density, extremes, after)


def filter_pairs(model: Any, data: Rows, rng: np.random.Generator) -> Iterator[Finding | str]:
    """Test a signal's steps and an observation's draws at states that the filter visits."""
    signal = getattr(model, "signal", None)
    has_steps = getattr(signal, "log_density", None) is not None
    if not has_steps and getattr(model, "draw", None) is None:
        return
    states = []

    def keep_one(snapshot: Snapshot) -> np.ndarray:
        states.append(snapshot.x[rng.choice(len(snapshot.x), p=snapshot.weights)].copy())
        return np.zeros(())

    try:
        particle_filter(model, data, n=1000, rng=rng)._replay(keep_one)
    except McsimError:
        states = [model._one_state()[0]]
    line = timeline(model, data)

    def at_rows(number: int) -> Iterator[tuple[int, Any, Any]]:
        """Rows that are spread over the data, with a state and the model as it is there."""
        for row in np.linspace(0, len(states) - 1, number).round().astype(int):
            given = line.covariates
            yield row, states[row], given.given(model, given.at_row[row]) if given else model

    if has_steps:
        chain: DiscreteChain = model.signal
        kernels = ChainKernels(chain, np.size(states[0]), np.ndim(states[0]) > 0)
        origins = np.repeat(line.times[line.offsets[:-1]], np.diff(line.offsets))
        k = np.rint(chain._first_step(origins) + (line.times - origins) / chain.dt).astype(int)
        # No step leaves a subject's last row, so a table by k may have no entry for it.
        k = k.clip(max=max(k.max() - 1, k.min()))
        rows = at_rows(_FEWEST_STATES)
        laws = [_step_law(kernels, own.signal._p, k[row], x, None) for row, x, own in rows]
        yield agreement(("step", "the signal's log_density"), laws, _STEP_POINTS, rng)
    if getattr(model, "draw", None) is not None:
        laws = [_draw_law(own, x, data) for _, x, own in at_rows(_DRAW_STATES)]
        yield agreement(("draw", "log_density"), laws, _DRAW_POINTS, rng)


def _draw_law(model: StateSpace, x: Any, data: Any) -> Law:
    assert model.draw is not None
    function, p, shape = interpreted(model.draw), model._p, data.values.shape[1:]

    def draw(n: int, rng: np.random.Generator) -> np.ndarray:
        try:
            rows = np.array([function(x, rng, p) for _ in range(n)], dtype=float).reshape(n, -1)
        except (TypeError, AttributeError, LookupError, ValueError, ArithmeticError) as error:
            raise InputError(f"draw(x, rng, p) fails at x = {x}: {error}") from error
        if rows.shape[1] != (size := int(np.prod(shape))):
            raise InputError(
                f"draw gives {rows.shape[1]} numbers, but a row of the data has {size}"
            )
        return rows

    def log_density(y: np.ndarray) -> np.ndarray:
        samples = Series(y.reshape(-1, *shape), dt=1.0)
        return model._log_densities(np.array([x]), samples, strict=False)[:, 0]

    return Law(f"x = {shown(x)}", draw, log_density)
