"""Times as users give them (numbers, dates or durations) turned into floats in one unit."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import finite, one_of
from .._errors import InputError

SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86_400.0,
    "weeks": 7 * 86_400.0,
    "months": 365.25 / 12 * 86_400.0,
    "years": 365.25 * 86_400.0,
}
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Clock:
    """The unit of a data set's times, and the date of time zero. Either may be unknown."""

    unit: str | None = None
    origin: np.datetime64 | None = None

    def number(self, name: str, value: Any) -> float:
        """One time or duration, on this clock."""
        given = as_times(name, [value])
        if given.dtype.kind == "f":
            return finite(name, value)
        if self.unit is None or (given.dtype.kind == "M" and self.origin is None):
            raise InputError(f"{name} is {value!r}, but the times are plain numbers")
        return finite(name, self.numbers(given)[0])

    def numbers(self, times: NDArray[Any]) -> NDArray[np.float64]:
        """An array from `as_times`, on this clock."""
        if times.dtype.kind == "f":
            return times
        spans = times - self.origin if times.dtype.kind == "M" else times
        return spans / _SECOND / SECONDS[self.unit or "days"]


def read_clock(
    times: NDArray[Any], unit: str | None, *, calendar: bool = False
) -> tuple[NDArray[np.float64], Clock]:
    """An array from `as_times` as floats. Dates count from the earliest, by default in days.

    With `calendar`, dates that are whole months apart count as such, by default in years.
    """
    if unit is not None:
        one_of("time_unit", unit, SECONDS)
    if times.dtype.kind == "f":
        return times, Clock(unit)
    dated = times.dtype.kind == "M" and len(times) > 0
    months = _whole_months(times) if dated and calendar else None
    clock = Clock(unit or ("days" if months is None else "years"), times.min() if dated else None)
    if months is None:
        return clock.numbers(times), clock
    return months * (SECONDS["months"] / SECONDS[clock.unit or "years"]), clock


def as_times(name: str, times: Any, *, calendar: bool = False) -> NDArray[Any]:
    """A new vector of floats, datetime64 or timedelta64, with nothing missing.

    Zones go to UTC. With `calendar`, local midnights stay whole days apart in summer time too.
    """
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        zoned = getattr(times, "dt", times)
        midnights = calendar and (zoned.normalize() == times).all()
        times = zoned.tz_localize(None) if midnights else zoned.tz_convert(None)
    try:
        array = np.array(times)
    except ValueError:
        raise InputError(f"{name} must be one flat list; for several, use subjects=") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one flat list, but has the shape {array.shape}")
    if array.dtype.kind in "OUS":
        array = _from_objects(name, array)
    if array.dtype.kind in "iuf":
        array = array.astype(float, copy=False)
    elif array.dtype.kind not in "Mm":
        raise InputError(f"{name} must hold numbers or dates, not {array.dtype}")
    elif np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype(f"{array.dtype.kind}8[s]")
    bad = np.flatnonzero(~np.isfinite(array))
    if len(bad):
        where = f" at row {bad[0]}" if len(array) > 1 else ""
        raise InputError(f"{name} must be known and finite, but is {array[bad[0]]}{where}")
    return array


def date_text(date: np.datetime64) -> str:
    """A date in ISO 8601, with no more of the time of day than it needs."""
    return str(np.datetime_as_string(date, unit="auto")).replace("T", " ")


def _from_objects(name: str, array: NDArray[Any]) -> NDArray[Any]:
    import pandas as pd

    try:
        return np.where(pd.isna(array), np.nan, array.astype(object)).astype(float)
    except (TypeError, ValueError):
        pass
    try:
        if isinstance(array[0], pd.Period):
            return pd.PeriodIndex(array).to_timestamp().to_numpy()
        if isinstance(array[0], datetime.timedelta):
            return pd.to_timedelta(array).to_numpy()
        return pd.to_datetime(array, utc=True, format="ISO8601").tz_convert(None).to_numpy()
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold numbers, dates or text such as '2024-01-31', "
            f"not {array[:3].tolist()}"
        ) from None


def _whole_months(dates: NDArray[Any]) -> NDArray[np.float64] | None:
    """Months since the earliest date, if all the dates fall at one place in their months.

    They may wander by a weekend and a holiday, as first and last business days do.
    """
    months = dates.astype("M8[M]")
    counts = (months - months.min()).astype(float)
    day = np.timedelta64(1, "D")
    wander = min(np.ptp((dates - months) / day), np.ptp((months + 1 - dates) / day))
    repeats = (np.diff(counts) == 0) & (np.diff(dates) != np.timedelta64(0))
    return counts if wander <= 4 and counts.max() > 0 and not repeats.any() else None
