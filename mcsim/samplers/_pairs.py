"""Finding the pairs of points that lie within a kernel's reach, by the boxes of section 4.2."""

import itertools

import numpy as np

from .._compile import jit
from .._limits import check_limit

#: Each kernel on [-1, 1], as the coefficients of 1, |u| and u². In more dimensions, their product.
KERNELS = {
    "epanechnikov": (0.75, 0.0, -0.75),
    "triangular": (1.0, -1.0, 0.0),
    "uniform": (0.5, 0.0, 0.0),
}


def find_pairs(x: np.ndarray, y: np.ndarray, kernel: str) -> tuple[np.ndarray, ...]:
    """The indices i and j of all columns with |x_i − y_j| < 1 in every coordinate, and the kernel.

    The boxes have sides of 2, so a point's partners lie in 2^d of them. They are numbered in
    lexicographic order, modulo a table as long as the cloud, and a counting sort fills them: the
    cost is linear in the points and the pairs, however far the points are spread.
    """
    d, n = y.shape
    table = 1 << max(n - 1, 3).bit_length()
    boxed = min(d, max(1, table.bit_length() // 2))
    side = max(2, int(table ** (1 / boxed)))
    strides = side ** np.arange(boxed)
    # Boxes that differ in the first coordinate alone are adjacent, and are searched together.
    corners = np.array([(0, *c) for c in itertools.product((0, 1), repeat=boxed - 1)]) @ strides
    bounds, order, points = _sort_into_boxes(y, strides, table)

    found, done, total = [], 0, 0
    while done < x.shape[1]:
        room = 6 * n + 1
        i, j = np.empty((2, room), np.uint32)
        done, size = _collect(x, done, points, bounds, strides, corners, i, j)
        total += size
        check_limit("array_bytes", 64 * total, "listing the pairs at so wide a bandwidth")
        i, j = i[:size], j[:size]
        found.append((i, j, _weigh(x, points, order, i, j, *KERNELS[kernel])))
    return found[0] if len(found) == 1 else tuple(map(np.concatenate, zip(*found, strict=True)))


@jit(forceinline=True)
def _box(points: np.ndarray, i: int, offset: float, strides: np.ndarray, table: int) -> int:
    box = 0
    for c in range(len(strides)):
        box += np.int64(np.floor(min(max((points[c, i] + offset) / 2, -1e15), 1e15))) * strides[c]
    return box & (table - 1)


@jit
def _sort_into_boxes(y: np.ndarray, strides: np.ndarray, table: int) -> tuple[np.ndarray, ...]:
    """Where each box begins, the original index of each sorted point, and the sorted points.

    Box 0 is repeated after the last one, so that any two neighbours are adjacent.
    """
    d, n = y.shape
    boxes = np.empty(n, np.uint32)
    bounds = np.zeros(table + 3, np.uint32)
    for j in range(n):
        boxes[j] = _box(y, j, 0.0, strides, table)
    for j in range(n):
        bounds[boxes[j] + 2] += 1
    repeated = bounds[2]
    for box in range(2, table + 2):
        bounds[box] += bounds[box - 1]
    order = np.empty(n + repeated, np.uint32)
    for j in range(n):
        slot = bounds[boxes[j] + 1]
        order[slot] = j
        bounds[boxes[j] + 1] = slot + 1
    bounds[table + 1] = n + repeated
    for slot in range(repeated):
        order[n + slot] = order[slot]
    points = np.empty((len(order), d))
    for c in range(d):
        for slot in range(len(order)):
            points[slot, c] = y[c, order[slot]]
    return bounds, order, points


@jit
def _collect(
    x: np.ndarray,
    start: int,
    points: np.ndarray,
    bounds: np.ndarray,
    strides: np.ndarray,
    corners: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> tuple[int, int]:
    """List pairs for the columns of `x` from `start` on, while there is surely room.

    Returns the next column and the number of pairs. `right` gets positions in `points`.
    """
    d, n = x.shape
    table, size = len(bounds) - 3, 0
    for i in range(start, n):
        if size + len(points) >= len(left):
            return i, size
        lowest = _box(x, i, -1.0, strides, table)
        for corner in corners:
            box = (lowest + corner) & (table - 1)
            for slot in range(bounds[box], bounds[box + 2]):
                near = True
                for c in range(d):
                    near &= abs(x[c, i] - points[slot, c]) < 1
                # Writing first and counting after spares the processor an unpredictable branch.
                left[size], right[size] = i, slot
                size += near
    return n, size


@jit
def _weigh(
    x: np.ndarray,
    points: np.ndarray,
    order: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    constant: float,
    linear: float,
    square: float,
) -> np.ndarray:
    """The kernel at each pair. Turns `right` from positions in `points` into original indices."""
    values = np.ones(len(left))
    for pair in range(len(left)):
        for c in range(len(x)):
            u = abs(x[c, left[pair]] - points[right[pair], c])
            values[pair] *= constant + u * (linear + u * square)
        right[pair] = order[right[pair]]
    return values
