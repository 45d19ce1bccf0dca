"""Models that the tests of jump processes share. Few functions mean few compilations."""

import numpy as np
from scipy import stats

import mcsim as mc

BOUNDS = np.array([[0, 2, 0.3], [1, 0, 1], [2, 1, 0]])
THREE = mc.MarkovChain(
    lambda t, p: np.array([[0, 1 + np.sin(2 * t), 0.3], [t / 2, 0, 1], [2, np.exp(-t), 0]]),
    initial=0,
)
BOUNDED = THREE.replace(bounds=BOUNDS)
THREE_LAW = np.array([0.5299653796, 0.2535119900, 0.2165226305])
SLOWER = mc.MarkovChain([[0, 1.5, 0.4], [0.6, 0, 1], [1.8, 0.5, 0]], initial=0)


def birth_rate(t, y, p):
    """A wave with a step in it, undefined after p.last."""
    step = p.step if p.when <= t < p.until else 0.0
    return p.level + p.swing * np.sin(2 * np.pi * t) + step + 0 * np.sqrt(p.last - t)


BIRTHS = mc.JumpProcess(
    [1],
    birth_rate,
    params={"level": 10, "swing": 5, "step": 0, "when": 0, "until": 1e9, "last": 1e9},
)
POISSON = mc.JumpProcess([1], lambda t, y, p: p.level, params={"level": 30})
QUEUE = mc.JumpProcess(
    [1, -1],
    lambda t, y, p: (p.birth + p.crowd * y * y, p.death * y + p.leak),
    params={"birth": 4, "crowd": 0, "death": 1, "leak": 0},
)


def assert_near(estimate, truth):
    """Within four standard errors, which are small enough for that to mean something."""
    assert np.all(np.abs(estimate.value - truth) <= 4 * estimate.stderr), (str(estimate), truth)
    assert np.all(estimate.stderr < 0.05 * np.abs(truth))


def assert_fits(draws, law):
    """Pearson's test of integer draws against `law`, with the rare values pooled."""
    expected = np.append(law, max(1 - np.sum(law), 0)) * len(draws)
    seen = np.bincount(np.minimum(draws, len(law)), minlength=len(expected))
    rare = expected < 10
    pooled = expected[rare].sum()
    assert seen[rare].sum() <= stats.poisson.isf(1e-4, pooled + 1e-9)
    statistic = np.sum((seen - expected)[~rare] ** 2 / expected[~rare])
    assert stats.chi2.sf(statistic, (~rare).sum() - 1) > 1e-4
