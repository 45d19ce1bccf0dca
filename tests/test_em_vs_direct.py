import runpy
from pathlib import Path

import numpy as np
import pytest

import mcsim as mc

STUDY = runpy.run_path(str(Path(__file__).parent.parent / "studies" / "em_vs_direct.py"))


def iterations_a_digit(a):
    """EM's cost near the maximum, on the first path whose maximum is not on a bound."""
    for seed in range(5):
        model, data, options = STUDY["experiment"](np.random.default_rng(seed), a, "theta3")
        top = mc.fit(model, data, **options | {"tolerance": 1e-8, "stderr": True})
        if not top.boundary:
            return np.log(0.1) / np.log(STUDY["error_kept"](top, "theta3", data))


def test_em_needs_far_more_iterations_with_little_noise():
    assert iterations_a_digit(0.01) > 10 * iterations_a_digit(1.0)


@pytest.mark.parametrize("free", ["theta1", "theta2", "theta4"])
def test_each_other_parameter_can_be_freed(free):
    model, data, options = STUDY["experiment"](np.random.default_rng(1), 1.0, free)
    direct, em = (mc.fit(model, data, method=method, **options) for method in ("direct", "em"))
    assert list(direct.table().index) == [free] and direct.iterations > 0
    assert em.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-3)


def test_the_curves_that_are_drawn_lie_below_the_likelihood():
    drawn = {k: v[1] for k, v in STUDY["curves"](np.random.default_rng(1), 1.0, "theta3").items()}
    assert drawn["direct_height"][-1] > max(drawn["log_likelihood"]) - 1e-3
    assert drawn["direct_height"][-1] > drawn["em_height"][-1] - 1e-3
    ceiling = np.interp(drawn["auxiliary_value"], drawn["value"], drawn["log_likelihood"])
    assert np.all(drawn["auxiliary"] < ceiling + 0.02)
