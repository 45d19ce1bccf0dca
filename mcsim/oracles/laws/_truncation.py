"""A finite part of a jump process's states, with one more state for whatever leaves it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..._jit._arguments import as_floats, borrow
from ..._jit._compile import compiled
from ..._jit._params import pack
from ...models._jump_process import JumpProcess


class Truncation:
    """The states within a box that the process can reach, found breadth first on request.

    A jump counts as possible if its rate is positive at one of the `probes`. Should that miss one,
    the mass that takes it is counted as lost, so the answer stays honest. There is no way out of
    the states for which `ends` is true.
    """

    def __init__(
        self,
        model: JumpProcess,
        lower: np.ndarray,
        upper: np.ndarray,
        probes: np.ndarray,
        ends: Callable[[np.ndarray], np.ndarray] = lambda states: np.zeros(len(states), bool),
    ) -> None:
        self._lower, self._upper, self._probes = lower, upper, probes
        self._jumps = model.jumps.reshape(len(model.jumps), -1)
        self._rates, self._ends = rate_table(model), ends
        starts, self._law = model._initial_law()
        if not self._inside(starts).all():
            raise InputError(f"the initial state {model.initial} must lie between lower and upper")
        self._frontier = starts[~ends(starts)]
        for state in self._frontier[:1]:
            model.rates_at(probes[0], state)
        self._index = {state: i for i, state in enumerate(map(tuple, starts.tolist()))}

    @property
    def states(self) -> np.ndarray:
        """The states found so far, one in each row."""
        return np.array(list(self._index))

    @property
    def complete(self) -> bool:
        """Whether there are no more to find."""
        return not len(self._frontier)

    def grow(self, size: int) -> None:
        """Find states until there are at least `size`, or no more."""
        while len(self._index) < size and not self.complete:
            possible = self._rates(self._probes, self._frontier).any(axis=0)
            reached = (self._frontier[:, None] + self._jumps)[possible]
            reached = reached[self._inside(reached)].tolist()
            new = [y for y in dict.fromkeys(map(tuple, reached)) if y not in self._index]
            self._index.update(zip(new, range(len(self._index), 2**62), strict=False))
            self._frontier = np.array(new, dtype=np.int64).reshape(-1, self._jumps.shape[1])
            self._frontier = self._frontier[~self._ends(self._frontier)]

    def initial_law(self) -> np.ndarray:
        """The law at time zero, over `states` and then the outside."""
        return np.pad(self._law, (0, len(self._index) + 1 - len(self._law)))

    def generator(self) -> Callable[[float], sparse.csr_array]:
        """The generator as a function of time, over `states` and then the outside."""
        states = self.states
        size, count = len(states), len(self._jumps)
        reached = (states[:, None] + self._jumps).reshape(size * count, -1).tolist()
        ends = np.reshape([self._index.get(tuple(y), size) for y in reached], (size, count))
        columns = np.column_stack([ends, np.arange(size)]).ravel()
        first = np.minimum(np.arange(size + 2), size) * (count + 1)
        going, rates = ~self._ends(states), np.zeros((size, count))
        states = states[going]

        def at(t: float) -> sparse.csr_array:
            rates[going] = self._rates(np.array([t]), states)[0]
            values = np.column_stack([rates, -rates.sum(axis=1)]).ravel()
            return sparse.csr_array((values, columns.copy(), first.copy()), (size + 1, size + 1))

        return at

    def _inside(self, states: np.ndarray) -> Any:
        return ((states >= self._lower) & (states <= self._upper)).all(axis=1)


def rate_table(model: JumpProcess) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function of times and states, which gives the checked rates by time, state and jump."""
    fill, p = compiled(_filler(model)), pack(model._values)

    def rates(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        table = np.full((len(times), len(states), len(model.jumps)), np.nan)
        with np.errstate(all="ignore"):
            fill(times, states.reshape(len(states), *model.jumps.shape[1:]), p, table)
        valid = np.isfinite(table) & (table >= 0)
        if not valid.all():
            j, i, _ = np.argwhere(~valid)[0]
            model.rates_at(times[j], states[i])  # This raises the fuller message.
            raise InputError(f"the rates at t = {times[j]:g}, y = {states[i]} are {table[j, i]}")
        return table

    return rates


def _filler(model: JumpProcess) -> Callable[..., None]:
    rates = model.rates

    def fill(times: np.ndarray, all_states: np.ndarray, p: Any, table: np.ndarray) -> None:
        states = borrow(all_states)
        for j in range(len(times)):
            for i in range(len(states)):
                values = as_floats(rates(times[j], states[i], p))
                if len(values) == table.shape[2]:
                    for k in range(len(values)):
                        table[j, i, k] = values[k]

    return fill
