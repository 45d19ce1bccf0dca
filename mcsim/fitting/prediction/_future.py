"""The rows that follow each subject's last."""

import copy
import math
from typing import Any

import numpy as np

from ..._checks import positive
from ..._errors import InputError
from ..._filter_result import label_array
from ..._limits import check_limit
from ...data._clock import Clock
from ...data._events import Events
from ...data._series import Series
from ...data._visits import Visits
from ._setting import Setting

#: Data with no step of their own get this many rows.
_ROWS = 20
#: Two times that differ by less than this share of a step are the same.
_SLACK = 1e-6


class Future:
    """The data with empty rows added, which keep each subject's last covariates.

    Attributes:
        data: The longer data. `Events` become `Visits` that begin where each window ends.
        added: Whether each of their rows is new.
        leads, times, subjects: For each new row, the time since the subject's last, its own time,
            and its subject if the data have any.
        offsets: Subject ``i`` has the new rows ``offsets[i]:offsets[i + 1]``.
        step: The usual time between two new rows.
    """

    def __init__(self, setting: Setting, horizon: object, dt: object) -> None:
        data, clock = setting.data, Clock(setting.data.time_unit, None)
        span = positive("horizon", clock.number("horizon", horizon))
        given = None if dt is None else positive("dt", clock.number("dt", dt))
        self.step, leads = _leads(setting, span, given)
        data = _window_ends(data) if isinstance(data, Events) else data
        lasts = data.offsets[1:] - 1
        each = [leads] * len(lasts)
        if setting.design.hidden and isinstance(data, Series):
            each = [_after_sample(leads, width) for width in data.widths[lasts]]
        counts = np.array([len(own) for own in each])
        self.leads, self.offsets = np.concatenate(each), np.append(0, np.cumsum(counts))
        origins = np.repeat(lasts, counts)
        self.times = data.times[origins] + self.leads
        names = data.subjects
        self.subjects = None if names is None else np.repeat(label_array(names), counts)
        self.added = np.insert(np.zeros(len(data), bool), origins + 1, True)

        def longer(column: np.ndarray, new: Any) -> np.ndarray:
            return np.insert(column, origins + 1, new, axis=0)

        fields = {
            "times": longer(data.times, self.times),
            "values": longer(data.values.astype(float), np.nan),
            "offsets": data.offsets + self.offsets,
            "_covariates": {name: longer(x, x[origins]) for name, x in data.covariates.items()},
            "_lines": None,
        }
        if getattr(data, "censoring", None) is not None:
            fields["censoring"] = longer(data.censoring, -1)
        if isinstance(data, Series):
            widths = longer(data.widths, self.step)
            widths[np.flatnonzero(self.added) - 1] = np.concatenate(
                [np.diff(own, prepend=0.0) for own in each]
            )
            even = data.dt is not None and np.allclose(widths, data.dt, rtol=_SLACK, atol=0)
            fields |= {"widths": np.full(len(widths), data.dt)} if even else {"dt": None}
            fields.setdefault("widths", widths)
        self.data = copy.copy(data)
        self.data._set(**fields)

    def rows(self, subject: int) -> slice:
        """The new rows of one subject, among all the rows of `data`."""
        stop = int(self.data.offsets[subject + 1])
        return slice(stop - int(self.offsets[subject + 1] - self.offsets[subject]), stop)


def _leads(setting: Setting, horizon: float, dt: float | None) -> tuple[float, np.ndarray]:
    """A step, and its multiples with the horizon at their end."""
    data, signal = setting.data, setting.design.signal
    own = float(np.median(data.widths)) if isinstance(data, Series) else horizon / _ROWS
    step = dt or own
    if hasattr(signal, "step"):  # It has no state between its steps.
        if dt and abs(dt / signal.dt - max(round(dt / signal.dt), 1)) > 1e-3:
            raise InputError(f"dt must be a whole number of the chain's steps of {signal.dt:g}")
        if horizon / signal.dt < 1 - 1e-3:
            raise InputError(f"horizon is {horizon:g}, less than the chain's step of {signal.dt:g}")
        step, whole = max(round(step / signal.dt), 1) * signal.dt, horizon / signal.dt
        horizon = horizon if abs(whole - round(whole)) < 1e-3 else math.floor(whole) * signal.dt
    rows = max(math.ceil(horizon / step - 1e-3), 1)
    check_limit("array_bytes", 64 * rows * (len(data.offsets) - 1), f"a forecast of {rows:,} rows")
    return step, np.append(step * np.arange(1, rows), horizon)


def _after_sample(leads: np.ndarray, width: float) -> np.ndarray:
    """The leads after a sample of a hidden signal, which holds its state for this `width`."""
    if leads[-1] < width * (1 - 1e-3):
        raise InputError(
            f"horizon is {leads[-1]:g}, but the last sample lasts for {width:g}, and a forecast "
            "begins with the sample after it"
        )
    return np.append(width, leads[leads > width * (1 + 1e-3)])


def _window_ends(events: Events) -> Visits:
    size = len(events.ends)
    last = {name: column[events.offsets[1:] - 1] for name, column in events.covariates.items()}
    visits = Visits(events.ends, np.full(size, np.nan), subjects=np.arange(size))
    visits._set(subjects=events.subjects, _covariates=last)
    return visits
