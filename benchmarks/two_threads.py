"""The gain from a second thread, beside the gain that the hardware gives at the same time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from harness import Row, best_times


def _draw(seed: int) -> None:
    rng, out = np.random.default_rng(seed), np.empty(2**16)
    for _ in range(100):
        rng.standard_normal(out=out)


def _control(n_jobs: int) -> None:
    """Work that has no serial part and shares nothing: NumPy's draws, which release the GIL."""
    with ThreadPoolExecutor(n_jobs) as pool:
        list(pool.map(_draw, range(4)))


def two_threads(task: str, call: Callable[..., object], floor: float | None = None) -> Row:
    """Time ``call(n_jobs=2)`` against ``call(n_jobs=1)``, in turns with the control."""
    tasks = (partial(run, n_jobs=n_jobs) for run in (call, _control) for n_jobs in (2, 1))
    two, one, control_two, control_one = best_times(*tasks)
    note = f"control {control_one / control_two:.2f}"
    return Row(f"{task}, two threads", "one thread", two, one, 1.7, floor=floor, note=note)
