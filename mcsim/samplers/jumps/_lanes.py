"""One step of many paths at once, with vector instructions.

Each step of one path waits for the last. So up to `WIDTH` paths are kept side by side, each in a
*lane* with a generator of its own, and a *turn* takes a step of `_next_jump` in all of them. A turn
is a few short loops over the lanes. Only those that read the rates hold a user's code, so if that
cannot be vectorised, the rest still is. The lanes in use are always the first `Lanes.count`.

States are held in 32 bits. AVX2 can convert those to floats, and the compiler can see that their
sums and products fit in 64, so it drops the tests for overflow from a user's function.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ..._jit._compile import jit
from ..._jit._vector_math import log, open_unit
from ._channels import ABOVE_BOUND, BOUND, INVALID, SLACK, TARGET, Channels, Kernel, Work, fail
from ._next_jump import NO_JUMP
from ._rate_integral import NUDGE

#: The number of lanes. Part of the definition of every seeded result.
WIDTH = 256
#: Fewer paths than this go faster one at a time.
FEW = 8
#: After this many steps a path may be exploding, which is found far sooner if it goes on alone.
PATIENCE = 2**16
#: The length of a row. Rows a power of two apart would compete for one part of the cache.
_STRIDE = WIDTH + 16
#: With more channels or coordinates than this, the lanes no longer fit in the cache.
_MOST_ROWS = 128

_FIELDS = {
    # The path in each lane: its time, the next break, and when it next needs its driver's care.
    np.float64: "time end alarm log_weight last_jump"
    # The step: its draws, when the rates are read, two sums of rates, and the time that it reaches.
    " level wait moment total other next",
    # The path's number, its jumps, its first turn and the wanted times that it has passed; then
    # the list of lanes that are due.
    np.int64: "path jumps born seen due",
    np.uint64: "a b c counter",  # The state of NumPy's generator SFC64.
    np.int32: "channel",
}
_LAYOUT = np.dtype(
    (
        np.record,
        [(name, kind, _STRIDE) for kind, names in _FIELDS.items() for name in names.split()]
        + [("count", np.int64), ("turn", np.int64), ("begun", np.int64)],
    )
)

#: A record with the `_LAYOUT`. Its rows are at fixed distances, so they are seen not to overlap.
Lanes: TypeAlias = Any


class Block(NamedTuple):
    """One thread's lanes. `states` and `rates` are as in `Work`, with a last axis for the lane."""

    lanes: np.ndarray  # The `Lanes` are its one item, since Numba cannot return a record.
    states: np.ndarray
    rates: np.ndarray


def new_block(model: Channels) -> Block:
    """Empty lanes, whose generators have yet to be seeded."""
    return Block(
        _aligned((1,), _LAYOUT),
        _aligned((model.dimension, _STRIDE), np.dtype(np.int32)),
        _aligned((3, model.size, _STRIDE), np.dtype(float)),
    )


def _aligned(shape: tuple[int, ...], kind: np.dtype) -> np.ndarray:
    """Zeros that start on a line of the cache."""
    size = math.prod(shape) * kind.itemsize
    space = np.zeros(size + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][:size].view(kind).reshape(shape)


def suits_lanes(model: Channels) -> bool:
    """Whether the target's jumps can be drawn in lanes. Inversion branches too much for that."""
    target = model.target
    small = max(model.size, model.dimension) <= _MOST_ROWS and model.longest_jump < 2**14
    return small and (target.homogeneous or target.bounds is not None)


@jit
def reach(largest: float, longest_jump: int) -> int:
    """How many jumps fit in a lane, after a state with no coordinate beyond ±`largest`."""
    return int(max(2.0**31 - 1 - largest, 0.0)) // max(longest_jump, 1)


def turner(model: Channels, row: int = TARGET) -> Kernel:
    """``turn(block, work)``: draw each lane's `next` time and `channel` from a row of rates.

    No lane passes its `end`, and none moves until `commit`.
    """
    read = lane_reader(model, row)

    def direct(block: Block, work: Work) -> None:
        lanes = block.lanes[0]
        _draw(lanes)
        read(lanes.time, lanes.total, block, work)
        _arrive(lanes)
        _choose(lanes, block.rates[row])

    if row != TARGET or model.target.homogeneous:
        return direct
    read_bounds, check = lane_reader(model, BOUND), lane_bound(BOUND, ABOVE_BOUND)

    def thinning(block: Block, work: Work) -> None:
        lanes = block.lanes[0]
        _draw(lanes)
        for i in range(used(lanes)):
            lanes.moment[i] = min(lanes.time[i] * (1 + NUDGE), lanes.end[i])
        read_bounds(lanes.moment, lanes.total, block, work)
        _arrive(lanes)
        read(lanes.moment, lanes.other, block, work)
        check(lanes.moment, SLACK, block, work)
        for i in range(used(lanes)):
            lanes.total[i] = lanes.other[i]
        _choose(lanes, block.rates[TARGET])

    return thinning


def lane_reader(model: Channels, row: int, *, weighted: bool = False) -> Kernel:
    """``read(times, totals, block, work)``: `Channels.reader` in every lane.

    If `weighted`, a path with no weight gets rates of zero, since its own may be undefined.
    """
    fill, count, dimension = model.filler(row), model.count, model.dimension

    def read(times: np.ndarray, totals: np.ndarray, block: Block, work: Work) -> None:
        lanes, faults = block.lanes[0], 0
        for i in range(used(lanes)):
            state, rates = lane_state(block.states, i, dimension), _lane_rates(block.rates, i)
            own = Work(state, rates, work.notes, work.panels, work.moves, work.data)
            if weighted and lanes.log_weight[i] == -np.inf:
                valid = True
                for k in range(count(own)):
                    rates[row, k] = 0.0
            else:
                valid = fill(times[i], own)
            total = rates[row, 0]
            for k in range(1, count(own)):
                total += rates[row, k]
            valid &= total < np.inf
            totals[i] = total if valid else np.nan
            faults += 0 if valid else 1
        if faults:
            i = 0
            while totals[i] == totals[i]:
                i += 1
            _show(block.states, block.rates, i, work.state, work.rates)
            fail(work, INVALID, times[i])

    return read


def lane_bound(row: int, fault: int) -> Kernel:
    """``check(times, factor, block, work)``: no target's rate is above `factor` times a row's."""

    def check(times: np.ndarray, factor: float, block: Block, work: Work) -> None:
        i = _first_above(block.rates, row, factor, used(block.lanes[0]))
        if i >= 0:
            _show(block.states, block.rates, i, work.state, work.rates)
            fail(work, fault, times[i])

    return check


def committer(model: Channels) -> Kernel:
    """``commit(block, work)``: make the steps that a turn has drawn."""
    move = _add_moves if model.longest_jump else _follow_moves

    def commit(block: Block, work: Work) -> None:
        move(block.lanes[0], block.states, work.moves)
        _tick(block.lanes[0])

    return commit


@jit(forceinline=True)
def used(lanes: Lanes) -> int:
    """The number of lanes in use, in a form that shows the compiler that no two rows overlap."""
    return min(lanes.count, WIDTH)


@jit
def list_due(lanes: Lanes) -> int:
    """List in `due` the lanes whose step reaches their `alarm`. Returns their number."""
    i: Any  # Unsigned, it needs no test for an index from the end.
    count = 0
    for i in range(used(lanes)):
        count += lanes.next[i] >= lanes.alarm[i]
    found = i = np.uint64(0)
    while found < count:
        lanes.due[found] = i
        found += np.uint64(lanes.next[i] >= lanes.alarm[i])
        i += np.uint64(1)
    return count


@jit(forceinline=True)
def drop(lanes: Lanes, states: np.ndarray, i: int) -> None:
    """Put the last lane's path in the place of lane i's."""
    lanes.count -= 1
    last = lanes.count
    for row in (lanes.time, lanes.next, lanes.end, lanes.alarm, lanes.log_weight, lanes.last_jump):
        row[i] = row[last]
    for numbers in (lanes.path, lanes.jumps, lanes.born, lanes.seen):
        numbers[i] = numbers[last]
    lanes.channel[i] = lanes.channel[last]
    for j in range(len(states)):
        states[j, i] = states[j, last]


@jit(forceinline=True)
def _sfc64(a: np.uint64, b: np.uint64, c: np.uint64, counter: np.uint64) -> tuple[np.uint64, ...]:
    """A random word, and the generator's next a, b and c."""
    word, turned = a + b + counter, (c << np.uint64(24)) | (c >> np.uint64(40))
    return word, b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + word


@jit
def _draw(lanes: Lanes) -> None:
    """A uniform `level` and an exponential `wait`."""
    for i in range(used(lanes)):
        a, b, c, counter = lanes.a[i], lanes.b[i], lanes.c[i], lanes.counter[i]
        first, a, b, c = _sfc64(a, b, c, counter)
        second, lanes.a[i], lanes.b[i], lanes.c[i] = _sfc64(a, b, c, counter + np.uint64(1))
        lanes.counter[i] = counter + np.uint64(2)
        lanes.level[i], lanes.wait[i] = open_unit(first), open_unit(second)
    for i in range(used(lanes)):
        lanes.wait[i] = -log(lanes.wait[i])


@jit
def _arrive(lanes: Lanes) -> None:
    """The time of a candidate at the `total` rate, and its `level` among the rates, or else inf."""
    for i in range(used(lanes)):
        t, end, level, total = lanes.time[i], lanes.end[i], lanes.level[i], abs(lanes.total[i])
        time = t + lanes.wait[i] / total
        comes = time < end
        lanes.next[i] = time if comes else end
        # Thinning reads the rates even with no candidate, to check a bound of zero.
        lanes.moment[i] = time if comes else t + level * (end - t)
        lanes.level[i] = level * total if comes else np.inf


@jit
def _choose(lanes: Lanes, rates: np.ndarray) -> None:
    """The channel at which the running sum of the rates passes the `level`, if it does."""
    for i in range(used(lanes)):
        lanes.wait[i], lanes.channel[i] = 0.0, 0
    for k in range(len(rates) - 1):
        for i in range(used(lanes)):
            lanes.wait[i] += rates[k, i]
            lanes.channel[i] += lanes.wait[i] <= lanes.level[i]
    for i in range(used(lanes)):
        channel = lanes.channel[i]
        lanes.channel[i] = channel if lanes.level[i] < lanes.total[i] else NO_JUMP


@jit
def _add_moves(lanes: Lanes, states: np.ndarray, moves: np.ndarray) -> None:
    for k in range(len(moves)):
        for j in range(len(states)):
            change = np.int32(moves[k, j])
            if change != 0:
                for i in range(used(lanes)):
                    states[j, i] += change * (lanes.channel[i] == np.int32(k))


@jit
def _follow_moves(lanes: Lanes, states: np.ndarray, moves: np.ndarray) -> None:
    for i in range(used(lanes)):
        here, channel = states[0, i], lanes.channel[i]
        there = moves[np.uint32(here), max(channel, 0)]
        states[0, i] = here if channel == NO_JUMP else there


@jit
def _tick(lanes: Lanes) -> None:
    lanes.turn += 1
    for i in range(used(lanes)):
        jumped, time, before = lanes.channel[i] != NO_JUMP, lanes.next[i], lanes.last_jump[i]
        lanes.time[i], lanes.last_jump[i] = time, max(before, time * jumped)
        lanes.jumps[i] += jumped


@jit
def _first_above(rates: np.ndarray, row: int, factor: float, count: int) -> int:
    for k in range(rates.shape[1]):
        above = 0
        for i in range(count):
            above += rates[TARGET, k, i] > factor * rates[row, k, i]
        for i in range(count if above else 0):
            if rates[TARGET, k, i] > factor * rates[row, k, i]:
                return i
    return -1


@jit
def _show(
    states: np.ndarray, rates: np.ndarray, i: int, state: np.ndarray, own: np.ndarray
) -> None:
    """Copy lane i to the arrays of a `Work`, where `Channels.explained` will look for it."""
    for j in range(len(state)):
        state[j] = states[j, i]
    for row in range(len(own)):
        for k in range(own.shape[1]):
            own[row, k] = rates[row, k, i]


def lane_state(states: np.ndarray, i: int, dimension: int) -> np.ndarray:
    """A copy of lane i's state in 64 bits, whose `dimension` must be a constant.

    Compiled, it lies on the stack and is filled without a loop, so it can be kept in registers.
    """
    return states[:, i].astype(np.int64)


def _lane_rates(rates: np.ndarray, i: int) -> np.ndarray:
    """A view of lane i's rates. Compiled, the distance between two channels is a constant."""
    return rates[:, :, i]


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    array = context.make_array(kind)(context, builder)
    size = context.get_constant(types.intp, 8)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


@intrinsic(prefer_literal=True)
def _state_on_stack(_: Any, states: Any, i: Any, dimension: Any) -> Any:
    vector, length = types.Array(types.int64, 1, "C"), dimension.literal_value

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = lambda number: context.get_constant(types.intp, number)
        first = builder.gep(context.make_array(states)(context, builder, args[0]).data, [args[1]])
        data = cgutils.alloca_once(builder, context.get_data_type(types.int64), length)
        for j in range(length):
            value = builder.load(builder.gep(first, [whole(j * _STRIDE)]))
            wide = context.cast(builder, value, types.int32, types.int64)
            builder.store(wide, builder.gep(data, [whole(j)]))
        return _array(context, builder, vector, data, [whole(length)], [whole(8)])

    return vector(states, types.intp, dimension), generate


@intrinsic
def _rates_in_place(_: Any, rates: Any, i: Any) -> Any:
    matrix = types.Array(types.float64, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(rates)(context, builder, args[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:2]
        between_rows = builder.extract_value(source.strides, 0)
        strides = [between_rows, context.get_constant(types.intp, 8 * _STRIDE)]
        return _array(context, builder, matrix, builder.gep(source.data, [args[1]]), shape, strides)

    return matrix(rates, types.intp), generate


@overload(lane_state, inline="always", prefer_literal=True)
def _compiled_state(states, i, dimension):  # type: ignore[no-untyped-def]
    if not isinstance(dimension, types.IntegerLiteral):
        return None
    length = dimension.literal_value
    return lambda states, i, dimension: _state_on_stack(states, i, length)


@overload(_lane_rates, jit_options={"forceinline": True})
def _compiled_rates(rates, i):  # type: ignore[no-untyped-def]
    return lambda rates, i: _rates_in_place(rates, i)
