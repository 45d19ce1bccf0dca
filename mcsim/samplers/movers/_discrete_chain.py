"""The mover of a chain in discrete time, which takes a whole number of steps between two rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._errors import InputError
from ..._jit._arguments import as_floats, borrow, flatten
from ..._jit._inline_math import vectorized
from ..._jit._interpret import interpreted
from ...models._discrete_chain import DiscreteChain
from ...models.hidden import chain_steps
from ...models.hidden._compiled_covariates import with_covariates
from ...models.hidden._covariates import row_records
from ..potentials._potential import Weights
from ._inlining import Move, Normals, Step, inlined_kernel, paired_normals
from ._mover import LOG_WEIGHT, STATE, Kernel, Schedule, StepDensity, mover

_MOST_STEPS = 1e9


class _Inputs(NamedTuple):
    """The chain's parameters, the k of the first step towards each row, and scratch space."""

    p: object
    first: np.ndarray
    after: np.ndarray  # One particle's next state.
    normals: np.ndarray  # Those of every particle.
    drawn: np.ndarray  # Those of every pair of particles.


@mover.register(DiscreteChain)
class DiscreteMover:
    """The mover of a `DiscreteChain`. Only the smoother needs the density of a step."""

    labels = None

    def __init__(self, chain: DiscreteChain) -> None:
        self._chain, self.dimension = chain, len(chain._law.centre)
        self._draws = chain.draws or self.dimension
        self.signal = chain

    def start(self, n: int, rng: Generator) -> np.ndarray:
        return self._chain._law.draw(n, rng)

    def values(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states if self.dimension > 1 else states[:, 0])

    def kernel(
        self, weights: Weights, schedule: Schedule, normals: Normals = paired_normals
    ) -> Kernel:
        chain, d, draws = self._chain, self.dimension, self._draws
        first, steps = chain_steps(chain, schedule.data, schedule.line)
        if steps.sum() > _MOST_STEPS:
            raise InputError(f"these data span {steps.sum():.2g} steps of dt = {chain.dt:g}")
        # Trying the functions at one state gives a clearer error than compiling them would.
        if normals is paired_normals:  # A guide's kernel comes after the plain one.
            self._try_step(first[0])
            weights.values_at(chain._one_state(), 0)
        p = chain._p

        def inputs(size: int) -> _Inputs:
            normals, drawn = np.empty((size + 1) * draws), np.empty((size + 1) // 2 * draws)
            return _Inputs(p, first, np.empty(d), normals, drawn)

        move = self._move(normals(draws))
        kernel = inlined_kernel(move, inputs, d, np.maximum(steps, 1), weights, schedule)
        return kernel._replace(step_error=partial(_step_error, chain))

    def log_density(self, weights: Weights, schedule: Schedule) -> StepDensity | None:
        chain, line, d = self._chain, schedule.line, self.dimension
        if chain.log_density is None:
            return None
        first, density = chain_steps(chain, schedule.data, line)[0], vectorized(chain.log_density)
        x = chain._one_state()[0]
        try:
            with np.errstate(all="ignore"):
                float(interpreted(chain.log_density)(first[0], x, x, chain._p))
        except (TypeError, AttributeError, LookupError) as error:
            raise InputError(f"log_density(k, x, x_next, p) fails at x = {x}: {error}") from error
        except (ValueError, ArithmeticError):  # Python raises these where compiled code gives NaN.
            pass

        def vector(states: np.ndarray, i: int, x: np.ndarray) -> np.ndarray:
            for j in range(d):
                x[j] = states[j, i]
            return x

        state = vector if d > 1 else lambda states, i, x: states[0, i]
        reset = np.array(weights.reset, np.int64)

        def fill(
            row: int, step: int, before: np.ndarray, after: np.ndarray, out: np.ndarray, inputs: Any
        ) -> None:
            p, first, records, x, y = borrow(inputs)
            before, after = borrow(before), borrow(after)
            k, p = first[row] + step, with_covariates(p, records[row])
            for coordinate in reset:
                for i in range(len(out) * (step == 0)):
                    before[coordinate, i] = 0.0
            for i in range(len(out)):
                out[i] = density(k, state(before, i, x), state(after, i, y), p)

        records = row_records(line.covariates, np.arange(len(first)), over_gap=True)
        return StepDensity(fill, lambda size: (chain._p, first, records, np.empty(d), np.empty(d)))

    def _try_step(self, k: float) -> None:
        chain, x = self._chain, self._chain._one_state()[0]
        z = np.zeros(self._draws) if chain.draws or self.dimension > 1 else 0.0
        try:
            with np.errstate(all="ignore"):
                after = interpreted(chain.step)(k, x, z, chain._p)
            fits = after is not None and np.array(after, dtype=float).size == self.dimension
        except (TypeError, AttributeError, LookupError, ValueError, ArithmeticError) as error:
            raise InputError(f"step(k, x, z, p) fails at x = {x}: {error}") from error
        if not fits:
            raise InputError(
                f"step(k, x, z, p) must return a state of initial's dimension, {self.dimension}, "
                f"not {after!r}"
            )

    def _move(self, draw: Callable[..., None]) -> Move:
        """One step. A particle whose step is not finite stays, with a log weight of NaN."""
        d, draws, one_step = self.dimension, self._draws, vectorized(self._chain.step)
        several = self._chain.draws or d > 1
        noise = (lambda z, i: z[i * draws : (i + 1) * draws]) if several else lambda z, i: z[i]

        def scalar(
            particles: np.ndarray, i: int, k: int, x: np.ndarray, p: object, own: _Inputs
        ) -> None:
            old = particles[STATE, i]
            new = as_floats(one_step(k, old, noise(own.normals, i), p))[0]
            particles[LOG_WEIGHT, i] += 0.0 * new
            particles[STATE, i] = new if abs(new) < math.inf else old

        def vector(
            particles: np.ndarray, i: int, k: int, x: np.ndarray, p: object, own: _Inputs
        ) -> None:
            for j in range(d):
                x[j] = particles[STATE + j, i]
            size = flatten(one_step(k, x, noise(own.normals, i), p), own.after, 0)
            fault = 0.0 if size == d else math.nan
            for j in range(d):
                fault += 0.0 * own.after[j]
            particles[LOG_WEIGHT, i] += fault
            for j in range(d):
                particles[STATE + j, i] = own.after[j] if fault == 0 else x[j]

        move_one = scalar if d == 1 else vector

        def move(
            particles: np.ndarray, edges: np.ndarray, step: Step, inputs: _Inputs, rng: Generator
        ) -> None:
            if step.duration == 0:
                return
            inputs, x = borrow(inputs), borrow(step.x)
            k, p = inputs.first[step.row] + step.number, with_covariates(inputs.p, step.covariates)
            draw(edges, inputs.normals, inputs.drawn, rng)
            for i in range(edges[-1]):
                move_one(particles, i, k, x, p, inputs)

        return move


def _step_error(chain: DiscreteChain, x: np.ndarray) -> InputError:
    state = np.squeeze(x).tolist()
    return InputError(f"step(k, x, z, p) is not finite at x = {state}, with {chain.params}")
