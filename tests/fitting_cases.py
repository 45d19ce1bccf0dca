"""Hidden models with data drawn by plain NumPy, for the tests of `fit`."""

import numpy as np
import pytest
from scipy.linalg import expm

import mcsim as mc

RATES = np.array([[-0.3, 0.3], [0.5, -0.5]])
CHAIN = mc.MarkovChain(RATES)
JUMP_RATES = np.array(
    [[[0, 1, 0.2], [0.5, 0, 0.5], [0.2, 1, 0]], [[0, 4, 2], [3, 0, 5], [3, 2, 0]]]
)
EMISSION = np.array([[0.8, 0.15, 0.05], [0.1, 0.2, 0.7]])
INTENSITY = np.array([1.0, 8.0])
METHODS = ["em", "filter-em", "direct"]


def states_at(rng, gaps):
    steps, states = expm(RATES * gaps[:, None, None]), [0]
    for step in steps[1:]:
        states.append(int(rng.random() < step[states[-1], 1]))
    return np.array(states)


def draw(rng, laws):
    return (rng.random(len(laws))[:, None] > laws.cumsum(axis=1)).sum(axis=1)


def jumps_seen(rng, rates_from, n):
    """The times and channels of n events, whose rates depend on the signal and the last channel."""
    x, y, t, times, channels = 0, 0, 0.0, [], []
    while len(times) < n:
        rates = np.append(rates_from(x, y), -RATES[x, x])
        t += rng.exponential(1 / rates.sum())
        channel = rng.choice(len(rates), p=rates / rates.sum())
        if channel == len(rates) - 1:
            x = 1 - x
        else:
            y = channel
            times.append(t)
            channels.append(channel)
    return np.array(times), np.array(channels)


def example(kind, seed=0, n=600, scheme="exact", unit=1.0):
    """A model and data from about that model: two subjects, uneven gaps and some blanks."""
    rng = np.random.default_rng(seed)
    chain = mc.MarkovChain(RATES / unit, scheme=scheme)
    gaps = rng.choice([0.2, 0.3, 0.5], n)
    times, states = unit * gaps.cumsum(), states_at(rng, gaps)
    subjects = np.arange(n) >= n // 3
    blank = np.where(rng.random(n) < 0.05, np.nan, 0)
    series = lambda values: mc.Series(values, times=times, subjects=subjects)
    visits = lambda values: mc.Visits(times, values + blank, subjects=subjects)

    if kind == "white noise":
        values = states + rng.normal(0, 0.25 / np.sqrt(gaps)) + blank
        return mc.WhiteNoise(chain, [0.0, 1.0], 0.25 * unit**0.5), series(values)
    if kind == "vector":
        levels = np.array([[0.0, 5.0], [1.0, 3.0]])
        values = levels[states] + rng.normal(0, [0.3, 0.8], (n, 2)) / np.sqrt(gaps)[:, None]
        values[:, 0] += blank
        return mc.WhiteNoise(chain, levels, np.array([0.3, 0.8]) * unit**0.5), series(values)
    if kind == "counts":
        counts = rng.poisson(INTENSITY[states] * gaps) + blank
        return mc.MMPP(chain, INTENSITY / unit), series(counts)
    if kind == "markov":
        return chain, visits(states)
    if kind == "visits":
        return mc.CTHMM(chain, EMISSION), visits(draw(rng, EMISSION[states]))

    model, rates_from = {
        "events": (mc.MMPP(chain, INTENSITY / unit), lambda x, y: INTENSITY[[x]]),
        "updates": (
            mc.CTHMM(chain, EMISSION, update_rate=INTENSITY / unit),
            lambda x, y: INTENSITY[x] * EMISSION[x],
        ),
        "cmom": (mc.CMOM(chain, JUMP_RATES / unit), lambda x, y: JUMP_RATES[x, y]),
    }[kind]
    times, values = jumps_seen(rng, rates_from, n)
    return model, mc.Events(unit * times, values, subjects=subjects)


ON_SERIES = ["white noise", "vector", "counts"]
KINDS = [*ON_SERIES, "markov", "visits", "events", "updates", "cmom"]
CASES = [(kind, "exact") for kind in KINDS]
CASES += [(kind, scheme) for kind in ON_SERIES for scheme in ("euler", "implicit")]


def assert_same(one, other, tolerance=2e-3):
    """The estimates differ by a small share of a standard error, and so do the errors."""
    assert one.converged and other.converged and one.boundary == other.boundary
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
    a, b = one.table(), other.table()
    assert ((a.estimate - b.estimate).abs() <= tolerance * a.stderr.fillna(0.1)).all()
    np.testing.assert_allclose(a.stderr, b.stderr, rtol=tolerance)


def intensity(x, p):
    return p.high if x else p.low
