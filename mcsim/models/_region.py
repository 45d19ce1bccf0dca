"""A set of states that a bridge may end in."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from ._validation import check_function


@dataclass(frozen=True, eq=False)
class Region:
    """The states between `lower` and `upper` in every coordinate, or some of them.

    Attributes:
        lower: A number, or one for each coordinate; it may be ``-inf``.
        upper: Likewise; it may be ``inf``.
        contains: ``contains(x, p)``, true for the states of that box that belong to the set. The
            tighter the box, the fewer paths are wasted.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    _: KW_ONLY
    contains: Callable[..., bool] | None = None

    def __post_init__(self) -> None:
        try:
            lower, upper = np.array(np.broadcast_arrays(self.lower, self.upper), dtype=float)
        except (TypeError, ValueError):
            raise InputError("a Region's lower and upper must be numbers of one shape") from None
        if lower.ndim > 1 or not np.all(lower < upper):
            raise InputError(
                f"a Region needs lower < upper in each coordinate, not {lower} and {upper}"
            )
        if self.contains is not None:
            check_function("contains", self.contains, "x, p")
        object.__setattr__(self, "lower", lower.tolist())
        object.__setattr__(self, "upper", upper.tolist())
