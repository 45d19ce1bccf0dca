"""Series, Events and Visits from a user's table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._checks import positive
from ..._errors import InputError
from .._clock import SECONDS, Clock
from .._events import Events
from .._rows import Rows
from .._series import Series
from .._timing import clock_tick, common_step, longest_open_gap
from .._visits import Visits, censored_sets
from ._cells import match_label
from ._dialect import Spelling, option, plural
from ._files import Source, naming
from ._roles import Choice, Choices, event_roles, holds_counts, series_roles, visit_roles
from ._selection import Selection
from ._table import Table


def read_series(
    path: Source,
    *,
    time: Choice = None,
    value: Choice = None,
    subject: Choice = None,
    covariates: Choices = None,
    dt: Any = None,
    time_unit: str | None = None,
    sort: bool = False,
    **spelling: Any,
) -> Series:
    """Read samples or counts from a CSV, TSV, whitespace-separated or xlsx file.

    The result's ``notes`` say which columns were used, and what was skipped or inferred. Where
    the file is ambiguous, the error names the line and the option that settles it.

    Args:
        path: The file, by name or open.
        time: The column of times, by name or by number from 1; or several, as in "year+month".
            By default it is found. False takes the rows as even steps.
        value: The column of values. By default it is found.
        subject: The column that tells independent series apart, or False for none.
        covariates: The columns of covariates, as a list or with commas between them. Each takes
            its column's name, with underscores for what a Python name cannot hold.
        dt: The step. By default it comes from the times, and skipped steps are missing samples.
        time_unit: The unit to count time in, from "milliseconds" to "years".
        sort: Whether to sort rows that are in no order. Newest first is always recognised.
        **spelling: How the file is written, where that cannot be worked out: ``delimiter``,
            ``decimal`` ("." or ","), ``date_order`` ("dmy", "mdy" or "ymd"),
            ``time_format`` (for times in bare digits: "number", a pattern such as "yyyyww", or
            "days since 1960-01-01"), ``timezone``, ``encoding``, ``sheet``, and ``missing``, a
            list of further marks of a missing value.

    Examples:
        >>> import mcsim as mc
        >>> import io
        >>> file = io.StringIO("time,level\\n0.0,1.5\\n0.5,1.7\\n1.0,1.2\\n")
        >>> series = mc.read_series(file)
        >>> series.values.tolist(), series.dt
        ([1.5, 1.7, 1.2], 0.5)
    """
    with naming(path):
        table = Table(path, Spelling(**spelling))
        roles = series_roles(table, time, value, subject, covariates)
        selection = Selection(table, roles, Series, time_unit, sort)
        values = selection.numbers()
        selection.refuse_mixed_series(values)
        if dt is not None and roles.time:
            selection.refuse_stray_time(step_given=True)
        with selection.naming_lines():
            series = Series(values, dt, times=selection.times, **selection.shared)
            gaps = series._gaps()
            gaps = gaps[gaps > 0]
            step = common_step(gaps) if series.dt is None else None
            if step and np.median(gaps) < 1.5 * step:
                selection.refuse_stray_time(step_given=False)
                series = Series(values, step, times=selection.times, **selection.shared)
        if series.dt is None:
            table.notes.append("The times are uneven; each sample lasts until the next.")
        else:
            table.notes.append(f"The step is {_span(series.dt, series)}.")
        if skipped := len(series) - len(values):
            table.notes.append(f"The times skip {plural(skipped, 'step')}, which count as missing.")
        return selection.finish(series)


def read_events(
    path: Source,
    *,
    time: Choice = None,
    value: Choice = None,
    subject: Choice = None,
    covariates: Choices = None,
    start: Any = None,
    end: Any = None,
    resolution: Any = None,
    max_gap: Any = None,
    skip_missing: bool = False,
    labels: Sequence[Any] | None = None,
    time_unit: str | None = None,
    sort: bool = False,
    **spelling: Any,
) -> Events:
    """Read the times of events from a table, as `read_series` reads samples.

    Args:
        value: The column of what each event brought. By default, one called price, value, state
            or mark is used if there is one. True insists on finding one, and False uses none.
        start: As in `Events`.
        end: As in `Events`.
        resolution: As in `Events`. With "auto", it is inferred if there are ties.
        max_gap: A longer gap is a time when nobody was watching, so the events after it form a
            new subject. With "auto", long gaps that end on a schedule are treated so, such as
            a market's nights and weekends.
        skip_missing: Whether to leave out the events that have no value.
        labels: The states in order, if the values are states. Words are sorted by default.

    Examples:
        >>> import mcsim as mc
        >>> import io
        >>> file = io.StringIO("time\\n0.4\\n1.1\\n2.5\\n")
        >>> mc.read_events(file, start=0.0, end=3.0).times.tolist()
        [0.4, 1.1, 2.5]
    """
    with naming(path):
        table = Table(path, Spelling(**spelling))
        roles = event_roles(table, time, value, subject, covariates)
        selection = Selection(table, roles, Events, time_unit, sort)
        values = None
        if roles.value is not None and labels is None and table.holds_numbers(roles.value):
            values = selection.numbers()
        elif roles.value is not None:
            values, labels = selection.states(labels)
        selection.refuse_mixed_series(values if labels is None else None)
        if skip_missing and values is not None:
            values = selection.without_missing(values)
        with selection.naming_lines():
            plain = Events(selection.times, **selection.shared)
            sessions = _sessions(plain, max_gap, table.notes)
            if sessions is not None:
                if start is not None or end is not None:
                    raise InputError(f"start and end do not go with {option('max_gap')}")
                selection.shared["subjects"] = sessions
            if isinstance(resolution, str) and resolution == "auto":
                gaps = plain._gaps()
                tied = plain.ties and (gaps > 0).any()
                resolution = clock_tick(gaps[gaps > 0], _second(plain)) if tied else None
            window = {"start": start, "end": end, "resolution": resolution}
            events = Events(selection.times, values, labels=labels, **window, **selection.shared)
        if plain.ties and events.resolution:
            table.notes.append(
                f"Spread {plural(plain.ties, 'tied time')} over a clock tick of "
                f"{_span(events.resolution, events)}; --resolution sets the tick."
            )
        return selection.finish(events)


def read_visits(
    path: Source,
    *,
    time: Choice = None,
    value: Choice | Choices = None,
    subject: Choice = None,
    covariates: Choices = None,
    exact: Any = (),
    censored: Mapping[Any, Sequence[Any]] | None = None,
    labels: Sequence[Any] | None = None,
    time_unit: str | None = None,
    sort: bool = False,
    **spelling: Any,
) -> Visits:
    """Read the states seen at visits from a table, as `read_series` reads samples.

    Args:
        value: The column of states. By default it is found. For a state with several counts, as
            that of a `JumpProcess`, list their columns in the order of its coordinates.
        exact: The states whose entry is timed exactly, as the file spells them.
        censored: As in `Visits`, spelt as in the file.
        labels: The states in order. By default they are those in the file, sorted, so that a
            file's states 1 to 4 are a model's states 0 to 3.

    Examples:
        >>> import mcsim as mc
        >>> import io
        >>> file = io.StringIO("id,time,state\\na,0,well\\na,2,ill\\nb,0,well\\nb,3,well\\n")
        >>> mc.read_visits(file, labels=["well", "ill"]).times.tolist()
        [0.0, 2.0, 0.0, 3.0]
    """
    with naming(path):
        table = Table(path, Spelling(**spelling))
        roles = visit_roles(table, time, value, subject, covariates)
        selection = Selection(table, roles, Visits, time_unit, sort)
        sets = censored_sets(censored)
        states: Any
        if roles.further:
            if sets or labels is not None or np.size(exact):
                raise InputError("exact, censored and labels are for one column of states")
            states = selection.coordinates()
        elif labels is None:
            states, labels = selection.states(None)
            members = [match_label(s, labels or ()) for each in sets.values() for s in each]
            if labels is not None and not set(members) <= set(labels):
                states, labels = selection.states(_with_unseen(labels, members))
        else:
            states, labels = selection.states([*labels, *(m for m in sets if m not in labels)])
        censored = {
            match_label(mark, labels or ()): [match_label(state, labels or ()) for state in each]
            for mark, each in sets.items()
        }
        listed = [exact] if np.ndim(exact) == 0 else exact
        exact = [match_label(state, labels or ()) for state in listed]
        with selection.naming_lines():
            visits = Visits(
                selection.times,
                states,
                exact=exact,
                censored=censored,
                labels=labels,
                **selection.shared,
            )
        selection.refuse_ties(visits._gaps() == 0)
        selection.refuse_mixed_series(None)
        if (conflicts := visits._conflicts()).any():
            lines = selection.lines()
            visits._set(_lines=lines)
            table.notes.append(
                f"Line {lines[conflicts.argmax()]} gives a subject a second state at the same "
                "time; only a model with errors allows such a tie."
            )
        return selection.finish(visits)


def has_counts(path: Source, time: Choice, value: Choice, subject: Choice, **spelling: Any) -> bool:
    """Whether a file holds counts in bins, for `read_series`, or times, for `read_events`."""
    with naming(path):
        return holds_counts(Table(path, Spelling(**spelling)), time, value, subject)


def _with_unseen(labels: Sequence[Any], members: Sequence[Any]) -> list[Any]:
    """The states of a file in order, with those that occur only inside a censored set."""
    if isinstance(labels[0], str):
        return sorted({*labels, *map(str, members)})
    try:
        return sorted({*labels, *map(int, members)})
    except ValueError:
        raise InputError(f"the states are numbers, but {option('censored')} lists words") from None


def _sessions(events: Events, max_gap: Any, notes: list[str]) -> Any:
    """A subject for each event that starts anew after each closure; None if there is none."""
    gaps = events._gaps()
    if isinstance(max_gap, str) and max_gap == "auto":
        max_gap = longest_open_gap(events.times, gaps, _second(events))
    elif max_gap is not None and max_gap != np.inf:
        max_gap = positive("max_gap", Clock(events.time_unit).number("max_gap", max_gap))
    if max_gap is None or not (closed := gaps > max_gap).any():
        return None
    sessions = np.cumsum(closed | np.isnan(gaps))
    notes.append(
        f"Left out {plural(int(closed.sum()), 'gap')} of {_span(gaps[closed].min(), events)} or "
        f"more as closures, which leaves {plural(int(sessions[-1]), 'session')}; --max-gap sets "
        "the longest gap to keep."
    )
    return sessions


def _second(data: Rows) -> float:
    return 1 / SECONDS[data.time_unit or "seconds"]


def _span(length: float, data: Rows) -> str:
    unit = data.time_unit or ""
    return f"{length:.6g} {unit.removesuffix('s') if length == 1 else unit}".rstrip()
