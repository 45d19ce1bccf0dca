"""Paths drawn backwards through a filter's history, at a cost that is linear in their number.

A path that only followed parents would have the right law, but all such paths soon meet. So in each
generation a path is offered another particle, by a Metropolis step that keeps its law. There are
two kinds of offer: another parent, if a step has a density, and else another particle in the same
state.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..._jit import _vector_math
from ..._jit._arguments import borrow
from ..._jit._compile import compiled, jit
from .._normals import draw_words, fill_uniform
from ._history import History

#: Offers of a parent are repeated until about this many a path are taken, up to so many rounds.
_TAKEN, _MOST_ROUNDS = 0.25, 8
_HASH = np.uint64(0x9E3779B97F4A7C15)


class Generations(NamedTuple):
    """What the backward pass needs to know of each generation of one subject."""

    row: np.ndarray  # The row that it is on the way to.
    number: np.ndarray  # How many steps towards that row came before the one that made it.
    moved: np.ndarray  # Whether that step took any time.
    place: np.ndarray  # Its row among the subject's, or -1 if it lies between two rows.


class Draws(NamedTuple):
    """One subject's paths."""

    states: np.ndarray  # The axes are (row, coordinate, path).
    ess: np.ndarray  # How many particles the paths are worth at each row, if equally used.


@jit
def through_equal_states(history: History, out: Draws, rng: Generator) -> None:
    """Follow parents, but in each generation offer a path another particle in its own state.

    By the Markov property, any of their pasts may go with its future. That keeps the paths of a
    discrete signal apart. Where no two states are equal, it comes to tracing ancestors.
    """
    n, offsets, words = out.states.shape[2], history.offsets, history.states.view(np.uint64)
    most = _largest_generation(offsets)
    bits = int(math.log2(most)) + 2
    buckets, order, ends = (
        np.empty(most, np.int64),
        np.empty(most, np.uint32),
        np.empty(2**bits + 1, np.int64),
    )
    at, uniforms = _last_particles(history, n, rng), np.empty(2 * n)
    for g in range(len(offsets) - 2, -1, -1):
        first, count = offsets[g], offsets[g + 1] - offsets[g]
        # Particles are sorted by a hash of their states, so that equal ones share a bucket.
        ends[:] = 0
        for i in range(count):
            key = np.uint64(0)
            for j in range(len(words)):
                key = (key ^ (key >> np.uint64(32)) ^ words[j, first + i]) * _HASH
            buckets[i] = key >> np.uint64(64 - bits)
            ends[buckets[i]] += 1
        for bucket in range(1, len(ends)):
            ends[bucket] += ends[bucket - 1]
        for i in range(count):
            ends[buckets[i]] -= 1
            order[ends[buckets[i]]] = i
        fill_uniform(draw_words(rng), uniforms)
        for k in range(n):
            own, bucket = at[k], buckets[at[k]]
            other = order[ends[bucket] + int(uniforms[k] * (ends[bucket + 1] - ends[bucket]))]
            taken = uniforms[n + k] * history.weights[first + own] < history.weights[first + other]
            for j in range(len(words)):
                taken &= words[j, first + own] == words[j, first + other]
            at[k] = other if taken else own
        _gather(history, g, at, out.states[g])
        out.ess[g] = _worth(at, order[:count])
        _to_parents(history, g, at)


def through_densities(log_density: Callable[..., None]) -> Callable[..., int]:
    """The compiled backward pass around the function of a mover's `StepDensity`.

    A path at x′ is offered the particle i of the generation before with a chance in proportion to
    its weight, and takes it in place of its parent a with the chance min(1, m(xᵢ, x′) / m(xₐ, x′)),
    where m is the density of a step (Dau and Chopin, 2023). It returns -1, or the first generation
    that it comes to in which that density is NaN.
    """

    def backward(
        history: History, generations: Generations, inputs: Any, out: Draws, rng: Generator
    ) -> int:
        history, generations, out = borrow(history), borrow(generations), borrow(out)
        _, d, n = out.states.shape
        offsets, at = history.offsets, _last_particles(history, n, rng)
        after, before, uniforms = np.empty((d, n)), np.empty((d, n)), np.empty(2 * n)
        own, other = np.empty(n), np.empty(n)
        table, offers, rounds = np.empty(n + 1, np.uint32), np.empty(n, np.uint32), 1
        counts = np.empty(_largest_generation(offsets), np.uint32)
        for g in range(len(offsets) - 2, -1, -1):
            row, number, place = generations.row[g], generations.number[g], generations.place[g]
            here = out.states[place] if place >= 0 else after
            _gather(history, g, at, here)
            if place >= 0:
                out.ess[place] = _worth(at, counts[: offsets[g + 1] - offsets[g]])
            _to_parents(history, g, at)
            if g == 0 or not generations.moved[g]:
                continue
            _resample(history.weights[offsets[g - 1] : offsets[g]], rng.random(), table)
            taken = 0
            for turn in range(rounds + 1):  # The first turn finds the density from the parent.
                if turn:
                    _offer(table, uniforms, offers, rng)
                _gather(history, g - 1, offers if turn else at, before)
                log_density(row, number, before, here, other if turn else own, inputs)
                if _has_nan(other if turn else own):
                    return g
                if turn:
                    taken += _accept(uniforms[n:], offers, other, at, own)
            rounds = min(math.ceil(_TAKEN * n * rounds / (taken + 1)), _MOST_ROUNDS)
        return -1

    return compiled(backward, fastmath={"contract"})


@jit
def _largest_generation(offsets: np.ndarray) -> int:
    most = 0
    for g in range(len(offsets) - 1):
        most = max(most, offsets[g + 1] - offsets[g])
    return most


@jit
def _last_particles(history: History, n: int, rng: Generator) -> np.ndarray:
    """`n` particles of the last generation, by weight, in a random order."""
    at = np.empty(n + 1, np.uint32)
    _resample(history.weights[history.offsets[-2] : history.offsets[-1]], rng.random(), at)
    for k in range(1, n):
        other = int(rng.random() * (k + 1))
        at[k], at[other] = at[other], at[k]
    return at[:n]


@jit(fastmath={"reassoc"})
def _total(weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    return total


@jit
def _resample(weights: np.ndarray, uniform: float, table: np.ndarray) -> None:
    """Systematic resampling into `table`, whose last entry is spare.

    Each particle marks the first entry that it could have, where one that has none is overwritten.
    """
    n, edge = len(table) - 1, uniform
    scale = n / _total(weights)
    table[:] = 0
    for i in range(len(weights)):
        table[np.uint64(min(int(edge), n))] = i
        edge += weights[i] * scale
    latest = np.uint32(0)
    for k in range(n):
        table[k] = latest = max(table[k], latest)


@jit
def _offer(table: np.ndarray, uniforms: np.ndarray, offers: np.ndarray, rng: Generator) -> None:
    fill_uniform(draw_words(rng), uniforms)
    for k in range(len(offers)):
        offers[k] = table[np.uint32(uniforms[k] * len(offers))]


@jit(fastmath={"contract"})
def _accept(
    uniforms: np.ndarray, offers: np.ndarray, other: np.ndarray, at: np.ndarray, own: np.ndarray
) -> int:
    """Metropolis's rule. A step with no density, such as one that is not random, is kept."""
    count = 0
    for k in range(len(at)):
        old, new, kept, offer = own[k], other[k], at[k], offers[k]
        taken = (uniforms[k] < _vector_math.exp(min(new - old, 0.0))) & (abs(old) < math.inf)
        taken &= abs(new) < math.inf
        at[k], own[k] = offer if taken else kept, new if taken else old
        count += taken
    return count


@jit
def _has_nan(values: np.ndarray) -> bool:
    count = 0
    for k in range(len(values)):
        count += values[k] != values[k]
    return count > 0


@jit
def _gather(history: History, g: int, at: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        states = history.states[j, history.offsets[g] :]
        for k in range(len(at)):
            out[j, k] = states[at[k]]


@jit
def _to_parents(history: History, g: int, at: np.ndarray) -> None:
    parents = history.parents[history.offsets[g] :]
    for k in range(len(at)):
        at[k] = parents[at[k]]


@jit
def _worth(at: np.ndarray, counts: np.ndarray) -> float:
    """(Σc)² / Σc², where c counts the paths at each particle. `counts` is scratch space."""
    counts[:] = 0
    for k in range(len(at)):
        counts[at[k]] += 1
    squares = np.int64(0)
    for i in range(len(counts)):
        squares += np.int64(counts[i]) * np.int64(counts[i])
    return len(at) ** 2 / squares
