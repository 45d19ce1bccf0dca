"""One half of a jump bridge: weighted paths, forward from its start or in reverse from its end.

With q the half's own rates and a the model's, a path's log weight is

    ∫ (total of q − total of a) dt − Σ over the jumps of log(tilt).

So a forward and a reverse path that meet have the product of their weights as the likelihood ratio
of the whole path. Untilted, the forward weight is one and the reverse is the published one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._errors import SamplingError
from ...._limits import check_limit
from ...._random import stream
from ...._threads import thread_map
from ....models._jump_gap import JumpGap
from ...jumps._channels import FAULT, FAULT_TIME, Fault
from ._network import Network

#: The paths that draw from one stream. Part of the definition of every seeded result.
_CHUNK = 4096


class Cloud(NamedTuple):
    """Paths of a half, one in each row.

    Attributes:
        tips: The states that they have reached.
        log_weights: Their log weights.
        counts: Their numbers of jumps.
        times, states: If they were kept, the jumps of one path after another, in the order drawn:
            the time since the half began, and the state after the jump in true time.
    """

    tips: np.ndarray
    log_weights: np.ndarray
    counts: np.ndarray
    times: np.ndarray
    states: np.ndarray


@dataclass(frozen=True, eq=False)
class JumpHalf:
    """The paths from one end of `gap`.

    Attributes:
        sign: 1 to go forward from the start, and -1 to go in reverse from the end.
        edges: Times since the start, from 0 to the horizon, that cut the gap into cells.
        tilts: The multiplier of each kind of jump, by cell.
        most: The most jumps of a path. Past that a forward path is an error, and a reverse one,
            which may explode where the model cannot, gets the weight zero.
    """

    network: Network
    gap: JumpGap
    sign: int
    edges: np.ndarray
    tilts: np.ndarray
    most: int

    def begin(self, n: int) -> Cloud:
        """`n` paths that have not yet moved."""
        tips = np.tile(self.gap.start if self.sign > 0 else self.gap.end, (n, 1))
        return Cloud(tips, np.zeros(n), np.zeros(n, np.int64), np.empty(0), tips[:0])

    def draw(self, n: int, meeting: int, key: tuple[int, ...], n_jobs: int) -> Cloud:
        """`n` paths up to the edge `meeting`, without their jumps."""
        chunk = lambda first: self._chunk(first, n, meeting, key, 0)
        return _together(thread_map(chunk, range(0, n, _CHUNK), n_jobs))

    def retrace(
        self, cloud: Cloud, wanted: np.ndarray, meeting: int, key: tuple[int, ...], n_jobs: int
    ) -> Cloud:
        """`cloud` with the jumps of the `wanted` paths, and a count of zero for the others.

        It is drawn again from the same streams, so that paths which never met take no memory.
        """
        n, kept = len(cloud.tips), np.isin(np.arange(len(cloud.tips)), wanted)
        size = 48 * (1 + len(self.gap.start)) * float(cloud.counts[wanted].sum())
        check_limit("array_bytes", size, f"keeping {len(wanted):,} paths of {self.gap}")

        def chunk(first: int) -> Cloud:
            counts, mask = cloud.counts[first : first + _CHUNK], kept[first : first + _CHUNK]
            whole, rows = self._chunk(first, n, meeting, key, counts.sum()), mask.repeat(counts)
            return Cloud(
                *whole[:2], counts * mask, whole.times[rows], whole.states.compress(rows, 0)
            )

        return _together(thread_map(chunk, range(0, n, _CHUNK), n_jobs))

    def _chunk(self, first: int, n: int, meeting: int, key: tuple[int, ...], rows: int) -> Cloud:
        cells = (0, meeting) if self.sign > 0 else (meeting, len(self.tilts))
        rng = stream(*key, int(self.sign < 0), first // _CHUNK)
        return self.advance(self.begin(min(_CHUNK, n - first)), *cells, rng, rows=rows)

    def advance(
        self,
        cloud: Cloud,
        first: int,
        last: int,
        rng: np.random.Generator,
        *,
        tallies: np.ndarray | None = None,
        rows: int = 0,
    ) -> Cloud:
        """`cloud`, carried over the cells between two edges, with up to `rows` jumps kept."""
        gap, (knots, windows, cells) = self.gap, self._pieces
        low, high = np.searchsorted(cells, [first, last])
        order = slice(None, None, self.sign)
        own = knots[low : high + 1] if self.sign > 0 else gap.horizon - knots[low : high + 1][::-1]
        origin = gap.start_time + gap.horizon * (self.sign < 0)
        work = self.network.work(self.sign, origin, gap.horizon, len(cloud.tips))
        spare = work._replace(notes=work.notes.copy(), panels=work.panels.copy())
        moved = cloud.tips.copy(), cloud.log_weights.copy(), cloud.counts.copy()
        record = np.empty(rows), np.empty((rows, len(gap.start)), np.int64)
        pieces = own, windows[low:high][order].copy(), self.tilts[cells[low:high][order]]
        tallies = np.empty((0, 2, 0)) if tallies is None else tallies
        with self.network.view.explained(work):
            try:
                used = self.network.draw(
                    (work, spare), *pieces, moved, self.most, tallies, record, rng
                )
            except Fault:
                if spare.notes[FAULT_TIME] or spare.notes[FAULT]:
                    work.notes[:] = spare.notes
                if work.notes[FAULT]:  # The quadrature knows only the half's own clock.
                    work.notes[FAULT_TIME] = origin + self.sign * work.notes[FAULT_TIME]
                raise
        if used < 0:
            raise SamplingError(
                f"a path of {gap} passed the limit of {self.most:,} jumps, in state "
                f"{gap.shown(work.state)}. The process may explode"
            )
        return Cloud(*moved, record[0][:used], record[1][:used])

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells cut at the breaks: their knots, the true times just inside each, its cell."""
        knots = np.union1d(self.edges, self.gap.breaks)
        times = self.gap.start_time + knots
        margin = np.minimum(4 * np.spacing(np.abs(times).max()), np.diff(times) / 2)
        windows = np.column_stack([times[:-1] + margin, times[1:] - margin])
        return knots, windows, np.searchsorted(self.edges, knots[:-1], side="right") - 1


def _together(parts: list[Cloud]) -> Cloud:
    return Cloud(*map(np.concatenate, zip(*parts, strict=True)))
