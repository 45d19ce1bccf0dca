"""`simulate`, for every kind of model."""

import inspect
from collections.abc import Callable
from functools import singledispatch
from typing import Any

from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._random import RandomSource, root_seed
from ...models._diffusion import Diffusion
from ...models._discrete_chain import DiscreteChain
from ...models._jump_process import JumpProcess
from ...models._markov_chain import MarkovChain
from ...models.hidden import HiddenModel
from ..jumps._channels import JumpModel, channels
from ..jumps._driver import TOLERANCE
from ..jumps._next_jump import stepper
from ..jumps._paths import Paths
from ..jumps._stopping import Stopping
from ._diffusion import simulate_diffusion
from ._discrete import simulate_discrete
from ._hidden import simulate_hidden
from ._like import simulate_like


def simulate(model: object, **options: Any) -> Any:
    """Draw from a model: `Paths` of a chain or jump process, data from a hidden model, and so on.

    Every kind of model takes `rng` and `n_jobs`. A `MarkovChain` or `JumpProcess` is simulated
    exactly if its rates are constant or have bounds, and otherwise by inverting the integrated
    rate. The options for them are below; the manual gives those for diffusions, hidden models and
    chains in discrete time.

    With ``like=data``, any model gives new data of that kind, ready for `fit`: at the same times,
    with the same subjects, covariates and missing values. A model that is seen directly starts from
    each subject's first value. `Events` keep their windows, and get new times. Only `rng`,
    `max_step` and `max_jumps` then apply.

    Args:
        model: What to draw from.
        **options:
            horizon: The paths run from time zero to this time.
            n: The number of paths, one by default.
            until: A condition ``until(y, p)``. A path stops in the first state where it holds; see
                `Paths.stopped` and `Paths.stop_times`.
            times: Keep the states at these times only, so that memory does not grow with the jumps.
            tolerance: The error allowed in the integrated rate on each panel of the quadrature.
            max_jumps: A path with more jumps is taken to explode, and is an error. The default is
                ten million, or ten times the first rate times the horizon if that is more.
            rng: A seed, SeedSequence or Generator.
            n_jobs: The number of threads, which does not change the result.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.MarkovChain([[0, 1.0], [3.0, 0]], initial=0)
        >>> paths = mc.simulate(chain, horizon=10.0, n=100_000, rng=0)
        >>> print(f"{paths.mean(paths.at(10.0) == 1).value:.2f}")
        0.25
        >>> data = mc.simulate(mc.MMPP(chain, intensity=[1.0, 5.0]), horizon=10.0, rng=0)
        >>> isinstance(data, mc.Events)
        True
        >>> visits = mc.Visits([0.0, 1.0, 2.5, 0.0, 2.0], [0, 1, 1, 1, 0], subjects=list("aaabb"))
        >>> again = mc.simulate(chain, like=visits, rng=0)
        >>> again.times.tolist(), again.values[again.offsets[:-1]].tolist()
        ([0.0, 1.0, 2.5, 0.0, 2.0], [0, 1])
    """
    sampler = simulate_like if "like" in options else _sampler(model)
    signature = inspect.signature(sampler)
    try:
        signature.bind(model, **options)
    except TypeError as error:
        names = ", ".join(list(signature.parameters)[1:])
        what = "with like=" if "like" in options else f"of a {type(model).__name__}"
        raise TypeError(f"simulate {what} takes {names}: {error}") from None
    return sampler(model, **options)


def _simulate_paths(
    model: JumpModel,
    *,
    horizon: float,
    n: int = 1,
    until: Callable[..., Any] | None = None,
    times: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_jumps: int | None = None,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> Paths:
    stopping = Stopping(model, until)
    view = stopping.view(channels(model))
    sampler = stopping.sampler(
        view, stepper(view), horizon=horizon, times=times, tolerance=tolerance, max_jumps=max_jumps
    )
    return stopping.paths(sampler.sample(n, root_seed(rng), n_jobs).record, sampler, times)


@singledispatch
def _sampler(model: object) -> Callable[..., Any]:
    """The function that simulates this kind of model."""
    raise InputError(f"simulate needs one of mcsim's models, not a {type(model).__name__}")


_sampler.register(MarkovChain | JumpProcess, lambda model: _simulate_paths)
_sampler.register(Diffusion, lambda model: simulate_diffusion)
_sampler.register(DiscreteChain, lambda model: simulate_discrete)
_sampler.register(HiddenModel, lambda model: simulate_hidden)
