import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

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


@pytest.fixture(scope="module")
def estimates():
    """Standard errors that are right, or half of what they should be."""
    trial = lambda rng, n, claimed: {"x": mc.Estimate(1 + rng.normal() / n, claimed / n)}
    grid = {"n": [1, 10, 100], "claimed": [1.0, 0.5]}
    return mc.Study(trial, grid=grid, truth=1).run(400, rng=0)


def test_each_panel_holds_its_own_cell_with_its_normal_curve(estimates):
    panels = mc.plot_histogram(estimates, "x", row="claimed", col="n", normal=True)
    assert panels.shape == (2, 3) and panels[1, 2].get_title() == "claimed=0.5, n=100"
    values = estimates.x.sel(claimed=0.5, n=100)
    assert panels[1, 2].patches[0].get_data().edges[0] == values.min()
    x, y = panels[1, 2].lines[-1].get_data()
    assert_allclose(y, stats.norm.pdf(x, float(values.mean()), float(values.std(ddof=1))))
    texts = [text.get_text() for text in panels.figure.legends[0].get_texts()]
    assert texts == ["truth", "fitted normal"]


def test_standardized_errors_are_held_against_the_standard_normal(estimates, ax):
    cell = {"n": 10, "claimed": 0.5}
    errors = np.sort((estimates.x.sel(cell) - 1) / 0.05)
    points, diagonal = mc.plot_qq(estimates, "x", standardize=True, ax=ax, **cell).lines
    assert_allclose(points.get_ydata(), errors)
    assert_allclose(stats.norm.cdf(points.get_xdata()[0]), 0.5 / 400)
    assert_allclose(*diagonal.get_data())
    ax = mc.plot_histogram(estimates, "x", standardize=True, normal=True, **cell)
    assert_allclose(ax.patches[0].get_data().edges[[0, -1]], errors[[0, -1]])
    assert_allclose(ax.lines[-1].get_ydata().max(), stats.norm.pdf(0))


def test_coverage_is_drawn_against_the_level_or_a_setting(estimates):
    levels, shares = mc.plot_coverage(estimates, "x", n=1, claimed=0.5).lines[0].get_data()
    expected = 2 * stats.norm.cdf(0.5 * stats.norm.ppf((1 + levels) / 2)) - 1
    assert (abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / 400)).all()
    ax = mc.plot_coverage(estimates, "x", over="n", level=0.8, claimed=1.0)
    summary = mc.summarize(estimates.sel(claimed=1.0), level=0.8)
    assert_allclose(ax.lines[0].get_ydata().astype(float), summary.coverage)


def test_reference_slopes_and_the_dashed_lines_name(estimates, runs, ax):
    mc.plot_convergence(estimates, "x", over="n", slope=[-1, -0.5], ax=ax)
    slopes = [np.divide(*np.diff(np.log(line.get_data()))[::-1, 0]) for line in ax.lines[-2:]]
    assert_allclose(slopes, [-1, -0.5])
    assert legend(mc.plot_trajectories(runs, "path", truth_label="exact EM"))[-1] == "exact EM"


def test_a_dimension_wins_over_a_new_option_of_its_name(ax):
    trial = lambda rng, normal, row, slope: rng.random() + 10 * normal
    grid = {"normal": [True, False], "row": [None, "a"], "slope": [1, 2]}
    runs = mc.Study(trial, grid=grid).run(20, rng=0)
    mc.plot_histogram(runs, "value", ax=ax, normal=False, row=None, slope=2)
    assert ax.get_title() == "normal=False, row=None, slope=2" and ax.dataLim.x1 < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row": "size"}, "no dimension 'size'"),
        ({"row": "n", "col": "n"}, "different dimensions"),
        ({"row": "n", "ax": Figure().subplots()}, "cannot be given with ax"),
        ({"standardize": True}, "as an Estimate"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(runs, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.plot_histogram(runs, "x", **options)


def test_standardized_errors_agree_with_coverage_about_a_stated_bias(ax):
    runs = mc.Study(lambda rng: mc.Estimate(rng.normal(-2), 1.0, bias=-2.0), truth=0.0).run(
        50, rng=0
    )
    errors = mc.plot_qq(runs, "value", ax=ax, standardize=True).lines[0].get_ydata()
    assert_allclose(errors, np.sort(runs["value"]) + 2)
    assert np.mean(abs(errors) < 1.96) == mc.summarize(runs)["coverage"].item()


def test_coverage_is_joined_in_the_order_of_the_sizes(ax):
    trial = lambda rng, n: mc.Estimate(rng.normal(), 1.0 if n == 4 else 0.0)
    runs = mc.Study(trial, grid={"n": [64, 4, 16]}, truth=0.0).run(10, rng=0)
    sizes, shares = mc.plot_coverage(runs, "value", over="n", ax=ax).lines[0].get_data()
    assert list(sizes) == [4, 16, 64] and shares[0] > shares[1] == 0
