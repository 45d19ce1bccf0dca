"""Standard errors from the observed information."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...models._description import Generator, Probabilities
from ._objective import Gradient, LogLikelihood, Quadratic, Surface
from ._record import Search
from ._space import Params, Space, label

#: An estimate within this many standard errors of a bound is on it.
_ON_BOUND = 0.01


@dataclass(frozen=True)
class Uncertainty:
    """What the curvature of the log-likelihood says about a point.

    Attributes:
        stderr: By parameter: zero for an entry that was held, NaN for one that has none.
        boundary: The entries that lie on a bound.
        undetermined: The entries along which the log-likelihood does not curve downward.
        gain: What a Newton step from the point would add to the log-likelihood; infinite at a
            saddle or an inflection.
        loadings: By parameter, with one more axis: each estimate's error as a combination of
            independent standard normal variables. None where there are no errors.
    """

    stderr: Params
    boundary: tuple[str, ...] = ()
    undetermined: tuple[str, ...] = ()
    gain: float = 0.0
    loadings: Params | None = None

    def refutes(self, search: Search) -> bool:
        """Whether `search` claims a maximum from which one can still climb."""
        return search.converged and self.gain > max(100 * search.tolerance, 1e-3)

    @classmethod
    def unknown(cls, space: Space) -> "Uncertainty":
        """No standard error for anything that was estimated."""
        return cls(space.fill(math.nan))


def standard_errors(
    log_likelihood: LogLikelihood | None,
    space: Space,
    params: Params,
    *,
    gradient: Gradient | None = None,
    summit: tuple[np.ndarray, Quadratic] | None = None,
) -> Uncertainty:
    """The errors at the maximum `params`, by differences of `gradient` or else of the function.

    The `summit` of a search that ended there spares those differences.
    """
    surface = Surface(space, log_likelihood, gradient)
    vector = space.to_vector(params)
    # A search may end on a far sheet of the coordinates, where the curvature is all but lost.
    if summit is not None and np.allclose(np.abs(summit[0]), np.abs(vector)):
        (vector, local), saddle = summit, False
    else:
        local = surface.quadratic(vector)
        saddle = surface.higher_point(vector, local) is not None
    errors = _read(space, params, vector, local, flat=surface.plateaus(vector, local))
    return replace(errors, gain=math.inf if saddle else local.gain())


def errors_from_information(
    information: ArrayLike, space: Space, params: Params, *, names: Sequence[str] | None = None
) -> Uncertainty:
    """The errors from a given information matrix.

    Its rows are the space's coordinates or, with `names`, the entries of those parameters in order
    (fixed ones may be among them).
    """
    matrix = np.atleast_2d(np.asarray(information, dtype=float))
    if names is not None:
        jacobian = space.jacobian(space.to_vector(params))
        rows = np.vstack([jacobian[n].reshape(np.size(params[n]), space.size) for n in names])
        matrix = rows.T @ matrix @ rows
    matrix = matrix if np.isfinite(matrix).all() else np.zeros_like(matrix)
    local = Quadratic(0.0, np.zeros(space.size), (matrix + matrix.T) / 2)
    return _read(space, params, space.to_vector(params), local)


def _read(
    space: Space, params: Params, vector: np.ndarray, local: Quadratic, flat: ArrayLike = False
) -> Uncertainty:
    """Carry the inverse information over to the parameters by the delta method.

    At a bound the map from the coordinates folds, so the other errors come out as if the
    parameter there were held. `flat` marks axes whose curvature is not to be believed.
    """
    directions, curvatures = local.axes()
    curved = (curvatures > 0) & np.logical_not(flat)
    stderr, loadings, boundary, undetermined = {}, {}, [], []
    for name, jacobian in space.jacobian(vector).items():
        value, free = np.asarray(params[name]), space.free[name]
        along = jacobian @ directions
        loadings[name], loads = along[..., curved] / np.sqrt(curvatures[curved]), along**2
        error = np.linalg.norm(loadings[name], axis=-1)
        lost = loads[..., ~curved].sum(axis=-1) > 1e-4 * loads.sum(axis=-1)
        room = room_to_bound(space, name, value)
        on_bound = free & (room <= _ON_BOUND * np.where(lost, 0, error))
        if isinstance(kind := space.kinds[name], Generator):
            # A diagonal entry is stuck if its row is, or if the row has reached its greatest sum.
            diagonal = np.eye(value.shape[-1], dtype=bool) & free.any(axis=-1, keepdims=True)
            full = diagonal & ~lost & (kind.fastest_exit + value <= _ON_BOUND * error)
            on_bound |= full | (free & (full.sum(-1) == free.sum(-1))[..., None])
            lost |= diagonal & (on_bound >= free).all(axis=-1, keepdims=True)
        error = np.where(on_bound | lost, np.nan, error)
        stderr[name] = error if error.ndim else float(error)
        boundary += [label(name, index) for index in np.argwhere(on_bound)]
        undetermined += [label(name, index) for index in np.argwhere(lost & free & ~on_bound)]
    return Uncertainty(stderr, tuple(boundary), tuple(undetermined), loadings=loadings)


def room_to_bound(space: Space, name: str, value: np.ndarray) -> np.ndarray:
    """How far each entry is from its nearest bound."""
    room = np.minimum(value - space.lower[name], space.upper[name] - value)
    if isinstance(space.kinds[name], Probabilities):
        share = np.where(space.free[name], value, 0)
        # The coordinates of a law cannot tell a share below rounding from none.
        room = np.minimum(room, share.sum(axis=-1, keepdims=True) - share) - 1e-15
    return room
