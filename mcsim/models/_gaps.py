"""The stretches of a `DiscreteChain` between two things that are known of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import count
from .._errors import InputError
from .._limits import check_limit
from ._alignment import aligned, aligned_columns
from ._description import Labels
from ._discrete_chain import DiscreteChain
from ._region import Region

#: How far a gap may be from a whole number of steps, in steps. It allows for rounded times.
_STEP_TOLERANCE = 0.05
#: The memory that planning a bridge takes for each of its steps, in one dimension.
STEP_BYTES = 200


@dataclass(frozen=True, eq=False)
class Gaps:
    """Bridges as arrays. Bridge g runs from ``starts[g]`` over ``steps[g]`` steps to ``ends[g]``.

    Attributes:
        starts, ends: States, of shape (bridges, dimension). A coordinate of an end that was not
            seen is NaN.
        first: The index k of each bridge's first step.
        vector: Whether the chain's functions take a state as an array and not as a number.
        region: The set that every bridge ends in, if there is one; `ends` then means nothing.
    """

    starts: np.ndarray
    ends: np.ndarray
    steps: np.ndarray
    first: np.ndarray
    vector: bool
    region: Region | None = None

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, which: Any) -> "Gaps":
        arrays = (self.starts[which], self.ends[which], self.steps[which], self.first[which])
        return Gaps(*arrays, self.vector, self.region)

    @property
    def dimension(self) -> int:
        return self.starts.shape[1]

    @property
    def open_ends(self) -> np.ndarray:
        """For each bridge, whether some of its last state is unknown."""
        return np.isnan(self.ends).any(axis=1) | (self.region is not None)

    @property
    def hidden(self) -> np.ndarray:
        """For each bridge, whether any of its states is unknown."""
        return (self.steps > 1) | self.open_ends

    def describe(self, g: int) -> str:
        start, end = (x[g].tolist() if self.vector else x[g, 0] for x in (self.starts, self.ends))
        last = self.first[g] + self.steps[g]
        return f"the bridge from {start} at step {self.first[g]} to {self.region or end} at {last}"


def one_gap(
    chain: object, start: Any, end: Any, steps: int | None, first_step: int, *, density: bool = True
) -> Gaps:
    """The bridge that a user's arguments describe, for a use that may need the `density`."""
    labels: Labels = getattr(chain, "_labels", dict)()
    dims = ("coordinate",)
    x = as_state("start", aligned("start", start, dims, labels))
    region = end._in_order(labels) if isinstance(end, Region) else None
    y = x if region else as_state("end", aligned("end", end, dims, labels), in_part=True)
    shape = (np.shape(region.lower) or x.shape) if region else y.shape
    if shape != x.shape:
        raise InputError(f"start has the shape {x.shape}, but end has the shape {shape}")
    _check_chain(chain, x, density)
    counts = np.array([[count("steps", steps)], [count("first_step", first_step, least=0)]])
    return Gaps(x.reshape(1, -1), y.reshape(1, -1), counts[0], counts[1], x.ndim > 0, region)


def observed_gaps(chain: DiscreteChain, data: Any) -> Gaps:
    """The bridges between the samples of a `Series`. A missing sample makes one longer gap.

    Steps are counted from each subject's first row. Only a subject's last sample may be seen in
    part, since the bridges on the two sides of any other such sample would depend on each other.
    """
    if not hasattr(data, "widths"):
        raise InputError(f"a chain in discrete time is seen in a Series, not {type(data).__name__}")
    _check_chain(chain, np.zeros(data.values.shape[1:]))
    values = aligned_columns(data, "coordinate", chain._labels())
    blank = np.isnan(values)
    seen = np.flatnonzero(~blank.all(axis=1))
    subject = np.searchsorted(data.offsets, seen, side="right") - 1
    linked = subject[1:] == subject[:-1]
    before, after = seen[:-1][linked], seen[1:][linked]
    problem = "is missing in part only, which is allowed in a subject's last sample alone"
    _refuse(data, before[blank[before].any(axis=1)], f"{problem}; mark all of it as missing")
    if not len(before):
        raise InputError("the series needs at least two samples of one subject")

    exact = (data.times[after] - data.times[before]) / chain.dt
    if data.dt is not None:
        exact = (after - before) * data.dt / chain.dt
    steps = np.rint(exact)
    size = STEP_BYTES * steps.sum() * values.shape[1] ** 2 * (steps.max() > 1)
    check_limit("array_bytes", size, f"a series of {steps.sum():,.0f} steps of dt = {chain.dt:g}")
    off = (np.abs(exact - steps) > _STEP_TOLERANCE) | (steps < 1)
    if off.any():
        problem = f"is {exact[off][0]:.4g} steps of dt = {chain.dt:g} after the sample before it"
        _refuse(data, after[off], f"{problem}; choose a dt that divides every gap")
    if chain._still_at_zero:
        problem = "is zero, where a CIR chain has no noise; mark it as missing, or use an OU chain"
        _refuse(data, before[values[before, 0] == 0], problem)
    origin = data.times[data.offsets[subject[1:][linked]]]
    exact = chain._first_step(origin)
    problem = f"is in a series that must begin at a multiple of dt = {chain.dt:g}"
    _refuse(data, before[np.abs(exact - np.rint(exact)) > _STEP_TOLERANCE], problem)
    first = np.rint(exact + (data.times[before] - origin) / chain.dt).astype(np.int64)
    return Gaps(values[before], values[after], steps.astype(np.int64), first, data.values.ndim > 1)


def as_state(name: str, value: Any, *, in_part: bool = False) -> np.ndarray:
    """A state as an array of no dimension or of one. With `in_part`, some of it may be NaN."""
    try:
        state = np.array(value, dtype=float)
    except (TypeError, ValueError):
        state = np.array(np.nan)
    seen = state[~np.isnan(state)] if in_part else state
    if state.ndim > 1 or not seen.size or not np.isfinite(seen).all():
        raise InputError(f"{name} must be a finite number or a vector of them, not {value!r}")
    return state


def _check_chain(chain: object, state: np.ndarray, density: bool = True) -> None:
    if not isinstance(chain, DiscreteChain):
        raise InputError(
            f"this needs a DiscreteChain, OUChain or CIRChain, not {type(chain).__name__}"
        )
    if density:
        chain._require_density("a bridge or a fit")
    chain._check_state(state)


def _refuse(data: Any, rows: np.ndarray, problem: str) -> None:
    if len(rows):
        raise InputError(f"{data.describe_row(int(rows[0]))} {problem}")
