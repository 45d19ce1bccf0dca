"""A data set as a design: when each subject is watched, from which state, and with what else."""

import copy
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._filter_result import label_array
from ...data._events import Events
from ...data._rows import Rows
from ...data._series import Series
from ...data._visits import Visits
from ...models._alignment import aligned_columns
from ...models._diffusion import Diffusion
from ...models._discrete_chain import DiscreteChain
from ...models._jump_process import JumpProcess
from ...models._markov_chain import MarkovChain
from ...models.hidden import HiddenModel, Timeline, timeline
from ..movers._mover import Schedule, mover
from ._result import Simulation, with_truth
from ._spelling import spelling
from ._tracing import plain_timeline


class Design:
    """What new data share with old ones, under one model.

    Attributes:
        model: The model, whose ``p`` has a place for each covariate.
        data: The old data.
        line: Their timeline, with what the model reads in its rows.
        schedule: The same times and covariates, with nothing seen.
        hidden: Whether the model is hidden, and not a signal that is seen directly.
        signal, mover: The signal, and how it moves.
        starts: Each subject's first state.
        moves: Whether the signal moves on the way to each row. One that is seen directly waits for
            the first row that gives its state.
        spelling: How the data spell states and symbols.
    """

    def __init__(
        self, model: Any, data: Rows, max_step: float | None, rng: np.random.Generator
    ) -> None:
        data = getattr(data, "data", data)
        self.data: Any = data
        self.hidden = hasattr(model, "signal")
        model, self.line, starts, self.moves = _read(model, data, rng)
        line, covariates = self.line, self.line.covariates
        self.model = model if covariates is None else covariates.given(model, 0)
        self.signal = getattr(self.model, "signal", self.model)
        self.mover, self.spelling = mover(self.signal), spelling(model, data)
        self.starts = self.mover.start(len(line.offsets) - 1, rng) if starts is None else starts
        self.schedule = Schedule(data, replace(line, entry=None, anchor=None), max_step)

    @property
    def rows(self) -> np.ndarray:
        """The row of the timeline for each row of the data."""
        source = self.line.source
        return np.arange(len(self.data)) if source is None else np.flatnonzero(source >= 0)

    def shown(self, states: np.ndarray) -> np.ndarray:
        """States, one to a row, as users see them."""
        if self.mover.labels is None:
            return self.mover.values(states)
        return label_array(self.mover.labels)[states[:, 0].astype(np.int64)]

    def result(
        self, states: np.ndarray, path: tuple[np.ndarray, np.ndarray, np.ndarray], **fields: Any
    ) -> Simulation:
        """The old data with new `fields`, and with the truth behind them.

        The `path` is times and states, and the row of the timeline that each is on the way to.
        """
        data, (times, visited, rows) = copy.copy(self.data), path
        data._set(labels=self.spelling.labels, notes=(), **fields)
        cuts = rows.searchsorted(self.line.offsets[1:-1])
        paths = zip(np.split(times, cuts), np.split(self.shown(visited), cuts), strict=True)
        return with_truth(data, self.shown(states), tuple(paths))


def column_order(model: Any, data: Rows) -> np.ndarray:
    """The column of the data for each of the model's components or coordinates."""
    size, labels = data.values.reshape(len(data), -1).shape[1], model._labels()
    kind = "component" if hasattr(model, "signal") else "coordinate"
    if getattr(data, "components", None) is None or not getattr(model, f"{kind}s", None):
        return np.arange(size)
    probe = copy.copy(data)
    probe._set(times=np.zeros(1), values=np.arange(size, dtype=float)[None])
    return aligned_columns(probe, kind, labels)[0].astype(np.int64)


#: The model, the timeline, the first states if the data give them, and where the signal moves.
Read = tuple[Any, Timeline, np.ndarray | None, np.ndarray]


@singledispatch
def _read(model: object, data: Rows, rng: np.random.Generator) -> Read:
    raise InputError(f"simulate needs one of mcsim's models, not a {type(model).__name__}")


@_read.register
def _hidden(model: HiddenModel, data: Rows, rng: np.random.Generator) -> Read:
    line = timeline(model, data)
    return model, line, None, np.ones(len(line.times), bool)


@_read.register
def _chain(chain: MarkovChain, data: Rows, rng: np.random.Generator) -> Read:
    """A first state that is censored is drawn from the initial law, within its set."""
    line = timeline(chain, data)
    starts = mover(chain).start(len(line.offsets) - 1, rng)
    rows = line.offsets[:-1] + np.add.reduceat(line.anchor, line.offsets[:-1], dtype=int) - 1
    starts[:, 0] = np.where(line.symbol[rows] >= 0, line.symbol[rows], starts[:, 0])
    for subject in () if line.censoring is None else np.flatnonzero(line.censoring[rows] >= 0):
        members = np.flatnonzero(line.sets[line.censoring[rows[subject]]])
        law = chain.initial[members]
        if not law.any():
            raise InputError(
                f"{data.describe_row(rows[subject])} is censored, and the chain's initial law "
                "gives none of its states a chance"
            )
        starts[subject] = rng.choice(members, p=law / law.sum())
    moves = ~line.anchor
    if isinstance(data, Events):  # The first row is the state from the start on.
        moves[line.offsets[:-1]] = line.symbol[line.offsets[:-1]] >= 0
    return chain, line, starts, moves


def _vector(model: Any, data: Rows, rng: np.random.Generator) -> Read:
    """Each subject starts from its first row in which every coordinate is seen."""
    name, counts = type(model).__name__, hasattr(model, "jumps")
    if not isinstance(data, Series | Visits) or data.labels or getattr(data, "censored", None):
        raise InputError(f"a {name} is seen directly in a Series or Visits of plain numbers")
    values = data.values.reshape(len(data), -1)[:, column_order(model, data)]
    if values.shape[1] != getattr(model, "dimension", values.shape[1]):
        raise InputError(
            f"the {name} has dimension {model.dimension}, but a row has {values.shape[1]} numbers"
        )
    whole = np.where(np.isnan(values).any(axis=1), len(data), np.arange(len(data)))
    firsts = np.minimum.reduceat(whole, data.offsets[:-1])
    if (firsts == len(data)).all():
        raise InputError(f"a {name} starts from the data's first whole row, but they have none")
    starts = values[np.where(firsts < len(data), firsts, firsts.min())].astype(float)
    if counts and (starts % 1).any():
        row = firsts[(starts % 1).any(axis=1).argmax()]
        raise InputError(f"{data.describe_row(row)} is not a whole number, as a {name}'s state is")
    lower, upper = getattr(model, "domain", (-np.inf, np.inf))
    for row in firsts[((starts < lower) | (starts > upper)).any(axis=1)][:1]:
        raise InputError(f"{data.describe_row(row)} is outside the diffusion's domain")
    first = starts[0].reshape(model.jumps.shape[1:]) if counts else np.squeeze(starts[0])
    moves = np.arange(len(data)) > np.repeat(firsts, np.diff(data.offsets))
    return model.replace(initial=first.tolist()), plain_timeline(model, data), starts, moves


_read.register(Diffusion | DiscreteChain | JumpProcess, _vector)
