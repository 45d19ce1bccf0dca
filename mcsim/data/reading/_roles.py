"""Which column holds the time, the subject and the value."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._errors import InputError
from . import _names
from ._cells import read_times
from ._dates import looks_like_clock, looks_like_time
from ._dialect import option
from ._table import Table

# A name, a number from 1, False for no such column, or None to look for one.
Choice = str | int | None
#: Any number of columns, as a list or as one text with commas.
Choices = str | Sequence[str | int] | None


@dataclass(frozen=True)
class Roles:
    """Positions of columns. A time may be spread over several, such as a date and a clock."""

    time: list[int]
    value: int | None
    subject: int | None
    #: Whether the subject was found by its name alone, so that it may only number the rows.
    subject_guessed: bool = False
    #: Unless a subject was named or ruled out, the unused columns, any of which might hold one.
    spare: tuple[int, ...] = ()
    covariates: tuple[int, ...] = ()
    #: The columns of a state's coordinates after the first, which is `value`.
    further: tuple[int, ...] = ()


def series_roles(
    table: Table, time: Choice, value: Choice, subject: Choice, covariates: Choices
) -> Roles:
    """The columns of a series, which needs a value but can do without times."""
    find = _Finder(table, time, value, subject, covariates)
    find.subject_by_name()
    find.time(required=False)
    find.value(_names.VALUE, table.holds_numbers)
    return find.roles()


def event_roles(
    table: Table, time: Choice, value: Choice, subject: Choice, covariates: Choices
) -> Roles:
    """The columns of events. `value` may be True, to insist on one."""
    find = _Finder(table, time, None if value is True else value, subject, covariates)
    find.subject_by_name()
    find.time(required=True)
    named = find.named(_names.MARK)
    if value is True:
        find.value({"price"} if find.named({"price"}) else _names.MARK, table.holds_numbers)
    elif value is None and (named or (not table.headed and len(find.free) == 1)):
        find.value(_names.MARK, lambda index: True)
    return find.roles()


def visit_roles(
    table: Table, time: Choice, value: Choice | Choices, subject: Choice, covariates: Choices
) -> Roles:
    """The columns of visits. Without names, three columns are the subject, time and state."""
    if (
        not table.headed
        and len(table.names) == 3
        and (time, value, subject, covariates) == (None,) * 4
    ):
        return Roles([1], 2, 0)
    chosen = _listed(table, value)
    further = tuple(table.find("value", name) for name in chosen[1:])
    find = _Finder(table, time, chosen[0] if chosen else None, subject, covariates, further)
    find.subject_by_name()
    find.time(required=True)
    find.value(_names.STATE, lambda index: True)
    return replace(find.roles(), further=further)


def _listed(table: Table, columns: Choice | Choices) -> list[str | int]:
    """The names or numbers in a choice of any number of columns."""
    if isinstance(columns, str):
        return [columns] if columns in table.names else [*columns.split(",")]
    return (
        []
        if columns is None
        else [columns]
        if isinstance(columns, int | np.integer)
        else [*columns]
    )


def holds_counts(table: Table, time: Choice, value: Choice, subject: Choice) -> bool:
    """Whether a table has counts in bins, as opposed to the times of events."""
    if value is not None:
        return value is not False
    find = _Finder(table, time, value, subject)
    if find.named(_names.COUNT):
        return True
    find.subject_by_name()
    if len(find.free) == 1 and time is None:
        named = find.named(_names.TIME | _names.PERIOD)
        return not named and table.holds_numbers(find.free[0]) and not _ordered(table, find.free[0])
    find.time(required=False)
    if not any(map(table.holds_numbers, find.free)):
        return False
    if not find.times:
        return sum(table.holds(index, str.isdecimal) for index in find.free) == 1
    try:
        times = read_times(table, find.times, list(map(table.head, find.times)), calendar=True)[0]
    except InputError:
        return False  # Reading the events will name the fault, unless later rows settle it.
    # The times of events are never even, and those of bins hardly ever anything else.
    times = np.sort(times) if find.roles().subject is None else np.unique(times)
    gaps = np.sort(np.diff(times)).astype(float)
    return len(gaps) > 1 and 0 < gaps[3 * len(gaps) // 4] < 1.15 * gaps[0]


class _Finder:
    """Hands out each column once. What the user chose is taken first."""

    def __init__(
        self,
        table: Table,
        time: Choice,
        value: Choice,
        subject: Choice,
        covariates: Choices = None,
        further: Sequence[int] = (),
    ) -> None:
        self._table = table
        self._open = {"time": time is None, "subject": subject is None}
        self.times = [] if time is None or time is False else self._chosen_times(time)
        self._value = None if value is None or value is False else table.find("value", value)
        self._subject = (
            None if subject is None or subject is False else table.find("subject", subject)
        )
        taken = [i for i in (*self.times, self._value, *further, self._subject) if i is not None]
        if len(set(taken)) < len(taken):
            raise InputError("the time, the value and the subject must be different columns")
        chosen = (table.find("covariates", name) for name in _listed(table, covariates or None))
        self._covariates = tuple(dict.fromkeys(chosen))
        taken += self._covariates
        self.free = [
            index
            for index, name in enumerate(table.names)
            if index not in taken
            and (name or table.sample(index))
            and not table.is_row_number(index)
        ]
        if time is False:
            self._take(self.named(_names.TIME | _names.PERIOD))

    def roles(self) -> Roles:
        self._refuse_coarse_date()
        guessed = self._open["subject"]
        spare = tuple(self.free) if guessed else ()
        return Roles(self.times, self._value, self._subject, guessed, spare, self._covariates)

    def named(self, choices: set[str]) -> list[int]:
        """The free columns with one of these names, or else those whose names mention one."""
        names = self._table.names
        whole = [index for index in self.free if _names.is_called(names[index], choices)]
        return whole or [index for index in self.free if _names.mentions(names[index], choices)]

    def subject_by_name(self) -> None:
        if not self._open["subject"]:
            return
        found = self.named(_names.SUBJECT - {"id"}) or self.named({"id"})
        other_roles = _names.TIME | _names.PERIOD | _names.STATE | _names.VALUE
        found = [i for i in found if not _names.mentions(self._table.names[i], other_roles)]
        # Above a column of dates, "Series ID" names the row of names, and not the column.
        dated = [i for i in self.free if self._table.holds(i, looks_like_time)] if found else []
        if dated == found[:1] and not self.times and not self.named(_names.TIME | _names.PERIOD):
            found = found[1:]
        self._take(found)
        if len(found) > 1:
            repeating = [i for i in found if len(set(c := self._table.sample(i))) < len(c)]
            found = repeating or found[:1]
        if found:
            self._subject = self._table.only("subject", found)

    def time(self, *, required: bool) -> None:
        table = self._table
        if self._open["time"]:
            dated = [index for index in self.free if table.holds(index, looks_like_time)]
            called = [i for i in self.free if _names.is_called(table.names[i], _names.TIME)]
            periods = [i for i in self.free if _names.is_called(table.names[i], _names.PERIOD)]
            found = called or dated or periods or self.named(_names.TIME | _names.PERIOD)
            found = found or [
                i for i in self.free if _names.is_called(table.names[i], _names.PACKED)
            ]
            if len(found) == 1 and table.holds(found[0], looks_like_clock):
                digits = [i for i in self.named(_names.DATE) if table.holds(i, _is_compact_date)]
                digits = [i for i in digits if len(set(table.sample(i))) > 1]
                found = sorted({*found, *(dated if len(dated) > 1 else digits)})
            self.times = self._one_time(found or self._first_ordered(required))
            self._take(self.times)
        if required and not self.times:
            table.only("time", [])

    def value(self, choices: set[str], suits: Callable[[int], bool]) -> None:
        if self._value is None:
            rest = [index for index in self.free if self._table.sample(index) and suits(index)]
            found = self.named(choices) or rest or self.free
            self._value = self._table.only("value", found)
            self._take([self._value])

    def _refuse_coarse_date(self) -> None:
        """Ask if the dates that were found repeat, and an unused column of times parts them."""
        table = self._table
        if not self._open["time"] or len(self.times) != 1:
            return
        [date] = self.times
        if not table.holds(
            date, lambda x: _is_compact_date(x) or (":" not in x and looks_like_time(x))
        ):
            return
        keys = [table.head(index).cells for index in (date, self._subject) if index is not None]
        rows, distinct = len(keys[0]), len(set(zip(*keys, strict=True)))
        for index in self.free if 4 * distinct <= 3 * rows else ():
            name = table.names[index]
            timed = _names.is_called(name, _names.TIME | _names.PERIOD)
            finer = len(set(zip(*keys, table.head(index).cells, strict=True))) > distinct
            if finer and (timed or table.holds(index, looks_like_clock)):
                raise InputError(
                    f"the dates in column {table.title(date)} repeat, and column "
                    f"{table.title(index)} may tell the time. Give {option('time')} as one of the "
                    f"two, or as {date + 1}+{index + 1} for a date and a time of day"
                )

    def _take(self, indices: Iterable[int]) -> None:
        self.free = sorted(set(self.free) - set(indices))

    def _chosen_times(self, time: str | int) -> list[int]:
        parts = [time] if time in self._table.names or isinstance(time, int) else time.split("+")
        return [self._table.find("time", part) for part in parts]

    def _first_ordered(self, required: bool) -> list[int]:
        """With no name to go by: a leading column of numbers, unless it is the only value."""
        if not self.free or not self._table.holds_numbers(self.free[0]):
            return []
        if len(self.free) == 1 and not required and self._value is None:
            return []
        ordered = [index for index in self.free if _ordered(self._table, index)]
        if not self._table.headed:
            return self.free[:1] if self.free[0] in ordered or len(ordered) != 1 else ordered
        return ordered or (self.free if required else [])

    def _one_time(self, found: list[int]) -> list[int]:
        """Columns that make up one time: a date and a clock, or a year and its parts."""
        table = self._table
        clocks = [index for index in found if table.holds(index, looks_like_clock)]
        if len(found) == 2 and len(clocks) == 1:
            return [*(set(found) - set(clocks)), *clocks]
        parts = {"".join(_names.words(table.names[index])): index for index in found}
        for names in (
            ["year", "quarter"],
            ["year", "week"],
            ["year", "month"],
            ["year", "month", "day"],
        ):
            if sorted(parts) == sorted(names) and len(found) == len(names):
                return [parts[name] for name in names]
        return [table.only("time", found)] if found else []


def _is_compact_date(cell: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell))


def _plain_numbers(table: Table, index: int) -> list[float] | None:
    try:
        return [float(cell.replace(",", ".")) for cell in table.sample(index)]
    except ValueError:
        return None


def _ordered(table: Table, index: int) -> bool:
    """Whether the first numbers of a column nearly always rise, or nearly always fall."""
    steps = [b - a for a, b in pairwise(_plain_numbers(table, index) or []) if a != b]
    rises = sum(step > 0 for step in steps)
    return bool(steps) and min(rises, len(steps) - rises) <= len(steps) / 20
