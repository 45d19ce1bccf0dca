"""The profile likelihood of one parameter: the highest log-likelihood at each of its values."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import finite
from ..._errors import InputError, McsimError, McsimWarning, warn
from ...models._description import Covariance
from ._intervals import Range, entry_range, locate, normal_reach, with_entry
from ._space import Params, entries, label

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ._result import Fit

#: The distances from the maximum, in standard errors, at which a profile is first drawn.
_MARKS = (0.6, 1.2, 1.8, 2.4)
_MOST_FITS = 25
#: A profile is followed for this many standard errors. Far beyond, rounding would make it fall.
_FARTHEST = 1e4
#: Noise of this size in a log-likelihood moves the end of a 95% interval by 4% of its reach.
_NOISY = 0.15


class Profile:
    """The log-likelihood maximised over the other parameters, as one of them varies.

    `Fit.profile` makes it. Each point is a fit of its own, and `interval` adds those it needs.

    Attributes:
        name: The parameter, or the entry of one.
        estimate: Its maximum-likelihood value.
        noise: The Monte Carlo error of each log-likelihood, or zero if they are exact.
    """

    def __init__(self, fit: "Fit", entry: str, values: Iterable[float] | None = None) -> None:
        self._fit, self._place = fit, locate(fit, entry, "profile")
        name, index = self._place
        self.name = label(name, index)
        if len(index) < np.ndim(fit.params[name]):
            example = label(name, np.argwhere(fit._free[name] | ~fit._free[name].any())[0])
            raise InputError(f"a profile is of one number, such as {example!r}, not of {entry!r}")
        self._mirror = index[::-1] if isinstance(fit._space.kinds[name], Covariance) else index
        if not (fit._free[name][index] or fit._free[name][self._mirror]):
            raise InputError(f"{self.name} was not estimated in this fit, so it has no profile")
        self.estimate = float(np.asarray(fit.params[name])[index])
        self._range = entry_range(fit, name, index)
        self._points: dict[float, tuple[float, Params]] = {}
        self._unsettled: list[float] = []
        self._refusals: dict[float, str] = {}
        self._choose_method()
        self._top = self._points[self.estimate][0]
        if values is None:
            for side, mark in ((side, mark) for side in (-1, 1) for mark in _MARKS):
                self._seek(side, mark, 0.25)
        for value in () if values is None else np.ravel(list(values)).tolist():
            if not self._range.lower <= finite("each value", value) <= self._range.upper:
                raise InputError(f"{value} is outside the range {(*self._range,)} of {self.name}")
            self._height(float(value))
        self._report()

    @property
    def values(self) -> np.ndarray:
        """The values at which the profile has been computed, in order."""
        return np.array(sorted(self._points))

    @property
    def log_likelihood(self) -> np.ndarray:
        """The profile at each of `values`."""
        return np.array([self._points[value][0] for value in sorted(self._points)])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood-ratio test at this level does not reject.

        If the profile does not fall far enough on one side, that end is the end of the range.
        """
        z, tolerance = normal_reach(level), max(1e-5, self.noise)
        lower, upper = (self._seek(side, z, tolerance) for side in (-1, 1))
        self._report()
        if math.isinf(lower) or math.isinf(upper):
            sides = "either" if lower == -upper else "one"
            warn(f"the data set no limit to {self.name} on {sides} side, as far as it was followed")
        for end in (x for x in (lower, upper) if x in self._refusals and x not in self._range):
            warn(
                f"the interval stops at {self.name} = {end:.4g} only because no fit could start "
                f"there ({self._refusals[end]}). If its range ends there, say so in bounds="
            )
        return lower, upper

    def table(self) -> "pd.DataFrame":
        """The log-likelihood and every estimated number, at each of `values`."""
        import pandas as pd

        free = [(n, tuple(i)) for n, mask in self._fit._free.items() for i in np.argwhere(mask)]
        rows = [
            {"log_likelihood": height}
            | {label(n, i): np.asarray(params[n])[i].item() for n, i in free}
            for _, (height, params) in sorted(self._points.items())
        ]
        table = pd.DataFrame(rows, pd.Index(self.values, name=self.name))
        return table.drop(columns=self.name, errors="ignore")

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile, with its interval at `level`. Returns the Axes."""
        from ...plots._profile import plot_profile

        return plot_profile(self, self.interval(level), level, normal_reach(level), ax)

    def __repr__(self) -> str:
        return f"Profile of {self.name} about {self.estimate:.6g}, at {len(self._points)} values"

    def _choose_method(self) -> None:
        """Fit at the estimate itself: by an exact likelihood if there is one."""
        fit = self._fit
        dropped = ("iterations", "restarts")
        options = {key: value for key, value in fit._options.items() if key not in dropped}
        held = dict.fromkeys([self.name, label(self._place[0], self._mirror)])
        options |= {"fixed": [*entries(options.get("fixed")), *held], "stderr": False}
        if "free" in options:
            options["free"] = [name for name in entries(options["free"]) if name != self.name]
        self.noise = 0.0
        if not any(np.any(error) for error in fit.monte_carlo_error.values()):
            self._options = options
        elif fit.method == "particles" or not self._is_exact(options):
            self._options, seeds = options, range(1, 4)
            others = [self._refit(fit.params, options | {"rng": seed}) for seed in seeds]
            self.noise = float(np.std([other.log_likelihood for other in others], ddof=1))
            self._options["rng"] = 0
        self._height(self.estimate)
        if self.noise > _NOISY:
            warn(
                f"each log-likelihood in this profile has a Monte Carlo error of {self.noise:.2g}, "
                "so its intervals are rough. Fit with a larger n"
            )

    def _is_exact(self, options: dict[str, Any]) -> bool:
        shared = ("fixed", "free", "bounds", "steps", "stderr")
        self._options = {key: options[key] for key in shared if key in options}
        self._options["method"] = "direct"
        try:
            self._refit(self._fit.params, self._options)
        except McsimError:
            return False
        return True

    def _refit(self, params: Params, options: dict[str, Any]) -> "Fit":
        fit = self._fit
        model = fit.model.replace(**{n: params[n] for n, free in fit._free.items() if free.any()})
        with warnings.catch_warnings(action="ignore", category=McsimWarning):
            return fit._fitter(model, fit._data, **options)

    def _height(self, x: float) -> float:
        """The profile at `x`, from the nearest fit so far; −inf if the model cannot be there."""
        if x not in self._points:
            known = [value for value, point in self._points.items() if point[0] > -math.inf]
            nearest = min(known, key=lambda value: abs(value - x), default=None)
            start = self._fit.params if nearest is None else self._points[nearest][1]
            # A rate that starts at zero would stay there.
            start = {n: v + (v == 0) * self._fit.params[n] for n, v in start.items()}
            start = with_entry(self._fit, start, *self._place, x)
            try:
                found = self._refit(start, self._options)
            except InputError as error:
                if not known:
                    raise
                self._points[x], self._refusals[x] = (-math.inf, start), str(error)
            else:
                self._points[x] = found.log_likelihood, found.params
                self._unsettled += [x] * (not found.converged)
        return self._points[x][0]

    def _distance(self, x: float) -> float:
        """√(2·fall) of the profile at `x`, which for a normal one counts standard errors."""
        return math.sqrt(2 * max(self._top - self._height(x), 0))

    def _seek(self, side: int, z: float, tolerance: float) -> float:
        """The first value on one side of the estimate that lies at the distance `z`."""
        end = self._range.upper if side > 0 else self._range.lower
        for _ in range(_MOST_FITS):
            outward = [x for x in self.values.tolist()[::side] if side * (x - self.estimate) >= 0]
            distances = [self._distance(x) for x in outward]
            beyond = next((i for i, d in enumerate(distances) if d >= z - tolerance), None)
            x = self._next(side, z, outward, distances, beyond)
            if x in self._points or (
                beyond is not None and _is_near(distances, beyond, z, tolerance)
            ):
                break
            self._height(x)
        if beyond is None:
            return end
        return x if distances[beyond] < math.inf else outward[beyond]

    def _next(
        self, side: int, z: float, outward: list[float], distances: list[float], beyond: int | None
    ) -> float:
        """Where the distance should be `z`, by the points from the estimate outward."""
        from scipy.interpolate import PchipInterpolator

        if beyond is None:
            return self._farther(side, z, outward[-1], distances[-1])
        if distances[beyond] == math.inf:
            return (outward[beyond - 1] + outward[beyond]) / 2
        if beyond == 0:
            return outward[0]
        rising = [
            i
            for i, d in enumerate(distances)
            if max(distances[:i], default=-1) < d < math.inf and abs(i - beyond + 0.5) < 2
        ]
        if beyond - 1 not in rising:
            rising = [beyond - 1, beyond]
        curve = PchipInterpolator([distances[i] for i in rising], [outward[i] for i in rising])
        return float(np.clip(curve(z), *self._range))

    def _farther(self, side: int, z: float, last: float, distance: float) -> float:
        name, index = self._place
        gone, error = abs(last - self.estimate), float(np.asarray(self._fit.stderr[name])[index])
        size = np.abs(self._fit.params[name]).max() or 1.0
        if gone:
            step = gone * (min(1.05 * z / max(distance, 1e-9), 3) - 1)
        else:
            step = z * error if error > 0 else 0.05 * size
        room, unit = _room(self._range, last, side), error if error > 0 else max(size, 1.0)
        if room <= 1e-6 * gone or gone > _FARTHEST * unit:
            return last
        return last + side * min(step, 0.8 * room)

    def _report(self) -> None:
        """Warn of what the fits since the last report have shown."""
        best = max(self._points, key=self._height)
        if (gain := self._height(best) - self._top) > max(0.01, 4 * self.noise):
            warn(
                f"the fit was not at the maximum: with {self.name} = {best:.6g} the log-likelihood "
                f"is higher by {gain:.3g}. The profile is now measured from there; fit again"
            )
            self.estimate, self._top = best, self._height(best)
        if self._unsettled:
            warn(
                f"the profile's fits at {self.name} = {self._unsettled[0]:.4g} and "
                f"{len(self._unsettled) - 1} more did not converge, so it may be too low there"
            )
            self._unsettled = []


def _is_near(distances: list[float], i: int, z: float, tolerance: float) -> bool:
    return min(abs(d - z) for d in distances[max(i - 1, 0) : i + 1]) <= tolerance


def _room(limits: Range, x: float, side: int) -> float:
    return limits.upper - x if side > 0 else x - limits.lower
