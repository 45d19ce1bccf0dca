"""What every subcommand shares: ``--limit``, and how errors and warnings reach the user."""

import warnings
from typing import Any, NoReturn

import click

from .._errors import InputError, McsimError
from .._labels import terminal_text
from .._limits import DEFAULTS, limits


def note(message: object) -> None:
    """Tell the user something on standard error, which keeps standard output for results."""
    click.echo("\n".join(map(terminal_text, str(message).split("\n"))), err=True)


def limit_option() -> click.Option:
    """``--limit NAME=VALUE``, in force until the command ends."""
    return click.Option(
        ["--limit"],
        multiple=True,
        metavar="NAME=VALUE",
        expose_value=False,
        callback=_apply_limits,
        help=f"Change a size limit: {', '.join(DEFAULTS)}.",
    )


class Command(click.Command):
    """A subcommand that takes ``--limit``, and shows errors and warnings as plain messages.

    Bad input exits with 2, any other deliberate error with 1, and Ctrl-C with 130.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(limit_option())

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                note(f"Warning: {message}")

        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except McsimError as error:
                _stop(ctx, f"Error: {error}", error, 2 if isinstance(error, InputError) else 1)
            except MemoryError as error:
                _stop(ctx, f"Error: out of memory. {error}", error, 1)
            except KeyboardInterrupt as error:
                _stop(ctx, "Interrupted.", error, 130)


def _stop(ctx: click.Context, message: str, error: BaseException, status: int) -> NoReturn:
    note("\n".join([message, *getattr(error, "__notes__", ())]))
    ctx.exit(status)


def _apply_limits(ctx: click.Context, option: click.Parameter, settings: tuple[str, ...]) -> None:
    for setting in settings:
        name, _, value = setting.partition("=")
        try:
            ctx.with_resource(limits(**{name.strip(): float(value)}))
        except InputError as error:
            raise click.BadParameter(str(error)) from None
        except ValueError:
            raise click.BadParameter(f"{setting!r} is not of the form paths=1e9") from None
