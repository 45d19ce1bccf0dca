"""The record of a particle filter: the states, weights and parents of every generation.

The loop knows nothing of it. The mover's kernel is wrapped in one that writes the record, and each
particle carries its place in the last generation as one more coordinate, which offspring inherit.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._jit import _vector_math
from ..._jit._arguments import borrow
from ..._jit._compile import jit
from ..._jit._reductions import largest
from ..movers._mover import LOG_WEIGHT, STATE
from ..particles._feynman_kac import FeynmanKac
from ..particles._loop import particle_loop


class History(NamedTuple):
    """Generations of particles, laid end to end."""

    states: np.ndarray  # The axes are (coordinate, particle).
    weights: np.ndarray  # The largest in each generation is one.
    parents: np.ndarray  # Places within the generation before.
    offsets: np.ndarray  # Generation g is the particles offsets[g]:offsets[g + 1].
    done: np.ndarray  # Its one entry counts the generations so far.
    every_step: bool  # Whether each step makes a generation, or only each row.

    @classmethod
    def empty(cls, dimension: int, generations: int, room: int, every_step: bool) -> "History":
        """A history with `room` for so many particles in all."""
        return cls(
            np.empty((dimension, room)),
            np.empty(room, np.float32),
            np.empty(room, np.uint32),
            np.zeros(generations + 1, np.int64),
            np.zeros(1, np.int64),
            every_step,
        )


def particle_bytes(dimension: int) -> int:
    """What one particle takes in a `History`."""
    return 8 * dimension + 8


def recorder(fk: FeynmanKac) -> Callable[[History], FeynmanKac]:
    """A function that gives `fk` with a loop that writes to a history.

    If the history runs out of room, its offsets go on and say how much it needs.
    """
    kernel, advance = fk.kernel, fk.kernel.advance

    def advance_and_record(
        particles: np.ndarray,
        edges: np.ndarray,
        row: int,
        step: int,
        last: bool,
        inputs: tuple[Any, History],
        rng: np.random.Generator,
    ) -> None:
        own, history = borrow(inputs)
        advance(particles, edges, row, step, last, own, rng)
        if last or history.every_step:
            _record(particles, edges[-1], history)

    loop = particle_loop(advance_and_record)

    def writing_to(history: History) -> FeynmanKac:
        twin = copy.copy(fk)
        twin.loop, twin.kernel = (
            loop,
            kernel._replace(
                inputs=lambda size: (kernel.inputs(size), history),
                explained=lambda inputs: kernel.explained(inputs[0]),
            ),
        )
        return twin

    return writing_to


@jit
def _record(particles: np.ndarray, count: int, history: History) -> None:
    first, dimension = history.offsets[history.done[0]], len(history.states)
    history.done[0] += 1
    history.offsets[history.done[0]] = stop = first + count
    if stop > len(history.weights):
        return
    for j in range(dimension):
        states = history.states[j, first:stop]
        for i in range(count):
            states[i] = particles[STATE + j, i]
    log_weights, weights = particles[LOG_WEIGHT, :count], history.weights[first:stop]
    shift = largest(log_weights)
    for i in range(count):
        weights[i] = _vector_math.exp(log_weights[i] - shift)
    places, parents = particles[STATE + dimension], history.parents[first:stop]
    for i in range(count):
        parents[i], places[i] = np.int32(places[i]), i
