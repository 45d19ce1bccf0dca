"""The guide of every signal that moves by standard normal draws: discrete chains and diffusions.

It tilts the draws z and not the state, so the step may be any function of them. Under the Laplace
approximation, z given the state x and all the data is normal, with a mean that is linear in x. A
particle takes that law with the probability 1 - share / ψ(x), and otherwise the standard one.
This is the twisting of Guarniero, Johansen and Lee (2017), "The iterated auxiliary particle
filter".
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._errors import InputError
from ..._jit._arguments import borrow
from ..._jit._compile import jit
from ..._jit._vector_math import exp
from ...models._initial_law import InitialLaw
from .._normals import draw_words, fill_uniform
from ..movers._diffusion import DiffusionMover
from ..movers._discrete_chain import DiscreteMover
from ..movers._inlining import paired_normals
from ..movers._mover import LOG_WEIGHT, STATE, Kernel, Schedule, StepDensity, scheme_on
from ..potentials._potential import Weights
from ._guide import Carried, guide
from ._laplace import Path, blank_path
from ._look_ahead import LookAhead, add_mixture, evaluate, first_laws, fitted

#: The rows of the scratch space. A row for each normal follows, and then one for its residual.
_LOOK, _WORK, _PLAIN, _NORMALS = range(4)


class _Tilts(NamedTuple):
    """By node, the law of the step's normals: shift - gain @ (x - centre) + root @ z."""

    shifts: np.ndarray
    gains: np.ndarray
    roots: np.ndarray  # Lower triangular.
    log_scales: np.ndarray  # The logs of their determinants.


class _Plan(NamedTuple):
    """All that the tilted steps read."""

    look: LookAhead
    tilts: _Tilts
    first_nodes: np.ndarray
    openings: np.ndarray  # By row: whether a subject starts (1), and with a normal law (2).
    start: np.ndarray  # The pair [root | mean] of that law given the data, by subject.
    subjects: np.ndarray  # The subject of each row.
    share: float


@guide.register(DiscreteMover)
@guide.register(DiffusionMover)
class NormalGuide:
    """A normal look-ahead, and the steps whose normal draws it tilts."""

    def __init__(
        self,
        mover: DiscreteMover | DiffusionMover,
        weights: Weights,
        schedule: Schedule,
        carried: Carried | None,
        near: "NormalGuide | None",
    ) -> None:
        if scheme_on(schedule.data, getattr(mover.signal, "scheme", "exact")) == "implicit":
            raise InputError(
                'a diffusion cannot be guided under scheme="implicit", whose step lasts a random '
                'time and so has no normal draws to tilt; use scheme="exact" or "euler"'
            )
        self._driven = driven = mover.kernel(weights, schedule, normals=lambda size: _given)
        advance, law, d = driven.advance, mover.signal._law, mover.dimension
        of_one: Any = driven.inputs(0)[-1]  # There is always room for one particle more.
        self._noises, (covariance, normal) = len(of_one.normals), _covariance(law)
        starts = first_laws(law.centre if normal is None else normal, covariance, schedule, carried)
        self._path = path = blank_path(driven.steps, weights, schedule, starts, self._noises)

        def drive(
            points: np.ndarray,
            count: int,
            row: int,
            number: int,
            z: np.ndarray,
            inputs: Any,
            rng: Generator,
        ) -> None:
            own, _, edges = inputs
            edges[1], normals = count, own[-1].normals
            for i in range(count):
                for j in range(z.shape[1]):
                    normals[i * z.shape[1] + j] = z[i, j]
            advance(points, edges, row, number, False, own, rng)

        inputs, like = driven.inputs(len(path.normals)), np.zeros(d).squeeze()
        start = None if near is None else near._path
        look, misfit = fitted(path, drive, inputs, driven.steps, weights, schedule, like, start)
        self.misfit = math.inf if normal is None else misfit if carried is None else misfit + 0.01
        offsets, firsts = schedule.line.offsets, path.firsts
        openings = np.zeros(len(firsts), np.int64)
        openings[offsets[:-1]] = 1 if normal is None or not path.filters.any() else 2
        openings[0] = 1 if schedule.line.continues else openings[0]
        subjects = np.repeat(np.arange(len(starts)), np.diff(offsets))
        tilted = _tilted_starts(path, look)
        self._plan = _Plan(look, _tilts(path, look), firsts, openings, tilted, subjects, 1.0)

    def look_ahead(self, states: np.ndarray, row: int) -> np.ndarray:
        return self._plan.look.at(states, self._plan.first_nodes[row] + self._driven.steps[row] - 1)

    def filter_variances(self) -> np.ndarray:
        return np.einsum("kii->ki", self._path.filters[self._path.last, :, :-1])

    def untwisting(self, density: StepDensity, share: float) -> StepDensity:
        """`density` over ψ at the step's start, for a smoother whose weights carry that factor."""
        plain, plan = density.log_density, self._plan._replace(share=share)

        def fill(
            row: int, step: int, before: np.ndarray, after: np.ndarray, out: np.ndarray, inputs: Any
        ) -> None:
            plan, scratch, own = borrow(inputs)
            for j in range(len(before)):
                for i in range(len(out)):
                    scratch[STATE + j, i] = before[j, i]
            plain(row, step, before, after, out, own)
            node, values = plan.first_nodes[row] + step - 1, scratch[_LOOK]
            evaluate(plan.look, node, math.log1p(-plan.share), scratch, values, scratch[_WORK])
            add_mixture(math.log(plan.share), values, -1.0, out)

        rows = STATE + plan.look.centres.shape[1]
        return StepDensity(fill, lambda size: (plan, np.empty((rows, size)), density.inputs(size)))

    def kernel(self, share: float) -> Kernel:
        driven, plan = self._driven, self._plan._replace(share=share)
        move, draw, rows = driven.advance, paired_normals(self._noises), _NORMALS + 2 * self._noises

        def advance(
            particles: np.ndarray,
            edges: np.ndarray,
            row: int,
            step: int,
            last: bool,
            inputs: tuple[Any, ...],
            rng: Generator,
        ) -> None:
            plan, scratch, own = borrow(inputs)
            count, node = edges[-1], plan.first_nodes[row] + step
            if step == 0 and plan.openings[row]:
                _open(plan, row, particles, count, scratch, rng)
            draw(edges, own[-1].normals, own[-1].drawn, rng)
            fill_uniform(draw_words(rng), scratch[_PLAIN, :count])
            _tilt(plan, node, particles, count, own[-1].normals, scratch)
            move(particles, edges, row, step, last, own, rng)
            _add_look_ahead(plan, node, particles, count, scratch)

        return driven._replace(
            advance=advance, inputs=lambda size: (plan, np.empty((rows, size)), driven.inputs(size))
        )


def _given(edges: np.ndarray, z: np.ndarray, drawn: np.ndarray, rng: Generator) -> None:
    """Draw nothing, since the guide has put the normals in `z`."""


def _covariance(law: InitialLaw) -> tuple[np.ndarray, np.ndarray | None]:
    """A covariance that suits the initial law, and its mean if it is exactly that normal law."""
    if law.joint is not None and type(law.joint).__name__ == "multivariate_normal_frozen":
        return np.array(law.joint.cov), np.array(law.joint.mean)
    names = [getattr(getattr(part, "dist", None), "name", type(part)) for part in law.marginals]
    if law.joint is not None or not set(names) <= {"norm", float}:
        return np.diag(law.spread**2), None
    return np.diag(law.spread / 0.994457883209753) ** 2, law.centre  # The 84% point of N(0, 1).


def _tilts(path: Path, look: LookAhead) -> _Tilts:
    d, m = path.loadings.shape[1:]
    seen = path.loadings.transpose(0, 2, 1) @ (path.sites + path.futures)
    precisions = np.eye(m) + seen[..., :d] @ path.loadings
    covariances = 1 / precisions if m == 1 else np.linalg.inv(precisions)
    roots = np.sqrt(covariances) if m == 1 else np.linalg.cholesky(covariances)
    means = path.noises[..., d:] + path.slopes @ np.roll(look.centres, 1, axis=0)[..., None]
    shifts = covariances @ (seen[..., d:] - seen[..., :d] @ means)
    log_scales = np.log(np.einsum("kii->ki", roots)).sum(axis=1)
    return _Tilts(
        shifts[..., 0].copy(), covariances @ seen[..., :d] @ path.slopes, roots, log_scales
    )


def _tilted_starts(path: Path, look: LookAhead) -> np.ndarray:
    """For each subject, the pair [root | mean] of its first law multiplied by the look-ahead."""
    starts, d = path.numbers < 0, path.centres.shape[1]
    covariances = path.filters[starts, :, :d]
    sds = np.sqrt(np.einsum("kii->ki", covariances))[..., None]
    units = np.where(sds > 0, sds, 1.0)
    values, vectors = np.linalg.eigh(covariances / units / units.transpose(0, 2, 1))
    roots = sds * vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    precisions = np.eye(d) + roots.transpose(0, 2, 1) @ look.curvatures[starts] @ roots
    roots = roots @ np.linalg.inv(np.linalg.cholesky(precisions)).transpose(0, 2, 1)
    shifts = roots @ (roots.transpose(0, 2, 1) @ look.slopes[starts, :, None])
    return np.concatenate([roots, look.centres[starts, :, None] + shifts], axis=2)


@jit
def _open(
    plan: _Plan, row: int, particles: np.ndarray, count: int, scratch: np.ndarray, rng: Generator
) -> None:
    """Bring a subject's first particles from their own law to that law times ψ."""
    if plan.openings[row] == 1:
        _add_look_ahead(plan, plan.first_nodes[row] - 1, particles, count, scratch)
        return
    law = plan.start[plan.subjects[row]]
    for i in range(count):
        if rng.random() >= plan.share:
            for j in range(len(law)):
                particles[STATE + j, i] = law[j, -1]
            for n in range(len(law)):
                z = rng.standard_normal()
                for j in range(len(law)):
                    particles[STATE + j, i] += law[j, n] * z


@jit(_nrt=False)
def _add_look_ahead(
    plan: _Plan, node: int, particles: np.ndarray, count: int, scratch: np.ndarray
) -> None:
    values = scratch[_LOOK, :count]
    evaluate(plan.look, node, math.log1p(-plan.share), particles, values, scratch[_WORK])
    add_mixture(math.log(plan.share), values, 1.0, particles[LOG_WEIGHT])


@jit(_nrt=False, fastmath={"contract"})
def _tilt(
    plan: _Plan, node: int, particles: np.ndarray, count: int, z: np.ndarray, scratch: np.ndarray
) -> None:
    """Tilt the normals `z`, and divide each weight by ψ times their law's density ratio."""
    (shifts, gains, roots, log_scales), share = plan.tilts, plan.share
    (m, d), ratios, work = gains[node].shape, scratch[_LOOK, :count], scratch[_WORK]
    evaluate(plan.look, node - 1, math.log1p(-share), particles, ratios, work)
    plain, log_scale = scratch[_PLAIN], log_scales[node]
    for i in range(count):
        plain[i] = 1.0 if plain[i] * (share + exp(ratios[i])) < share else 0.0
        ratios[i] -= log_scale
    for j in range(m):
        # The residuals are the normals from which the tilted law would make the same draws.
        own, residuals, shift = scratch[_NORMALS + j], scratch[_NORMALS + m + j], shifts[node, j]
        for i in range(count):
            work[i], own[i] = shift, z[i] if m == 1 else z[i * m + j]
        for n in range(d):
            x, centre, gain = (
                particles[STATE + n],
                plan.look.centres[node - 1, n],
                gains[node, j, n],
            )
            for i in range(count):
                work[i] -= gain * (x[i] - centre)
        for n in range(j):
            earlier, entry = scratch[_NORMALS + m + n], roots[node, j, n]
            for i in range(count):
                work[i] += entry * earlier[i]
        sd, per_sd = roots[node, j, j], 1 / roots[node, j, j]
        for i in range(count):
            residuals[i] = (own[i] - work[i]) * per_sd if plain[i] else own[i]
            own[i] = own[i] if plain[i] else work[i] + sd * own[i]
            ratios[i] += (own[i] * own[i] - residuals[i] * residuals[i]) / 2
        for i in range(count):
            z[i if m == 1 else i * m + j] = own[i]
    add_mixture(math.log(share), ratios, -1.0, particles[LOG_WEIGHT])
