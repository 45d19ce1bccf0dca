"""Kolmogorov's forward equation, d law / dt = law · generator(t), on finitely many states."""

import math
from collections.abc import Callable
from functools import partial
from itertools import count, pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ..._errors import InputError
from ..._limits import check_limit

Matrix: TypeAlias = np.ndarray | sparse.sparray

#: Beyond this many jumps at the fastest rate, an implicit method takes fewer steps.
_STIFF = 5_000
_FEWEST_STEPS = 64
#: The solver's progress is noted each time that it has evaluated the rates this often.
_WINDOW = 10_000


def by_exponential(generator: np.ndarray, law: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The law at each of the sorted `times`, under a constant, dense generator."""
    laws = []
    for gap in np.diff(times, prepend=0.0):
        law = law @ _transition_matrix(generator, gap)
        laws.append(law)
    return np.array(laws)


def _transition_matrix(generator: np.ndarray, gap: float) -> np.ndarray:
    """exp(gap·generator). Each squaring doubles the error in a row's sum, so that is removed."""
    fastest = float(-generator.diagonal().min())
    if fastest * float(gap) <= _STIFF:
        return expm(gap * generator)
    squarings = math.ceil(math.log2(fastest) + math.log2(gap))
    matrix = np.maximum(expm(math.ldexp(gap, -squarings) * generator), 0.0)
    for _ in range(squarings):
        before, matrix = matrix, matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
        if np.allclose(matrix, before, rtol=1e-14, atol=0.0):
            break
    return matrix


def by_integration(
    generator: Callable[[float], Matrix],
    law: np.ndarray,
    times: np.ndarray,
    breaks: np.ndarray,
    floor: float | None = None,
) -> np.ndarray:
    """The law at each of the sorted `times`, with the solver restarted at every break.

    `floor` is the absolute error to allow in a step, where the usual one is too large.
    """
    horizon = times[-1]
    laws = np.tile(law, (len(times), 1))
    knots = np.unique([0.0, *breaks[(breaks > 0) & (breaks < horizon)], horizon])
    for start, end in pairwise(knots):
        inside = (times > start) & (times <= end)
        steps = np.ceil(_FEWEST_STEPS * (end - start) / horizon)
        piece = _solve(generator, law, start, np.union1d(times[inside], end), steps, floor)
        laws[inside], law = piece[: inside.sum()], piece[-1]
    return laws


def _solve(
    generator: Callable[[float], Matrix],
    law: np.ndarray,
    start: float,
    times: np.ndarray,
    steps: float,
    floor: float | None,
) -> np.ndarray:
    """Integrate over one piece, in the fraction of it that has passed, so units do not matter."""
    end = times[-1]
    length = end - start
    margin = min(length / 2, max(1e-14 * length, 2 * np.spacing(end)))

    def matrix(fraction: float) -> Matrix:
        """The rates just inside the piece: they may step, or be undefined, at its ends."""
        return generator(min(max(start + fraction * length, start + margin), end - margin)).T

    calls, reached = count(1), [0.0]

    def slope(fraction: float, law: np.ndarray) -> np.ndarray:
        """The equation's right side. It ends a solver that is too slow, and gains no speed."""
        if next(calls) % _WINDOW == 0:
            reached.append(fraction)
            if len(reached) > 2 and 0 < fraction - reached[-2] < 1.2 * (reached[-2] - reached[-3]):
                needed = _WINDOW * (len(reached) - 1) / fraction
                check_limit("solver_steps", needed, f"solving the forward equation to t = {end:g}")
        return length * (matrix(fraction) @ law)

    def jacobian(fraction: float, _: np.ndarray) -> Matrix:
        rates = length * matrix(fraction)
        return sparse.csc_array(rates) if sparse.issparse(rates) else rates

    fastest = max(-matrix(fraction).diagonal().min() for fraction in (0.03, 0.29, 0.53, 0.77, 0.97))
    options: dict[str, Any] = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-16}
    if fastest * length > _STIFF:
        options = {"method": "Radau", "rtol": 1e-9, "atol": 1e-14, "jac": jacobian}
    if floor is not None:  # The solver's own guess of a first step would overflow.
        options |= {"rtol": 1e-9, "atol": floor, "first_step": 1e-6 / steps}
    solve = partial(
        solve_ivp,
        slope,
        (0.0, 1.0),
        law,
        t_eval=(times - start) / length,
        max_step=1 / steps,
        **options,
    )
    solution = solve()
    # No step is short enough where an unnamed break opens an empty state.
    if not solution.success and floor is None:
        solution = solve(atol=1e-11)
    if not solution.success:
        raise InputError(
            f"the forward equation cannot be solved between t = {start:g} and {end:g}. If the "
            f"rates step there, name the times in breaks=. ({solution.message})"
        )
    return solution.y.T
