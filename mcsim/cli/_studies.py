"""The subcommands for studies: list, run, report and plot."""

import atexit
import contextlib
import gc
from pathlib import Path
from typing import Any

import click

from .._atomic import write_text
from .._errors import InputError
from ._command import Command, note
from ._reading import POSITIVE, reading_options
from ._scripts import Script, bundled, description
from ._settings import chosen_settings

_RUN_OPTIONS = ("replications", "rng", "n_jobs", "full", "fresh", "accept_changes")
_TABLE_FILES = {".md": "markdown", ".csv": "csv", ".tex": "latex"}

_format_option = click.option(
    "--format",
    type=click.Choice(["text", "markdown", "csv", "latex"]),
    default="text",
    help="How to print the tables.",
)
_file_argument = click.argument("file", metavar="FILE.nc", type=click.Path(path_type=Path))
_script_option = click.option(
    "--script", metavar="FILE.py", help="Your study's script, for its own tables and figures."
)
_generic_option = click.option(
    "--generic", is_flag=True, help="Give what every study has, in place of this study's own."
)


@click.command("list", cls=Command)
def list_studies() -> None:
    """List the bundled studies."""
    studies = bundled()
    width = max(map(len, studies), default=0)
    for name, path in studies.items():
        click.echo(f"{name:{width}}  {description(path)}")


@click.command(cls=Command, context_settings={"show_default": True})
@click.argument("target", metavar="NAME|FILE.py")
@click.option(
    "-r", "--replications", type=click.IntRange(1), help="In each cell.  [default: the study's]"
)
@click.option(
    "--seed", "rng", type=click.IntRange(0), default=0, help="It fixes every random number."
)
@click.option(
    "-j", "--jobs", "n_jobs", default=1, help="Worker processes; -1 is one for each core."
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    help="The folder for the results, tables and figures.",
)
@click.option("--full", is_flag=True, help="Run the study at its full size.")
@click.option(
    "--set",
    "assignments",
    metavar="NAME=VALUE[,VALUE...]",
    multiple=True,
    help="Change one of the study's settings, such as dt=0.1,0.2 for ou-table.",
)
@click.option(
    "--data",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Run the study on this series. The options from --dt on say how to read it.",
)
@click.option("--fresh", is_flag=True, help="Start again; saved results move to OUT/previous.")
@click.option(
    "--accept-changes",
    is_flag=True,
    help="Keep saved results although the trial has changed, and retry failed replications.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@click.option(
    "--wait",
    metavar="SECONDS",
    type=click.FloatRange(0, min_open=True),
    default=30,
    help="How long the cluster may be without workers.",
)
@_format_option
@click.option("--dt", metavar="STEP", type=POSITIVE, help="Time between samples.")
@reading_options
def run(
    target: str,
    assignments: tuple[str, ...],
    data: Path | None,
    out: Path,
    scheduler: str | None,
    wait: float,
    format: str,
    **reading: Any,
) -> None:
    """Run a bundled study or your own script.

    The results go to OUT/NAME.nc, beside the tables and figures. The same command resumes a run
    that was stopped, and with more replications it computes only the new ones.
    """
    options = {name: reading.pop(name) for name in _RUN_OPTIONS}
    with Script.opened(target) as script:
        from ..study._tables import format_tables
        from ..study.execution._cluster import connected
        from ._outputs import run_parts, save_figures, tables_of

        settings, record = chosen_settings(script, assignments, data, reading)
        written = {out / f"{script.name}{end}": kind for end, kind in _TABLE_FILES.items()}
        if data and data.exists() and any(p.exists() and p.samefile(data) for p in written):
            raise InputError(f"the tables would overwrite the data in {data}; choose another --out")
        with connected(scheduler, wait) if scheduler else contextlib.nullcontext():
            runs, files = run_parts(script, out, settings, record, **options)
        tables = tables_of(runs, script)
        click.echo(format_tables(tables, format), nl=False)
        for path, kind in written.items():
            write_text(path, format_tables(tables, kind))
            files.append(path)
        files += save_figures(runs, script, out / script.name)
    if script.is_bundled:  # A user's script may rely on the last collection to close its files.
        atexit.register(gc.freeze)  # That collection takes as long as importing Matplotlib.
    note(f"Wrote {', '.join(map(str, files))}")


@click.command(cls=Command)
@_file_argument
@_format_option
@_script_option
@_generic_option
def report(file: Path, format: str, script: str | None, generic: bool) -> None:
    """Print the tables of a saved study."""
    from ..study._tables import format_tables
    from ._outputs import saved_study, tables_of

    with saved_study(file, script, generic) as (runs, source, _):
        click.echo(format_tables(tables_of(runs, source), format), nl=False)


@click.command(cls=Command)
@_file_argument
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the figures.  [default: that of the file]",
)
@_script_option
@_generic_option
def plot(file: Path, out: Path | None, script: str | None, generic: bool) -> None:
    """Draw the figures of a saved study, and print their paths."""
    from ._outputs import save_figures, saved_study

    with saved_study(file, script, generic) as (runs, source, name):
        for path in save_figures(runs, source, (out or file.parent) / name):
            click.echo(path)
