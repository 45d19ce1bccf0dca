"""What a study costs beyond its trials, in time and memory, and the gain from two workers."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable
from pathlib import Path

import joblib
import numpy as np
from harness import Row, best_times
from joblib.externals.loky import get_reusable_executor

import mcsim as mc

REPLICATIONS = 100_000


def trivial(rng):
    return {"x": rng.random()}


def wide(rng):
    return {"x": rng.random(100)}


def busy(rng):
    return {"x": sum(rng.standard_normal(10_000).sum() for _ in range(200))}


def saved_run(trial: Callable, replications: int, n_jobs: int):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "runs.nc"
        return mc.Study(trial).run(replications, rng=0, n_jobs=n_jobs, out=out, progress=False)


def bare_loop(n_jobs: int) -> list[float]:
    task = joblib.delayed(lambda seed: np.random.default_rng(seed).random())
    return joblib.Parallel(n_jobs)(task(seed) for seed in range(REPLICATIONS))


def generators_alone() -> None:
    for seed in range(REPLICATIONS):
        np.random.default_rng(seed).random()


def memory_note(trial: Callable) -> str:
    tracemalloc.start()
    size = saved_run(trial, REPLICATIONS, n_jobs=2).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.1f} MB for {size / 1e6:.1f} MB of results"


def timed(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def rows() -> Iterable[Row]:
    floor = timed(generators_alone)
    for n_jobs in (1, 2):
        ours, bare = best_times(
            lambda n_jobs=n_jobs: saved_run(trivial, REPLICATIONS, n_jobs),
            lambda n_jobs=n_jobs: bare_loop(n_jobs),
            repeats=2,
        )
        note = "" if n_jobs == 1 else f"driver's peak: {memory_note(trivial)}; {memory_note(wide)}"
        task = f"100,000 trivial replications, checkpointed and saved, n_jobs={n_jobs}"
        yield Row(
            task, "a bare joblib loop", ours, bare, at_most=2, floor=floor / n_jobs, note=note
        )

    replications = round(10 / best_times(lambda: busy(np.random.default_rng(0)))[0])
    get_reusable_executor().shutdown()
    one, two = (timed(lambda n=n: saved_run(busy, replications, n)) for n in (1, 2))
    task = "a 10 s study on two workers, with their start-up"
    yield Row(task, "one worker", two, one, at_least=1.7, floor=one / 2)
