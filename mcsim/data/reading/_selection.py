"""The chosen columns of a table in order, and the questions that their rows raise."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._errors import InputError, LimitError
from .._clock import SECONDS, date_text
from .._covariates import as_identifier
from .._events import Events
from .._rows import RowError, Rows, group
from .._series import Series
from .._visits import Visits
from . import _names
from ._cells import read_states, read_subjects, read_times
from ._dates import warn_of_placeholders
from ._dialect import Column, option, plural
from ._interleaving import label_columns, splits
from ._numbers import read_numbers, warn_of_codes
from ._roles import Roles
from ._table import Table

Data = TypeVar("Data", bound=Rows)
_NAME_THE_SUBJECT = f"Name it in {option('subject')}, or give --subject none (False in Python)"
#: So many missing samples in a row take much memory, and are seldom meant.
_MANY_STEPS = 1_000_000


class Selection:
    """The chosen columns of a table, by subject and then in time order."""

    def __init__(
        self, table: Table, roles: Roles, kind: type[Rows], unit: str | None, sort: bool
    ) -> None:
        wanted = [index for index in (*roles.time, roles.value, roles.subject) if index is not None]
        guess = roles.subject if roles.subject_guessed else None
        # Unused columns are looked at only if the table may turn out to have no subjects.
        unsure = (
            roles.subject is None or len(set(ids := table.sample(roles.subject))) > len(ids) / 2
        )
        self._labels = label_columns(table, roles.spare) if unsure else []
        wanted = list(dict.fromkeys([*wanted, *self._labels, *roles.covariates, *roles.further]))
        alone = roles.time if roles.subject is None and not sort else ()
        self._columns = dict(zip(wanted, table.read(wanted, alone), strict=True))
        self._lines = self._columns[wanted[0]].lines
        self._unit: str | None = None
        if guess is not None and _numbers_rows(self._columns[guess], table.names[guess], kind):
            roles = replace(roles, subject=None)
        self._table, self._roles, self._kind = table, roles, kind
        subjects = None if roles.subject is None else read_subjects(self._columns[roles.subject])
        self._order = group(subjects, len(self._lines))[1]
        covariates = self._covariates()
        self.times: Any = None
        if roles.time:
            columns = [self._columns.pop(index) for index in roles.time]
            times, named = read_times(table, roles.time, columns, calendar=kind is Series)
            if times.dtype.kind == "M":
                warn_of_placeholders(columns[0], times)
            if named and unit in SECONDS and times.dtype.kind == "f":
                times = times * (SECONDS[named] / SECONDS[unit])
            elif times.dtype.kind == "m" or (times.dtype.kind == "M" and _within_days(times)):
                named = "seconds"
            unit = unit or named
            self._put_in_order(times, subjects, sort)
            self.times = times[self._order]
        subjects = None if subjects is None else subjects[self._order]
        self.shared: dict[str, Any] = {"subjects": subjects, "time_unit": unit}
        self.shared["covariates"] = {name: c[self._order] for name, c in covariates.items()}

    def numbers(self) -> Any:
        """The values as numbers."""
        column, table = self._value_column(), self._table
        values, self._unit = read_numbers(column, table.style)
        if np.isnan(values).all():
            raise InputError(f"column {column.name} has no values; see {option('value')}")
        warn_of_codes(column, values)
        return values[self._order]

    def coordinates(self) -> pd.DataFrame:
        """The values in several columns, as numbers under those columns' names."""
        columns = [self._value_column(), *(self._columns[i] for i in self._roles.further)]
        names = [self._table.names[i] for i in (self._roles.value or 0, *self._roles.further)]
        values = [read_numbers(column, self._table.style)[0] for column in columns]
        for column, numbers in zip(columns, values, strict=True):
            warn_of_codes(column, numbers)
        return pd.DataFrame(
            np.column_stack(values)[self._order], columns=names if self._table.headed else None
        )

    def states(self, labels: Sequence[Any] | None) -> tuple[Any, list[Any] | None]:
        """The values as states, and the states in order."""
        column = self._value_column()
        states, names = read_states(self._table, column, labels)
        if names == []:
            raise InputError(f"column {column.name} has no values; see {option('value')}")
        return states[self._order], names

    def without_missing(self, values: Any) -> Any:
        """The values that are not missing. The other rows are left out from here on."""
        kept = ~pd.isna(values)
        if not kept.all():
            self._table.notes.append(f"Left out {plural(int((~kept).sum()), 'row')} with no value.")
        self._order, self.times = self._order[kept], self.times[kept]
        if self.shared["subjects"] is not None:
            self.shared["subjects"] = self.shared["subjects"][kept]
        self.shared["covariates"] = {n: c[kept] for n, c in self.shared["covariates"].items()}
        return values[kept]

    def refuse_mixed_series(self, values: NDArray[Any] | None) -> None:
        """Ask about an unused column that seems to tell series apart. `values` are numbers."""
        table, roles = self._table, self._roles
        for index in self._labels if roles.subject is None else ():
            cells = self._columns.pop(index).cells
            # Numbers after the time are more likely a measurement than the name of a subject.
            before = roles.time[:1] if table.holds_numbers(index) else [roles.value or 0]
            leading = self._kind is Visits and index < before[0]
            if splits(table.names[index], cells, self._order, values, leading=leading):
                raise InputError(
                    f"the rows look like several series, which column {table.title(index)} tells "
                    f"apart. {_NAME_THE_SUBJECT} if they are one"
                )

    def refuse_ties(self, tied: NDArray[np.bool_]) -> None:
        """Ask whether rows at one time belong to subjects that an unused column names."""
        table, roles = self._table, self._roles
        if roles.subject is None and roles.spare and tied.any():
            raise InputError(
                f"line {self.line(tied.argmax())} repeats the time of another visit, so column "
                f"{' or '.join(map(table.title, roles.spare[:12]))} may tell subjects apart. "
                f"{_NAME_THE_SUBJECT}"
            )

    def refuse_stray_time(self, *, step_given: bool) -> None:
        """Ask about a time so far from the rest that a series would be nearly all missing."""
        gaps = self._gaps()
        if np.count_nonzero(gaps > 0) < 2:
            return
        row, usual = int(np.nanargmax(gaps)), np.quantile(gaps[gaps > 0], 0.5, method="lower")
        steps, others = gaps[row] / usual, np.nansum(gaps) - gaps[row]
        first, last = np.isnan(gaps[row - 1]), row + 1 == len(gaps) or np.isnan(gaps[row + 1])
        lone = (first or last) and gaps[row] > 10 * others
        vast = steps > max(_MANY_STEPS, 100 * len(gaps))
        if (lone and vast) if step_given else (vast or (lone and len(gaps) > 8)):
            otherwise = "delete the row" if step_given else f"give {option('dt')} if it is right"
            raise InputError(
                f"line {self.line(row - (first and not last))}: the time is {steps:,.0f} steps "
                f"from its neighbour, which would leave nearly every sample missing. Correct it, "
                f"or {otherwise}"
            )

    def line(self, row: Any) -> int:
        """The line of the file that a row came from."""
        return self._lines[self._order[row]]

    def lines(self) -> NDArray[np.int64]:
        """The line of the file that each row came from."""
        return np.asarray(self._lines)[self._order]

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Restate an error about a row as one about a line of the file."""
        try:
            yield
        except RowError as error:
            advice = ""
            if error.problem.endswith("the one before it"):
                advice = f". If the file has several subjects, name them in {option('subject')}"
            if "earlier" in error.problem:
                advice += f"; if the rows are in no order, give {option('sort')}"
            raise InputError(f"line {self.line(error.row)}: {error.problem}{advice}") from None
        except LimitError as error:
            line = self.line(np.nanargmax(self._gaps()))
            raise LimitError(f"line {line} ends the longest gap in time, and {error}") from None

    def finish(self, data: Data) -> Data:
        """`data` with the notes on how it was read."""
        table, roles = self._table, self._roles
        used: dict[str, Any] = {
            "time": roles.time,
            "value": [roles.value, *roles.further],
            "subject": [roles.subject],
            "covariates": list(roles.covariates),
        }
        parts = [
            f"{role} from column {' + '.join(table.title(i) for i in indices if i is not None)}"
            for role, indices in used.items()
            if indices and indices != [None]
        ]
        whose = "" if roles.subject is None else f" of {plural(len(data.offsets) - 1, 'subject')}"
        summary = f"Read {plural(len(self._lines), 'row')}{whose}: {', '.join(parts)}."
        if data.time_unit:
            since = "" if data.origin is None else f" since {date_text(data.origin)}"
            clock = f"Time is in {data.time_unit}{since}."
        elif roles.time:
            clock = "Time is in the file's own unit; --time-unit names it."
        else:
            clock = "The rows are even steps, with no times; --dt sets the step."
        name = "" if roles.value is None or roles.further else table.names[roles.value]
        data._set(
            notes=(summary, clock, *table.notes),
            _value_name=name,
            _value_unit=self._unit or _names.unit_in(name),
        )
        return data

    def _covariates(self) -> dict[str, NDArray[Any]]:
        """Each covariate as numbers or as words, in the order of the file."""
        table, found = self._table, {}
        for index in self._roles.covariates:
            name = as_identifier(table.names[index] or f"column {index + 1}")
            if name in found:
                raise InputError(f"two columns would both be the covariate {name!r}; rename one")
            found[name], levels = read_states(table, self._columns[index], None)
            if levels and isinstance(levels[0], str):
                table.notes.append(
                    f"The covariate {name} has {plural(len(levels), 'level')}, of which "
                    f"{levels[0]!r} is the reference."
                )
        return found

    def _gaps(self) -> NDArray[np.float64]:
        """The time since the subject's previous row, in any unit; NaN at a subject's first."""
        gaps = np.diff(self.times).astype(float)
        if (subjects := self.shared["subjects"]) is not None:
            gaps[subjects[1:] != subjects[:-1]] = np.nan
        return np.append(np.nan, gaps)

    def _value_column(self) -> Any:
        return self._columns[self._roles.value]  # type: ignore[index]

    def _put_in_order(self, times: Any, subjects: Any, sort: bool) -> None:
        _, order, offsets = group(subjects, len(times))
        owner = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        earlier, later = times[order][:-1], times[order][1:]
        same = owner[:-1] == owner[1:]
        rises, falls = (same & (later > earlier)).sum(), (same & (later < earlier)).sum()
        if falls > rises:
            self._order = order[::-1]
            self._table.notes.append("The newest row is first, so the order was reversed.")
            owner = owner.max() - owner[::-1]
        if sort and rises and falls:
            self._order = self._order[np.lexsort((times[self._order], owner))]
            self._table.notes.append("The rows were sorted by time.")


def _numbers_rows(column: Column, name: str, kind: type[Rows]) -> bool:
    """Whether a column with a subject's name only numbers the rows.

    It does if it differs in every row, unless those are the visits of patients or the like. An
    "id" may repeat now and then among events, as an order does that is filled in two trades.
    """
    cells = [cell for cell in column.texts(()) if cell]
    distinct, bare = len(set(cells)), not _names.mentions(name, _names.SUBJECT - {"id"})
    if len(cells) < 0.9 * len(column.cells) and cells:
        return False
    if distinct == len(cells):
        return bare or kind is not Visits or not cells
    if not bare or kind is Visits or distinct < 0.9 * len(cells):
        return False
    if kind is not Events:
        raise InputError(
            f"column {column.name} differs in nearly every row, so it may or may not tell "
            f"subjects apart. {_NAME_THE_SUBJECT}"
        )
    column.notes.append(
        f"Column {column.name} differs in nearly every row, so it was not taken for the subject; "
        "--subject names one."
    )
    return True


def _within_days(dates: Any) -> bool:
    """Whether timestamps come so thick that seconds suit them better than days."""
    gaps = np.abs(np.diff(dates))
    gaps = gaps[gaps > np.timedelta64(0)]
    return len(gaps) > 0 and bool(np.median(gaps) < np.timedelta64(10, "m"))
