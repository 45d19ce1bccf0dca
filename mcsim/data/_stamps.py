"""Dates that are written as bare numbers, such as 20240131, 2024.01 or a Unix time."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _names
from ._spelling import Column

_YEAR, _MONTH, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "ms")


def respelling(cells: list[str], name: str) -> Callable[[str], str] | None:
    """If a column's first `cells` are dates in digits, what turns one into a plain date."""

    def each(pattern: str) -> bool:
        return bool(cells) and all(re.fullmatch(pattern, cell) for cell in cells)

    dated = _names.mentions(name, _names.DATE)
    monthly = dated or _names.mentions(name, {"month", "period"})
    if each(_YEAR + _MONTH + _DAY) and (dated or len({cell[:6] for cell in cells}) > 1):
        return str
    if each(_YEAR + _MONTH + _DAY + r"[0-2]\d(?:[0-5]\d){1,2}(?:\.\d+)?"):
        return lambda text: f"{text[:8]} {text[8:10]}:{text[10:12]}:{text[12:] or '00'}"
    # Without a fitting name, the digits must be seen to roll over into another year.
    if each(_YEAR + _MONTH) and (monthly or len({cell[:4] for cell in cells}) > 1):
        return str
    # A spreadsheet drops the zero of October. Tenths of a year have no other month.
    yearly = each(rf"{_YEAR}[.,](?:{_MONTH}|1)") and any(len(cell) == 7 for cell in cells)
    if yearly and (monthly or len({cell[:4] for cell in cells}) > 1):
        return lambda text: f"{text[:4]}-{text[5:]:0<2}"
    if each(rf"(?:{_MONTH}|[1-9])\.{_YEAR}") and (monthly or len({c[-4:] for c in cells}) == 2):
        return lambda text: text.replace(".", "/")
    return None


def counted_dates(column: Column, name: str, numbers: NDArray[np.float64]) -> NDArray[Any] | None:
    """The dates, if the name and the size of the numbers show them to count from an epoch."""
    least, most = numbers.min(), numbers.max()
    if _names.mentions(name, _names.DATE) and least > 3_000 and most < 80_000:
        column.notes.append(f"Column {column.name} was read as a spreadsheet's day numbers.")
        return _SPREADSHEET_EPOCH + np.rint(numbers * 86_400_000).astype("m8[ms]")
    if not _names.mentions(name, _names.DATE | {"timestamp", "epoch", "unix"}):
        return None
    for unit, per_second in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if least > 3e8 * per_second and most < 4e9 * per_second:
            column.notes.append(f"Column {column.name} was read as Unix time, in {unit} from 1970.")
            try:
                return np.array(column.cells, dtype=np.int64).astype(f"M8[{unit}]")
            except ValueError:
                return np.rint(numbers * (1e6 / per_second)).astype(np.int64).astype("M8[us]")
    return None
