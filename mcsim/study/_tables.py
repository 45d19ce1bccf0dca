"""Tables as text, Markdown, CSV and LaTeX."""

import csv
import io
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from rich.cells import cell_len

from .._checks import one_of
from .._estimate import Estimate
from .._labels import csv_text, latex_text, markdown_text, terminal_text
from ._pivot import Column, Markup, Names, as_frame, laid_out, named_values

FORMATS = ("text", "markdown", "csv", "latex")


class _Column(NamedTuple):
    title: tuple[str, ...]
    cells: list[str]
    is_numeric: bool


def format_table(
    table: pd.DataFrame | pd.Series | xr.DataArray | Estimate,
    format: str = "text",
    *,
    rows: Names = None,
    columns: Names = None,
    values: Names = None,
    headers: Mapping[Any, str] | None = None,
) -> str:
    """A table as ``"text"``, ``"markdown"``, ``"csv"`` or ``"latex"`` (for booktabs).

    The index is shown unless it is just the row numbers. A column X with a column ``X_stderr``
    is shown as ``1.234 ± 0.056``, rounded to two digits of the error; CSV keeps them apart, with
    every digit. NaN is blank. Labels stay text: none becomes a formula or markup.

    Args:
        table: A DataFrame, a DataArray, or an `Estimate`, such as the slopes of several cells.
        format: How to write it.
        rows: The settings whose values go down the side. The default is the rest of the index.
        columns: The settings whose values go across the top.
        values: The columns that fill the table. The default is all the others.
        headers: Markup, such as ``"$N$"``, to put in place of a column's name, a setting's name,
            or a value that goes across the top. It is written as it is given.

    Examples:
        >>> import mcsim as mc
        >>> import pandas as pd
        >>> table = pd.DataFrame({"n": [100], "mean": [1.23456], "mean_stderr": [0.0561]})
        >>> print(mc.format_table(table, "markdown", headers={"n": "$N$"}), end="")
        | $N$ |          mean |
        | --: | ------------: |
        | 100 | 1.235 ± 0.056 |
    """
    one_of("format", format, FORMATS)
    headers = {} if headers is None else headers
    shown = laid_out(as_frame(table), rows, columns, values, headers, paired=format != "csv")
    if format == "csv":
        return _csv(shown)
    return {"text": _text, "markdown": _markdown, "latex": _latex}[format](_rounded(shown))


def format_tables(tables: Mapping[str, pd.DataFrame], format: str) -> str:
    """Several tables under their titles. As CSV they are one table, with a column for the title."""
    if len(tables) == 1:
        return format_table(next(iter(tables.values())), format)
    if format == "csv" and tables:
        flat = [
            pd.DataFrame({k: pd.Series(v, dtype=object) for k, v in named_values(table)})
            for table in tables.values()
        ]
        joined = pd.concat(flat, keys=list(tables), names=["table", None]).droplevel(1)
        return format_table(joined, format)
    heading: Callable[[str], str] = {
        "text": lambda title: f"{terminal_text(title)}\n\n",
        "markdown": lambda title: f"### {markdown_text(title)}\n\n",
        "latex": lambda title: f"% {terminal_text(title)}\n",
    }.get(format, str)
    return "\n".join(heading(key) + format_table(table, format) for key, table in tables.items())


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_blank(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))


def _csv(columns: list[Column]) -> str:
    flat = []
    for title, values, errors in columns:
        flat.append(["".join(title), *values])
        if errors is not None:
            flat.append([f"{''.join(title)}_stderr", *errors])
    text = io.StringIO()
    rows = (["" if _is_blank(x) else csv_text(x) for x in row] for row in zip(*flat, strict=True))
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _rounded(columns: list[Column]) -> list[_Column]:
    shown = []
    for title, values, errors in columns:
        is_numeric = all(
            _is_number(value) or _is_blank(value) or isinstance(value, Estimate) or str(value) == ""
            for value in values
        )
        cells = list(map(_cell, values, errors or [math.nan] * len(values)))
        shown.append(_Column(title, cells, is_numeric))
    return shown


def _cell(value: Any, error: Any) -> str:
    if isinstance(value, Estimate) and np.ndim(value.value) == 0:
        value, error = float(value.value), float(value.stderr)
    if _is_blank(value):
        return ""
    if not _is_number(value) or (isinstance(value, numbers.Integral) and _is_blank(error)):
        return str(value)
    if not (_is_number(error) and math.isfinite(value) and math.isfinite(error)):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e12 else f"{value:.6g}"
    if error <= 1e-13 * abs(value):  # Nothing but rounding error.
        return f"{value:.6g} ± 0"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if -5 <= first < 7:
        return " ± ".join(f"{round(x, -last) + 0.0:.{max(-last, 0)}f}" for x in (value, error))
    digits = math.floor(math.log10(abs(value))) - last if value else 0
    return f"{value:.{max(digits, 0)}e} ± {error:.1e}"


def _padded(columns: list[_Column], escape: Callable[[str], str]) -> list[list[str]]:
    """The rows, the titles first, with each column at one width."""
    padded = []
    for title, cells, is_numeric in columns:
        pieces = (terminal_text(x) if isinstance(x, Markup) else escape(x) for x in title)
        texts = ["".join(pieces), *map(escape, cells)]
        width = max(3, *map(cell_len, texts))
        gaps = (" " * (width - cell_len(text)) for text in texts)
        pairs = zip(gaps, texts, strict=True)
        padded.append([gap + text if is_numeric else text + gap for gap, text in pairs])
    return [list(row) for row in zip(*padded, strict=True)] or [[]]


def _text(columns: list[_Column]) -> str:
    titles, *rows = _padded(columns, terminal_text)
    rule = ["-" * cell_len(title) for title in titles]
    return "".join("  ".join(row).rstrip() + "\n" for row in (titles, rule, *rows))


def _markdown(columns: list[_Column]) -> str:
    titles, *rows = _padded(columns, markdown_text)
    rule = [
        "-" * (cell_len(title) - 1) + (":" if column.is_numeric else "-")
        for title, column in zip(titles, columns, strict=True)
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in (titles, rule, *rows))


def _latex(columns: list[_Column]) -> str:
    titles, *rows = (" & ".join(row) + r" \\" for row in _padded(columns, latex_text))
    layout = "".join("r" if column.is_numeric else "l" for column in columns)
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", titles, r"\midrule", *rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
