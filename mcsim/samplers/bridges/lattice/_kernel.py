"""The kernel that draws the paths of a half, forward or in reverse, with tilted rates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._jit._arguments import borrow
from ...jumps._channels import INVALID, PROPOSAL, TARGET, TOLERANCE, Channels, Kernel, Work, fail
from ...jumps._rate_integral import STOP, integrator, invert_panel, panel_area, panel_finder

#: The entries of `Course.clock`: the time at which the half begins, its direction, the first and
#: last times of the present piece, and whether the present path has left the model's states.
ORIGIN, SIGN, EARLIEST, LATEST, LOST = range(5)


class Course(NamedTuple):
    """What a kernel needs to go one way. A process has no use for the three tables.

    Attributes:
        clock: The entries named above.
        tilt: The present multiplier of each kind of jump.
        leads: For each state of a chain, its neighbours in this direction.
        channels: The channel of each of those jumps in the state that it leaves, or -1 for none.
        kinds: The kind of each.
    """

    clock: np.ndarray
    tilt: np.ndarray
    leads: np.ndarray
    channels: np.ndarray
    kinds: np.ndarray


class Steps(NamedTuple):
    """The kernels that know the ways out of the present state, in the present direction.

    Attributes:
        count: ``count(work)`` is their number.
        way: ``way(work, k)`` is the channel and the kind of one.
        cross: ``cross(work, k)`` takes it.
        back: ``back(work, k, head)`` returns from it, given the first coordinate from before.
    """

    count: Kernel
    way: Kernel
    cross: Kernel
    back: Kernel


def _reader(valid: Kernel, steps: Steps) -> Kernel:
    """``read(s, work)``: store the half's rates at its own time s.

    It gives their sum, and the model's total rate.
    """
    count, way, cross, back = steps

    def read(s: float, work: Work) -> tuple[float, float]:
        course = work.data[1]
        clock, head = course.clock, work.state[0]
        t = min(max(clock[ORIGIN] + clock[SIGN] * s, clock[EARLIEST]), clock[LATEST])
        own, total = valid(t, work), 0.0
        if math.isnan(own):
            if clock[SIGN] > 0:
                fail(work, INVALID, t)
            clock[LOST], own = 1.0, 0.0
        for k in range(count(work)):
            channel, kind = way(work, k)
            possible = channel >= 0
            if possible and clock[SIGN] < 0:
                cross(work, k)
                possible = valid(t, work) >= 0
                back(work, k, head)
            rate = work.rates[TARGET, channel] * course.tilt[kind] if possible else 0.0
            work.rates[PROPOSAL, k] = rate
            total += rate
        return total, own

    return read


def _stepper(read: Kernel, homogeneous: bool) -> Kernel:
    """``step(s, stop, wait, work, spare)``: go on to the next jump, or part of the way to `stop`.

    It gives the new time, the change in the log weight, and the total rate if there is a jump then,
    or else zero. `spare` holds the panels of the weight's integral.
    """

    def direct(s: float, stop: float, wait: float, work: Work, spare: Work) -> tuple[float, ...]:
        total, own = read(s, work)
        if wait < total * (stop - s):
            return s + wait / total, (total - own) * wait / total, total
        return stop, (total - own) * (stop - s), 0.0

    def excess(s: float, work: Work) -> float:
        total, own = read(s, work)
        return total - own

    find, integral = panel_finder(lambda s, work: read(s, work)[0]), integrator(excess)

    def inversion(s: float, stop: float, wait: float, work: Work, spare: Work) -> tuple[float, ...]:
        panel = find(s, stop, work)
        later = panel[STOP]
        area = panel_area(panel, s, later)
        if wait < area:
            later = invert_panel(panel, s, wait, area, work.notes[TOLERANCE])
        change = integral(s, later, stop, spare)
        total = read(later if wait < area else (s + later) / 2, work)[0]
        return later, change, total if wait < area else 0.0

    return direct if homogeneous else inversion


def path_loop(view: Channels, valid: Kernel, steps: Steps) -> Callable[..., Any]:
    step = _stepper(_reader(valid, steps), view.target.homogeneous)
    count, way, cross, _ = steps
    dimension = view.dimension

    def draw(
        memory: tuple[Work, Work],
        knots: np.ndarray,
        windows: np.ndarray,
        tilts: np.ndarray,
        cloud: tuple[np.ndarray, np.ndarray, np.ndarray],
        most: int,
        tallies: np.ndarray,
        record: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> int:
        """Carry the cloud's tips, log weights and counts of jumps over the pieces between `knots`.

        A piece has a window of true times and a row of `tilts`. Unless `tallies` is empty it gets
        each path's jumps of each kind, made and expected. `record` gets the time of each jump and
        the state after it in true time, as far as there is room. Returns the number of jumps, or
        -1 as soon as a forward path has more than `most`. A reverse one then gets the weight zero.
        """
        work, spare = borrow(memory)
        (tips, log_weights, counts), (times, states) = borrow(cloud), borrow(record)
        course, row = work.data[1], 0
        clock, width = course.clock, count(work)
        log_tilts = np.log(tilts)
        for path in range(len(tips)):
            for i in range(dimension):
                work.state[i] = tips[path, i]
            log_weight = log_weights[path]
            clock[LOST] = 0.0 if log_weight > -math.inf else 1.0
            for piece in range(len(tilts)):
                s, stop = knots[piece], knots[piece + 1]
                clock[EARLIEST], clock[LATEST] = windows[piece, 0], windows[piece, 1]
                for kind in range(len(course.tilt)):
                    course.tilt[kind] = tilts[piece, kind]
                while s < stop and not clock[LOST]:
                    later, change, total = step(s, stop, rng.standard_exponential(), work, spare)
                    if len(tallies):
                        for k in range(width):
                            expected = work.rates[PROPOSAL, k] * (later - s)
                            tallies[path, 1, way(work, k)[1]] += expected
                    s, log_weight = later, log_weight + change
                    if not total > 0:
                        continue
                    level, below, chosen = rng.random() * total, 0.0, 0
                    for k in range(width - 1):
                        below += work.rates[PROPOSAL, k]
                        chosen += 1 if below <= level else 0
                    kind = way(work, chosen)[1]
                    log_weight -= log_tilts[piece, kind]
                    if len(tallies):
                        tallies[path, 0, kind] += 1
                    if row < len(times) and clock[SIGN] < 0:
                        for i in range(dimension):
                            states[row, i] = work.state[i]
                    cross(work, chosen)
                    if row < len(times):
                        times[row] = s
                        if clock[SIGN] > 0:
                            for i in range(dimension):
                                states[row, i] = work.state[i]
                    row, counts[path] = row + 1, counts[path] + 1
                    if counts[path] > most:
                        if clock[SIGN] > 0:
                            return -1
                        clock[LOST] = 1.0
            log_weights[path] = -math.inf if clock[LOST] else log_weight
            for i in range(dimension):
                tips[path, i] = work.state[i]
        return row

    return draw
