"""What every benchmark shares: a row of the table, and a fair way to time rivals."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One ratio measured in this run: `peer` seconds over `ours`, unless `at_most` is set.

    With `at_most`, the ratio is a cost, `ours` over `peer`. `floor` is the time of the work that no
    method can avoid: drawing the random numbers, or reading the data once. A row whose peer is
    missing has NaN there, and says why in `note`.
    """

    task: str
    peer_name: str
    ours: float
    peer: float
    at_least: float | None = None
    at_most: float | None = None
    floor: float | None = None
    note: str = ""
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return self.ours / self.peer if self.at_most is not None else self.peer / self.ours


def best_times(*tasks: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> list[float]:
    """The shortest wall time of each task, after a warm-up call, with the tasks taking turns."""
    for task in tasks if warm_up else ():
        task()
    best = [float("inf")] * len(tasks)
    for _ in range(repeats):
        for i, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            best[i] = min(best[i], time.perf_counter() - start)
    return best
