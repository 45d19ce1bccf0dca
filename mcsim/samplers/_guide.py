"""Steering for the two clouds, from a Gaussian approximation of each bridge.

The chain is linearised along a path, x′ ≈ value + slope·(x − path) + loading·z, and the bridge of
that linear chain is solved exactly. The weights correct whatever the approximation gets wrong, so
it affects the variance alone. Arrays start with an axis for the bridge and one for the step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from ..models._gaps import Gaps
from ._chain_kernels import ChainKernels
from ._walks import Walk

#: The reverse cloud is drawn as if the forward law at the meeting step had this many times its
#: variance. That keeps it wider than the bridge, and so keeps the weights of the pairs bounded.
_WIDENING = 4.0


@dataclass(frozen=True)
class _Linear:
    path: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    loading: np.ndarray

    def covariances(self, initial: np.ndarray, since: int) -> np.ndarray:
        """The covariance of every state from step `since` on, where it is `initial`."""
        noise = self.loading @ self.loading.mT
        out = [initial]
        for k in range(since, noise.shape[1]):
            out.append(self.slope[:, k] @ out[-1] @ self.slope[:, k].mT + noise[:, k])
        return np.stack(out, axis=1)


class Guide:
    """The most probable path of each of some equally long bridges, and how to follow it.

    Attributes:
        centre: The path, with both its ends.
        shift: The mean of the noise at each step that makes the forward chain follow it.
        tilt: The gradient at each state of the log density of going on to the end.
        free_mean, free_sd: The law of the last state if it were not pinned.
    """

    def __init__(self, kernels: ChainKernels, p: Any, gaps: Gaps) -> None:
        self._kernels, self._p, self._gaps = kernels, p, gaps
        steps = int(gaps.steps[0])
        share = np.linspace(0, 1, steps + 1)[:, None]
        path = gaps.starts[:, None] + share * (gaps.ends - gaps.starts)[:, None]
        self._linear = self._linearise(kernels.forward, path[:, :-1], strict=True)
        self._solve()
        # A second pass follows the curve that the first one found, where that stays in the domain.
        better = self._linearise(kernels.forward, self.centre[:, :-1], strict=False)
        usable = np.isfinite(better.loading).all(axis=(1, 2, 3))
        for name, array in vars(better).items():
            getattr(self._linear, name)[usable] = array[usable]
        self._solve()

    def reverse_shift(self) -> np.ndarray:
        """The mean of the noise that makes the user's reverse chain follow `centre`."""
        linear = self._linearise(self._kernels.reverse, self.centre[:, 1:], strict=True, back=True)
        return _apply(np.linalg.pinv(linear.loading), self.centre[:, :-1] - linear.value)

    def reverse_steps(self, meet: int) -> tuple[np.ndarray, np.ndarray]:
        """The gain G and the loading L of x = centre + G·(x_next − centre_next) + L·z."""
        covariance = self._linear.covariances(_WIDENING * self._covariance[:, meet], meet)
        cross = self._linear.slope[:, meet:] @ covariance[:, :-1]
        try:
            gain = np.linalg.solve(covariance[:, 1:], cross).mT
            return gain, np.linalg.cholesky(covariance[:, :-1] - gain @ cross)
        except np.linalg.LinAlgError:
            raise self._no_noise() from None

    def _linearise(self, walk: Walk, path: np.ndarray, strict: bool, back: bool = False) -> _Linear:
        """Secants over one standard deviation of noise, and over a hundredth of one in x."""
        bridges, steps, d = path.shape
        draws = self._kernels.draws
        first = (self._gaps.first[:, None] + np.arange(steps)).ravel()

        def step(offsets: np.ndarray, z: np.ndarray) -> np.ndarray:
            states = np.empty((len(first), 2, d, z.shape[1]))
            states[:, int(back)] = (path[..., None] + offsets).reshape(len(first), d, -1)
            noise = np.tile(z, (len(first), 1, 1, 1))
            walk.fill(states, noise, first, self._p)
            if strict and not offsets.any():
                for b in np.flatnonzero(~np.isfinite(states).all(axis=(1, 2, 3)))[:1]:
                    walk.refuse(states[b], noise[b], first[b])
            return states[:, int(not back)].reshape(bridges, steps, d, -1)

        with np.errstate(all="ignore"):
            moved = step(
                np.zeros(1), np.hstack([np.eye(draws), -np.eye(draws), np.zeros((draws, 1))])
            )
            loading = (moved[..., :draws] - moved[..., draws:-1]) / 2
            delta = 0.01 * np.sqrt(np.square(loading).sum(axis=-1))[..., None, :]
            nudged = step(
                np.tile(delta * np.eye(d), 2) * np.repeat([1, -1], d), np.zeros((draws, 2 * d))
            )
            slope = (nudged[..., :d] - nudged[..., d:]) / (2 * delta)
        slope = np.where(np.isfinite(slope), slope, np.eye(d))
        return _Linear(path.copy(), moved[..., -1], slope, loading)

    def _solve(self) -> None:
        linear, gaps = self._linear, self._gaps
        steps, d = linear.path.shape[1:]
        offset = linear.value - _apply(linear.slope, linear.path)
        means = [gaps.starts]
        for k in range(steps):
            means.append(_apply(linear.slope[:, k], means[-1]) + offset[:, k])
        self._covariance = covariance = linear.covariances(np.zeros((len(gaps), d, d)), 0)
        self.free_mean = means[-1]
        self.free_sd = np.sqrt(np.diagonal(covariance[:, -1], axis1=1, axis2=2))
        end = np.clip(means[-1], gaps.region.lower, gaps.region.upper) if gaps.region else gaps.ends
        try:
            tilts = [np.linalg.solve(covariance[:, -1], (end - means[-1])[..., None])[..., 0]]
        except np.linalg.LinAlgError:
            raise self._no_noise() from None
        for k in reversed(range(steps)):
            tilts.append(_apply(linear.slope[:, k].mT, tilts[-1]))
        self.tilt = np.stack(tilts[::-1], axis=1)
        self.centre = np.stack(means, axis=1) + _apply(covariance, self.tilt)
        self.shift = _apply(linear.loading.mT, self.tilt[:, 1:])

    def _no_noise(self) -> InputError:
        return InputError(
            "the clouds cannot be guided, since in some direction the chain's step does not "
            "respond to its noise. If the step does have a density, use guided=False"
        )


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
