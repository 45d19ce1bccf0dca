"""New `Events` in the windows of old ones."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..._errors import SamplingError, warn
from ..potentials._cthmm import _draw_symbols
from ..potentials._potential import EventOptions, potential
from ._design import Design
from ._result import Simulation
from ._tracing import as_path
from ._whole_paths import Pieces, whole_paths

#: Events, as their times, their codes if they have any, and the pieces of the path that hold them.
Found = tuple[np.ndarray, np.ndarray | None, np.ndarray]
_MOST_TRIES = 1000


def jump_events(design: Design, rng: np.random.Generator) -> Simulation:
    """A chain's first state and its jumps, with a row that repeats it where a covariate changes."""
    line, pieces = design.line, _paths(design, design.starts, rng)
    begins = np.append(True, np.diff(pieces.rows) > 0)
    places = np.flatnonzero(~begins | _new_pattern(design, pieces))
    subjects = line.offsets.searchsorted(pieces.rows[places], side="right") - 1
    places = places[np.diff(design.data.offsets)[subjects] > 0]
    values = design.spelling.write(pieces.states[places, 0])
    waits = ~design.moves[pieces.rows[places]]  # Nothing is known before the first state is seen.
    found = pieces.times[places], np.where(waits, np.nan, values) if waits.any() else values, places
    return _result(design, pieces, found)


def hidden_events(design: Design, max_jumps: int, rng: np.random.Generator) -> Simulation:
    """The events of each subject, from one path of the signal."""
    data, subjects = design.data, len(design.starts)
    done: dict[int, tuple[Pieces, Found]] = {}
    for attempt in range(_MOST_TRIES):
        pieces = _paths(design, design.mover.start(subjects, rng), rng)
        cuts, changes = pieces.rows.searchsorted(design.line.offsets), _new_pattern(design, pieces)
        for subject in sorted(set(range(subjects)) - done.keys()):
            own = slice(*cuts[subject : subject + 2])
            path = Pieces(*(column[own] for column in pieces))
            found = _one_subject(design, subject, path, changes[own], max_jumps, rng)
            if len(found[0]) or not data.covariates:
                done[subject] = path, found
        if len(done) == subjects:
            break
        if not attempt:
            warn(
                "Events cannot hold the covariates of a subject with no event, so such subjects "
                "are drawn again. The new data therefore have more events than the model gives"
            )
    else:
        raise SamplingError(f"a subject had no event in {_MOST_TRIES:,} tries")
    paths, parts = zip(*(done[subject] for subject in range(subjects)), strict=True)
    firsts = np.cumsum([0, *(len(path.times) for path in paths)])
    times, codes, places = _joined(
        [(*part[:2], part[2] + k) for part, k in zip(parts, firsts, strict=False)]
    )
    pieces = Pieces(*map(np.concatenate, zip(*paths, strict=True)))
    values = None if codes is None else design.spelling.write(codes)
    if not _is_chain(design) and changes.sum() > subjects:
        warn(
            "the covariates change within a subject, but the new events can record a change only "
            "at the next event, so a fit to them sees each change late"
        )
    if values is not None and not _is_chain(design) and (share := np.isnan(data.values).sum()):
        values = np.where(rng.random(len(values)) * len(data) < share, np.nan, values)
    return _result(design, pieces, (times, values, places))


def _one_subject(
    design: Design,
    subject: int,
    path: Pieces,
    changes: np.ndarray,
    max_jumps: int,
    rng: np.random.Generator,
) -> Found:
    """Its events, drawn for each stretch in which the covariates stay the same."""
    data, model, covariates = design.data, design.model, design.line.covariates
    edges, y = np.append(path.times, data.ends[subject]), 0.0
    parts: list[Found] = []
    if _is_chain(design):
        (y,) = design.spelling.read([data.values[data.offsets[subject]]])
    elif data.start is None:  # The first event only sets the origin.
        parts.append((path.times[:1], _first_symbol(design, path, rng), np.zeros(1, np.int64)))
    for first, stop in pairwise([*np.flatnonzero(changes), len(changes)]):
        own = (
            model
            if covariates is None
            else covariates.given(model, covariates.over_gap[path.rows[first]])
        )
        begin, stretch = edges[first], slice(first, stop)
        signal = as_path(design.mover, path.times[stretch] - begin, path.states[stretch])
        options = EventOptions(edges[stop] - begin, len(design.starts), y, max_jumps)
        observation: Any = potential(own)
        times, codes, places = observation.draw_events(signal, options, rng)
        parts.append((np.minimum(times + begin, edges[stop]), codes, places + first))
        y = codes[-1] if _is_chain(design) else y
    return _joined(parts)


def _first_symbol(design: Design, path: Pieces, rng: np.random.Generator) -> np.ndarray | None:
    """The symbol of an update at the start of the `path`, if updates have symbols."""
    model, covariates = design.model, design.line.covariates
    if not hasattr(model, "emission"):
        return None
    model = covariates.given(model, covariates.at_row[path.rows[0]]) if covariates else model
    first = as_path(design.mover, path.times[:1], path.states[:1])
    return _draw_symbols(model, first.points, first.visited, rng)


def _is_chain(design: Design) -> bool:
    """Whether the events are the jumps of a chain that is seen, whose first row is its state."""
    return design.line.level is not None


def _joined(parts: list[Any]) -> Found:
    times, codes, places = zip(*parts, strict=True)
    return (
        np.concatenate(times),
        None if codes[0] is None else np.concatenate(codes),
        np.concatenate(places),
    )


def _paths(design: Design, starts: np.ndarray, rng: np.random.Generator) -> Pieces:
    return whole_paths(design.signal, design.schedule, starts, design.moves, rng)


def _new_pattern(design: Design, pieces: Pieces) -> np.ndarray:
    """Whether each piece begins a subject, its motion, or new values of the covariates."""
    line, rows = design.line, pieces.rows
    patterns = (
        np.zeros(len(rows), int) if line.covariates is None else line.covariates.over_gap[rows]
    )
    changes = np.append(True, (np.diff(patterns) != 0) | np.diff(design.moves[rows]))
    changes[rows.searchsorted(line.offsets[:-1])] = True
    return changes


def _result(design: Design, pieces: Pieces, found: Found) -> Simulation:
    (times, values, places), line = found, design.line
    rows, fields = pieces.rows[places], {}
    if (covariates := line.covariates) is not None:
        fields = dict(
            zip(covariates.names, covariates.values[covariates.over_gap[rows]].T, strict=True)
        )
    return design.result(
        pieces.states[places],
        pieces.changes(line.offsets),
        times=times,
        values=values,
        offsets=rows.searchsorted(line.offsets),
        resolution=None,
        _covariates=fields,
    )
