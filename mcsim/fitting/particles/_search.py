"""The search for the maximum of a noisy log-likelihood, by response surfaces.

Each round runs the filter at normal points around a centre, fits a polynomial to the results, and
moves towards its maximum. The cloud of points takes the likelihood's own shape, and is as wide as
the noise demands. Particles are added only when the noise is what holds the search back, so the
long way from a poor start is travelled with few.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._errors import InputError
from ..._progress import progress_bar
from ..._threads import thread_map
from ..search._space import Params
from ._likelihood import Likelihood, seeds, sharpened, surviving
from ._surface import LEAST_NOISE, ResponseSurface, coefficient_count

#: A cloud's size is the curvature along each of its axes: its variance in squared standard errors.
#: The last cloud is no larger than the first of these, and none is smaller than the second.
_LARGEST, _SMALLEST = 0.5, 0.01
#: The curvature of a cloud of N runs has a relative error near 7% if its size is this × noise / √N.
_RESOLVED = 22.0
#: The error of a curvature, as a share of it, with which a search may end.
_CURVATURE_ERROR = 0.1
#: Quartic terms are fitted beyond the first `_skew`, and the cloud shrinks beyond the second.
_SKEWED, _TOO_SKEWED = 0.15, 0.7
#: The logarithm is low by half its variance. Below this, that bias cannot tilt the surface.
_LAST_VARIANCE = 0.1
#: The most runs in a round, unless the dimension needs more; and the most particles in them all.
_MOST_RUNS, _MOST_WORK = 4_000, 4e7
#: Runs over their variance, for each parameter, beyond which a curvature is left rough.
_MOST_PRECISION = 15_000
_REPLICATES = 8


@dataclass(frozen=True)
class Summit:
    """The surface around the point where a search ended.

    Attributes:
        axes: The surface's units, as columns in the search's coordinates.
        flat: Moves, likewise, along which the log-likelihood does not fall as a quadratic does.
        rough: Whether the curvature is less sure than it should be.
    """

    surface: ResponseSurface
    axes: np.ndarray
    flat: np.ndarray
    rough: bool = False

    def step(self, longest: float = math.inf) -> np.ndarray:
        """The move to the maximum. Noise is not let carry it along the flat directions."""
        move = self.axes @ self.surface.step(longest)
        return move - self.flat @ np.linalg.lstsq(self.flat, move)[0]


@dataclass
class SurfaceSearch:
    """A search in free coordinates. Each call of `advance` takes one round.

    Attributes:
        decode: Gives the parameters at a point, and a term to add to their log-likelihood.
        reach: Gives the greatest width of a cloud at a point, for each coordinate.
        tolerance: The log-likelihood that Monte Carlo error may be expected to cost. With None,
            the search is rough: it ends within about a standard error of the maximum.
        curvature: Whether the curvature at the maximum is wanted too, which can cost more.
        value, noise: The mean of the runs at the last round's centre, and their spread.
        summit: The last surface, if its maximum lay inside its cloud.
        problem: Why the search has given up, if it has.
        refusal: The model's last objection to a point of the last cloud, if it had any.
    """

    likelihood: Likelihood
    decode: Callable[[np.ndarray], tuple[Params, float]]
    reach: Callable[[np.ndarray], np.ndarray]
    centre: np.ndarray
    tolerance: float | None
    rng: np.random.Generator
    n_jobs: int = 1
    curvature: bool = True
    value: float = -math.inf
    noise: float = math.inf
    summit: Summit | None = None
    converged: bool = False
    problem: str = ""
    refusal: str = ""
    _axes: np.ndarray = field(init=False)
    _degree: int = 2
    _largest: float = _LARGEST
    _repeats: float = 1.0
    _shrinkings: int = 0
    _stalls: int = 0
    _climbed: float = 0.0

    def __post_init__(self) -> None:
        self._shape(0.05 * np.eye(len(self.centre)))
        self.likelihood = surviving(self.likelihood, self.decode(self.centre)[0], self.rng)

    @property
    def ended(self) -> bool:
        return self.converged or bool(self.problem)

    def advance(self, title: str = "") -> None:
        """Take one round. With a `title`, it shows its progress on a terminal."""
        self.likelihood = self.likelihood.settled(self.decode(self.centre)[0])
        here = self.values([self.centre] * _REPLICATES)
        if not np.isfinite(here).all() and self._sharpen(4.0):
            return
        here = here[np.isfinite(here)]
        if len(here) < 2:
            self.problem = "the particles die out in most runs"
            return
        self.value, self.noise, self.refusal = here.mean(), max(here.std(ddof=1), LEAST_NOISE), ""
        z, values = self._cloud(title)
        self.summit = None
        if len(z) < self._runs():
            self._shape(self._axes / 4)
            self._stall()
            return
        surface = ResponseSurface.through(z, values, min(self._degree, 3))
        self.noise = surface.residual if surface.residual < 1.5 * self.noise else self.noise
        curvatures, directions = np.linalg.eigh(surface.curvature)
        turned = surface.along(directions)
        level = np.abs(curvatures) < 4 * turned.curvature_error
        level &= turned.slope**2 < 16 * turned.slope_covariance.diagonal()
        flat = level & (curvatures < self._size() / 3)
        curved = directions[:, ~flat]
        part = surface.along(curved)
        step, slow = curved @ part.step(), part.gain < 4 * part.loss
        close = (curvatures[~flat] > 0).all() and part.gain < 0.3 + 3 * part.loss
        if close and np.abs(step).max() < 2 + 0.3 / math.sqrt(np.abs(curvatures).max()):
            self.summit = Summit(part, self._axes @ curved, self._axes @ directions[:, flat])
            self._climbed = 0.0
            if self._go(self.summit.step()):
                self._stalls = 0
        else:
            slow |= not self._move(surface, z, values)

        widths = np.linalg.norm(self._axes @ directions / self.reach(self.centre)[:, None], axis=0)
        # A cloud that has found a summit must grow to its size before it can tell more.
        if self.summit is None or ((curvatures > 0.4 * self._size()) | (widths > 0.5)).all():
            self._conclude(slow, curved, z - step, values)
        if not self.ended:
            near = self.tolerance is not None and self.summit is not None
            self._degree = max(self._degree, 3) if near else 2
            self._reshape(surface)

    def values(self, points: Sequence[np.ndarray], title: str = "") -> np.ndarray:
        """One run at each point. Where the model refuses the parameters, the value is −inf."""

        def run(task: tuple[np.ndarray, int]) -> float:
            try:
                params, extra = self.decode(task[0])
                return extra + self.likelihood(params, task[1]) if extra > -math.inf else extra
            except InputError as error:
                self.refusal = str(error)
                return -math.inf
            finally:
                done(1, 0)

        with progress_bar(title, 0, len(points), wanted=bool(title)) as done:
            tasks = zip(points, seeds(self.rng, len(points)), strict=True)
            return np.array(thread_map(run, tasks, self.n_jobs))

    def spread(self) -> np.ndarray:
        """A root of the covariance that the last surface implies, or else the cloud's shape."""
        if self.summit is None:
            return self._axes
        values, vectors = self.summit.surface.positive()
        return np.hstack([self.summit.axes @ vectors / np.sqrt(values), self.summit.flat])

    def _runs(self) -> int:
        """The number of points in a cloud."""
        size = coefficient_count(len(self.centre), self._degree)
        least = min(2 * size + 8, size + 100)
        if self._degree > 2:
            least = min(4 * size + 20, 3 * size // 2 + 200)
        return math.ceil(least * self._repeats)

    def _cloud(self, title: str) -> tuple[np.ndarray, np.ndarray]:
        """Standard normal points and their values. Those that fall off a cliff are drawn again."""
        z, values, wanted = np.empty((0, len(self.centre))), np.empty(0), self._runs()
        floor = None
        for _ in range(4):
            if len(z) >= wanted:
                break
            new = self.rng.standard_normal(((wanted - len(z)) * (3 if len(z) else 1), z.shape[1]))
            found = self.values(list(self.centre + new @ self._axes.T), title)
            if floor is None:
                if np.isfinite(found).mean() < 0.3:
                    break
                middle, top = np.quantile(found[np.isfinite(found)], [0.5, 0.9])
                floor = middle - 20 * (top - middle) - 1e-6
            z, values = np.vstack([z, new[found > floor]]), np.append(values, found[found > floor])
        return z, values

    def _move(self, surface: ResponseSurface, z: np.ndarray, values: np.ndarray) -> bool:
        """Try ever longer steps uphill, until they do worse. Return whether the gain was clear."""
        newton = float(np.linalg.norm(surface.step()))
        best, length = z[values.argmax()], min(newton, 1.0)
        highest = self.values([self.centre + self._axes @ best] * 2).mean()
        if not highest > self.value + self.noise:
            best, highest = 0 * best, self.value - self.noise
        for _ in range(20):
            step = surface.step(length) * max(length / newton, 1)
            if (np.abs(self._axes @ step) > 4 * self.reach(self.centre)).any():
                break
            value = self.values([self.centre + self._axes @ step] * 2).mean()
            if value > highest:
                best, highest = step, value
            elif value < highest - 2 * self.noise or length > newton:
                break
            length = newton if length < newton < 3 * length else 2 * length
        self.centre = self.centre + self._axes @ best
        self._climbed = min(surface.gain, 5 * (highest - self.value))
        if clear := highest > self.value + 3 * self.noise + 0.01:
            self._stalls = 0
        else:
            self._stall()
        return clear

    def _go(self, move: np.ndarray) -> bool:
        """Make the move, or as much of it as the model allows. Return whether it was whole."""
        for share in (1, 0.5, 0.25):
            if self.values([self.centre + share * move])[0] > -math.inf:
                self.centre = self.centre + share * move
                break
        if share < 1:
            self.summit = None
            self._stall()
        return share == 1

    def _stall(self) -> None:
        self._stalls += 1
        if self._stalls >= 12:
            self.problem = "it has stopped climbing, at a point that does not look like a maximum"

    def _conclude(self, slow: bool, curved: np.ndarray, z: np.ndarray, values: np.ndarray) -> None:
        """End the search, or cut the noise if that is what holds it back."""
        variance = self.noise**2 / self._repeats
        if self.summit is not None and self.tolerance is None and variance < 2:
            self.converged = True
        elif self.summit is not None and self._degree > 2:
            self._judge(self.summit, curved, z, values)
        elif self.summit is not None or slow:
            self._sharpen(min(variance / (1.0 if self.tolerance is None else _LAST_VARIANCE), 4.0))

    def _judge(self, summit: Summit, curved: np.ndarray, z: np.ndarray, values: np.ndarray) -> None:
        """End the search if the surface is good enough, or else make the next one better.

        The points `z` are measured from the maximum, and `curved` has the summit's axes among them.
        """
        assert self.tolerance is not None
        broad, whole = summit.surface, ResponseSurface.through(z, values, self._degree)
        size = broad.curvature.diagonal().max(initial=_SMALLEST)
        fits = whole.residual < 2 * self.noise
        self.noise = whole.residual if fits else self.noise
        skew = _skew(z, values, whole.residual, size)
        if skew > _SKEWED and self._degree < 4 and self.curvature:
            self._degree = 4
            self._sharpen(min(8 * self.noise**2 / self._repeats / _LAST_VARIANCE, 4.0))
            return
        top = whole.along(curved)
        curvatures, turn = np.linalg.eigh(top.curvature)
        top, averaged = top.along(turn), broad.along(turn).curvature.diagonal()
        level = curvatures < averaged / 4  # On a bent ridge, the curvature is gone at the centre.
        errors = top.curvature_error / np.maximum(curvatures, averaged / 2) / _CURVATURE_ERROR
        blur = errors.max(initial=0) ** 2
        too_wide = skew > _TOO_SKEWED or (curvatures < 0.45 * averaged).any()
        needed = max(
            broad.loss / self.tolerance,
            (_RESOLVED * self.noise / _LARGEST) ** 2 / len(z) / 1.5,
            self.noise**2 / _LAST_VARIANCE * (self.likelihood.n < self.likelihood.most),
        )
        spare = _MOST_PRECISION * max(z.shape[1], 4) * self.noise**2 / len(z)
        spare = min(spare, 4 * self.likelihood.most / max(self.likelihood.n, 1) / self._repeats)
        smaller = max(min(size, self._largest) / 2, _RESOLVED * self.noise / math.sqrt(len(z)))
        narrow = too_wide or (max(blur, needed) > 1 and not fits)
        if narrow and smaller < size / 1.5 and self._shrinkings < 6:
            self._largest, self._shrinkings = smaller, self._shrinkings + 1
        elif needed > 1 or (spare > 2 and self.curvature and (blur > 1 or too_wide)):
            self._sharpen(min(1.5 * max(needed, min(max(blur, 3 * too_wide), spare / 1.5)), 8.0))
        elif size < 2 * max(self._largest, self._size()) and broad.gain < 0.05 + 3 * broad.loss:
            axes, top = summit.axes @ turn, top.along(np.eye(len(level))[:, ~level])
            rough = blur > 3 or too_wide
            flat = np.hstack([summit.flat, axes[:, level]])
            self.summit = Summit(top, axes[:, ~level], flat, rough)
            self.converged = self._go(self.summit.step(0.5))

    def _sharpen(self, factor: float) -> bool:
        """Cut the noise by more particles, or else by more runs. Return whether by the first."""
        if factor <= 1:
            return False
        sharper = sharpened(self.likelihood, factor, self.decode(self.centre)[0], self.rng)
        if sharper is not None:
            self.likelihood, self._stalls = sharper, self._stalls - (factor >= 2)
            return True
        self._repeats *= factor
        work = self._runs() * self.likelihood.n
        if self._repeats > 4 and (self._runs() > _MOST_RUNS or work > _MOST_WORK):
            self.problem = (
                f"with {self.likelihood.n:,} particles the log-likelihood has a standard deviation "
                f"of {self.noise:.2g}, which is too much to place its maximum. Give a larger n="
            )
        return False

    def _size(self) -> float:
        """The size for a cloud: small, as a polynomial then fits best, but clear of the noise."""
        least = _RESOLVED * self.noise / math.sqrt(self._runs())
        if self._degree > 2:
            return max(min(max(8 * self.noise, _SMALLEST), self._largest), least)
        # A step of very many widths would magnify the errors of the surface.
        return max(least, 4 * self.noise, 2 * _SMALLEST, self._climbed / 5 / len(self.centre))

    def _reshape(self, surface: ResponseSurface) -> None:
        values, vectors = np.linalg.eigh(surface.curvature)
        errors = surface.curvature_error @ vectors**2
        stretch = np.sqrt(self._size() / np.maximum(np.abs(values), errors / 2))
        self._shape(
            self._axes
            @ vectors
            * np.clip(stretch, np.where(np.abs(values) > 2 * errors, 0.1, 0.7), 4)
        )

    def _shape(self, axes: np.ndarray) -> None:
        """Take this cloud, cut down to the reach."""
        reach = self.reach(self.centre)[:, None]
        directions, widths, _ = np.linalg.svd(axes / reach)
        self._axes = reach * directions * np.minimum(widths, 1)


def _skew(z: np.ndarray, values: np.ndarray, residual: float, size: float) -> float:
    """About the share by which a cloud's average curvature is off the curvature at its centre.

    Where a likelihood is skewed, or its ridge bends, the fourth derivatives go as the squares of
    the third. Those can be told from the noise far sooner, by what a quadratic fails to explain.
    """
    unexplained = ResponseSurface.through(z, values, 2).residual ** 2 - residual**2
    return 4.5 * unexplained / size**2 / max(z.shape[1] / 3, 1)
