"""Each kind of problem that can be checked: its sampler, its oracle, and other estimators."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial, singledispatch
from typing import Any

import numpy as np

from .._checks import positive
from .._errors import InputError, NoOracleError
from .._estimate import Estimate
from .._filter_result import label_array
from ..models._diffusion import Diffusion
from ..models._discrete_chain import DiscreteChain
from ..models._gaps import one_gap
from ..models._jump_gap import jump_gap
from ..models._jump_process import JumpProcess
from ..models._markov_chain import MarkovChain
from ..models._tabulate import Hitting
from ..models.hidden import HiddenModel, timeline
from ..oracles.bridges._api import exact_bridge, exact_transition_density
from ..oracles.filters._api import exact_filter
from ..oracles.laws._hitting import exact_hitting_probability
from ..oracles.laws._law import TruncatedLaw, exact_law
from ..oracles.observations._observation import Data
from ..samplers.bridges._api import bridge_expectation, transition_density
from ..samplers.bridges.joins._request import Settings
from ..samplers.jumps._channels import JumpModel
from ..samplers.jumps._importance import importance_sample
from ..samplers.particles._filter import particle_filter
from ..samplers.rare._api import hitting_probability
from ..samplers.simulation._simulate import simulate
from ._pairs import bridge_pairs, filter_pairs
from ._report import Finding

#: ``estimator(rng, n)`` gives an Estimate, of a number or a vector, for each quantity.
Estimator = Callable[[np.random.Generator, int], Mapping[str, Estimate]]

_MOST_STATES = 4


@dataclass(frozen=True)
class Problem:
    """What to run, and what to hold it against.

    Attributes:
        title: The sampler and its task, in words.
        sampler: The estimator that is on trial.
        oracle: It gives the true values. If it raises or warns, there is no oracle.
        others: Estimators by name, to use in place of the oracle. The most independent come first.
        advice: The usual cause of a bias, and its cure.
        pairs: ``pairs(rng)`` tests the functions of the model that must agree.
        n: The default for the largest number of paths or particles.
        precision: The relative error that the oracle may have in silence.
    """

    title: str
    sampler: Estimator
    oracle: Callable[[], Mapping[str, Any]]
    others: Mapping[str, Estimator]
    advice: str
    pairs: Callable[[np.random.Generator], Iterable[Finding | str]] = field(default=lambda rng: ())
    n: int = 10_000
    precision: float = 1e-7


def problem_of(model: object, options: dict[str, Any]) -> Problem:
    """The problem that the keywords of `check` pose."""
    entry = _entry(model, options)
    parameters = list(inspect.signature(entry).parameters.values())[1:]
    own = {each.name: each for each in parameters if each.kind is not each.VAR_KEYWORD}
    known = [*own, *_PASSED_ON.get(entry, ())]
    missing = [
        f"{k}=" for k, each in own.items() if each.default is each.empty and k not in options
    ]
    name = f"the check of a {type(model).__name__}"
    for unknown in sorted(options.keys() - known):
        raise InputError(f"{name} has no option {unknown}=; here it takes {', '.join(known)}")
    if missing:
        raise InputError(f"{name} needs {', '.join(missing)}")
    return entry(model, **options)


def _states(x: Any, x_next: Any, p: object) -> Any:
    return x


def _bridge(
    chain: DiscreteChain,
    *,
    start: Any,
    end: Any,
    steps: int,
    first_step: int = 0,
    f: Callable[..., Any] | None = None,
    whole_path: bool = False,
    **options: Any,
) -> Problem:
    gaps = one_gap(chain, start, end, steps, first_step)
    bridge: dict[str, Any] = {"start": start, "end": end, "steps": steps, "first_step": first_step}
    name, function = ("state_sum", _states) if f is None else ("f", f)
    if whole_path and f is None:
        raise InputError("whole_path=True needs f=, a function f(path, p)")

    def estimate(rng: np.random.Generator, n: int, **settings: Any) -> dict[str, Estimate]:
        settings = {"grow": False, "rng": rng, "n": n, **bridge, **settings}
        return {
            "log_density": transition_density(chain, log=True, **settings),
            name: bridge_expectation(chain, function, whole_path=whole_path, **settings),
        }

    def oracle() -> dict[str, Any]:
        if whole_path:
            raise NoOracleError("exact_bridge takes only a sum over the steps")
        log_density = exact_transition_density(chain, log=True, **bridge)
        return {"log_density": log_density, name: exact_bridge(chain, function, **bridge)}

    other = partial(estimate, join="density", grow=True)
    others = {"unguided paths, joined by the density": partial(other, guided=False)}
    if not options.get("guided", True):
        others = {"guided paths, joined by the density": other}
    elif steps > 2:
        others["guided paths that meet at one step only"] = partial(other, meet=int(steps) // 2)
    smooths = options.get("bandwidth") is not None or not options.get("guided", True)
    return Problem(
        f"forward-reverse estimates for {gaps.describe(0)}",
        partial(estimate, **options),
        oracle,
        others,
        'The kernel is too wide: use a smaller bandwidth, or join="density"'
        if smooths and options.get("join") != "density"
        else "The paths may miss a part of the bridge: use a larger n",
        partial(bridge_pairs, chain, gaps, bridge),
        precision=1e-9 if chain._linear_step and not gaps.region else 1e-4,
    )


def _euler_bridge(
    diffusion: Diffusion, *, dt: float, start: Any, end: Any, steps: int, **options: Any
) -> Problem:
    return _bridge(diffusion.discretize(dt), start=start, end=end, steps=steps, **options)


def _law(
    model: JumpModel,
    *,
    horizon: float,
    proposal: JumpModel | None = None,
    f: Callable[[np.ndarray], Any] | None = None,
    **options: Any,
) -> Problem:
    horizon, labels = positive("horizon", horizon), model._state_space[0]
    paths: dict[str, Any] = {"horizon": horizon, "times": [horizon]} | options
    if f is not None and not callable(f):
        raise InputError(f"f must be a function of an array of states, not {f!r}")
    _check_proposal(model, proposal)

    def exact() -> TruncatedLaw:
        law = exact_law(model, horizon)
        return law if labels is None else TruncatedLaw(label_array(labels), law, 0.0)

    functions: dict[str, Callable[..., Any]] = (
        {"mean_state": np.asarray} if f is None else {"f": partial(_of_states, f)}
    )
    if labels is not None and f is None:
        likeliest = np.sort(np.argsort(-exact().probabilities, kind="stable")[:_MOST_STATES])
        functions = {f"state_{i}": partial(_is_state, labels[i]) for i in likeliest}

    def estimate(rng: np.random.Generator, n: int, by: JumpModel | None) -> dict[str, Estimate]:
        draw = partial(importance_sample, model, by) if by else partial(simulate, model)
        sample = draw(n=n, rng=rng, **paths)
        return {name: sample.mean(g(sample.at(horizon))) for name, g in functions.items()}

    def oracle() -> dict[str, Any]:
        law = exact()
        return {name: law.expectation(g) for name, g in functions.items()}

    def hurried(rng: np.random.Generator, n: int) -> dict[str, Estimate]:
        """The pace differs by so little that the log weights have a spread of about a half."""
        jumps = simulate(model, n=100, rng=0, **paths).jump_count().mean()
        rates, pace = model.rates, 1 + 2.0 ** -np.ceil(1 + np.log2(1 + jumps) / 2)
        faster = model.replace(
            rates=lambda t, y, p: pace * np.asarray(rates(t, y, p)),
            bounds=None,
            homogeneous=model.homogeneous,
        )
        return estimate(rng, n, faster)

    plain = partial(estimate, by=None)
    return Problem(
        f"{'importance sampling' if proposal else 'simulation'} of a {type(model).__name__} up to "
        f"time {horizon:g}",
        partial(estimate, by=proposal),
        oracle,
        {"plain simulation": plain} if proposal else {"importance sampling": hurried},
        "The weights are too uneven: use a proposal nearer the paths that count, or a larger n"
        if proposal
        else "A rare outcome may carry the mean, or the rates may have steps that breaks= omits, "
        "or vary in time although homogeneous=True",
    )


def _hitting(
    model: JumpModel,
    *,
    score: Callable[..., Any],
    level: float,
    horizon: float | None = None,
    avoid: Callable[..., Any] | None = None,
    proposal: JumpModel | None = None,
    **options: Any,
) -> Problem:
    Hitting(model, score, level, horizon, avoid)  # It refuses an event that makes no sense.
    _check_proposal(model, proposal)
    event: dict[str, Any] = {"score": score, "level": level, "horizon": horizon, "avoid": avoid}

    def estimate(rng: np.random.Generator, n: int, by: JumpModel | None) -> dict[str, Estimate]:
        found = hitting_probability(model, **event, n=n, proposal=by, rng=rng, **options)
        return {"probability": found}

    others = {"plain simulation": partial(estimate, by=model)}
    return Problem(
        f"the probability that the score of a {type(model).__name__} reaches {level:g}",
        partial(estimate, by=proposal),
        lambda: {"probability": exact_hitting_probability(model, **event)},
        others | ({"a tuned proposal": partial(estimate, by=None)} if proposal else {}),
        "The proposal may miss a way to the level: use a larger n, or "
        + ("leave out proposal=" if proposal else "a score that better tells how near it is"),
    )


def _jump_bridge(
    model: JumpModel,
    *,
    start: Any,
    end: Any,
    horizon: float,
    start_time: float = 0.0,
    **options: Any,
) -> Problem:
    gap: dict[str, Any] = {"start": start, "end": end, "horizon": horizon, "start_time": start_time}

    def estimate(rng: np.random.Generator, n: int, **settings: Any) -> dict[str, Estimate]:
        settings = {"grow": False, "rng": rng, "n": n, **gap, **settings}
        return {"log_density": transition_density(model, log=True, **settings)}

    guided = not options.get("guided", True)
    return Problem(
        f"forward-reverse estimates for {jump_gap(model, **gap)}",
        partial(estimate, **options),
        lambda: {"log_density": exact_transition_density(model, log=True, **gap)},
        {
            f"{'guided' if guided else 'unguided'} paths": partial(
                estimate, guided=guided, grow=True
            )
        },
        "Too few paths meet, or their weights are too uneven: use a larger n",
        precision=1e-6,
    )


def _check_proposal(model: JumpModel, proposal: object) -> None:
    space = getattr(proposal, "_state_space", None)
    is_alike = space is not None and (space[0] is None) == (model._state_space[0] is None)
    if proposal is not None and not is_alike:
        raise InputError(
            f"proposal must be a {type(model).__name__}, not a {type(proposal).__name__}"
        )


def _of_states(f: Callable[[np.ndarray], Any], states: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(f(states), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "f must take an array of the last states and give a number for each, as "
            f"`lambda y: y{'[:, 0]' * (states.ndim > 1)} >= 40` does: {error}"
        ) from error


def _is_state(label: object, states: np.ndarray) -> np.ndarray:
    wanted = np.empty((), object)
    wanted[()] = label  # A label may be a tuple, which NumPy would take apart.
    return states == (wanted if states.dtype == object else label)


def _filter(model: HiddenModel | MarkovChain, *, data: Data, **options: Any) -> Problem:
    timeline(model, data)  # It refuses data of the wrong kind.
    grid = options.pop("grid", None)

    def estimate(rng: np.random.Generator, n: int, **settings: Any) -> dict[str, Estimate]:
        return {"log_likelihood": particle_filter(model, data, n=n, rng=rng, **settings).estimate}

    rule = "residual" if options.get("branching") == "systematic" else "systematic"
    guided = not options.get("guided", False)
    others: dict[str, Estimator] = {
        f"{'a guided' if guided else 'an unguided'} filter": partial(estimate, guided=guided),
        f"a filter with {rule} branching": partial(estimate, branching=rule),
    }
    return Problem(
        f"the particle filter of a {type(model).__name__} on {len(data):,} rows",
        partial(estimate, **options),
        lambda: {"log_likelihood": exact_filter(model, data, grid=grid).log_likelihood},
        others,
        ("The steps may be too long: use a smaller max_step. " * ("max_step" in options))
        + "Too few particles make a log-likelihood low by half its variance: use a larger n"
        + ", or guided=True" * guided,
        partial(filter_pairs, model, data),
        n=4096,
        precision=1e-3,
    )


def _options(sampler: Callable[..., Any], *taken: str) -> list[str]:
    """The keywords of `sampler` that a user may set."""
    parameters = inspect.signature(sampler).parameters.values()
    free = [each.name for each in parameters if each.default is not each.empty]
    return [name for name in free if name not in ("n", "rng", "n_jobs", *taken)]


_JOIN_OPTIONS = [each.name for each in fields(Settings)]
#: The options that each entry hands to its sampler, beside those that it names.
_PASSED_ON: dict[Callable[..., Problem], list[str]] = {
    _bridge: _JOIN_OPTIONS,
    _euler_bridge: ["first_step", "f", "whole_path", *_JOIN_OPTIONS],
    _law: _options(importance_sample, "times", "until"),
    _hitting: ["tolerance", "max_jumps"],
    _jump_bridge: ["guided", "grow"],
    _filter: ["grid", *_options(particle_filter, "after")],
}


@singledispatch
def _entry(model: object, options: Mapping[str, Any]) -> Callable[..., Problem]:
    raise InputError(f"check needs one of mcsim's models, not a {type(model).__name__}")


@_entry.register
def _(model: Diffusion, options: Mapping[str, Any]) -> Callable[..., Problem]:
    if "dt" not in options:
        raise InputError(
            "a Diffusion is checked through the bridge of its Euler chain, so give dt= with "
            "start=, end= and steps=. To check a filter, pass a hidden model and its data"
        )
    return _euler_bridge


@_entry.register
def _(model: JumpProcess | MarkovChain, options: Mapping[str, Any]) -> Callable[..., Problem]:
    if "data" in options:
        return _filter
    if "score" in options or "level" in options:
        return _hitting
    if "start" in options or "end" in options:
        return _jump_bridge
    return _law


_entry.register(DiscreteChain, lambda model, options: _bridge)
_entry.register(HiddenModel, lambda model, options: _filter)
