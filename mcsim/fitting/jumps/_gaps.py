"""The bridges between the visits of a data set, and the space in which their fit searches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ...data._rows import Rows
from ...models._alignment import aligned_columns
from ...models._jump_gap import JumpGap
from ...models._jump_process import JumpProcess
from ...samplers.bridges.lattice._network import Network
from ..finite._rate_function import RateTrials
from ..search._model_space import model_space
from ..search._space import Bounds, Fixed, Space

#: The limits and scales of the parameters are read from the rates of at most so many gaps.
_TRIED_GAPS = 200


@dataclass(frozen=True, eq=False)
class Observed:
    """A gap in the data.

    Attributes:
        gap: Its bridge, at the starting values.
        covariates: Its values of the covariates that the model declares.
        rows: The last row of each gap of the data that is the same as this one.
        impossible: Words that say that its last row cannot follow the one before.
    """

    gap: JumpGap
    covariates: dict[str, float]
    rows: list[int]
    impossible: str

    @property
    def count(self) -> int:
        return len(self.rows)

    def under(self, process: JumpProcess) -> JumpGap:
        """The bridge of `process`, given the covariates."""
        return replace(
            self.gap, model=process._given(self.covariates) if self.covariates else process
        )


def observed_gaps(process: JumpProcess, data: Any) -> list[Observed]:
    """The distinct gaps between the rows of each subject. A missing row makes one longer gap."""
    values = _states(process, data)
    for name in data.covariates.keys() & process.params.keys():
        raise InputError(f"{name!r} is given twice, as a parameter and as a covariate")
    columns = {
        name: column for name, column in data.covariates.items() if name in process.covariates
    }
    seen = np.flatnonzero(~np.isnan(values[:, 0]))
    subject = np.searchsorted(data.offsets, seen, side="right")
    linked = subject[1:] == subject[:-1]
    found: dict[tuple[Any, ...], Observed] = {}
    for before, after in zip(seen[:-1][linked], seen[1:][linked], strict=True):
        start, end = values[[before, after]].astype(np.int64)
        time, horizon = float(data.times[before]), float(data.times[after] - data.times[before])
        if horizon == 0:
            if (start != end).any():
                raise InputError(data._impossible(after))
            continue
        for name in (name for name, column in columns.items() if np.ptp(column[before:after])):
            raise InputError(
                f"the covariate {name!r} changes on a row with no state, after "
                f"{data.describe_row(before)}, and a bridge cannot follow that. Drop the row, or "
                "make the process the signal of a StateSpace"
            )
        covariates = {name: float(column[before]) for name, column in columns.items()}
        when = None if process.homogeneous else time
        key = *start.tolist(), *end.tolist(), f"{horizon:.12g}", when, *covariates.values()
        if key in found:
            found[key].rows.append(after)
        else:
            gap = JumpGap(process, start, end, horizon, time, len(found))
            impossible = f"{data.describe_row(after)} is impossible under the model"
            found[key] = Observed(gap, covariates, [after], impossible)
    if not found:
        raise InputError("the data need the state of one subject at two different times")
    return list(found.values())


def _states(process: JumpProcess, data: Any) -> np.ndarray:
    """The checked states of the data, one in each row."""
    if not isinstance(data, Rows) or data.values is None or hasattr(data, "end"):
        raise InputError(f"a JumpProcess is fitted to Visits, not to {type(data).__name__}")
    for option in ("exact", "censored", "labels"):
        if getattr(data, option, None):
            raise InputError(
                f"the states of a JumpProcess are counts, seen at visits, so the data cannot have "
                f"{option}=; that is for a MarkovChain"
            )
    values = data.values.reshape(len(data), -1)
    if hasattr(data, "components"):
        values = aligned_columns(data, "coordinate", process._labels())
    if values.shape[1] != process.dimension:
        raise InputError(
            f"the process has {process.dimension} coordinates, but a row of the data has "
            f"{values.shape[1]}. If only some are seen, make it the signal of a StateSpace"
        )
    blank = np.isnan(values)
    for row in np.flatnonzero(blank.any(axis=1) & ~blank.all(axis=1))[:1]:
        raise InputError(
            f"{data.describe_row(row)} is missing in part only. Mark all of it as missing, or make "
            "the process the signal of a StateSpace"
        )
    for row in np.flatnonzero(((values % 1 > 0) | (np.abs(values) > 2**53)).any(axis=1))[:1]:
        raise InputError(f"{data.describe_row(row)} must hold whole numbers, not {values[row]}")
    return values


def rate_space(
    process: JumpProcess, network: Network, gaps: list[Observed], fixed: Fixed, bounds: Bounds
) -> Space:
    """The parameters, with the limits and scales that the rates in the observed states reveal."""
    tried = gaps[:: -(-len(gaps) // _TRIED_GAPS)]

    def table(p: Any, mixed: bool = True) -> np.ndarray:
        parts = []
        for each in tried:
            gap, own = each.gap, p._replace(**each.covariates)
            times = gap.start_time + gap.horizon * np.array([0.0731, 0.9283, 0.5417, 0.3142])
            parts.append(network.rates(times, np.array([gap.start, gap.end] * 2), own))
        return np.concatenate(parts)

    for row in np.flatnonzero(np.isnan(table(network.p)[:, 0]))[:1]:
        gap = tried[row // 4].gap
        given = process._given(tried[row // 4].covariates)
        for time in gap.probes:  # This raises the full message.
            given.rates_at(time, gap.end if row % 2 else gap.start)
    free = model_space(process, fixed=fixed, bounds=bounds).free
    kinds = RateTrials(process, table).constraints(free)
    return model_space(process, fixed=fixed, bounds=bounds, refined=kinds)
