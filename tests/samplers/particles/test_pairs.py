"""Every pair of a signal and a way of seeing it, against its oracle."""

import itertools
import math
import warnings

import numpy as np
import pytest
from scipy import stats
from state_space_cases import SIGNALS, WAYS, assert_near, pair

import mcsim as mc

COPIES = 600
PLANE = mc.LinearChain([[0.7, 0.3], [-0.2, 0.5]], [0.3, 0.2], dt=0.5, initial="stationary")
CASES = {
    f"{signal}, {way}": pair(signal, way)
    for signal, way in itertools.product(SIGNALS, WAYS)
    if signal != "discrete chain" or not isinstance(WAYS[way][1], mc.Events)
}
CASES["linear chain, correlated noise"] = (
    mc.WhiteNoise(PLANE, [[1, 0.5], [0.3, -1]], noise_covariance=[[1.0, 0.6], [0.6, 0.9]]),
    mc.Series([[0.5, -1.0], [np.nan, 2.0], [np.nan, np.nan], [0.1, 0.8]], dt=0.5),
)


def repeated(data):
    """Independent subjects that all have the same rows."""
    times, subjects = np.tile(data.times, COPIES), np.repeat(np.arange(COPIES), len(data))
    values = None if data.values is None else np.concatenate([data.values] * COPIES)
    if isinstance(data, mc.Series):
        return mc.Series(values, times=times, subjects=subjects)
    if isinstance(data, mc.Visits):
        return mc.Visits(times, values, subjects=subjects)
    return mc.Events(times, values, subjects=subjects, start=data.start, end=data.end)


@pytest.mark.parametrize("name", CASES)
def test_particles_agree_with_the_oracle_and_their_likelihood_is_unbiased(name):
    model, data = CASES[name]
    steps = {"max_step": 0.01} if "diffusion" in name else {}
    truth = mc.exact_filter(model, data, grid=(-4.0, 4.5, 301) if steps else None)
    result = mc.particle_filter(model, data, n=10_000, rng=0, **steps)
    assert_near(result, truth.log_likelihood)
    assert (abs(result.mean - truth.mean) <= 4.5 * result.mean_stderr + 1e-9).all()

    # So few particles, on the same rows over and over, rightly draw warnings.
    with warnings.catch_warnings(action="ignore", category=mc.McsimWarning):
        few = mc.particle_filter(model, repeated(data), n=16, rng=1, **steps)
    ratios = np.exp(few.log_predictive.reshape(COPIES, -1).sum(axis=1) - truth.log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(COPIES) < 0.25


def test_an_epidemic_in_noisy_counts_agrees_with_its_oracle():
    sir = mc.JumpProcess(
        [[-1, 1], [0, -1]],
        lambda t, y, p: (p.contact * y[0] * y[1] / 763, p.removal * y[1]),
        initial=(762, 1),
        params={"contact": 1.8, "removal": 0.5},
    )
    flu = mc.StateSpace(sir, lambda x, y, p: stats.poisson.logpmf(y, 0.9 * x[1] + 0.1))
    counts = mc.Series([None, 3, 7, 24, 71, 175, 258, 247, 186, 130, 85, 52, 34, 19, 13], dt=1.0)
    truth, result = mc.exact_filter(flu, counts), mc.particle_filter(flu, counts, n=10_000, rng=0)
    assert_near(result, truth.log_likelihood, 0.1)
    assert (abs(result.mean - truth.mean) <= 4.5 * result.mean_stderr + 1e-9).all()
