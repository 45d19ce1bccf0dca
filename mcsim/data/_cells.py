"""Whole columns as times, states and subjects."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from . import _names
from ._dates import looks_like_time, read_dates
from ._numbers import looks_like_number, note_missing, read_numbers
from ._spelling import Column, option, tidy
from ._stamps import counted_dates, respelling
from ._table import Table


def read_times(
    table: Table, indices: list[int], columns: list[Column], *, calendar: bool
) -> tuple[NDArray[Any], str | None]:
    """Floats, dates or durations; and for floats, their unit if the table names one."""
    column, name = columns[0], table.names[indices[0]]
    if len(columns) > 1:
        return read_dates(_joined(table, indices, columns), calendar=calendar), None
    if table.holds(indices[0], looks_like_time):
        return read_dates(column, calendar=calendar), None
    if respell := respelling(table.sample(indices[0]), name):
        column.notes.append(f"The numbers in column {column.name} were read as dates.")
        cells = [text and respell(text) for text in column.texts(())]
        return read_dates(replace(column, cells=cells), calendar=calendar), None
    if not table.holds_numbers(indices[0]):
        raise column.error(0, f"is neither a number nor a date; see {option('time')}")
    times, typed = read_numbers(column, table.decimal_marks, table.delimiter)
    if np.isnan(times).any():
        raise column.error(int(np.isnan(times).argmax()), "is no time, and every row needs one")
    if (dates := counted_dates(column, name, times)) is not None:
        return dates, None
    return times, _names.TIME_UNITS.get((typed or "").lower()) or _names.time_unit_in(name)


def _joined(table: Table, indices: list[int], columns: list[Column]) -> Column:
    """A date and a clock, or a year and its parts, as one column."""
    texts = [column.texts(()) for column in columns]
    joint = " " if table.holds(indices[-1], lambda cell: ":" in cell) else "-"
    if joint == "-":
        texts = [[text.removesuffix(".0") for text in part] for part in texts]
    if _names.mentions(table.names[indices[-1]], {"quarter"}):
        texts[-1] = ["q" + text.lstrip("Qq") for text in texts[-1]]
    cells = list(map(joint.join, zip(*texts, strict=True)))
    return replace(columns[0], name=" + ".join(column.name for column in columns), cells=cells)


def read_subjects(column: Column) -> NDArray[Any]:
    """Names as text, or as integers if nothing is lost by it."""
    texts = column.texts(())
    if "" in texts:
        raise column.error(texts.index(""), "is empty, but every row needs its subject")
    names = {text: re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in set(texts)}
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names.values()):
        numbers = {text: int(name) for text, name in names.items()}
        return np.array([numbers[text] for text in texts])
    return np.array(texts, dtype=object)


def read_states(
    table: Table, column: Column, labels: Sequence[Any] | None
) -> tuple[NDArray[Any], list[Any] | None]:
    """Each row's state as it is named, and the names in order; None if they are measurements."""
    # "None" and "ND" are usual names for a state, and so is "-" beside "+".
    kept = {"none", "nd", *(["-"] if "+" in map(str.strip, column.cells) else [])}
    kept |= {tidy(str(label)).lower() for label in labels or ()}
    texts = column.texts(column.spelling.marks - kept)
    counts = Counter(filter(None, texts))
    numeric = [text for text in counts if looks_like_number(text) and not text[-1].isalpha()]
    if counts and 2 * sum(counts[text] for text in numeric) <= counts.total():
        names = _spellings(column, counts, labels)
        states = np.array([names.get(text) for text in texts], dtype=object)
        note_missing(column, np.array([not text for text in texts]))
        listed = sorted(set(names.values())) if labels is None else [tidy(str(x)) for x in labels]
        return states, listed
    numbers, _ = read_numbers(column, table.decimal_marks, table.delimiter)
    found = np.unique(numbers[~np.isnan(numbers)])
    if labels is None:
        return numbers, None if (found % 1).any() else [int(number) for number in found]
    try:
        return numbers, [int(x) if x.is_integer() else x for x in map(float, labels)]
    except ValueError:
        raise InputError(f"column {column.name} holds numbers, but the labels are words") from None


def _spellings(
    column: Column, counts: Counter[str], labels: Sequence[Any] | None
) -> dict[str, str]:
    """The name of the state that each text stands for. Words match in any case."""

    def key(text: str) -> str:
        word = text.rstrip(".").casefold()
        return word if len(word) > 2 else text

    listed = [tidy(str(label)) for label in labels or ()]
    usual: dict[str, str] = {}
    for text in (*listed, *(text for text, _ in counts.most_common())):
        usual.setdefault(key(text), text)
    names = {text: text if text in listed else usual[key(text)] for text in counts}
    column.notes += [f"The state {a!r} was read as {b!r}." for a, b in names.items() if a != b]
    return names


def match_label(given: Any, labels: Sequence[Any]) -> Any:
    """The label that a user means by `given`, which may be its text in any case."""
    for form in (str, str.casefold):
        for label in labels:
            if form(str(label)) == form(tidy(str(given))):
                return label
    return given
