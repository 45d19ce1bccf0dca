"""Adaptive integration of a rate over time, and inversion of the integral.

Time is cut into panels. On each, the rate is replaced by the polynomial through its values at nine
Chebyshev points, and the panel is halved until its length times the last two Chebyshev coefficients
is within the tolerance. The points include both ends, so a step anywhere in a panel is noticed.
"""

import numpy as np
from numpy.polynomial import chebyshev

from .._compile import jit
from ._channels import ROUGH, SCRATCH, TOLERANCE, WIDEST, WIDTH, Kernel, Work, fail

_POINTS = 9
_NODES = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _POINTS - 1))
_WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(_POINTS)]) @ _TO_CHEBYSHEV
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_POWERS = SCRATCH + _POINTS
_MOST_PANELS = 10_000_000

#: Two units in the last place: enough to move a time off a break, to one side of it.
NUDGE = 4.5e-16


def panel_fitter(rate: Kernel) -> Kernel:
    """``fit(t, end, work)``: the end of the next panel from t, and the integral over it."""

    def fit(t: float, end: float, work: Work) -> tuple[float, float]:
        while True:
            stop = min(max(t + work.notes[WIDTH], t * (1 + NUDGE)), end)
            length = stop - t
            # A rate may step, or be undefined, exactly at either end.
            margin = min(length / 2, max(1e-12 * length, NUDGE * stop))
            for j in range(_POINTS):
                time = t + margin + (length - 2 * margin) * _NODES[j]
                work.notes[SCRATCH + j] = rate(time, work)
            good, area = _judge(work.notes, length, length <= 4 * NUDGE * stop)
            if good:
                return stop, area

    return fit


def integrator(rate: Kernel) -> Kernel:
    """``integral(t, end, work)``, over an interval with no break inside it."""
    fit = panel_fitter(rate)

    def integral(t: float, end: float, work: Work) -> float:
        total, panels = 0.0, 0
        while t < end:
            t, area = fit(t, end, work)
            total += area
            panels += 1
            if panels > _MOST_PANELS:
                fail(work, ROUGH, t)
        return total

    return integral


@jit(fastmath={"contract"}, forceinline=True)
def _judge(notes: np.ndarray, length: float, shortest: bool) -> tuple[bool, float]:
    """Whether the panel just sampled is accurate, and its integral. Sets the next panel's width."""
    mean = odd = even = 0.0
    for j in range(_POINTS):
        change = notes[SCRATCH + j] - notes[SCRATCH + _POINTS // 2]
        mean += _WEIGHTS[j] * change
        odd += _TO_CHEBYSHEV[_POINTS - 2, j] * change
        even += _TO_CHEBYSHEV[_POINTS - 1, j] * change
    error = (abs(odd) + abs(even)) * length
    if error > notes[TOLERANCE] and not shortest:
        notes[WIDTH] = length / 2
        return False, 0.0
    if error * 2 ** (_POINTS - 1) < notes[TOLERANCE]:
        notes[WIDTH] = min(max(notes[WIDTH], 2 * length), notes[WIDEST])
    return True, (notes[SCRATCH + _POINTS // 2] + mean) * length


@jit(fastmath={"contract"})
def invert_panel(notes: np.ndarray, goal: float, whole: float) -> float:
    """The fraction of the last panel, taken as of unit length, whose integral is `goal`.

    Newton's method on the polynomial, inside a bracket. `whole` is the integral over the panel.
    """
    for i in range(_POINTS):
        power = 0.0
        for j in range(1, _POINTS):
            power += _TO_POWERS[i, j] * (notes[SCRATCH + j] - notes[SCRATCH])
        notes[_POWERS + i] = power
    notes[_POWERS] = notes[SCRATCH]
    low, high, x = 0.0, 1.0, goal / whole
    for _ in range(100):
        area = slope = 0.0
        for i in range(_POINTS - 1, -1, -1):
            area = area * x + notes[_POWERS + i] * (1 / (i + 1))
            slope = slope * x + notes[_POWERS + i]
        excess = area * x - goal
        if abs(excess) <= 0.1 * notes[TOLERANCE] * goal:
            break
        low, high = (low, x) if excess > 0 else (x, high)
        x -= excess / slope
        if not low < x < high:
            x = (low + high) / 2
    return x
