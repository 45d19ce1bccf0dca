"""Pictures of filters."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hidden_cases import RATES
from numpy.testing import assert_allclose

import mcsim as mc


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_few_states_are_stacked_for_one_subject():
    model = mc.WhiteNoise(mc.MarkovChain(RATES, states=list("abc")), [-1, 0, 1], 0.3)
    data = mc.Series(np.zeros(30), dt=1.0, subjects=np.repeat(["x", "y"], [10, 20]))
    result = mc.exact_smoother(model, data)
    ax = result.plot(subject="y")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("abc")
    assert ax.get_xlim() == (0, 19) and result.plot().get_xlim() == (0, 9)
    with pytest.raises(mc.InputError, match="no subject 'z'"):
        result.plot(subject="z")


def test_many_states_are_drawn_by_their_mean_and_many_rows_are_thinned():
    model = mc.WhiteNoise(mc.MarkovChain(1 - np.eye(12)), np.arange(12), 0.3)
    result = mc.exact_filter(model, mc.Series(np.linspace(0, 11, 10_000), dt=1.0))
    (line,) = result.plot().lines
    assert_allclose(line.get_ydata(), result.mean.values.reshape(-1, 2).mean(axis=1))
