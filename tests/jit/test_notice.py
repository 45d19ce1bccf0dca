"""A terminal is told when mcsim is compiling, and nothing else is."""

import io
import multiprocessing
import sys
import threading
import uuid

import numba
import pytest

from mcsim import _notice
from mcsim._jit import _compile
from mcsim._jit._compile import compiled

SHOWN_AND_ERASED = "mcsim is compiling..." + "\b" * 21 + " " * 21 + "\b" * 21


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def compile_on(monkeypatch, tmp_path):
    """Compile a new kernel, with a cache of its own. Returns what that wrote to the `stream`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_notice, "DELAY", 0.0)
    monkeypatch.setattr(threading.Timer, "cancel", lambda timer: None)  # So no race decides.
    number = uuid.uuid4().int % 10**15

    def run(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(_compile, "_dispatchers", {})
        assert compiled(lambda x: x + number)(1.0) == number + 1
        return stream.getvalue()

    return run


def test_a_terminal_is_told_once_and_not_when_the_cache_serves(compile_on):
    assert compile_on(Terminal()) == SHOWN_AND_ERASED
    assert compile_on(Terminal()) == ""


def test_a_pipe_is_not_told(compile_on):
    assert compile_on(io.StringIO()) == ""


def test_a_worker_does_not_tell(compile_on, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "name", "LokyProcess-1")
    assert compile_on(Terminal()) == ""


def test_a_display_that_has_the_terminal_is_told_instead(compile_on):
    told = []
    with _notice.told_by(told.append):
        assert compile_on(Terminal()) == ""
    assert told == [True, False]


def test_neither_a_short_wait_nor_anothers_compiling_is_mentioned(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_notice, "DELAY", 1e6)
    notice = _notice.Notice()
    notice.start()
    notice.end()
    monkeypatch.setattr(_notice, "DELAY", 0.0)
    assert numba.njit(lambda x: x + 1)(1) == 2
    assert sys.stderr.getvalue() == ""
