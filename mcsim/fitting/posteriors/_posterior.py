"""`posterior`: its options, its workers, its result and its warnings."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import joblib
import numpy as np
import xarray as xr

from ..._checks import count, one_of
from ..._errors import InputError, warn
from ..._limits import current_limits, limits
from ..._progress import progress_bar
from ..._random import RandomSource, root_seed, stream
from ..._threads import single_threaded, worker_count
from ..._version import __version__
from ...models._description import Model
from ...oracles.observations._observation import Data
from ...samplers._reuse import fixed_functions
from ..exact._fit import axis_names
from ..particles._likelihood import Likelihood, ParticleLikelihood, quietly
from ._chain import Chain, Mode, find_mode
from ._diagnostics import diagnose
from ._exact import ExactLikelihood, is_cheap, needs_no_filter
from ._prior import Prior

#: Draws with a larger R-hat, or a smaller effective sample size, come with a warning.
_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
#: A mode whose mass is below the best one's by this many logarithms is given no chain.
_NEGLIGIBLE = 10.0
#: The chains report back after about so many seconds or steps, which is as much as Ctrl-C can lose.
_SECONDS, _MOST_STEPS = 1.0, 200

T = TypeVar("T")


def posterior(
    model: Model,
    data: Data,
    *,
    prior: Mapping[str, Any],
    draws: int = 1_000,
    chains: int = 4,
    warmup: int | None = None,
    method: str = "auto",
    n: int | None = None,
    guided: bool | None = None,
    max_step: float | None = None,
    steps: int | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> xr.Dataset:
    """Draw from the posterior law of a model's parameters.

    The method is particle marginal Metropolis-Hastings, whose draws have the exact posterior as
    their limit for any number of particles. Each chain first climbs to a mode, from the model's
    values or from a point of the prior, and then tunes its proposals and its number of particles.
    There is a warning if the chains disagree or are worth few independent draws. Ctrl-C stops
    them, and returns the draws so far.

    Args:
        model: A hidden model, or a signal that is seen directly, as for `fit`.
        data: The `Series`, `Events` or `Visits` that the model describes.
        prior: A continuous law from SciPy for each parameter to be drawn; the others are held. A
            name can pick one row or one entry, as ``"rates[0, 1]"`` does. A law of one variable
            applies to each entry of an array, and one such as ``dirichlet`` to all of them at once.
        draws: The number of draws from each chain, after its warm-up.
        chains: The number of chains.
        warmup: The steps in which a chain tunes itself. The default is 100 for each number that
            is drawn, and at least 300.
        method: "auto" takes the exact likelihood where that is cheap, and else particles.
            "particles" and "exact" (or "direct", as in `fit`) force one way.
        n: The number of particles. By default it is raised until the log-likelihood has a variance
            of about a half.
        guided: As for `particle_filter`. By default particles are guided where that pays.
        max_step: As for `particle_filter`.
        steps: For a `Diffusion` that is seen directly, the Euler steps between two samples.
        rng: A seed, a SeedSequence or a Generator.
        n_jobs: The number of joblib's workers, which has no effect on the numbers.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        A Dataset over (chain, draw), with a variable for each name in `prior`. A variable's
        attributes are its `r_hat`, its effective sample sizes `ess` and `ess_tail`, and the Monte
        Carlo error of its mean, `mean_stderr`; for an array, those of its worst entry.

    Examples:
        >>> import mcsim as mc, scipy.stats
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2, 2.0, 2.7], start=0.0, end=3.0)
        >>> poisson = mc.MMPP(mc.MarkovChain([[0]]), intensity=[1.0])
        >>> prior = {"intensity[0]": scipy.stats.gamma(2)}
        >>> draws = mc.posterior(poisson, data, prior=prior, draws=500, chains=2, rng=0)
        >>> print(f"{draws['intensity[0]'].mean():.0f}")
        2

    References:
        Andrieu, Doucet and Holenstein (2010), "Particle Markov chain Monte Carlo methods", Journal
        of the Royal Statistical Society B.
    """
    if not hasattr(model, "_parameters"):
        raise InputError(f"posterior takes a model and then the data, not a {type(model).__name__}")
    draws, chains, seed = count("draws", draws), count("chains", chains), root_seed(rng)
    law = Prior(model, prior)
    warmup = max(300, 100 * len(law.start)) if warmup is None else count("warmup", warmup, least=0)
    likelihood = _likelihood(model, data, method, n, guided, max_step, steps)
    with quietly():
        likelihood(law.params(law.start), seed)  # What is wrong with the input is said here.

    states: list[Chain] = []
    blocks: list[np.ndarray] = []
    total, in_force = warmup + draws, current_limits()
    with (
        joblib.Parallel(min(worker_count(n_jobs), chains)) as parallel,
        progress_bar("posterior", 0, total, wanted=progress) as advance,
    ):

        def each(task: Callable[..., T], *columns: Any) -> list[T]:
            rows = zip(*columns, strict=True)
            return parallel(joblib.delayed(_in_worker)(in_force, task, *row) for row in rows)

        try:
            modes = each(lambda k: _mode(likelihood, law, seed, k), range(chains))
            states = [
                Chain(mode.likelihood, law, mode.centre, mode.root, warmup, stream(seed, 1, k))
                for k, mode in enumerate(_worthwhile(modes))
            ]
            done, stride = 0, 4
            while done < total:
                began, stride = time.monotonic(), min(stride, total - done)
                points, states = zip(*each(_run, states, [stride] * chains), strict=True)
                blocks.append(np.array(points))
                advance(stride, 0)
                speed = _SECONDS / max(time.monotonic() - began, 1e-3)
                done, stride = done + stride, math.ceil(min(stride * min(speed, 4), _MOST_STEPS))
        except KeyboardInterrupt:
            if not (kept := sum(block.shape[1] for block in blocks)):
                raise
            warn(f"the chains were interrupted, after {kept:,} of their {draws:,} draws")
    found = np.concatenate(blocks, axis=1)
    result = _dataset(model, law, found, states, seed)
    states[0].likelihood.check(law.params(found[0, -1]))
    _warn_of_trouble(result, states)
    return result


def _likelihood(
    model: Any,
    data: Data,
    method: str,
    n: int | None,
    guided: bool | None,
    max_step: float | None,
    steps: int | None,
) -> Likelihood:
    one_of("method", method, ("auto", "exact", "direct", "particles"))
    asked = (n, guided, max_step) != (None, None, None)
    if steps is not None and not hasattr(model, "drift"):
        raise InputError("steps= is for a Diffusion that is seen directly")
    if method == "particles" or (method == "auto" and (asked or not is_cheap(model))):
        if needs_no_filter(model):
            raise InputError(f"a {type(model).__name__} that is seen directly has no filter")
        # Any noise makes a chain stick, so a guide is tried before particles are added.
        return replace(ParticleLikelihood.of(model, data, n, guided, max_step), unguided=0)
    if asked:
        raise InputError(f"n=, guided= and max_step= are for particles, not for method={method!r}")
    return ExactLikelihood(model, data, steps)


def _in_worker(in_force: dict[str, int], task: Callable[..., T], *arguments: Any) -> T:
    with limits(**in_force), single_threaded(), quietly(), fixed_functions():
        return task(*arguments)


def _run(chain: Chain, steps: int) -> tuple[np.ndarray, Chain]:
    return chain.run(steps), chain


def _mode(likelihood: Likelihood, prior: Prior, seed: int, chain: int) -> Mode | None:
    """The first chain climbs from the model's values, and each other from a point of the prior."""
    rng = stream(seed, 0, chain)
    if not chain:
        return find_mode(likelihood, prior, prior.start, rng)
    for _ in range(20):
        start = prior.scatter(rng)
        try:
            params, log_prior = prior.decode(start)
            if log_prior > -math.inf and likelihood(params, seed) > -math.inf:
                return find_mode(likelihood, prior, start, rng)
        except InputError:
            continue
    return None


def _worthwhile(modes: list[Mode | None]) -> list[Mode]:
    """The modes, with the best in place of any that is missing or holds next to no mass."""

    def mass(mode: Mode | None) -> float:
        return -math.inf if mode is None else mode.height + np.linalg.slogdet(mode.root)[1]

    best = max(filter(None, modes), key=mass)
    return [mode if mode and mass(mode) > mass(best) - _NEGLIGIBLE else best for mode in modes]


def _dataset(
    model: Model, prior: Prior, points: np.ndarray, chains: list[Chain], seed: int
) -> xr.Dataset:
    params = [prior.params(point) for point in points.reshape(-1, points.shape[-1])]
    size, labels = points.shape[:2], axis_names(model)["labels"]
    result = xr.Dataset(coords={"chain": np.arange(size[0]), "draw": np.arange(size[1])})
    for term in prior.terms:
        values = np.array([np.asarray(each[term.name])[term.index] for each in params])
        values = values.reshape(size + term.drawn.shape)
        dims = term.dims or [f"{term.name}_axis_{i}" for i in range(values.ndim - 2)]
        entries = [diagnose(each) for each in np.moveaxis(values[:, :, term.drawn], -1, 0)]
        worst = {
            key: float((np.min if key.startswith("ess") else np.max)([e[key] for e in entries]))
            for key in entries[0]
        }
        result[term.key] = ("chain", "draw", *dims), values, worst
    particles = max(chain.likelihood.n for chain in chains)
    return result.assign_coords(
        {dim: list(names) for dim, names in labels.items() if dim in result.dims}
    ).assign_attrs(
        method="particles" if particles else "exact",
        particles=particles,
        guided=int(any(chain.likelihood.guided for chain in chains)),
        acceptance=float(np.mean([c.accepted / (c.steps - c.warmup) for c in chains])),
        warmup=chains[0].warmup,
        seed=str(seed),
        mcsim_version=__version__,
    )


def _warn_of_trouble(result: xr.Dataset, chains: list[Chain]) -> None:
    found = {name: each.attrs for name, each in result.items()}
    apart = max(found, key=lambda name: found[name]["r_hat"])
    sizes = {name: min(each["ess"], each["ess_tail"]) for name, each in found.items()}
    scarce = min(sizes, key=sizes.__getitem__)
    advice = "Take more draws"
    if (noise := max(chain.noise for chain in chains)) > 1.5:
        advice = f"The log-likelihood has a standard deviation of {noise:.2g}, so give a larger n="
    if found[apart]["r_hat"] > _LARGEST_R_HAT:
        warn(
            f"the chains have not mixed: {apart} has an R-hat of {found[apart]['r_hat']:.3g} and "
            f"an effective sample size of {sizes[apart]:.0f}. {advice}. If the chains sit at "
            "different modes, as when states swap their labels, tell those apart in the prior"
        )
    elif sizes[scarce] < _FEWEST_EFFECTIVE:
        warn(
            f"the effective sample size of {scarce} is only {sizes[scarce]:.0f}, too few to trust "
            f"its quantiles or its R-hat. {advice}"
        )
    most = max(chains, key=lambda chain: chain.refused)
    if (share := most.refused / (most.steps - most.warmup)) > 0.05:
        warn(
            f"the model refused {share:.0%} of a chain's proposals, so the posterior is cut off "
            f"there: {most.refusal}. If that is meant, give a prior with just that support"
        )
