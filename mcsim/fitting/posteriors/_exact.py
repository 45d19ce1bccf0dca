"""The exact likelihoods that a posterior can use in place of particles."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...models._description import Model
from ...oracles.bridges._api import log_densities
from ...oracles.bridges._jumps import JumpKernel
from ...oracles.filters._api import exact_filter
from ...oracles.kalman._filter import uses_kalman
from ...oracles.observations._observation import Data
from ..bridges._euler import observed_chain
from ..diffusions._tables import changed
from ..finite._space import chain_of
from ..jumps._gaps import observed_gaps
from ..search._space import Params

#: Beyond this many states, the exponential of a chain's rates costs more than particles do.
_MOST_STATES = 200


def needs_no_filter(model: Model) -> bool:
    """Whether `model` is a chain in discrete time, a diffusion or a jump process, seen directly."""
    return any(hasattr(model, name) for name in ("step", "drift", "jumps"))


def is_cheap(model: Model) -> bool:
    """Whether the exact likelihood costs less than particles do, or is the only one."""
    states = getattr(chain_of(model), "states", None)
    if states is not None:
        return len(states) <= _MOST_STATES
    return needs_no_filter(model) or uses_kalman(model, None, None)


@dataclass(frozen=True)
class ExactLikelihood:
    """A `Likelihood` with no noise. Any grid is chosen afresh for each value of the parameters."""

    model: Any
    data: Data
    steps: int | None
    n = most = 0
    guided = False

    def __call__(self, params: Params, seed: int) -> float:
        model = changed(self.model, params)
        if hasattr(model, "jumps"):
            gaps = observed_gaps(model, self.data)
            return sum(
                each.count * JumpKernel(each.under(model)).log_probability() for each in gaps
            )
        if needs_no_filter(model):
            return float(log_densities(*observed_chain(model, self.data, self.steps)).sum())
        return exact_filter(model, self.data).log_likelihood

    def settled(self, params: Params) -> Self:
        return self

    def sharper(self, factor: float, params: Params, rng: np.random.Generator) -> Self:
        return self

    def check(self, params: Params) -> None:
        self(params, 0)
