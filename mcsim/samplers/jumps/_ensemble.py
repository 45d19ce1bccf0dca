"""A chunk of paths drawn in `_lanes`. When one reaches the horizon, the next takes its lane."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._jit._arguments import borrow
from ..._jit._compile import jit
from ..._jit._vector_math import log
from ..._threads import thread_map
from .._normals import random_words
from ._channels import ABOVE_PROPOSAL, PROPOSAL, RATIO, TARGET, Channels, Kernel, Work
from ._lanes import (
    WIDTH,
    Block,
    Lanes,
    committer,
    drop,
    lane_bound,
    lane_reader,
    list_due,
    turner,
    used,
)
from ._next_jump import NO_JUMP
from ._records import Jumps

#: The turns in one call of the kernel, between which the limits are checked.
TURNS = 512


class Course(NamedTuple):
    """Where the paths start, the breaks and then the horizon, and the times that are wanted."""

    starts: np.ndarray
    knots: np.ndarray
    wanted: np.ndarray


class Results(NamedTuple):
    """What is kept of each path: the three arrays of `Snapshots`, and its log weight."""

    counts: np.ndarray
    states: np.ndarray
    last_jumps: np.ndarray
    log_weights: np.ndarray


class Log(NamedTuple):
    """Jumps in the order of their making: whose each is, its time, and the state after it."""

    paths: np.ndarray
    times: np.ndarray
    states: np.ndarray

    @classmethod
    def empty(cls, rows: int, dimension: int) -> "Log":
        """Room for so many jumps."""
        return cls(np.empty(rows, np.int32), np.empty(rows), np.empty((rows, dimension), np.int64))


class Logged(NamedTuple):
    """Whole paths before they are sorted: their first states, their numbers of jumps, and those."""

    starts: np.ndarray
    counts: np.ndarray
    logs: list[Log]


def begin(block: Block, course: Course, results: Results, rng: np.random.Generator) -> None:
    """Seed the lanes, and put the first paths in them."""
    lanes, n = block.lanes[0], min(WIDTH, len(course.starts))
    lanes.a[:n], lanes.b[:n], lanes.c[:n] = random_words(rng, 3, n)
    lanes.count = lanes.begun = n
    lanes.path[:n], lanes.log_weight[:n] = np.arange(n), results.log_weights[:n]
    lanes.end[:n], lanes.alarm[:n] = course.knots[0], min([course.knots[0], *course.wanted[:1]])
    block.states[:, :n] = course.starts[:n].T


def ensemble_loop(model: Channels) -> Kernel:
    """The kernel that takes `TURNS` turns. If `model` is a pair, it draws and weighs the proposal.

    It returns the number of jumps that it has put in the `log`, unless that has no room at all.
    """
    paired, commit = model.proposal is not None, committer(model)
    turn = _weighted_turner(model) if paired else turner(model)

    def draw(memory: Block, own: Work, course: Course, results: Results, log: Log) -> int:
        block, work, course, results, log = borrow((memory, own, course, results, log))
        lanes, rows = block.lanes[0], 0
        for _ in range(TURNS):
            turn(block, work)
            due = list_due(lanes)
            if due > 0:
                _attend(lanes, block.states, due, course, results)
            commit(block, work)
            if len(log.paths):
                rows = _write(lanes, block.states, log, rows)
            if lanes.count == 0:
                break
        return rows

    return draw


@jit
def oldest(records: np.ndarray) -> tuple[int, int, int, int, float]:
    """The number of lanes in use, and then the oldest path's lane, jumps, steps and time."""
    lanes, i = records[0], 0
    for other in range(lanes.count):
        i = other if lanes.born[other] < lanes.born[i] else i
    return lanes.count, i, lanes.jumps[i], lanes.turn - lanes.born[i], lanes.time[i]


def _weighted_turner(pair: Channels) -> Kernel:
    """A turn that also adds to the log weights, as `_weights` does for rates that are free of t."""
    turn, read = turner(pair, PROPOSAL), lane_reader(pair, TARGET, weighted=True)
    check = lane_bound(PROPOSAL, ABOVE_PROPOSAL)

    def weighted_turn(block: Block, work: Work) -> None:
        lanes = block.lanes[0]
        turn(block, work)
        read(lanes.next, lanes.other, block, work)
        check(lanes.next, work.notes[RATIO], block, work)
        _weigh(lanes, block.rates)

    return weighted_turn


@jit
def _weigh(lanes: Lanes, rates: np.ndarray) -> None:
    """The draws are spent, so their rows take the two rates of each lane's channel."""
    for i in range(used(lanes)):
        lanes.level[i] = lanes.wait[i] = 1.0
    for k in range(rates.shape[1]):
        for i in range(used(lanes)):
            taken, target, proposal = (
                lanes.channel[i] == k,
                rates[TARGET, k, i],
                rates[PROPOSAL, k, i],
            )
            lanes.level[i] = target if taken else lanes.level[i]
            lanes.wait[i] = proposal if taken else lanes.wait[i]
    for i in range(used(lanes)):
        stay = (lanes.total[i] - lanes.other[i]) * (lanes.next[i] - lanes.time[i])
        lanes.log_weight[i] += stay + log(lanes.level[i] / lanes.wait[i])


@jit
def _attend(lanes: Lanes, states: np.ndarray, due: int, course: Course, results: Results) -> None:
    """Serve the lanes that are about to pass a wanted time, or to reach a break or the horizon."""
    states, (starts, knots, wanted), results = borrow((states, course, results))
    for place in range(due - 1, -1, -1):  # So a lane that `drop` moves has been served already.
        i = lanes.due[place]
        path, time, seen, piece = lanes.path[i], lanes.next[i], lanes.seen[i], 0
        over = time >= knots[len(knots) - 1]
        while seen < len(wanted) and (over or wanted[seen] < time):
            for j in range(len(states)):
                results.states[path, seen, j] = states[j, i]
            seen += 1
        if over:
            results.counts[path], results.last_jumps[path] = lanes.jumps[i], lanes.last_jump[i]
            results.log_weights[path] = lanes.log_weight[i]
            if lanes.begun == len(starts):
                drop(lanes, states, i)
                continue
            path, seen, lanes.begun = lanes.begun, 0, lanes.begun + 1
            lanes.path[i], lanes.born[i], lanes.jumps[i] = path, lanes.turn, 0
            lanes.next[i], lanes.last_jump[i] = 0.0, 0.0
            lanes.log_weight[i] = results.log_weights[path]
            for j in range(len(states)):
                states[j, i] = starts[path, j]
        else:
            piece = np.searchsorted(knots, time, side="right")
        lanes.seen[i], lanes.end[i] = seen, knots[piece]
        lanes.alarm[i] = min(knots[piece], wanted[seen]) if seen < len(wanted) else knots[piece]


@jit
def _write(lanes: Lanes, states: np.ndarray, log: Log, first: Any) -> Any:
    """Log the jumps of a turn from the row `first` on. Returns the row after the last."""
    row = np.uint64(first)
    for i in range(used(lanes)):
        log.paths[row], log.times[row] = lanes.path[i], lanes.time[i]
        for j in range(len(states)):
            log.states[row, j] = states[j, i]
        row += np.uint64(lanes.channel[i] != NO_JUMP)
    return np.int64(row)


def whole_paths(chunks: Sequence[Logged], n_jobs: int) -> Jumps:
    """The paths of all the chunks, end to end. Sorting is much of the work, so threads share it."""
    counts = np.concatenate([chunk.counts for chunk in chunks])
    ends = np.cumsum(counts + 1)
    firsts = np.split(ends - counts - 1, np.cumsum([len(chunk.counts) for chunk in chunks[:-1]]))
    times, states = np.empty(ends[-1]), np.empty((ends[-1], chunks[0].starts.shape[1]), np.int64)

    def sort(number: int) -> None:
        rows, (starts, _, logs) = firsts[number], chunks[number]
        times[rows], states[rows] = 0.0, starts
        while logs:
            _sort_into(logs.pop(0), rows, times, states)

    thread_map(sort, range(len(chunks)), n_jobs)
    return Jumps(counts, times, states)


@jit
def _sort_into(log: Log, rows: np.ndarray, times: np.ndarray, states: np.ndarray) -> None:
    """Put each jump after the row of its path's last one, and move that entry of `rows` on."""
    for entry in range(len(log.paths)):
        rows[log.paths[entry]] += 1
        row = rows[log.paths[entry]]
        times[row] = log.times[entry]
        for j in range(states.shape[1]):
            states[row, j] = log.states[entry, j]
