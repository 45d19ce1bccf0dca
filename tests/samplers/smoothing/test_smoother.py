"""The particle smoother against Kalman's and the exact one, and the honesty of its errors."""

import math
import pickle

import numpy as np
import pytest
from particle_cases import CHAIN, GRID, PAIRS
from scipy import stats
from state_space_cases import pair

import mcsim as mc
from mcsim.samplers.smoothing import _smoother

SLOW = mc.OUChain(0.1, 0.0, 0.4, 1.0, initial="stationary")
LINEAR = mc.WhiteNoise(SLOW, level=1.0, noise=0.7)
RECORD = mc.simulate(LINEAR, horizon=400, rng=0).data
SHORT = mc.Series(RECORD.values[:30])
REGIMES = mc.WhiteNoise(CHAIN.replace(states=["a", "b", "c"]), [-1.0, 1.0, 0.3], 0.5)


def assert_agrees(model, data, n=10_000, grid=None, **options):
    """Within four standard errors at both ends, and within what so many rows allow between."""
    exact = mc.exact_smoother(model, data, grid=grid)
    smooth = mc.particle_smoother(model, data, n=n, rng=0, **options)
    assert np.array_equal(smooth.times, exact.times)
    assert smooth.mean.dims == exact.mean.dims == smooth.mean_stderr.dims
    scores = (abs(smooth.mean - exact.mean) / (smooth.mean_stderr + 1e-12)).values
    assert scores[[0, -1]].max() < 4 and scores.max() < 4.5
    assert np.median(smooth.mean_stderr / (exact.sd + 1e-12)) < 4 / math.sqrt(n)
    return smooth, exact


def test_a_long_record_agrees_with_kalmans_smoother_and_keeps_its_paths_apart():
    smooth, exact = assert_agrees(LINEAR, RECORD, n=4000)
    assert smooth.ess[0] > 500
    assert abs((smooth.sd / exact.sd).mean() - 1) < 0.005
    bands = smooth.quantile([0.1, 0.9]) - exact.quantile([0.1, 0.9])
    assert abs((bands / exact.sd).mean("time")).max() < 0.015
    assert abs(smooth.log_likelihood - exact.log_likelihood) < 4 * smooth.estimate.stderr


def test_the_paths_have_the_joint_law_of_neighbouring_rows():
    rows, variance = np.arange(len(SHORT)), 0.4**2 / (1 - 0.9**2)
    prior = variance * 0.9 ** abs(rows - rows[:, None])
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.eye(len(rows)) / 0.7**2)
    steps = np.diff(np.eye(len(rows)), axis=0)
    runs = [mc.particle_smoother(LINEAR, SHORT, n=4000, rng=k).paths for k in range(10)]
    assert runs[0].dims == ("path", "time")
    found = [paths.diff("time").var("path").sum() for paths in runs]
    assert abs(np.mean(found) - np.trace(steps @ posterior @ steps.T)) < 4 * stats.sem(found)


def test_the_standard_errors_are_the_spread_over_seeds():
    exact = mc.exact_smoother(LINEAR, SHORT).mean.values
    runs = [mc.particle_smoother(LINEAR, SHORT, n=3200, rng=seed) for seed in range(30)]
    scores = np.array([(run.mean.values - exact) / run.mean_stderr.values for run in runs])
    assert 0.92 < (abs(scores) < 1.96).mean() < 0.99
    assert 0.85 < scores.std() < 1.1


def test_a_vector_state_with_a_matrix_that_is_not_symmetric():
    chain = mc.LinearChain([[0.7, 0.5], [-0.2, 0.6]], [0.2, 0.4], initial="stationary")
    model = mc.WhiteNoise(chain, level=[1.0, 0.0], noise=1.0)
    smooth, _ = assert_agrees(model, SHORT)
    assert smooth.paths.shape == (10_000, 30, 2)
    assert smooth.quantile([0.1, 0.5, 0.9]).shape == (30, 3, 2)


def test_steps_that_depend_on_the_time_and_a_covariate_with_several_to_a_gap():
    def step(k, x, z, p):
        return 0.8 * x + math.sin(k) + p.dose + 0.7 * z

    def log_density(k, x, x_next, p):
        return stats.norm.logpdf(x_next, 0.8 * x + math.sin(k) + p.dose, 0.7)

    chain = mc.DiscreteChain(step, log_density, initial=stats.norm(), covariates={"dose": 0.0})
    data = mc.Series(
        [0.5, 1.0, np.nan, 2.0, 0.0, -1.0, 0.3, 1.0],
        times=[0, 1, 3, 4, 7, 0, 2, 3],
        subjects=list("aaaaabbb"),
        covariates={"dose": [0.0, 1.0, -1.0, 0.5, 0.0, 1.0, -0.5, 0.0]},
    )
    model = mc.WhiteNoise(chain, level=1.0, noise=1.0)
    smooth, _ = assert_agrees(model, data, grid=(-10, 10, 401))
    assert smooth.paths.subject.values.tolist() == list("aaaaabbb")


@pytest.mark.parametrize("name", [name for name in PAIRS if name.startswith("chain")])
def test_a_finite_chains_probabilities(name):
    smooth, exact = assert_agrees(*PAIRS[name])
    assert smooth.probabilities.coords.equals(exact.probabilities.coords)
    assert (abs(smooth.probabilities - exact.probabilities) < 4 * smooth.probabilities_stderr).all()


def test_a_finite_chains_paths_stay_apart_on_a_long_record_and_have_its_labels():
    data = mc.simulate(REGIMES, horizon=600, dt=0.5, rng=1)
    smooth, _ = assert_agrees(REGIMES, data, n=2000)
    assert smooth.ess[:10].min() > 100
    np.testing.assert_allclose((smooth.paths == "b").mean("path"), smooth.probabilities[:, 1])


def test_a_jump_process():
    smooth, _ = assert_agrees(*pair("jump process", "WhiteNoise"))
    assert smooth.paths.dtype.kind == "i"


def test_a_diffusion_is_traced_through_its_ancestors_with_a_warning_when_few_remain():
    model, data = PAIRS["diffusion, WhiteNoise"]
    assert_agrees(model, data, grid=GRID)
    with pytest.warns(mc.McsimWarning, match="few particles.*discretize"):
        mc.particle_smoother(model, mc.simulate(model, horizon=400, dt=0.4, rng=0), n=500, rng=0)


def test_a_model_that_is_too_slow_for_its_data_draws_a_warning():
    data = mc.Series(np.repeat([0.0, 3.0], 50))
    with pytest.warns(mc.McsimWarning, match="cannot be trusted"):
        mc.particle_smoother(LINEAR.replace(rate=0.01, sigma=0.05), data, n=2000, rng=0)


def test_a_mild_lag_draws_the_filters_warning():
    with pytest.warns(mc.McsimWarning, match="lag behind.*The smoother rests"):
        mc.particle_smoother(LINEAR.replace(sigma=0.2), RECORD, n=4000, rng=0)


def test_guided_particles_smooth_a_model_that_is_too_slow_for_its_data():
    slow, data = LINEAR.replace(rate=0.01, sigma=0.05), mc.Series(np.repeat([0.0, 3.0], 50))
    smooth, exact = assert_agrees(slow, data, n=4000, guided=True)
    assert abs((smooth.sd / exact.sd).mean() - 1) < 0.02
    smooth, exact = assert_agrees(LINEAR, SHORT, guided=True)
    np.testing.assert_allclose(smooth.log_predictive, exact.log_predictive, atol=0.1)


def test_expectations_and_their_errors():
    smooth, exact = (
        mc.particle_smoother(LINEAR, SHORT, rng=0),
        mc.exact_smoother(LINEAR, SHORT),
    )
    square = lambda x: x * x
    error = smooth.expectation(square) - exact.mean**2 - exact.sd**2
    assert (abs(error) < 4 * smooth.expectation_stderr(square)).all()


def test_a_state_that_no_path_visits_has_an_error_of_some_width():
    model, data = REGIMES.replace(noise=0.17), mc.Series([-1.0, 1.0, -1.0])
    smooth, exact = mc.particle_smoother(model, data, n=1000, rng=0), mc.exact_smoother(model, data)
    unseen = smooth.probabilities.values == 0
    assert unseen.any() and (exact.probabilities.values[unseen] > 0).all()
    assert (smooth.probabilities_stderr.values[unseen] > 1e-3).all()


def test_a_short_visit_that_no_particle_makes_draws_a_warning_and_widens_the_errors():
    model = mc.WhiteNoise(mc.MarkovChain([[0, 1e-5], [0.1, 0]], initial=0), [0.0, 2.0], 1.0)
    data = mc.Series(np.repeat([0.0, 2.5, 0.0], [20, 4, 20]))
    with pytest.warns(mc.McsimWarning, match="miss a visit that the data favour: at row 2[12]"):
        smooth = mc.particle_smoother(model, data, n=500, rng=0)
    error = smooth.probabilities - mc.exact_smoother(model, data).probabilities
    assert abs(error).max() > 0.1 and (abs(error) < 2 * smooth.probabilities_stderr).all()


def test_an_impossible_subject_leaves_the_others_whole():
    chain = mc.MarkovChain([[0, 1.0], [0, 0]])
    data = mc.Visits([0, 1, 0, 1, 2], [1, 0, 0, np.nan, 1], subjects=list("aabbb"))
    with pytest.warns(mc.McsimWarning, match="died at row 1 of subject 'a'"):
        smooth = mc.particle_smoother(chain, data, rng=0)
    with pytest.warns(mc.McsimWarning, match="impossible"):
        exact = mc.exact_smoother(chain, data)
    assert smooth.log_likelihood == -math.inf and (smooth.probabilities[:2] == 0).all()
    assert np.isinf(smooth.mean_stderr[:2]).all() and smooth.paths[:, :2].isnull().all()
    assert (abs(smooth.mean - exact.mean) < 4 * smooth.mean_stderr).all()


def test_threads_and_the_historys_room_change_no_number(monkeypatch):
    data = mc.Series(SHORT.values, subjects=np.arange(30) // 10)
    first = mc.particle_smoother(LINEAR, data, n=500, rng=3)
    monkeypatch.setattr(_smoother, "_ROOM", 0.3)
    second = mc.particle_smoother(LINEAR, data, n=500, rng=3, n_jobs=2)
    second = pickle.loads(pickle.dumps(second))
    assert first.paths.equals(second.paths) and first.mean_stderr.equals(second.mean_stderr)


def test_the_memory_is_checked_before_anything_is_drawn(monkeypatch):
    monkeypatch.setattr(_smoother, "Population", None)
    with pytest.raises(mc.LimitError, match=r"the smoother.*array_bytes"):
        mc.particle_smoother(LINEAR, RECORD, n=10_000_000)
    with mc.limits(array_bytes=10**6), pytest.raises(mc.LimitError, match="the smoother"):
        mc.particle_smoother(LINEAR, RECORD, n=1000)


def test_a_density_that_is_not_a_number_is_an_error():
    chain = mc.DiscreteChain(SLOW.step, lambda k, x, y, p: np.log(y - x), initial=0.0)
    with pytest.raises(mc.InputError, match="NaN for a step towards row 29"):
        mc.particle_smoother(LINEAR.replace(signal=chain.replace(params=SLOW.params)), SHORT, rng=0)


def test_the_plot_shows_a_few_paths_around_the_mean():
    from matplotlib import pyplot

    smooth = mc.particle_smoother(LINEAR, SHORT, n=1000, rng=0)
    lines = smooth.plot(paths=3).lines
    np.testing.assert_allclose(lines[0].get_ydata(), smooth.mean)
    np.testing.assert_allclose([line.get_ydata() for line in lines[1:]], smooth.paths[:3])
    assert len(smooth.plot(paths=0).lines) == 1
    assert len(mc.particle_smoother(REGIMES, SHORT, rng=0).plot().collections) == 3
    pyplot.close("all")
