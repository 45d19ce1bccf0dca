"""`check`: run a problem's sampler as a study, and hold it against the best reference there is."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from .._checks import count
from .._errors import InputError, LimitError, McsimError, McsimWarning, warn
from .._estimate import Estimate
from .._random import RandomSource, root_seed, stream
from .._threads import worker_count
from ..data._rows import Rows
from ..study._results import quantities
from ..study._study import Study
from ._problems import Estimator, Problem, problem_of
from ._report import CheckReport, Finding
from ._verdict import RUNS, accuracy, rates_of, refusals

T = TypeVar("T")

#: Where there is no oracle, another estimator runs this often, with this many times the paths.
_OTHER_RUNS, _OTHER_SIZE = 20, 4
_MOST_NOTES = 3


def check(
    model: object,
    data: Rows | None = None,
    *,
    n: int | Sequence[int] | None = None,
    replications: int = 100,
    rng: RandomSource = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **problem: Any,
) -> CheckReport:
    """Can a sampler be trusted on this model? Measure its bias, coverage and rate of convergence.

    The sampler runs many times at three sizes, and is held against its oracle, or against another
    estimator where there is none. Functions of the model that must describe the same law, such as
    `step` and `log_density`, are tested against each other. All the tests together fail a right
    model and a sound sampler less than once in a hundred times.

    Args:
        model: A chain in discrete time, a `Diffusion`, a `MarkovChain`, a `JumpProcess` or a hidden
            model.
        data: The data of a hidden model, on which its particle filter is checked.
        n: The number of paths or particles to judge, which is also run at a quarter and at a
            sixteenth. It is 10,000 paths or 4,096 particles by default. A list gives every size.
        replications: The number of runs at each size.
        rng: A seed, SeedSequence or Generator.
        n_jobs: The number of processes, which does not change the result.
        progress: Whether to show a progress bar, if standard error is a terminal.
        **problem: The task, and any of the sampler's own options.
            start, end, steps: The bridge of a chain in discrete time; with `dt`, of a diffusion.
            horizon: The time up to which a `MarkovChain` or `JumpProcess` is simulated.
            score, level: With these, the chance that such a model reaches the level.
            start, end: With `horizon`, the bridge of such a model.
            proposal: With `horizon`, a model to be used by `importance_sample`.
            f: What to average in place of the states. For a bridge it is ``f(x, x_next, p)``, and
                with `horizon` it is a function of an array of the last states.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.MarkovChain([[0, 1], [2, 0]], initial=0)
        >>> mc.check(chain, horizon=1.0, n=1000, rng=0).passed
        True
        >>> stuck = chain.replace(rates=[[0, 1], [0, 0]])
        >>> print(mc.check(chain, horizon=1.0, proposal=stuck, rng=0).cause)
        the proposal cannot make one of the target's jumps...
    """
    options = problem if data is None else problem | {"data": data}
    task, seed = problem_of(model, options), root_seed(rng)
    sizes = _sizes(task.n if n is None else n)
    replications = count("replications", replications, least=10)
    worker_count(1 if n_jobs is None else n_jobs)
    trial = partial(_trial, task.sampler, sizes[-1])

    pilot, warned = _attempt(lambda: trial(stream(seed, 0), sizes[-1]))
    _raise_if_bad_option(pilot, options)
    for message in set(warned) - set(_serious(warned)):
        warn(message)  # The study will be slow, which is worth knowing before it ends.
    pairs, _ = _attempt(lambda: list(task.pairs(stream(seed, 1))))
    if isinstance(pairs, McsimError):
        pairs = [Finding("the model's functions run", 0.0, str(pairs))]
    findings = [each for each in pairs if isinstance(each, Finding)]
    notes = [each for each in pairs if isinstance(each, str)]

    study = Study(trial, grid={"n": sizes}, replications=replications)
    run = partial(study.run, rng=seed, n_jobs=n_jobs, progress=progress)
    runs, warned = (pilot, []) if isinstance(pilot, InputError) else _attempt(run)
    if isinstance(runs, McsimError):
        findings.append(Finding(RUNS, 0.0, str(pilot if isinstance(pilot, McsimError) else runs)))
        return CheckReport(xr.Dataset(), "", False, tuple(notes), task.title, tuple(findings), {})
    notes += [f"The sampler warned: {message}" for message in warned[:_MOST_NOTES]]

    references, reference, has_oracle = _references(task, sizes[-1], stream(seed, 2))
    slack = {}
    for name in map(str, quantities(runs)):
        truth = _truth(runs[name].values[-1], references.get(name))
        runs[f"{name}_truth"] = "n", np.full(len(sizes), truth.value)
        scale = 1.0 if name.startswith("log_") else abs(truth.value)
        slack[name] = task.precision * scale + 1e-12 * abs(truth.value) + truth.stderr
    rates, _ = _attempt(lambda: rates_of(runs, slack))
    rates = {} if isinstance(rates, McsimError) else rates
    findings += [refusals(runs), *accuracy(runs, references, slack, rates, task.advice)]
    if has_oracle:
        reference = "It was held against the oracle."
    return CheckReport(
        runs, reference, has_oracle, tuple(notes), task.title, tuple(findings), rates
    )


def _sizes(n: int | Sequence[int]) -> list[int]:
    if np.ndim(n) == 0:
        largest = count("n", n, least=32)
        return [largest // 16, largest // 4, largest]
    if sizes := sorted({count("n", size, least=2) for size in np.ravel(n).tolist()}):
        return sizes
    raise InputError("n must be a number of paths, or a list of them that is not empty")


def _trial(
    estimator: Estimator, judged: int, rng: np.random.Generator, n: int
) -> dict[str, Estimate]:
    """One run, with a quantity for each number. Below the size that is `judged` it is quiet."""
    with warnings.catch_warnings():
        if n < judged:
            warnings.simplefilter("ignore", McsimWarning)
        estimates = estimator(rng, n)
    found = {}
    for name, estimate in estimates.items():
        errors = _numbers({name: estimate.stderr})
        for key, value in _numbers({name: estimate.value}).items():
            found[key] = replace(
                estimate, value=value, stderr=errors[key], ess=np.min(estimate.ess)
            )
    return found


def _numbers(values: Mapping[str, Any]) -> dict[str, float]:
    """A vector's entries get its name and their positions."""
    return {
        name + f"_{i}" * (np.size(value) > 1): float(number)
        for name, value in values.items()
        for i, number in enumerate(np.ravel(value))
    }


def _attempt(task: Callable[[], T]) -> tuple[T | McsimError, list[str]]:
    """What `task` returns or mcsim raises, and mcsim's warnings on the way."""
    result: T | McsimError
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", McsimWarning)
        try:
            result = task()
        except McsimError as error:
            result = error
    return result, [str(each.message) for each in caught if each.category is McsimWarning]


def _raise_if_bad_option(outcome: object, options: Collection[str]) -> None:
    """A fault in the model is a finding, but a fault in the request is an error as usual."""
    if isinstance(outcome, InputError):
        # An option is to blame if the message begins with its name, or says to change it.
        named = {*re.findall(r"^\w+|\b\w+(?==)", str(outcome))}
        if named & {*options, "values"} or isinstance(outcome, LimitError):
            raise outcome


def _references(
    task: Problem, n: int, rng: np.random.Generator
) -> tuple[dict[str, Estimate], str, bool]:
    """The true values as well as they can be had, their source, and whether that is the oracle."""
    exact, doubts = _attempt(task.oracle)
    doubts = _serious(doubts)
    if not isinstance(exact, McsimError) and not doubts:
        return {name: Estimate(value, 0.0) for name, value in _numbers(exact).items()}, "", True
    lack = f"There is no oracle here ({(doubts or [str(exact)])[0].rstrip('.')})"
    for title, other in task.others.items():
        results = []
        for _ in range(_OTHER_RUNS):
            result, doubts = _attempt(partial(_trial, other, 0, rng, _OTHER_SIZE * n))
            if isinstance(result, McsimError) or _serious(doubts):
                break
            results.append(result)
        else:
            means = {name: _mean([each[name].value for each in results]) for name in results[0]}
            source = (
                f"{lack}, so it was held against an independent estimator: {title}. The truth "
                "below pools the two, and a fault that they share would not show."
            )
            return means, source, False
    source = (
        f"{lack}, and no independent estimator could be trusted, so the bias was not tested. The "
        "truth below is the sampler's own mean at the largest n."
    )
    return {}, source, False


def _serious(messages: list[str]) -> list[str]:
    """The warnings that concern an answer, and not its speed."""
    return [message for message in messages if "as Python" not in message]


def _mean(values: Sequence[float] | np.ndarray) -> Estimate:
    x = np.asarray(values)[np.isfinite(values)]
    if len(x) < 2:
        return Estimate(np.nan, np.inf)
    return Estimate(x.mean(), x.std(ddof=1) / np.sqrt(len(x)), df=len(x) - 1)


def _truth(own: np.ndarray, reference: Estimate | None) -> Estimate:
    """The reference if it is exact; otherwise it and the sampler's mean, by their precisions."""
    mean = _mean(own)
    if reference is None or reference.stderr == 0 or np.isinf(mean.stderr):
        return mean if reference is None else reference
    share = mean.stderr**2 / (mean.stderr**2 + reference.stderr**2)
    value = mean.value + share * (reference.value - mean.value)
    return Estimate(value, reference.stderr * np.sqrt(share))
