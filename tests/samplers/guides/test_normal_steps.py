"""The guide of signals that move by normal draws, against Kalman's filter and a grid."""

import numpy as np
import pytest

import mcsim as mc

PLANE = mc.WhiteNoise(
    mc.LinearChain([[0.9, 0.3], [-0.1, 0.8]], [[0.25, 0.1], [0.1, 0.13]], initial="stationary"),
    np.array([[1.0], [-2.0]]),
    0.1,
)


@pytest.mark.parametrize("branching", ["residual", "systematic", None])
def test_a_linear_model_is_guided_without_error(branching):
    values = mc.simulate(PLANE, horizon=60, dt=1.0, rng=1).values.copy()
    values[[0, 7, 8]] = np.nan
    data = mc.Series(values, subjects=np.arange(len(values)) // 25)
    result = mc.particle_filter(PLANE, data, n=5, rng=0, guided=True, branching=branching)
    exact = mc.exact_filter(PLANE, data).log_likelihood
    assert abs(result.log_likelihood - exact) < 4 * result.estimate.stderr < 1e-6
