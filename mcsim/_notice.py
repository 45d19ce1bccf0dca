"""Telling a terminal that mcsim is compiling, once that has taken long enough to wonder about."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

#: The seconds of compiling that pass in silence. A pause as long as this starts the count again.
DELAY = 1.0
_TEXT = "mcsim is compiling..."


def _write(compiling: bool) -> None:
    """Backspaces erase the text, and leave whatever was on the line before it."""
    back = "\b" * len(_TEXT)
    with suppress(OSError, ValueError):
        sys.stderr.write(_TEXT if compiling else back + " " * len(_TEXT) + back)
        sys.stderr.flush()


_tellers: list[Callable[[bool], None]] = [_write]


@contextmanager
def told_by(tell: Callable[[bool], None]) -> Iterator[None]:
    """Leave the notice to a display that has taken the terminal: ``tell(compiling)``."""
    _tellers.append(tell)
    try:
        yield
    finally:
        _tellers.remove(tell)


def terminal_is_free() -> bool:
    """Whether someone watches standard error, and no display has taken it."""
    return len(_tellers) == 1 and _is_watched()


def _is_watched() -> bool:
    """Whether standard error is a terminal, and this process is not a worker."""
    processes = sys.modules.get("multiprocessing")
    if processes and processes.current_process().name != "MainProcess":
        return False
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # It is None, a stand-in or closed.
        return False


class Notice:
    """Is told when each compilation starts and ends. They nest, and only one thread compiles."""

    def __init__(self) -> None:
        self._depth, self._spent, self._since = 0, 0.0, time.monotonic()
        self._timer: threading.Timer | None = None
        self._shown_by: Callable[[bool], None] | None = None

    def start(self) -> None:
        """Show the notice when the rest of the `DELAY` has passed."""
        self._depth += 1
        if self._depth > 1 or not _is_watched():
            return
        if time.monotonic() - self._since > DELAY:
            self._spent = 0.0
        self._since, self._timer = (
            time.monotonic(),
            threading.Timer(DELAY - self._spent, self._show),
        )
        self._timer.daemon = True
        self._timer.start()

    def end(self) -> None:
        """Take the notice away, before anything else can be printed."""
        self._depth -= 1
        if self._depth or not self._timer:
            return
        self._timer.cancel()
        self._timer.join()
        if self._shown_by:
            self._shown_by(False)
        self._spent += time.monotonic() - self._since
        self._since, self._timer, self._shown_by = time.monotonic(), None, None

    def _show(self) -> None:
        self._shown_by = _tellers[-1]
        self._shown_by(True)
