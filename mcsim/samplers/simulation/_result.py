"""Simulated data that remember the hidden truth."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ..._threads import thread_map
from ...data._events import Events
from ...data._rows import Rows
from ...data._series import Series
from ...data._visits import Visits


class Simulation(Rows):
    """A `Series`, `Events` or `Visits` drawn from a model, with the signal behind it.

    Filters and `fit` take it as they take any data.

    Attributes:
        data: The same data without the truth.
        states: The signal at each row: a chain's label, or a diffusion's value.
        paths: For each subject, the times at which the signal took a new value, and those values.
            Behind `Events` a chain's path is complete; otherwise it is known only on a mesh.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.MarkovChain([[0, 1], [1, 0]], states=["low", "high"])
        >>> data = mc.simulate(mc.WhiteNoise(chain, [-1, 1], 0.01), horizon=5.0, dt=0.5, rng=0)
        >>> isinstance(data, mc.Series), len(data)
        (True, 10)
        >>> bool(((data.values > 0) == (data.states == "high")).all())
        True
    """

    data: Rows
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


class Subject(NamedTuple):
    """One subject's rows, and the path of its signal."""

    times: np.ndarray
    values: np.ndarray | None
    states: np.ndarray
    path: tuple[np.ndarray, np.ndarray]


def assemble(frame: Rows, subjects: list[Subject], n_jobs: int) -> Simulation:
    """The `subjects` as one data set. Each was watched as the one subject of `frame` is.

    The rows are in order already, so they are spared a constructor's sorting and checks.
    """
    n, (times, values, states, paths) = len(subjects), zip(*subjects, strict=True)
    parts = {"times": times, "states": states} | ({} if values[0] is None else {"values": values})
    repeated = {"widths", "starts", "ends"}.intersection(vars(frame))
    parts |= {name: (getattr(frame, name),) * n for name in repeated}
    fields = dict(zip(parts, thread_map(np.concatenate, parts.values(), n_jobs), strict=True))
    truth, data = fields.pop("states"), copy.copy(frame)
    offsets = np.cumsum([0, *map(len, times)])
    data._set(**fields, offsets=offsets, subjects=None if n == 1 else tuple(range(n)))
    return with_truth(data, truth, paths)


def with_truth(
    data: Rows, states: np.ndarray, paths: tuple[tuple[np.ndarray, np.ndarray], ...]
) -> Simulation:
    """`data`, with the signal behind them."""
    kinds = {Series: SimulatedSeries, Events: SimulatedEvents, Visits: SimulatedVisits}
    simulation: Simulation = object.__new__(kinds[type(data)])
    simulation._set(**vars(data), data=data, states=states, paths=paths)
    return simulation
