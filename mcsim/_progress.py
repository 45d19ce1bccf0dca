"""The progress bar, which appears on standard error and only on a terminal, one at a time."""

import contextlib
from collections.abc import Callable, Iterator

from ._notice import terminal_is_free, told_by


@contextlib.contextmanager
def progress_bar(
    title: str, done: int, total: int, *, wanted: bool
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes the number of tasks just finished and of all failures."""
    if not wanted or done == total or not terminal_is_free():
        yield lambda finished, failed: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[note]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        speed_estimate_period=600,
    )
    task = bar.add_task(title, total=total, completed=done, note="")
    with bar, told_by(lambda compiling: bar.update(task, note="compiling" if compiling else "")):
        yield lambda finished, failed: bar.update(
            task, advance=finished, description=f"{title} ({failed:,} failed)" if failed else title
        )
