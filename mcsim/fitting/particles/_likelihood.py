"""The log-likelihood of a model's parameters, as particles estimate it."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from ..._checks import count
from ..._errors import InputError, LimitError, McsimWarning
from ..._limits import check_limit, current_limits
from ...data._rows import Rows
from ...models._markov_chain import MarkovChain
from ...models.hidden import HiddenModel, timeline
from ...samplers.movers._mover import Schedule
from ...samplers.particles._feynman_kac import FeynmanKac
from ...samplers.particles._filter import bare_log_likelihood, default_step
from ...samplers.particles._guiding import after_trial
from ...samplers.particles._trouble import MOST_STATES
from ..diffusions._tables import changed
from ..finite._space import chain_of
from ..search._space import Params

#: The fewest particles that are chosen, and the most. Fewer would save next to no time.
_FEWEST, _MOST = 64, 200_000
#: Guiding is used where it divides the variance by this much, which is more than it costs. It is
#: not tried in place of fewer particles than fitting a guide is worth.
_GUIDING_GAIN, _GUIDING_COST = 3.0, 200
_TRIALS = 12
#: Many runs average their noise away but not their bias, so a diffusion's step suits this many.
_STEP_PARTICLES = 2_500


class Likelihood(Protocol):
    """A log-likelihood whose exponential is unbiased."""

    @property
    def n(self) -> int:
        """The number of particles; zero if it is exact."""

    @property
    def most(self) -> int:
        """The number to which they may be raised."""

    @property
    def guided(self) -> bool | None:
        """Whether they look ahead to the data."""

    def __call__(self, params: Params, seed: int) -> float: ...

    def settled(self, params: Params) -> Self:
        """The same, with whatever it chooses by itself held at what suits `params`."""

    def sharper(self, factor: float, params: Params, rng: np.random.Generator) -> Self:
        """One whose variance at `params` is less by `factor`, as far as that can be had."""

    def check(self, params: Params) -> None:
        """Warn of any bias at `params`, such as that of a diffusion's steps."""


@dataclass(frozen=True)
class ParticleLikelihood:
    """A `Likelihood` from the particle filter.

    Nothing here is timed, so a seed always leads to the same choices.

    Attributes:
        n: The number of particles, which stays between `least` and `most`.
        guided: Whether the particles look ahead to the data; None while that has not paid.
        max_step: The longest step that the user allows.
        step: The one in use, so that the likelihood does not jump with a diffusion's default.
        anchor: The parameters from whose guide all the others start.
        unguided: The number of particles beyond which guiding is tried.
    """

    model: HiddenModel | MarkovChain
    data: Rows
    n: int
    least: int
    most: int
    guided: bool | None
    max_step: float | None
    step: float | None
    anchor: Params
    unguided: int = _GUIDING_COST

    @classmethod
    def of(
        cls,
        model: HiddenModel | MarkovChain,
        data: Rows,
        n: int | None,
        guided: bool | None,
        max_step: float | None,
    ) -> Self:
        """The likelihood with these options of the user's, where None leaves the choice open."""
        most = (
            min(_MOST, current_limits()["particles"] // 2) if n is None else count("n", n, least=2)
        )
        check_limit("particles", most, "the filter")
        fewest = min(_FEWEST, most) if n is None else most
        own = cls(model, data, fewest, fewest, most, guided, max_step, max_step, {})
        states = getattr(chain_of(model), "states", None)
        if guided is None and states is not None and len(states) <= MOST_STATES:
            # Particles that all miss a rare jump agree, so their variance would never ask for this.
            with suppress(InputError, LimitError), quietly():
                return replace(own, guided=own._near.guide is not None)
        return own

    def __call__(self, params: Params, seed: int) -> float:
        fk = self._plain(params)
        if self.guided:
            near = self._near
            with suppress(InputError):  # No guide is needed for a right answer.
                fk = fk.guided(near)
        return bare_log_likelihood(self.model, fk, self.n, seed)

    def settled(self, params: Params) -> Self:
        return replace(self, step=self._step_at(params), anchor=params)

    def sharper(self, factor: float, params: Params, rng: np.random.Generator) -> Self:
        wanted = self.n * factor
        if self.guided is None and factor > 1 and (wanted > self.unguided or self.n == self.most):
            guided = replace(self, guided=True, anchor=params)
            try:
                found = variance(guided, params, rng)
            except InputError:  # This kind of signal has no guide.
                return replace(self, guided=False).sharper(factor, params, rng)
            if found * _GUIDING_GAIN < (plain := variance(self, params, rng)):
                return guided._with(wanted * found / plain)
        return self._with(wanted)

    def check(self, params: Params) -> None:
        self._step_at(params)

    def __getstate__(self) -> dict[str, object]:
        """A worker fits the anchor's guide again, to the same numbers."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _step_at(self, params: Params) -> float | None:
        if self.max_step is not None or not hasattr(chain_of(self.model), "drift"):
            return self.max_step
        n = max(self.n, min(_STEP_PARTICLES, current_limits()["particles"] // 2))
        return default_step(changed(self.model, params), self.data, n)

    @cached_property
    def _near(self) -> FeynmanKac:
        return after_trial(self._plain(self.anchor).guided())

    def _with(self, n: float) -> Self:
        return replace(self, n=min(max(math.ceil(n), self.least), self.most))

    def _plain(self, params: Params) -> FeynmanKac:
        model = changed(self.model, params)
        return FeynmanKac.of(model, Schedule(self.data, timeline(model, self.data), self.step))


def sharpened(
    likelihood: Likelihood, factor: float, params: Params, rng: np.random.Generator
) -> Likelihood | None:
    """``likelihood.sharper``, or None if that is no different."""
    sharper = likelihood.sharper(factor, params, rng)
    before, after = ((each.n, bool(each.guided)) for each in (likelihood, sharper))
    return None if before == after else sharper


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    """A seed for each of `count` runs."""
    return rng.integers(2**63, size=count).tolist()


def variance(
    likelihood: Likelihood, params: Params, rng: np.random.Generator, runs: int = _TRIALS
) -> float:
    """The variance among `runs` at `params`. It is infinite if the particles of any died out."""
    values = np.array([likelihood(params, seed) for seed in seeds(rng, runs)])
    return float(values.var(ddof=1)) if np.isfinite(values).all() else math.inf


def surviving(likelihood: Likelihood, params: Params, rng: np.random.Generator) -> Likelihood:
    """`likelihood` with enough particles that they mostly live through the data at `params`."""
    while True:
        likelihood = likelihood.settled(params)
        if sum(likelihood(params, seed) > -math.inf for seed in seeds(rng, 4)) >= 3:
            return likelihood
        if (sharper := sharpened(likelihood, 8, params, rng)) is None:
            how = f", or too unlikely for {likelihood.n:,} particles" if likelihood.n else ""
            raise InputError(
                f"the data are impossible at the starting values{how}. Start from a model that can "
                "produce them; a filter of this one names the row that it cannot"
            )
        likelihood = sharper


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the doubts about single runs, which a search and a chain allow for themselves."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "(?!a function cannot be compiled)", McsimWarning)
        yield
