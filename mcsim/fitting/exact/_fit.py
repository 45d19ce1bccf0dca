"""Direct maximisation of an exact likelihood, with slopes from differences."""

from typing import Any, TypeVar

from ..._checks import count, one_of
from ..._errors import InputError, warn
from ..._limits import check_limit
from ..._random import RandomSource
from ...models._alignment import axis_kind
from ...models._description import Model
from ...models._validation import is_sparse
from ...models.hidden import HiddenModel
from ...oracles.discretizations._timetable import Timetable
from ...oracles.grids._choice import GridLike
from ..diffusions._tables import changed
from ..finite._rate_function import RateFunction
from ..finite._space import (
    chain_of,
    count_observations,
    hidden_space,
    state_entries,
    tie_ceiling,
    unreachable,
)
from ..search._direct import maximize
from ..search._model_space import model_space
from ..search._record import TOLERANCE, Search, best_of
from ..search._result import Fit, make_fit
from ..search._space import Bounds, Fixed, Params, Space, entries
from ..search._uncertainty import standard_errors
from ._legs import search_in_legs
from ._likelihood import HeldLikelihood

M = TypeVar("M", bound=Model)


def fit_exact(
    model: HiddenModel,
    data: Any,
    *,
    method: str = "direct",
    grid: GridLike = None,
    fixed: Fixed = (),
    free: Fixed = (),
    bounds: Bounds = None,
    max_iterations: int = 1000,
    tolerance: float = TOLERANCE,
    restarts: int = 0,
    rng: RandomSource = None,
    stderr: bool = True,
) -> Fit:
    """`fit` for a hidden model that has an exact filter, but no sufficient statistics for EM."""
    if method != "direct":
        raise InputError(
            f"this {type(model).__name__} of a {type(model.signal).__name__} is fitted by "
            f'method="direct" or "particles", not {method!r}: it has no sufficient statistics '
            "for EM"
        )
    limit = count("max_iterations", max_iterations, least=0)
    model = with_dense_rates(model, fixed)
    first, observations = HeldLikelihood(model, data, grid), count_observations(model, data)
    space = whole_space(model, data, fixed, free, bounds, first.timetable)
    first(space.start)
    if first.impossible:
        raise InputError(f"a fit cannot start from this model: {first.impossible}")
    searches: list[tuple[Search, HeldLikelihood, HeldLikelihood]] = []

    def settled(params: Params) -> HeldLikelihood:
        return HeldLikelihood(changed(model, params), data, grid)

    def search_from(start: Params) -> Search:
        held = settled(start) if searches else first
        in_pieces = held.timetable is not None and held.timetable.smooth
        if in_pieces or (held.grid is not None and grid is None):
            searches.append(search_in_legs(held, settled, space, start, limit, tolerance))
        else:
            search = maximize(held, space, start=start, max_iterations=limit, tolerance=tolerance)
            searches.append((search, held, settled(search.params)))
        return searches[-1][0]

    best = best_of(search_from, space, restarts=restarts, rng=rng)
    _, held, fresh = next(each for each in searches if each[0] is best)
    fresh.check()
    return make_fit(
        changed(model, best.params),
        space,
        best,
        standard_errors(held, space, best.params) if stderr else None,
        method=method,
        n_observations=observations,
        grid=held.grid,
        **axis_names(model),
    )


def with_dense_rates(model: M, fixed: Fixed) -> M:
    """`model`, with any sparse rates made dense unless they are held."""
    rates: Any = getattr(chain_of(model), "rates", None)
    if not is_sparse(rates) or "rates" in entries(fixed):
        return model
    check_limit("states", rates.shape[0], "fitting the rates of a sparse chain")
    return model.replace(rates=rates.toarray())


def axis_names(model: Model) -> dict[str, Any]:
    """The `dims` and `labels` of the model's array parameters, as `make_fit` takes them."""
    dims = {each.name: each.dims for each in model._parameters() if each.dims}
    names = model._labels()
    axes = (dim for each in dims.values() for dim in each if axis_kind(dim) in names)
    return {"dims": dims, "labels": {dim: names[axis_kind(dim)] for dim in axes}}


def whole_space(
    model: Any,
    data: Any,
    fixed: Fixed,
    free: Fixed,
    bounds: Bounds,
    timetable: Timetable | None = None,
) -> Space:
    """All the parameters but those in `fixed`, and a CIR chain's power unless it is `free`."""
    signal = chain_of(model)
    declared = [each.name for each in signal._declared_parameters()]
    usually_held = ["gamma"] if "gamma" in declared else []
    for name in entries(free):
        one_of("a name in free", name, [each.name for each in model._parameters()])
    held = entries(fixed) + [name for name in usually_held if name not in entries(free)]
    ceiling = tie_ceiling(model, data)
    if getattr(signal, "states", None) is None:
        return model_space(model, fixed=held, bounds=bounds, ceiling=ceiling)
    if rows := state_entries(model, unreachable(model, data)):
        warn(
            f"the signal cannot reach some of its states, so the data say nothing of "
            f"{', '.join(rows)}. These are not estimates, and have no standard errors"
        )
    function = None if timetable is None else RateFunction(signal, timetable)
    return hidden_space(model, data, held, bounds, ceiling, function)
