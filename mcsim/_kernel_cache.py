"""A disk cache of compiled kernels, keyed by their content.

Numba's own cache goes stale when a callee in another file changes, and never hits for a kernel that
closes over a user's function. This one keeps Numba's folder and file contents, and names each file
by the kernel's `fingerprint`, so an entry is either right or absent.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize

from ._fingerprint import fingerprint
from ._version import __version__

_VERSIONS = (__version__, numba.__version__, np.__version__, sys.version)


def enable_cache(dispatcher: Any) -> None:
    """Cache what `dispatcher` compiles, unless there is no folder to write to."""
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = _ContentCache(dispatcher)


class _ContentCache(caching.FunctionCache):
    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        self._cache_file: Any = _Entries(Path(self._cache_path))

    def _index_key(self, sig: Any, codegen: Any) -> str:
        content = (fingerprint(self._dispatcher), str(sig), codegen.magic_tuple(), _VERSIONS)
        return hashlib.sha256(repr(content).encode()).hexdigest()[:32]

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full or read-only disk only costs a recompilation.
            super().save_overload(sig, data)


class _Entries:
    """One file for each key, written whole or not at all, so that workers need no lock."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def load(self, key: str) -> Any:
        try:
            return pickle.loads((self._folder / f"{key}.nbc").read_bytes())
        except Exception:  # Absent or damaged: either way, compile.
            return None

    def save(self, key: str, data: Any) -> None:
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(serialize.dumps(data))
            os.replace(draft, self._folder / f"{key}.nbc")
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """Entries never go stale, so there is nothing to discard."""
