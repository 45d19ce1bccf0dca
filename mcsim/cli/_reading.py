"""The options that say how a table is to be read, for every command that reads one."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

POSITIVE = click.FloatRange(min=0, min_open=True)


def _column(ctx: click.Context, option: click.Parameter, text: str | None) -> str | bool | None:
    return False if text and text.lower() == "none" else text


def _option(name: str, metavar: str | None, help: str, **settings: Any) -> Any:
    return click.option(name, metavar=metavar, help=help, **settings)


_OPTIONS = [
    _option("--time", "COLUMN", "Column of times, by name or number; or none.", callback=_column),
    _option("--value", "COLUMN", "Column of values, counts, prices or states.", callback=_column),
    _option("--subject", "COLUMN", "Column that tells subjects apart; or none.", callback=_column),
    _option(
        "--time-unit",
        "UNIT",
        "Milliseconds, seconds, minutes, hours, days, weeks, months or years.",
    ),
    _option("--sort", None, "Sort rows that are in no order.", is_flag=True),
    _option("--delimiter", "MARK", "What parts the cells: a character, tab, space or none."),
    _option("--decimal", None, "The decimal mark.", type=click.Choice([".", ","])),
    _option(
        "--date-order", None, "Order of day, month, year.", type=click.Choice(["dmy", "mdy", "ymd"])
    ),
    _option("--time-format", "FORM", "What times in bare digits are: number, yyyyww, hhmmss, ..."),
    _option("--timezone", "ZONE", "Zone of times that name none, such as Europe/Paris."),
    _option("--missing", "MARK", "A further mark of a missing value, such as -999.", multiple=True),
    _option("--encoding", "NAME", "Encoding of the file, such as cp1251."),
    _option("--sheet", "NAME", "Sheet of a workbook."),
]


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these options, which have the names of the readers' arguments."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def load_bytes(path: Path) -> io.BytesIO:
    """The content of the file, or of standard input for "-". A pipe can be read only once."""
    from ..data.reading._files import naming, read_bytes

    with naming(path):
        file = io.BytesIO(read_bytes(sys.stdin.buffer if str(path) == "-" else path))
    file.name = str(path)
    return file
