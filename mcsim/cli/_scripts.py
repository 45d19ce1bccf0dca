"""Finding and loading a study's script, bundled or the user's own."""

import ast
import contextlib
import difflib
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError, McsimError
from .._labels import file_text

if TYPE_CHECKING:
    from ..study._study import Study

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled() -> dict[str, Path]:
    """The script of each bundled study, by name."""
    checkout = _PACKAGE.parent
    in_checkout = (checkout / "pyproject.toml").is_file() and (checkout / "studies").is_dir()
    folder = checkout / "studies" if in_checkout else _PACKAGE / "_studies"
    return {path.stem.replace("_", "-"): path for path in sorted(folder.glob("[!_.]*.py"))}


def description(path: Path) -> str:
    """The first line of a script's docstring, which is read without running it."""
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


@dataclass(frozen=True)
class Script:
    """A script that has been run, and the names that it defined."""

    name: str
    path: Path
    is_bundled: bool
    defined: dict[str, Any]

    @classmethod
    @contextlib.contextmanager
    def opened(cls, target: str) -> Iterator["Script"]:
        """Run a bundled script or a file. Inside the block it can import the modules beside it."""
        name, known = target.replace("_", "-"), bundled()
        path = known.get(name) or _users_script(target, list(known))
        folder = str(path.resolve().parent)
        sys.path.insert(0, folder)
        try:
            with script_errors(path):
                defined = runpy.run_path(str(path.resolve()), run_name="__study__")
            yield cls(name if name in known else path.stem, path, name in known, defined)
        finally:
            sys.path.remove(folder)

    def studies(self, full: bool, settings: Mapping[str, Any]) -> dict[str | None, "Study"]:
        """Each part of the study by name, or the whole of it under None."""
        from ..study._study import Study

        study = self.defined.get("study")
        if study is None:
            found = [value for value in self.defined.values() if isinstance(value, Study)]
            study = found[0] if len(found) == 1 else None
        elif callable(study):
            with script_errors(self.path):
                study = study(full, **settings)
        if isinstance(study, Study):
            return {None: study}
        if isinstance(study, Mapping) and study:
            names = {file_text(name).lower() for name in study if isinstance(name, str)}
            if len(names) == len(study) and all(isinstance(s, Study) for s in study.values()):
                return dict(study)
        raise InputError(
            f"{self.path} must define `study`: a Study, a dict of Studies with distinct names, "
            "or a function study(full) that returns one of these"
        )


def _users_script(target: str, known: list[str]) -> Path:
    path = Path(target)
    if path.suffix.lower() == ".py" and path.is_file():
        return path
    if path.suffix.lower() == ".py":
        raise InputError(f"there is no file {target}")
    close = difflib.get_close_matches(target, known, n=1)
    raise InputError(
        f"{target} is neither a bundled study nor a .py file. "
        + (f"Did you mean {close[0]}?" if close else "`mcsim list` names the bundled studies")
    )


@contextlib.contextmanager
def script_errors(path: Path) -> Iterator[None]:
    """Report an exception from a script as bad input, with the line that it came from."""
    try:
        yield
    except (McsimError, MemoryError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
        if not lines and not isinstance(error, SyntaxError | TypeError | OSError):
            raise
        place = f"{path}, line {lines[-1]}" if lines else path
        said = [f"{place}: {type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
        raise InputError("\n".join(said)) from error
