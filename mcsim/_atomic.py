"""Writing a file whole or not at all."""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from ._errors import InputError


class WriteError(InputError, OSError):
    """A file cannot be written, for instance because the disk is full."""


@contextlib.contextmanager
def writing_to(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's refusals inside the block into one `WriteError` that names `path`."""
    try:
        yield
    except WriteError:
        raise
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        if "NetCDF: HDF error" in cause:  # That library hides the system's own message.
            cause += " (is the disk full?)"
        elif isinstance(error, RuntimeError) and "NetCDF" not in cause:
            raise
        raise WriteError(
            f"cannot write {path}: {cause}. Whatever was saved before is still whole"
        ) from error


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only if the block succeeds.

    Missing folders are made. The draft ends in ``.tmp``, so tell the writer which format to use.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with writing_to(path):
            if target.exists() and not target.is_file():
                raise OSError("it is not an ordinary file")
            target.parent.mkdir(parents=True, exist_ok=True)
            draft.touch()
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` atomically, as UTF-8."""
    with atomic_path(path) as draft:
        draft.write_bytes(text.encode())


def remove_drafts(path: Path) -> None:
    """Delete the drafts of `path` that killed writers left. Nobody else may be writing it."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.tmp"):
        draft.unlink(missing_ok=True)
