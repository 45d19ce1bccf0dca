"""The sign that particles lag behind their data: row after row pulls them the same way.

A row's *pull* is the change that its weights make to the mean of the states from which the
particles set out, in standard deviations. If the data come from the model, the pulls are martingale
differences. The sum of their products with any function of the earlier ones, over the root of those
products' squares, is then about standard normal. It is large if the model moves too slowly, and the
likelihood then rests on the edge of the cloud, where the family tree cannot see the variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit._compile import jit

#: A pull is held against sums of the earlier ones that fade over so many rows.
_MEMORIES = (3, 12, 48)
#: Stretches of this many rows are tested, then some times as many, and so on up to the whole.
SHORTEST_STRETCH, _GROWTH = 512, 4
#: A long record shows even a harmless misfit. So the autocorrelations must add up to this too.
_LEAST_CORRELATION = 0.15
#: This is added to the products' squares, so that tiny pulls count for nothing.
_FLOOR = 0.1


class Lag(NamedTuple):
    """The strongest evidence of lag, as a normal score, and the row that adds most to it."""

    score: float
    row: int


def strongest_lag(pulls: np.ndarray) -> Lag:
    """That of an array of pulls by (row, coordinate). The score allows for the number of tests."""
    columns = np.ascontiguousarray(pulls.T[pulls.any(axis=0)])
    found, length = Lag(0.0, 0), SHORTEST_STRETCH
    while len(columns):
        tests = len(columns) * math.ceil(len(pulls) / length)
        for memory in _MEMORIES:
            score, row = _strongest(columns, 1 - 1 / memory, length)
            found = max(found, Lag(math.sqrt(max(score**2 - 2 * math.log(tests), 0)), row))
        if length >= len(pulls):
            break
        length *= _GROWTH
    return found


@jit
def _strongest(columns: np.ndarray, fading: float, length: int) -> tuple[float, int]:
    best, best_row = 0.0, 0
    for pulls in columns:
        earlier = 0.0
        for start in range(0, len(pulls), length):
            products, squares, power, peak, peak_row = 0.0, _FLOOR, 0.0, 0.0, start
            for row in range(start, min(start + length, len(pulls))):
                product = earlier * pulls[row]
                products += product
                squares += product**2
                power += pulls[row] ** 2
                earlier = fading * earlier + pulls[row]
                if product > peak:
                    peak, peak_row = product, row
            if products > max(_LEAST_CORRELATION * power, best * math.sqrt(squares)):
                best, best_row = products / math.sqrt(squares), peak_row
    return best, best_row
