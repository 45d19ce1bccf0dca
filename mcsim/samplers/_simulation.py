"""Simulated data that remember the hidden truth."""

from typing import Any

import numpy as np

from ..data._events import Events
from ..data._rows import Rows
from ..data._series import Series
from ..data._visits import Visits


class Simulation(Rows):
    """A `Series`, `Events` or `Visits` drawn from a hidden model, with the signal behind it.

    Filters and `fit` take it as they take any data.

    Attributes:
        data: The same data without the truth.
        states: The signal at each row: a chain's label, or a diffusion's value.
        paths: For each subject, the times at which the signal took a new value, and those values.
            Behind `Events` a chain's path is complete; otherwise it is known only on a mesh.
    """

    data: Any
    states: np.ndarray
    paths: tuple[tuple[np.ndarray, np.ndarray], ...]

    def _part(self, subject: int, rows: slice) -> dict[str, Any]:
        data = object.__new__(type(self.data))
        data._set(**vars(self.data) | (own := self.data._part(subject, rows)))
        return own | {"data": data, "states": self.states[rows], "paths": (self.paths[subject],)}


class SimulatedSeries(Simulation, Series):
    """A simulated `Series`."""


class SimulatedEvents(Simulation, Events):
    """Simulated `Events`."""


class SimulatedVisits(Simulation, Visits):
    """Simulated `Visits`."""


def with_truth(data: Rows, states: np.ndarray, paths: Any) -> Simulation:
    """`data` as a `Simulation`."""
    kinds = {Series: SimulatedSeries, Events: SimulatedEvents, Visits: SimulatedVisits}
    simulation: Simulation = object.__new__(kinds[type(data)])
    simulation._set(**vars(data), data=data, states=states, paths=tuple(paths))
    return simulation
