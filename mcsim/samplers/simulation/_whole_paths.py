"""Whole paths of a signal along a timeline: each subject on its clock, with its covariates."""

from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._jit._arguments import borrow
from ..._jit._compile import compiled
from ..._limits import check_limit, current_limits
from ...models._diffusion import Diffusion
from ...models.hidden._covariates import row_records
from ..jumps._channels import ChainChannels, channels
from ..jumps._next_jump import NO_JUMP
from ..movers._diffusion import _window
from ..movers._diffusion_step_size import step_limit
from ..movers._diffusion_steps import stepping_for
from ..movers._jumps import Jumper
from ..movers._mover import Schedule, mover, whole_steps
from ..potentials._potential import ROW_BYTES
from ._tracing import states_at_rows


class Pieces(NamedTuple):
    """Paths that are constant in pieces, one subject after another. Each gap begins a new piece."""

    times: np.ndarray  # When each piece begins.
    states: np.ndarray  # The axes are (piece, coordinate).
    rows: np.ndarray  # The row of the timeline that it is on the way to.

    def last_of(self, rows: np.ndarray) -> np.ndarray:
        """The piece that holds at each of these rows."""
        return self.rows.searchsorted(rows, side="right") - 1

    def changes(self, offsets: np.ndarray) -> "Pieces":
        """The pieces that begin a subject, whose rows start at `offsets`, or take a new state."""
        new = np.append(True, np.diff(self.states, axis=0).any(axis=1))
        new[self.rows.searchsorted(offsets[:-1])] = True
        return Pieces(self.times[new], self.states[new], self.rows[new])


@singledispatch
def whole_paths(
    signal: Any, schedule: Schedule, starts: np.ndarray, moves: np.ndarray, rng: Generator
) -> Pieces:
    """Paths from each subject's one of the `starts`, which stand still except where they `moves`.

    Those of a chain or a jump process are exact.
    """
    line, begins = schedule.line, schedule.starts
    layout = (lambda x: ChainChannels(x, None, None)) if hasattr(signal, "states") else channels
    jumper = Jumper(layout, signal, begins.min(), line.times.max())
    begin, hold, jump = jumper.begin, jumper.hold, jumper.jump

    def draw(
        plan: tuple[np.ndarray, ...], inputs: Any, most: int, rng: Generator
    ) -> tuple[np.ndarray, ...]:
        (offsets, starts, begins, gaps, records), inputs = plan, borrow(inputs)
        times, states, rows = [0.0], [0], [0]
        for subject in range(len(starts)):
            for j in range(starts.shape[1]):
                inputs.work.state[j] = starts[subject, j]
            for row in range(offsets[subject], offsets[subject + 1]):
                work, t, count = begin(inputs, records[row], gaps[row]), begins[row], 0
                t, stop = t - inputs.origin, t - inputs.origin + gaps[row]
                while len(times) <= most:
                    times.append(t + inputs.origin)
                    rows.append(row)
                    for value in work.state:
                        states.append(value)
                    t, channel = hold(t, stop, inputs.knots, work, rng)
                    if channel == NO_JUMP:
                        break
                    count += 1
                    jump(t, channel, count, work)
        return np.array(times)[1:], np.array(states)[1:], np.array(rows)[1:]

    records = row_records(line.covariates, np.arange(len(begins)), over_gap=True)
    plan = np.array(line.offsets), starts.astype(np.int64), begins, schedule.gaps * moves, records
    inputs, size = jumper.inputs(), ROW_BYTES * starts.shape[1]
    with jumper.explained(inputs):
        most = current_limits()["array_bytes"] // size + 1
        times, states, rows = compiled(draw)(plan, inputs, most, rng)
    check_limit("array_bytes", size * len(times), "the signal's path")
    return Pieces(_within(schedule, times, rows), states.reshape(len(times), -1), rows)


@whole_paths.register
def _on_a_mesh(
    signal: Diffusion, schedule: Schedule, starts: np.ndarray, moves: np.ndarray, rng: Generator
) -> Pieces:
    """A diffusion is held for a short step at a time, and takes a new value at each row."""
    line, window, max_step = schedule.line, _window(schedule), schedule.max_step
    stepping = stepping_for(signal, "exact", max_step, window)
    steps = whole_steps(schedule.gaps / step_limit(stepping, max_step, window, always=True))
    check_limit("array_bytes", ROW_BYTES * steps.sum() * signal.dimension, "the signal's path")
    rows, edges = np.repeat(np.arange(len(steps)), steps + 1), np.append(0, np.cumsum(steps + 1))
    numbers, widths = np.arange(len(rows)) - edges[rows], (schedule.gaps / steps)[rows]
    times = _within(schedule, schedule.starts[rows] + numbers * widths, rows)
    covariates = line.covariates
    if covariates is not None:
        own = covariates.over_gap[rows]
        covariates = replace(covariates, at_row=own, over_gap=own)
    gaps, offsets = widths * (numbers > 0), edges[line.offsets]
    mesh = replace(line, times=times, offsets=offsets, gaps=gaps, covariates=covariates)
    states = states_at_rows(mover(signal), replace(schedule, line=mesh), starts, moves[rows], rng)
    return Pieces(times, states, rows)


def _within(schedule: Schedule, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`times` on the way to these `rows`, with none outside its gap by rounding."""
    line = schedule.line
    begins, firsts = np.roll(line.times, 1), line.offsets[:-1]
    begins[firsts] = getattr(schedule.data, "starts", line.times[firsts])
    return np.clip(times, begins[rows], line.times[rows])
