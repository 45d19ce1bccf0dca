"""A Laplace approximation to the law of a signal's path given all the data.

Each step is replaced by a linear one with normal noise, and the weight at each node by a normal
*site*. Both are fitted around the present law of that node, so sweeps forward and back are repeated
until the path stands still. Derivatives are differences across the width of that law, so a kink or
an edge of the support is seen as the particles will see it.

The model is known only through two closures, which take states as the columns of `points`:

- ``weigh(points, count, row, last, inputs, rng)`` leaves the log weight of a step to each.
- ``drive(points, count, row, number, normals, inputs, rng)`` moves each by the given normals.

Neither draws from `rng`, which a mover's kernel wants all the same.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._jit._arguments import borrow
from ..._jit._compile import jit
from ..._limits import check_limit
from .._reuse import reused
from ..movers._mover import LOG_WEIGHT, STATE, Schedule
from ..potentials._potential import Weights
from ._gaussians import (
    axis_column,
    blend,
    combine,
    copy,
    fit_quadratic,
    lay_stencil,
    transform,
)
from ._guide import lay_nodes

_MOST_SWEEPS, _MOST_TRIES, _MOST_MISSES = 10, 40, 500
#: The sweeps end when the path moves by fewer sds than this, and a site's search likewise.
_STILL, _NEAR = 0.1, 0.5
#: The stencil's half-width in sds, which makes it Gauss and Hermite's rule of three points.
_REACH = math.sqrt(3)
#: A weight of zero counts as this far below the log weight at the stencil's centre.
_WALL = 4.0
#: A stencil over which the log weight bends by more than this is too wide to describe it.
_SHARPEST = 12.0
#: So many nodes are examined before the approximation is trusted, out to so many stencils.
_EXAMINED, _FARTHEST = 64, 2000.0
#: The fractions of its multiples spread evenly between 0 and 1.
_GOLDEN = (math.sqrt(5) - 1) / 2
# The rows of Path.vectors, and the items of Path.pairs.
_CENTRE, _WIDTHS, _PULL, _OLD_CENTRE, _OLD_PULL = range(5)
_PREDICTED, _CAVITY, _LAW, _SITE, _WORK = range(5)

_small = jit(_nrt=False)


class Path(NamedTuple):
    """The approximation, by node. The pairs are those of `_gaussians.py`."""

    firsts: np.ndarray  # These four are the `Nodes`.
    rows: np.ndarray
    numbers: np.ndarray
    last: np.ndarray
    weighed: np.ndarray  # Whether the data have anything to say there.
    slopes: np.ndarray  # The step to the node is slopes @ x + a mean + loadings @ z.
    loadings: np.ndarray
    noises: np.ndarray  # The law of the last two terms together, or the first law at a start.
    sites: np.ndarray
    filters: np.ndarray  # The law given the sites up to the node.
    futures: np.ndarray  # The likelihood of the sites after it.
    centres: np.ndarray  # The mean given all the sites, and the standard deviations.
    spreads: np.ndarray
    lattice: bool  # Whether the model can be asked about whole numbers only.
    points: np.ndarray  # The rest is scratch space.
    normals: np.ndarray
    vectors: np.ndarray
    pairs: np.ndarray


def blank_path(
    steps: np.ndarray, weights: Weights, schedule: Schedule, starts: np.ndarray, noises: int
) -> Path:
    """A path with no sites yet, for subjects with the laws `starts` and `noises` normals a step."""
    d, count = starts.shape[1], int(steps.sum()) + len(starts)
    check_limit("array_bytes", 8 * count * (3 * (d + noises + 1)) ** 2, "the guide")
    firsts, rows, numbers, last = lay_nodes(steps, schedule)
    weighed = last & weights.observed[rows] | (numbers >= 0) & (weights.rate is not None)
    laws, sites, filters, futures = np.zeros((4, count, d, d + 1))
    laws[numbers < 0] = starts
    columns = max(1 + d + d * d, 1 + 2 * (d + noises))
    return Path(
        firsts=firsts,
        rows=rows,
        numbers=numbers,
        last=last,
        weighed=weighed,
        slopes=np.zeros((count, d, d)),
        loadings=np.zeros((count, d, noises)),
        noises=laws,
        sites=sites,
        filters=filters,
        futures=futures,
        centres=np.zeros((count, d)),
        spreads=np.zeros((count, d)),
        lattice=False,
        points=np.zeros((STATE + d, columns)),
        normals=np.zeros((columns, noises)),
        vectors=np.zeros((5, d)),
        pairs=np.zeros((5, d, d + 1)),
    )


def fit_path(
    path: Path, weigh: Callable[..., None], drive: Callable[..., None], inputs: tuple[Any, ...]
) -> float:
    """Fit the `path`, from the sites that it has. Return how far a log weight is from its site.

    That is inf unless the steps are linear and the log weights are concave. The true law is then
    log-concave, so it has no other mode and no heavy tail.
    """

    def weigh_stencil(path: Path, k: int, scale: float, inputs: Any, rng: Generator) -> None:
        _lay(path, scale)
        d = path.centres.shape[1]
        weigh(path.points, 1 + d + d * d, path.rows[k], path.last[k], inputs, rng)

    def linearize(path: Path, k: int, shift: float, inputs: Any, rng: Generator) -> None:
        count = _lay_steps(path, k, shift)
        drive(path.points, count, path.rows[k], path.numbers[k], path.normals, inputs, rng)

    def fit(path: Path, inputs: Any, rng: Generator) -> float:
        path, inputs, nodes = borrow(path), borrow(inputs), len(path.rows)
        for _ in range(_MOST_SWEEPS):
            moved = 0.0
            for k in range(nodes):
                if path.numbers[k] >= 0:
                    linearize(path, k, 0.0, inputs, rng)
                    _read_step(path, k)
                _predict(path, k)
                best, tries, misses = -math.inf if path.weighed[k] else math.inf, 0, 0
                while best < math.inf and tries < _MOST_TRIES and misses < _MOST_MISSES:
                    weigh_stencil(path, k, 1.0, inputs, rng)
                    if best == -math.inf and not abs(path.points[LOG_WEIGHT, 0]) < math.inf:
                        misses += 1
                        _seek_support(path, misses)
                    else:
                        best, tries = _improve_site(path, k, tries, best), tries + 1
                moved += _update(path, k)
            _sweep_back(path)
            if not moved > nodes * _STILL**2:
                break

        misfit, examined, rays = 0.0, 0, np.empty((2, path.points.shape[1]))
        for turn in range(min(nodes, _EXAMINED)):
            k = turn if nodes <= _EXAMINED else int(turn * _GOLDEN % 1 * nodes)
            for side in range(2 * (path.numbers[k] >= 0)):
                linearize(path, k, 12.0 * side - 6.0, inputs, rng)
                misfit += 0.0 if _is_same_step(path, k) else math.inf
            while k + 1 < nodes and not (path.weighed[k] and path.last[k]):
                k += 1
            _aim(path, path.centres[k], path.spreads[k])
            inner, outer = 0.0, 1.5
            while path.weighed[k] and outer < _FARTHEST:
                weigh_stencil(path, k, outer, inputs, rng)
                misfit += 0.0 if inner else _misfit(path, k)
                misfit += 0.0 if _is_concave(path, inner, outer, rays) else math.inf
                inner, outer = outer, outer * (1.3 + 0.1 * (turn % 7))
            examined += path.weighed[k]
        return misfit / max(examined, 1)

    with np.errstate(all="ignore"):
        return float(reused(fit)(path, inputs, np.random.default_rng(0)))


@_small
def _aim(path: Path, centre: np.ndarray, spreads: np.ndarray) -> None:
    """Put the stencil across a law."""
    for i in range(len(centre)):
        path.vectors[_CENTRE, i], path.vectors[_WIDTHS, i] = centre[i], _REACH * spreads[i]


@_small
def _lay(path: Path, scale: float) -> None:
    centre, widths = path.vectors[_CENTRE], path.vectors[_WIDTHS]
    for i in range(len(centre) * path.lattice):
        centre[i], widths[i] = np.rint(centre[i]), np.ceil(widths[i] - 0.1)
    lay_stencil(centre, widths, np.rint(scale) if path.lattice else scale, path.points[STATE:])
    for column in range(path.points.shape[1]):
        path.points[LOG_WEIGHT, column] = 0.0


@_small
def _lay_steps(path: Path, k: int, shift: float) -> int:
    """Lay out the centre of the node before k, `shift` sds off, and opposite points around it.

    The first points differ in a coordinate of the state, and the others in a normal.
    """
    (d, m), points, normals = path.loadings[k].shape, path.points, path.normals
    centre, widths = path.vectors[_CENTRE], path.vectors[_WIDTHS]
    for i in range(d):
        widths[i] = path.spreads[k - 1, i]
        centre[i] = path.centres[k - 1, i] + shift * widths[i]
        if path.lattice:
            centre[i], widths[i] = np.rint(centre[i]), max(np.rint(widths[i]), 1.0)
    for column in range(1 + 2 * (d + m)):
        moved, side = (column - 1) // 2, 1.0 if column % 2 else -1.0
        for i in range(STATE):
            points[i, column] = 0.0
        for i in range(d):
            points[STATE + i, column] = centre[i] + (side * widths[i] if moved == i else 0.0)
        for j in range(m):
            normals[column, j] = side if moved == d + j else 0.0
    return 1 + 2 * (d + m)


@_small
def _read_step(path: Path, k: int) -> None:
    """Take the linear step to node k from where the points of `_lay_steps` have gone."""
    (d, m), ends, noise = path.loadings[k].shape, path.points[STATE:], path.noises[k]
    for i in range(d):
        noise[i, d] = ends[i, 0]
        for j in range(d + m):
            rise = (ends[i, 1 + 2 * j] - ends[i, 2 + 2 * j]) / 2
            if j >= d:
                path.loadings[k, i, j - d] = rise
                noise[i, d] += (ends[i, 1 + 2 * j] + ends[i, 2 + 2 * j]) / 2 - ends[i, 0]
            else:
                width = path.vectors[_WIDTHS, j]
                path.slopes[k, i, j] = rise / width if width > 0 else 0.0
                noise[i, d] -= path.slopes[k, i, j] * path.vectors[_CENTRE, j]
        for j in range(i + 1):
            total = 0.0
            for n in range(m):
                total += path.loadings[k, i, n] * path.loadings[k, j, n]
            noise[i, j] = noise[j, i] = total


@_small
def _is_same_step(path: Path, k: int) -> bool:
    """Whether the points of `_lay_steps` have gone where the linear step would take them."""
    (d, m), ends, same = path.loadings[k].shape, path.points[STATE:], True
    for i in range(d):
        mean = path.noises[k, i, d]
        for j in range(d):
            mean += path.slopes[k, i, j] * path.vectors[_CENTRE, j]
        allowed = 1e-3 * math.sqrt(path.noises[k, i, i]) + 1e-9 * (abs(mean) + path.spreads[k, i])
        for j in range(m):
            same &= abs(ends[i, 1 + 2 * (d + j)] - mean - path.loadings[k, i, j]) <= allowed
    return same


@_small
def _predict(path: Path, k: int) -> None:
    """Find the law of node k without its own site, and aim the stencil with that site."""
    pairs, vectors, d = path.pairs, path.vectors, path.centres.shape[1]
    if path.numbers[k] < 0:
        copy(path.noises[k], pairs[_PREDICTED])
    else:
        transform(path.slopes[k], path.filters[k - 1], pairs[_PREDICTED], pairs[_WORK])
        blend(pairs[_PREDICTED], 1.0, path.noises[k], 1.0)
    combine(pairs[_PREDICTED], path.futures[k], 1.0, pairs[_CAVITY], pairs[_WORK])
    for i in range(d):
        vectors[_WIDTHS, i] = math.inf
    _follow_site(path, k)


@_small
def _follow_site(path: Path, k: int) -> float:
    """Move the stencil to the law that the site gives. Return by how many sds it has moved."""
    law, site, vectors, moved = path.pairs[_LAW], path.sites[k], path.vectors, 0.0
    combine(path.pairs[_CAVITY], site, 1.0, law, path.pairs[_WORK])
    d = len(law)
    for i in range(d):
        sd, old = math.sqrt(max(law[i, i], 0.0)), vectors[_WIDTHS, i] / _REACH
        if sd > 0:
            shift = max(abs(law[i, d] - vectors[_CENTRE, i]), 2 * abs(sd - old))
            moved = max(moved, (shift - 1.0 * path.lattice) / sd)
        vectors[_CENTRE, i], vectors[_WIDTHS, i] = law[i, d], _REACH * min(sd, 2 * old)
        vectors[_PULL, i] = site[i, d]  # The slope of the site's log at the new centre.
        for j in range(d):
            vectors[_PULL, i] -= site[i, j] * law[j, d]
    return moved


@_small
def _improve_site(path: Path, k: int, tries: int, best: float) -> float:
    """One step of Newton's method for the site, from the log weights on the stencil.

    `best` is the log density of the node at the last centre that was accepted, and the result is
    the same for the next step, or inf if there is no need of one.
    """
    vectors, cavity, d = path.vectors, path.pairs[_CAVITY], path.centres.shape[1]
    values, centre, widths = path.points[LOG_WEIGHT], vectors[_CENTRE], vectors[_WIDTHS]
    height = values[0]
    for i in range(d):
        height -= vectors[_PULL, i] * (centre[i] - cavity[i, d]) / 2
    if best > -math.inf and not height > best - 2:  # The last step went too far.
        for i in range(d):
            centre[i] = (centre[i] + vectors[_OLD_CENTRE, i]) / 2
            vectors[_PULL, i] = (vectors[_PULL, i] + vectors[_OLD_PULL, i]) / 2
        return best

    walled = sharp = False
    for column in range(1, 1 + d + d * d):
        if not abs(values[column]) < math.inf:
            values[column], walled = values[0] - _WALL, True
    for i in range(d):
        bend = abs(2 * values[0] - values[axis_column(i)] - values[axis_column(i) + 1])
        if bend > _SHARPEST and widths[i] > path.lattice and tries < _MOST_TRIES // 2:
            widths[i], sharp = widths[i] * max(math.sqrt(3 / bend), 0.1), True
            widths[i] = max(widths[i], path.lattice)
    if sharp:
        return best
    fit_quadratic(values, centre, widths, path.pairs[_SITE], path.pairs[_WORK])
    damping = 0.7 if tries > 12 else 0.5 if walled and tries else 0.0
    blend(path.sites[k], damping, path.pairs[_SITE], 1 - damping)
    for i in range(d):
        vectors[_OLD_CENTRE, i], vectors[_OLD_PULL, i] = centre[i], vectors[_PULL, i]
    return math.inf if _follow_site(path, k) < _NEAR else height


@_small
def _seek_support(path: Path, misses: int) -> None:
    """The weight is zero at the centre: move to a point where it is not, or try other widths."""
    values, cavity, d = path.points[LOG_WEIGHT], path.pairs[_CAVITY], path.centres.shape[1]
    for column in range(1, 1 + d + d * d):
        if abs(values[column]) < math.inf:
            for i in range(d):
                path.vectors[_CENTRE, i] = path.points[STATE + i, column]
                path.vectors[_WIDTHS, i] = 1.0 if path.lattice else path.vectors[_WIDTHS, i] / 2
                offset = path.vectors[_CENTRE, i] - cavity[i, d]
                path.vectors[_PULL, i] = offset / cavity[i, i] if cavity[i, i] > 0 else 0.0
            return
    for i in range(d):
        reach = (3 + misses / 20) * math.sqrt(max(cavity[i, i], 0.0)) * (misses * _GOLDEN % 1)
        path.vectors[_WIDTHS, i] = misses if path.lattice else reach


@_small
def _update(path: Path, k: int) -> float:
    """Take in the site of node k. Return the square of the node's move since the last sweep."""
    pairs, law, d, moved = path.pairs, path.pairs[_LAW], path.centres.shape[1], 0.0
    combine(pairs[_PREDICTED], path.sites[k], 1.0, path.filters[k], pairs[_WORK])
    for i in range(d):
        sd = math.sqrt(max(law[i, i], 0.0))
        if sd > 0:
            shift = abs(law[i, d] - path.centres[k, i]) + abs(sd - path.spreads[k, i])
            moved += (shift / sd) ** 2 / d
        path.centres[k, i], path.spreads[k, i] = law[i, d], sd
    return moved


@_small
def _sweep_back(path: Path) -> None:
    pairs, d = path.pairs, path.centres.shape[1]
    for k in range(len(path.rows) - 1, 0, -1):
        if path.numbers[k] >= 0:
            copy(path.futures[k], pairs[_SITE])
            blend(pairs[_SITE], 1.0, path.sites[k], 1.0)
            combine(pairs[_SITE], path.noises[k], -1.0, pairs[_LAW], pairs[_WORK])
            for i in range(d):
                for j in range(d):
                    pairs[_SITE, i, j] = path.slopes[k, j, i]
            transform(pairs[_SITE], pairs[_LAW], path.futures[k - 1], pairs[_WORK])


@_small
def _misfit(path: Path, k: int) -> float:
    """How far the log weights on the stencil are from the site, at worst."""
    values, site, points = path.points[LOG_WEIGHT], path.sites[k], path.points[STATE:]
    d, worst = len(site), 0.0
    for column in range(1, 1 + d + d * d):
        rest = values[column] - values[0]
        for i in range(d):
            slope = site[i, d]
            for j in range(d):
                slope -= site[i, j] * (points[j, column] + points[j, 0]) / 2
            rest -= slope * (points[i, column] - points[i, 0])
        worst = max(worst, abs(rest) if abs(rest) < math.inf else math.inf)
    return worst


@_small
def _is_concave(path: Path, inner: float, outer: float, rays: np.ndarray) -> bool:
    """Whether the log weight's slope has fallen along each ray, from the `inner` stencil out.

    `rays` keeps the log weights on the last stencil, and the slopes that led there.
    """
    values, d, concave = path.points[LOG_WEIGHT], path.centres.shape[1], True
    for column in range(1, 1 + d + d * d):
        value = values[column] if values[column] < math.inf else -math.inf
        slope = (value - (rays[0, column] if inner else values[0])) / (outer - inner)
        concave &= not (inner and slope > rays[1, column] + 1e-6 * (1 + abs(rays[1, column])))
        concave &= not (inner and slope == math.inf)
        rays[0, column], rays[1, column] = value, slope
    return concave
