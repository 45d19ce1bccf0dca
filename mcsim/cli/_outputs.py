"""The files of a study on the command line: its results, part by part, its tables and figures."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd
import xarray as xr

from .._atomic import atomic_path
from .._errors import InputError, warn
from .._labels import file_text
from ..study._lock import locked
from ..study._output import move_output
from ..study._run import Run, describe_failures
from ..study._setup import StaleOutputError
from ..study._storage import load
from ._command import note
from ._defaults import default_figures, default_tables
from ._scripts import Script, bundled, script_errors

#: The Dataset of each part of a study by name, or of the whole under None.
Runs = dict[str | None, xr.Dataset]


def _part_paths(stem: Path, parts: list[Any]) -> dict[str | None, Path]:
    ends = ["", *(f"-{file_text(part)}" for part in parts[1:])]
    return {part: Path(f"{stem}{end}.nc") for part, end in zip(parts, ends, strict=True)}


def run_parts(
    script: Script,
    out: Path,
    settings: dict[str, Any],
    record: dict[str, Any],
    *,
    full: bool,
    fresh: bool,
    **options: Any,
) -> tuple[Runs, list[Path]]:
    """Run each part into its own file, with the `options` of `Run`. Return Datasets and files.

    The script's ``study`` gets the `settings`, and each file keeps the `record` of them.
    """
    studies = script.studies(full, settings)
    origin = {"bundled": script.name if script.is_bundled else None, "full": full} | record
    paths = _part_paths(out / script.name, list(studies))

    def request(part: str | None, **changes: Any) -> Run:
        source = origin | {"part": part, "parts": list(studies)}
        return studies[part]._request(source, meanwhile=_pyplot, **options | changes)

    requests = {part: request(part) for part in studies}
    runs = {}
    with contextlib.ExitStack() as stack, script_errors(script.path):
        for path in paths.values():
            stack.enter_context(locked(path))
        for path in paths.values() if fresh else ():
            move_output(path, out / "previous" / path.name)
        for part, path in paths.items():
            try:
                runs[part] = requests[part].complete(path)
            except StaleOutputError as error:
                earlier = error.origin
                if earlier.get("full", full) != full:
                    _change_size(path, full)
                elif script.is_bundled and not settings and _predates_settings(earlier, origin):
                    requests[part] = request(part, accept_changes=True)
                else:
                    for change in _changed_settings(earlier, origin):
                        error.add_note(change)
                    raise
                runs[part] = requests[part].complete(path)
    return runs, list(paths.values())


def _predates_settings(earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether a file is from version 0.1 of this study, whose code differs but not its results."""
    return earlier.get("bundled") == now["bundled"] and "set" in now and "set" not in earlier


def _changed_settings(earlier: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    before = earlier.get("set", {})
    for name, value in now.get("set", {}).items():
        if json.dumps(before.get(name, value)) != json.dumps(value):
            yield f"Its setting {name} was {before[name]}, and is now {value}."
    if earlier.get("data") != now.get("data"):
        yield "It was run on other data."


def _change_size(path: Path, full: bool) -> None:
    """Put away the results of the other size, and bring back any of this size."""
    this, other = ("full", "quick") if full else ("quick", "full")
    away = path.parent / other / path.name
    move_output(away, path.parent / "previous" / path.name)
    move_output(path, away)
    move_output(path.parent / this / path.name, path)
    note(f"The {other} run's results are now in {away}; they come back when it is run again.")


@contextlib.contextmanager
def saved_study(
    file: Path, script: str | None, generic: bool
) -> Iterator[tuple[Runs, Script | None, str]]:
    """Yield a file's Datasets, the script that presents them, and the name for their figures.

    A file can only choose among the bundled scripts. Nothing else that it names is ever run.
    """
    dataset = load(file)
    for message in describe_failures(dataset):
        warn(message)
    if "pending" in dataset:
        warn(f"{int(dataset['pending'].sum()):,} replications in {file} have not been run")
    try:
        settings = dict(json.loads(dataset.attrs["settings"]))
        part, parts = settings.get("part"), list(settings.get("parts", [None]))
        is_first = parts.index(part) == 0
    except (KeyError, TypeError, ValueError):
        settings, part, parts, is_first = {}, None, [None], True
    if script is None and settings.get("bundled") in list(bundled()):
        script = settings["bundled"]
    name = file.stem if is_first else file.stem.removesuffix(f"-{file_text(part)}")
    paths = _part_paths(file.parent / name, parts) | {part: file}
    if script and not generic and (absent := [str(p) for p in paths.values() if not p.is_file()]):
        warn(f"the study's own tables and figures need its other parts: {', '.join(absent)}")
        generic = True
    if script is None or generic:
        yield {None: dataset}, None, file.stem
        return
    runs = {key: dataset if key == part else load(path) for key, path in paths.items()}
    with Script.opened(script) as opened:
        try:
            yield runs, opened, name
        except InputError as error:
            error.add_note("With --generic, the study's own script is not needed.")
            raise


def _presented(runs: Runs, script: Script | None, kind: str, default: Any) -> Iterator[Any]:
    """The key and the table or figure from the script's function `kind`, or else the defaults."""
    if script is None or kind not in script.defined:
        for part, dataset in runs.items():
            for key, item in default(dataset):
                yield key if part is None else f"{part} {key}", item
        return
    with script_errors(script.path):
        items = script.defined[kind](runs.get(None, runs))
    method = "savefig" if kind == "figures" else "to_csv"
    if not isinstance(items, Mapping) or not all(hasattr(x, method) for x in items.values()):
        wanted = "Matplotlib Figures" if kind == "figures" else "DataFrames"
        raise InputError(f"{kind}(runs) in {script.path} must return a dict of {wanted}")
    yield from items.items()


def tables_of(runs: Runs, script: Script | None) -> dict[str, pd.DataFrame]:
    """The study's tables, by title."""
    return {k: pd.DataFrame(t) for k, t in _presented(runs, script, "tables", default_tables)}


def _pyplot() -> ModuleType:
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    return pyplot


def save_figures(runs: Runs, script: Script | None, stem: Path) -> list[Path]:
    """Write each of the study's figures to ``STEM-KEY.png``."""
    pyplot = _pyplot()
    paths: list[Path] = []
    for key, figure in _presented(runs, script, "figures", default_figures):
        path = Path(f"{stem}-{file_text(key)}.png")
        paths.append(path.with_stem(f"{path.stem}-{len(paths)}") if path in paths else path)
        with atomic_path(paths[-1]) as draft:
            figure.savefig(draft, format="png", dpi=130)
        pyplot.close(figure)
    return paths
