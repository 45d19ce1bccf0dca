"""New data like old ones: at the same times, with the same subjects, covariates and gaps."""

import copy
from typing import Any

import numpy as np

from ..._checks import count
from ..._errors import InputError
from ..._random import RandomSource, root_seed, stream
from ..._threads import worker_count
from ...data._events import Events
from ...data._rows import Rows
from ...data._series import Series
from ...data._visits import Visits
from ...models.hidden._values import told
from ..potentials._potential import DrawsEvents, DrawsValues, potential
from ._design import Design, column_order
from ._like_events import hidden_events, jump_events
from ._result import Simulation
from ._tracing import as_path, states_at_rows
from ._whole_paths import Pieces, whole_paths


def simulate_like(
    model: Any,
    *,
    like: Rows,
    max_step: float | None = None,
    max_jumps: int = 10_000_000,
    rng: RandomSource = None,
    n_jobs: int = 1,
) -> Simulation:
    """Draw data of the same kind as `like`, on its design. It takes one thread in any case."""
    if not isinstance(like, Rows):
        raise InputError(f"like must be a Series, Events or Visits, not a {type(like).__name__}")
    worker_count(n_jobs)
    generator, max_jumps = stream(root_seed(rng)), count("max_jumps", max_jumps)
    design = Design(model, like, max_step, generator)
    if isinstance(like, Events) and not design.hidden:
        return jump_events(design, generator)
    if isinstance(like, Events) and isinstance(potential(design.model), DrawsEvents):
        return hidden_events(design, max_jumps, generator)
    return _at_rows(design, generator)


def _at_rows(design: Design, rng: np.random.Generator) -> Simulation:
    """Data whose times tell nothing, apart from the entries into exactly timed states."""
    data, line, rows, spelling = design.data, design.line, design.rows, design.spelling
    timed = spelling.read(getattr(data, "exact", ()))
    if timed and design.mover.labels is None:
        raise InputError("exactly timed states need a MarkovChain signal")
    if timed:
        pieces = whole_paths(design.signal, design.schedule, design.starts, design.moves, rng)
        states = pieces.states[pieces.last_of(rows)]
    else:
        reset = tuple(getattr(design.model, "reset", ()))
        every = states_at_rows(
            design.mover, design.schedule, design.starts, design.moves, rng, reset
        )
        pieces, states = Pieces(line.times, every, np.arange(len(every))), every[rows]

    codes = _seen(design, states, rng)
    missing = np.isnan(data.values)
    fields: dict[str, Any] = {}
    if isinstance(data, Visits):
        fields |= {"exact": tuple(sorted(spelling.write(timed).tolist())), "_lines": None}
        if data.censored and data.censoring is not None:
            # A state outside the row's set is given as it is, so the set says no more than that.
            sets = {mark: spelling.read(members) for mark, members in data.censored.items()}
            censoring = np.full(len(data), -1)
            for k, members in enumerate(sets.values()):
                censoring[(data.censoring == k) & np.isin(codes, members)] = k
            written = {mark: tuple(sorted(spelling.write(x).tolist())) for mark, x in sets.items()}
            fields |= {"censoring": censoring, "censored": written}
            missing = np.where(data.censoring >= 0, censoring >= 0, missing)
    values = spelling.write(codes)
    if not design.hidden and design.mover.labels is None:
        values = np.where(design.moves, values.T, data.values.T).T
    if missing.any() or isinstance(data, Series):
        values = np.where(missing, np.nan, values)
    fields["values"] = values
    if timed:
        states, fields = _with_entries(design, pieces, timed, states, fields)
    return design.result(states, pieces.changes(line.offsets) if timed else pieces, **fields)


def _seen(design: Design, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What is seen in each row of the data, with the columns in their order."""
    model, data, covariates = design.model, design.data, design.line.covariates
    if not design.hidden:
        drawn = design.mover.values(states) if design.mover.labels is None else states.astype(int)
    else:
        if not isinstance(potential(model), DrawsValues):
            raise InputError(f"this {type(model).__name__}'s potential has no way to draw data")
        patterns = np.zeros(len(data), int)
        if covariates is not None and model._has_functions:
            patterns = covariates.at_row[design.rows]
        order, parts = np.argsort(patterns, kind="stable"), []
        for rows in np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1):
            own: Any = potential(
                covariates.given(model, patterns[rows[0]]) if covariates else model
            )
            frame, times = copy.copy(data), data.times[rows]
            frame._set(times=times, values=np.zeros(len(rows), np.int64), _covariates={})
            frame._set(**({"widths": data.widths[rows]} if isinstance(data, Series) else {}))
            parts.append(own.draw(as_path(design.mover, times, states[rows]), frame, rng))
        drawn = np.concatenate(parts)[np.argsort(order)]
    if drawn.size != data.values.size:
        raise InputError(
            f"the model draws {drawn[0].size} numbers for a row, but each row of like has "
            f"{data.values[0].size}"
        )
    columns = np.argsort(column_order(model, data))
    return drawn.reshape(len(data), -1)[:, columns].reshape(data.values.shape)


def _with_entries(
    design: Design, pieces: Pieces, timed: list[int], states: np.ndarray, fields: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    """Add a row for each entry into an exactly timed state, and end a subject that is absorbed.

    A subject is watched from the first row that tells of its state to the last. Beyond those an
    entry would be noted although staying out is not, which would bias a fit.
    """
    data, line, codes = design.data, design.line, _timed_codes(design, timed)
    said = np.cumsum(told(data))
    before, total = (
        np.repeat(np.append(0, said)[x], np.diff(data.offsets))
        for x in (data.offsets[:-1], data.offsets[1:])
    )
    earlier = said - told(data)
    watched = (earlier > before) & (earlier < total)

    visited, rows = pieces.states[:, 0], pieces.rows
    jumped = np.append(False, rows[1:] == rows[:-1])
    entries = np.flatnonzero(jumped & (codes[visited] >= 0) & watched[rows])
    rows, visited, kept = rows[entries], visited[entries], np.ones(len(data), bool)
    subjects = line.offsets.searchsorted(rows, side="right") - 1
    for k in np.flatnonzero(_absorbing(design, pieces.times[entries], rows, visited)):
        kept[rows[k] : line.offsets[subjects[k] + 1]] = False
    keep = np.insert(kept, rows, True)

    def merged(column: np.ndarray, added: Any) -> np.ndarray:
        return np.insert(column, rows, added, axis=0)[keep]

    owners = merged(np.repeat(np.arange(len(data.offsets) - 1), np.diff(data.offsets)), subjects)
    fields = fields | {
        "times": merged(data.times, pieces.times[entries]),
        "values": merged(fields["values"], design.spelling.write(codes[visited])),
        "offsets": owners.searchsorted(np.arange(len(data.offsets))),
        "_covariates": {name: merged(x, x[rows - 1]) for name, x in data.covariates.items()},
    }
    if "censoring" in fields:
        fields["censoring"] = merged(fields["censoring"], -1)
    return merged(states, visited[:, None]), fields


def _timed_codes(design: Design, timed: list[int]) -> np.ndarray:
    """For each state of the signal, the exactly timed state or symbol that it gives, or -1."""
    states = np.arange(design.signal.n_states)
    codes = np.full(len(states), -1)
    if not design.hidden:
        return np.where(np.isin(states, timed), states, codes)
    model = design.model
    table = model._emissions(design.mover.values(states[:, None]), np.array(timed))
    for code, column in zip(timed, (table if model._countable else table[:, timed]).T, strict=True):
        if np.count_nonzero(column) > 1:
            raise InputError(
                f"the symbol {code} is exactly timed, so one state alone must emit it, but "
                f"{np.count_nonzero(column)} do"
            )
        codes[column > 0] = code
    return codes


def _absorbing(
    design: Design, times: np.ndarray, rows: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Whether each of these states has no way out when it is entered."""
    chain, covariates = design.signal, design.line.covariates
    if chain.homogeneous:
        return chain.rates.diagonal()[states] == 0
    return np.array(
        [
            not (
                covariates.given(chain, covariates.over_gap[row]) if covariates else chain
            ).rates_at(t)[x, x]
            for t, row, x in zip(times, rows, states, strict=True)
        ],
        bool,
    )
