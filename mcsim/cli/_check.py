"""The subcommand that checks a sampler on the model in a user's script."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from .._errors import InputError
from ._command import Command, note
from ._scripts import Script, script_errors


@click.command(cls=Command)
@click.argument("file", metavar="FILE.py")
@click.option("-n", "--n", type=click.IntRange(32), help="The paths or particles to judge.")
@click.option("-r", "--replications", type=click.IntRange(10), help="At each size.  [default: 100]")
@click.option(
    "--seed", "rng", type=click.IntRange(0), help="It fixes every random number.  [default: 0]"
)
@click.option("-j", "--jobs", "n_jobs", type=int, help="Worker processes; -1 is one for each core.")
@click.option(
    "--plot",
    metavar="FILE.png",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the report's figure.",
)
@click.pass_context
def check(ctx: click.Context, file: str, plot: Path | None, **flags: int | None) -> None:
    """Check a sampler on your own model.

    The script defines `model`, and either `data` for a hidden model or `problem`, a dict of the
    keywords of mcsim.check, such as {"start": 0.0, "end": 1.0, "steps": 10} or {"horizon": 5.0}.
    The exit status is 0 if the check passes, 1 if it fails, and 2 for bad input.
    """
    if Path(file).suffix.lower() != ".py":
        raise InputError(f"{file} is not a Python script, whose name ends in .py")
    with contextlib.ExitStack() as stack:
        try:
            script = stack.enter_context(Script.opened(file))
        except SystemExit:  # Its own status of zero would read as a pass.
            raise InputError(
                f"{file} exits before it can be checked. Put that part of it under "
                '`if __name__ == "__main__":`'
            ) from None
        from ..checking._check import check

        given = {name: value for name, value in flags.items() if value is not None}
        arguments: dict[str, Any] = {"rng": 0, **_arguments(script), **given}
        with script_errors(script.path):
            report = check(**arguments)
    click.echo(report)
    if plot:
        try:
            plot.parent.mkdir(parents=True, exist_ok=True)
            report.plot().savefig(plot)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot save the figure as {plot}: {error}") from None
        note(f"Wrote {plot}")
    ctx.exit(0 if report.passed else 1)


def _arguments(script: Script) -> dict[str, Any]:
    """The keywords of `check` that a script defines."""
    model, data, problem = map(script.defined.get, ("model", "data", "problem"))
    if model is None or (data is None and problem is None):
        lacks = "`model`" if model is None else "`data` or `problem`"
        raise InputError(
            f"{script.path} does not define {lacks}. At its top level it must define `model`, and "
            'either `data` or a dict `problem`, such as {"start": 0.0, "end": 1.0, "steps": 10}'
        )
    if problem is None:
        return {"model": model, "data": data}
    if not isinstance(problem, Mapping) or not all(isinstance(key, str) for key in problem):
        raise InputError(
            f"`problem` in {script.path} must be a dict of the keywords of mcsim.check, such as "
            f'{{"horizon": 5.0}}, not {problem!r:.80}'
        )
    # A script that poses a bridge or a horizon may have data for some other purpose.
    is_posed = not problem.keys().isdisjoint({"start", "horizon", "score"})
    return {"model": model, "data": None if is_posed else data, **problem}
