"""Markov chains in discrete time, with real states."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._checks import count, finite, non_negative, positive
from .._errors import InputError
from .._jit._bytecode import ignores_first_argument
from .._jit._params import FrozenParams, pack
from .._jit._vector_math import exp, log
from ._alignment import aligned
from ._description import Constraint, Declared, Labels, Model, Positive, Real, reference_values
from ._initial_law import InitialLaw, frozen_law
from ._stored_law import law_as_data, law_from_data
from ._validation import check_function, try_call


class LinearStep(NamedTuple):
    """X′ = offset + matrix @ X + root @ Z, for standard normal Z."""

    offset: np.ndarray
    matrix: np.ndarray
    root: np.ndarray


@dataclass(frozen=True, eq=False)
class DiscreteChain(Model):
    """A chain in any dimension, given by how it steps and by the density of a step.

    A state is a number or an array; `initial`, or else the end points or the data that the chain is
    used with, set its dimension. The functions must not change their arguments, and may return a
    tuple for a vector.

    Attributes:
        step: ``step(k, x, z, p)``, the state after step ``k`` from ``x``, for standard normal
            ``z``. Step 0 leaves the state at time 0.
        log_density: ``log_density(k, x, x_next, p)``, the log density of that step. It must be
            ``-inf``, not NaN, where either state is outside the chain's domain. Bridges and
            exact filters need it, but particle filters and `simulate` do not.
        initial: The law at the first row of the data, which a hidden chain needs. It is a state, a
            frozen SciPy distribution, a list with a number or a distribution for each independent
            coordinate, or a function ``initial(p)`` that returns one of these. An `OUChain`, a
            `CIRChain` and a `LinearChain` also take ``"stationary"``.
        dt: The time that one step takes. The functions can read it as ``p.dt``.
        params: The values that the functions read as ``p.name``.
        covariates: The reference value of each covariate, which functions also find in ``p``. The
            data's values take its place, and no fit changes it.
        draws: The length of ``z``, which is then an array. By default ``z`` is shaped like ``x``.
        reverse_step: ``reverse_step(k, x_next, z, p)``, a draw of the state before step ``k``, to
            be used in place of the default reverse chain.
        reverse_log_density: ``reverse_log_density(k, x_next, x, p)``, the log density of that
            draw. It must be finite wherever `log_density` is.
    """

    step: Callable[..., Any]
    log_density: Callable[..., float] = None  # type: ignore[assignment]
    _: KW_ONLY
    initial: Any = None
    dt: float = 1.0
    params: Mapping[str, Any] = field(default_factory=FrozenParams)
    covariates: Mapping[str, float] = field(default_factory=FrozenParams)
    draws: int | None = None
    reverse_step: Callable[..., Any] | None = None
    reverse_log_density: Callable[..., float] | None = None

    #: Whether a step is known to be normal, with a mean that is linear in the state.
    _normal_steps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", positive("dt", self.dt))
        object.__setattr__(self, "params", FrozenParams(self.params))
        object.__setattr__(self, "covariates", reference_values(self.covariates, self.params))
        if self.draws is not None:
            object.__setattr__(self, "draws", count("draws", self.draws))
        check_function("step", self.step, "k, x, z, p")
        if self.log_density is not None:
            check_function("log_density", self.log_density, "k, x, x_next, p")
        if self.reverse_step is not None or self.reverse_log_density is not None:
            check_function("reverse_step", self.reverse_step, "k, x_next, z, p")
            check_function("reverse_log_density", self.reverse_log_density, "k, x_next, x, p")
        if self.initial is not None:
            self._check_initial()

    @cached_property
    def _law(self) -> InitialLaw:
        law = self.initial
        if law is None:
            raise InputError(
                f"this {type(self).__name__} has no law to start from; give it initial=, such as a "
                "state or a SciPy distribution"
            )
        if callable(law) and not hasattr(law, "rvs"):
            p = pack({"dt": self.dt, **self.params}) if self.covariates else self._p
            law = try_call("initial(p)", law, p)
        law = aligned("initial", law, ("coordinate",), self._labels())
        is_stationary = isinstance(law, str) and law == "stationary"
        return InitialLaw(self._stationary() if is_stationary else law)

    def _labels(self) -> Labels:
        labels: Labels = {}
        aligned("initial", self.initial, ("coordinate",), labels)
        return labels

    def _check_initial(self) -> None:
        found = len(self._law.centre)
        if found != (wanted := getattr(self, "dimension", found)):
            raise InputError(
                f"initial has {found} coordinates, but this chain's state has {wanted}"
            )

    def _stationary(self) -> object:
        """The law that a step leaves as it is, in a form that `initial` takes."""
        raise InputError(
            'initial="stationary" needs an OUChain, a CIRChain or a LinearChain, whose stationary '
            "laws are known; give this chain a state or a SciPy distribution"
        )

    def _one_state(self) -> np.ndarray:
        """A typical first state, as the only entry of an array."""
        return self._law.one_state()

    def _require_density(self, user: str) -> None:
        """Refuse a chain that has no `log_density`, which the `user` needs."""
        if self.log_density is None:
            raise InputError(
                f"{user} needs the density of a step, but this DiscreteChain has no log_density; "
                "give it log_density(k, x, x_next, p). A particle filter can do without"
            )

    def _first_step(self, time: np.ndarray) -> np.ndarray:
        """The k of the step that leaves a subject's first row, if that row is at `time`."""
        return np.zeros(len(time), np.int64)

    @property
    def _p(self) -> Any:
        return pack({"dt": self.dt, **self._values})

    def _packed(self, params: Mapping[str, Any]) -> Any:
        """``p`` at other values of `params`, without the cost and the checks of a new chain."""
        return self._p._replace(**FrozenParams(params))

    @property
    def _homogeneous(self) -> bool:
        """Whether every step has the same density, as it does if `log_density` never reads k."""
        return ignores_first_argument(self.log_density)

    @property
    def _linear_step(self) -> LinearStep | None:
        """The step, if it is known to be linear with normal noise of a constant size."""
        return None

    @property
    def _still_at_zero(self) -> bool:
        """Whether a step from zero is known to have no noise."""
        return False

    @property
    def _law_params(self) -> Collection[str]:
        """The keys of `params` that a law of the first state reads, and a step may not."""
        return ()

    def _check_state(self, state: np.ndarray) -> None:
        """Refuse a state, of no dimension or of one, whose shape the chain cannot have."""

    def _warn_of_bias(self) -> None:
        """Warn if the chain is known to stand poorly for a process in continuous time."""

    def _scaled(self, samples: np.ndarray, steps: float) -> dict[str, Constraint] | None:
        """Constraints with scales to suit `samples`, which are rows about `steps` steps apart.

        None means that the chain does not know what its parameters stand for.
        """
        return None


class NamedChain(DiscreteChain):
    """A chain whose functions are mcsim's own, so that its constructor takes `params` by name."""

    def _arguments(self) -> dict[str, Any]:
        return {**self.params, "dt": self.dt, "initial": self.initial}

    def _settings(self) -> dict[str, Any] | None:
        if self.initial is None:
            return {"dt": self.dt}
        initial = law_as_data(self.initial)
        return None if initial is None else {"dt": self.dt, "initial": initial}

    @classmethod
    def _from_file(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored | {"initial": law_from_data(stored.get("initial"))})

    def __repr__(self) -> str:
        given = ((k, v) for k, v in self._arguments().items() if v is not None)
        arguments = (f"{k}={np.asarray(v).tolist()!r}" for k, v in given)
        return f"{type(self).__name__}({', '.join(arguments)})"


class MeanReverting(NamedChain):
    """What the OU and CIR chains share: a linear pull to a mean, and normal steps."""

    _declared: ClassVar = {"rate": Declared(), "mean": Declared(), "sigma": Declared(Positive())}
    #: A search may carry these through zero, but the interval around a positive estimate does not.
    _positive = ("rate",)
    dimension = 1
    _normal_steps = True

    @property
    def rate(self) -> float:
        """The strength λ of the pull, per unit of time."""
        return self.params["rate"]

    @property
    def mean(self) -> float:
        """The level θ that the chain is pulled to."""
        return self.params["mean"]

    @property
    def sigma(self) -> float:
        """The volatility σ."""
        return self.params["sigma"]

    @property
    def gamma(self) -> float:
        """The power γ of the state in the volatility."""
        return self.params.get("gamma", 0.0)

    def _stationary(self) -> object:
        pull = self.rate * self.dt
        if not 0 < pull < 2:
            raise InputError(f"a stationary chain needs 0 < rate·dt < 2, but rate·dt is {pull:.6g}")
        variance = self.sigma**2 * self.dt / (pull * (2 - pull))
        if self.gamma == 0:
            return frozen_law("norm", self.mean, math.sqrt(variance))
        if self.gamma != 0.5 or self.mean <= 0:
            raise InputError(
                "the stationary law of a CIRChain is known for gamma = 0, and for gamma = 0.5 with "
                "a positive mean; give this one a state or a SciPy distribution as initial"
            )
        return frozen_law("gamma", self.mean / variance, scale=variance)

    @property
    def _linear_step(self) -> LinearStep | None:
        pull, sd = self.rate * self.dt, self.sigma * math.sqrt(self.dt)
        step = LinearStep(np.array([pull * self.mean]), np.array([[1 - pull]]), np.array([[sd]]))
        return None if self.gamma else step

    @property
    def _still_at_zero(self) -> bool:
        return self.gamma > 0

    def _check_state(self, state: np.ndarray) -> None:
        if state.ndim:
            raise InputError(f"the state of {type(self).__name__} is one number, not a vector")

    def _scaled(self, samples: np.ndarray, steps: float) -> dict[str, Constraint]:
        return {"rate": Real(1 / (steps * self.dt)), "mean": Real(float(samples.std()))}


class OUChain(MeanReverting):
    """The Euler chain of an Ornstein-Uhlenbeck process: X′ = X + λ(θ − X)·dt + σ√dt·Z.

    `initial` is as in `DiscreteChain`. The stationary law is normal, with the variance
    σ²·dt / (1 − (1 − λ·dt)²).

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> chain.replace(rate=2.0).rate
        2.0
    """

    def __init__(
        self, rate: float, mean: float, sigma: float, dt: float, *, initial: object = None
    ) -> None:
        params = _checked(rate, mean, sigma)
        super().__init__(_ou_step, _ou_log_density, dt=dt, params=params, initial=initial)


class CIRChain(MeanReverting):
    """The Euler chain of a Cox-Ingersoll-Ross process: X′ = X + λ(θ − X)·dt + σ|X|^γ √dt·Z.

    Any γ ≥ 0 is allowed, and ½ is the usual one. Unlike the process, the chain can cross zero.

    `initial` is as in `DiscreteChain`. For γ = ½, ``"stationary"`` means a gamma law, as for the
    process, with the chain's own stationary mean θ and variance θ·σ²·dt / (1 − (1 − λ·dt)²).

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.CIRChain(rate=0.2, mean=5.0, sigma=0.6, gamma=0.5, dt=0.0625)
        >>> chain.replace(gamma=0.3).gamma
        0.3
    """

    _declared: ClassVar = {**MeanReverting._declared, "gamma": Declared(Real(lower=0.0))}

    def __init__(
        self,
        rate: float,
        mean: float,
        sigma: float,
        gamma: float,
        dt: float,
        *,
        initial: object = None,
    ) -> None:
        params = _checked(rate, mean, sigma) | {"gamma": non_negative("gamma", gamma)}
        super().__init__(_cir_step, _cir_log_density, dt=dt, params=params, initial=initial)


def _checked(rate: float, mean: float, sigma: float) -> dict[str, float]:
    return {
        "rate": finite("rate", rate),
        "mean": finite("mean", mean),
        "sigma": positive("sigma", sigma),
    }


def _ou_step(k: int, x: float, z: float, p: Any) -> float:
    return x + p.rate * p.dt * (p.mean - x) + p.sigma * math.sqrt(p.dt) * z


def _ou_log_density(k: int, x: float, x_next: float, p: Any) -> float:
    variance = p.sigma**2 * p.dt
    residual = x_next - x - p.rate * p.dt * (p.mean - x)
    return -0.5 * math.log(2 * math.pi * variance) - 0.5 / variance * residual**2


def log_power(x: float, gamma: float) -> float:
    """log |x|^γ, with 0^0 = 1."""
    return gamma * log(abs(x)) if gamma > 0 else 0.0


def _cir_step(k: int, x: float, z: float, p: Any) -> float:
    return _ou_step(k, x, exp(log_power(x, p.gamma)) * z, p)


def _cir_log_density(k: int, x: float, x_next: float, p: Any) -> float:
    variance, power = p.sigma**2 * p.dt, log_power(x, p.gamma)
    residual = (x_next - x - p.rate * p.dt * (p.mean - x)) * exp(-power)
    value = -0.5 * math.log(2 * math.pi * variance) - power - 0.5 / variance * residual**2
    return value if power > -math.inf else -math.inf  # From zero the step is not random.
