"""`fit`, which hands each kind of model to its own module."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from .._errors import InputError, NoOracleError
from ..models._diffusion import Diffusion
from ..models._markov_chain import MarkovChain
from ..models.hidden import HiddenModel, StateSpace
from .search._result import Fit

_FOR_PARTICLES = ("n", "guided", "max_step", "n_jobs", "progress")


def fit(model: Any, data: Any, **options: Any) -> Fit:
    """Estimate a model's parameters from data by maximum likelihood.

    The search starts from the values in `model`, and a rate or a probability that starts at zero
    stays there. The options and their defaults depend on the kind of model, and one that does not
    apply is refused. Beside those below, a chain in discrete time takes `n` and the other sampling
    options of `bridge_expectation`, and a signal that is not finite takes `grid`. A fit by
    particles takes `n`, `guided`, `max_step` and `n_jobs` as `particle_filter` does, but chooses
    the first two by default. It shows its `progress` on a terminal, and Ctrl-C returns it as it
    stands.

    Args:
        model: A `MarkovChain`, a chain in discrete time, a `Diffusion` or a `JumpProcess` that is
            seen directly, or a hidden model (`StateSpace`, `WhiteNoise`, `MMPP`, `CTHMM`, `CMOM`).
        data: The `Series`, `Events` or `Visits` that the model describes.

    Keyword Args:
        method: "em" uses the smoother, or forward-reverse sampling for a chain in discrete time
            and for a `JumpProcess`, which takes `n`, `guided`, `grow` and `n_jobs`.
            "filter-em" takes the same steps with filters alone, in memory that does not grow with
            the data. "direct" climbs the log-likelihood by BFGS; it is the default for a
            `Diffusion` signal, and "em" for the rest. It is the only exact method for a
            `StateSpace`, a `noise_covariance`, and a signal that is a `JumpProcess` or a chain in
            discrete time. "particles" climbs the particle filter's log-likelihood, and is the
            default for a hidden model that has no exact filter.
        fixed: The parameters to hold at their starting values. A name can pick one row or one
            entry, as ``"rates[0, 1]"`` does.
        free: ``["gamma"]`` estimates the power in a `CIRChain`, which is otherwise held.
        steps: For a `Diffusion` that is seen directly, the Euler steps between two samples.
        bounds: ``{name: (lower, upper)}``, with names as in `fixed` and None for no bound.
        accelerate: Whether to extrapolate along EM steps. For a finite chain it also lets BFGS
            finish where EM is still slow, or has stopped at a saddle or an inflection.
        max_iterations: The number of iterations at which to give up, with a warning.
        tolerance: An exact search stops when it estimates that less than this remains to be
            gained in log-likelihood. For particles it is what Monte Carlo error may cost.
        iterations: Take just this many plain EM steps, with no warning about convergence.
        restarts: The number of further searches, from random starts around `model`. The highest
            maximum is kept.
        rng: A seed, SeedSequence or Generator, for the restarts and for all that samples.
        stderr: False skips the standard errors, which cost a few E-steps for each parameter. The
            check that EM has ended at a maximum is still made, with up to 50 parameters.

    Returns:
        A `Fit`, with the estimates, their standard errors and the history of the search.

    Examples:
        >>> import mcsim as mc
        >>> data = mc.Events([0.9, 1.0, 1.1, 1.2, 2.0, 2.7], start=0.0, end=3.0)
        >>> poisson = mc.MMPP(mc.MarkovChain([[0]]), intensity=[1.0])
        >>> fit = mc.fit(poisson, data)
        >>> print(fit.params["intensity"].round(2), fit.stderr["intensity"].round(2))
        [2.] [0.82]
    """
    try:
        found = _fit_by(_fitter(model, data, options), model, data, options)
    except NoOracleError as error:
        if not hasattr(model, "signal"):
            raise
        if options.get("method") is not None or options.get("grid") is not None:
            raise type(error)(f'{error}. To fit by particles, give method="particles"') from error
        options = {k: v for k, v in options.items() if k != "grid"} | {"method": "particles"}
        found = _fit_by(_fitter(model, data, options), model, data, options)
    return replace(found, _fitter=fit, _data=data, _options=options)


def _fit_by(fitter: Callable[..., Fit], model: Any, data: Any, options: Mapping[str, Any]) -> Fit:
    accepted = list(inspect.signature(fitter).parameters.values())[2:]
    names = [option.name for option in accepted]
    unknown = [name for name in options if name not in names]
    if unknown and all(option.kind is not option.VAR_KEYWORD for option in accepted):
        advice = ""
        if unknown[0] in _FOR_PARTICLES and hasattr(model, "signal"):
            advice = f'. {unknown[0]}= goes with method="particles"'
            if options.get("method") is None:
                from .exact._likelihood import HeldLikelihood

                HeldLikelihood(model, data, options.get("grid"))({})  # Unless it has no oracle.
        raise InputError(
            f"fit has no option {unknown[0]!r} for this {type(model).__name__}; it has "
            f"{', '.join(names)}{advice}"
        )
    return fitter(model, data, **options)


def _has_statistics(model: HiddenModel, data: Any, options: Mapping[str, Any]) -> bool:
    """Whether both the signal and its observation have the sufficient statistics that EM needs."""
    signal = model.signal
    if isinstance(model, StateSpace) or getattr(model, "noise_covariance", None) is not None:
        return False
    if not isinstance(signal, Diffusion):
        return model._states is not None
    # A grid's statistics are not kept by covariate, so they serve only where none is read.
    names = getattr(data, "covariates", {})
    wants_em = options.get("method") in ("em", "filter-em") or "iterations" in options
    may_read = bool(names) and model._has_functions and not wants_em
    return signal.homogeneous and signal.covariates.keys().isdisjoint(names) and not may_read


def _fitter(model: Any, data: Any, options: Mapping[str, Any]) -> Callable[..., Fit]:
    signal = getattr(model, "signal", model)
    hidden = isinstance(model, HiddenModel)
    if options.get("method") == "particles" and (hidden or hasattr(model, "states")):
        from .particles._fit import fit_particles

        return fit_particles
    if hidden and not _has_statistics(model, data, options):
        from .exact._fit import fit_exact

        return fit_exact
    if isinstance(signal, MarkovChain):
        from .finite._fit import fit_hidden

        return fit_hidden
    if hidden:
        from .diffusions._fit import fit_diffusion

        return fit_diffusion

    if hasattr(model, "jumps"):
        from .jumps._fit import fit_jumps

        return fit_jumps

    from ..models._discrete_chain import DiscreteChain

    if isinstance(model, DiscreteChain | Diffusion):
        from .bridges._fit import fit_discrete

        return fit_discrete
    raise InputError(
        "fit takes a MarkovChain, a chain in discrete time, a Diffusion, a JumpProcess or a hidden "
        "model (StateSpace, WhiteNoise, MMPP, CTHMM, CMOM) and then the data, but its first "
        f"argument is a {type(model).__name__}"
    )
