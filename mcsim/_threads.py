"""The thread pool behind every sampler's ``n_jobs``."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from ._checks import count
from ._errors import InputError

T = TypeVar("T")
R = TypeVar("R")

_cores_taken: ContextVar[bool] = ContextVar("cores_taken", default=False)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep samplers to one thread, inside work that is already spread over the cores."""
    token = _cores_taken.set(True)
    try:
        yield
    finally:
        _cores_taken.reset(token)


def worker_count(n_jobs: int) -> int:
    """How many workers `n_jobs` asks for: -1 is every core, -2 all but one, as in joblib."""
    n_jobs = count("n_jobs", n_jobs, least=-1024)
    if n_jobs == 0:
        raise InputError("n_jobs must be a number of workers, or -1 for all cores, not 0")
    if _cores_taken.get():
        return 1
    if n_jobs > 0:
        return n_jobs
    from joblib import cpu_count

    return max(1, cpu_count() + 1 + n_jobs)


def thread_map(task: Callable[[T], R], items: Iterable[T], n_jobs: int) -> list[R]:
    """``[task(item) for item in items]`` on `n_jobs` threads.

    The numbers are the same for any `n_jobs` provided that the split into items does not depend
    on it and each item draws from its own stream.
    """
    items = list(items)
    workers = min(worker_count(n_jobs), len(items))
    if workers <= 1:
        return [task(item) for item in items]
    with single_threaded():
        context = copy_context()
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(lambda item: context.copy().run(task, item), items))
    finally:
        pool.shutdown(cancel_futures=True)
