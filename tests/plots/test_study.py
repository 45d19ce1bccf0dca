import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mcsim as mc


@pytest.fixture(scope="module")
def runs():
    def trial(rng, n, rule):
        path = np.array([1, 2, np.nan if n == 4 else 3]) + rng.normal(size=3) / n**0.5
        return {"x": path[0], "path": ({"iteration": [1, 2, 3]}, path), "k": rng.poisson(2)}

    grid = {"n": [4, 64], "rule": [r"$\bad{$", None]}
    return mc.Study(trial, grid=grid, truth={"x": 1, "path": [1, 2, 3]}).run(200, rng=0)


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_histogram_is_a_density_with_the_truth_marked(runs, ax):
    assert mc.plot_histogram(runs, "path", ax=ax, n=64, rule=None, iteration=[2, 3]) is ax
    assert (ax.get_title(), legend(ax)) == (
        "n=64, rule=None",
        ["iteration=2", "iteration=3", "truth"],
    )
    assert [line.get_xdata()[0] for line in ax.lines] == [2, 3]
    heights, edges, _ = ax.patches[-1].get_data()
    assert_allclose(heights @ np.diff(edges), 1)
    assert edges[0] == runs.path.sel(n=64, rule=None, iteration=3).min()


def test_counts_get_a_bin_each_and_constant_or_missing_values_are_drawn(runs, ax):
    heights, edges, _ = mc.plot_histogram(runs, "k", ax=ax, n=4, rule=None).patches[0].get_data()
    assert_allclose(edges[:3], [-0.5, 0.5, 1.5])
    assert_allclose(heights[2], (runs.k.sel(n=4, rule=None) == 2).mean())
    mc.plot_histogram(runs.assign(x=0 * runs.x + 1e30), "x", ax=ax)
    mc.plot_histogram(runs, "path", ax=ax, n=4, iteration=3)


def test_the_convergence_line_has_the_fitted_slope(runs, ax):
    mc.plot_convergence(runs, "x", over="n", ax=ax, rule=None)
    rate = mc.convergence_rate(runs, "x", over="n", rule=None)
    x, y = ax.lines[0].get_data()
    assert_allclose(np.diff(np.log(y)) / np.diff(np.log(x)), rate.value)
    assert_allclose(y, mc.summarize(runs.sel(rule=None), "x")["rmse"])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert legend(ax) == [f"slope {rate.value:.3f} ± {rate.stderr:.3f}"]


def test_trajectories_show_paths_their_mean_and_the_truth(runs, ax):
    *paths, mean, truth = mc.plot_trajectories(runs, "path", ax=ax, paths=3, n=4, rule=None).lines
    values = runs.path.sel(n=4, rule=None).values
    assert_allclose([line.get_ydata() for line in paths], values[:3])
    assert_allclose(mean.get_ydata(), values.mean(0))
    assert_allclose(truth.get_ydata(), [1, 2, 3])


def test_labels_are_not_read_as_mathematics(runs, ax):
    mc.plot_histogram(runs.rename(x="$x^$", n="_n"), "$x^$", ax=ax, rule=r"$\bad{$")
    ax.figure.draw_without_rendering()
    assert [text.strip() for text in legend(ax)] == ["_n=4", "_n=64"]


def test_too_many_cells_ask_for_a_selection(ax):
    runs = mc.Study(lambda rng: np.zeros(50)).run(2)
    with pytest.raises(mc.InputError, match="value_index=49"):
        mc.plot_histogram(runs, "value", ax=ax)
