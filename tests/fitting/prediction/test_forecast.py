import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mcsim as mc

OU = mc.OUChain(0.5, 2.0, 0.8, 0.25)
SERIES = mc.Series([1.0, 3.0, 2.5, 4.0], times=[10.0, 11.0, 12.0, 13.0])
RATES = np.array([[-0.25, 0.2, 0.05], [0.1, -0.4, 0.3], [0, 0, 0]])
TWO = mc.MarkovChain([[0, 1], [2, 0]])
MODULATED = mc.MMPP(TWO, [1.0, 5.0])


def ou_law(start, leads, variance=0.0):
    slope = (1 - 0.5 * 0.25) ** (np.asarray(leads) / 0.25)
    own = 0.8**2 * 0.25 * (1 - slope**2) / (1 - 0.875**2)
    return 2 + slope * (start - 2), np.sqrt(own + slope**2 * variance)


def test_ou_has_its_closed_form_with_several_steps_between_samples():
    ahead = mc.forecast(OU, SERIES, horizon=2.5)
    mean, sd = ou_law(4.0, [1, 2, 2.5])
    assert ahead.times.tolist() == [14, 15, 15.5]
    assert_allclose([ahead.mean, ahead.sd], [mean, sd])
    assert_allclose(ahead.quantile(0.9), stats.norm.ppf(0.9, mean, sd))
    assert not ahead.mean_stderr.any() and ahead.observed is ahead
    assert len(ahead.plot().collections) == 3


def test_each_subject_goes_on_from_its_last_row_even_if_that_is_missing():
    data = mc.Series([1.0, 3.0, np.nan, 0.0, 5.0], dt=1.0, subjects=[*"aaabb"])
    ahead = mc.forecast(OU, data, horizon=1.0)
    assert ahead.times.tolist() == [3, 2] and ahead.mean.subject.values.tolist() == ["a", "b"]
    assert_allclose(ahead.mean, ou_law(np.array([3.0, 5.0]), [2, 1])[0])
    ahead.plot(subject="b")


def test_a_vector_that_is_seen_in_part_is_conditioned_on():
    matrix, spread = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[1, 0.5], [0.5, 2]])
    data = mc.Series([[1.0, 2.0], [3.0, np.nan]])
    ahead = mc.forecast(mc.LinearChain(matrix, spread), data, horizon=1)
    assert_allclose(ahead.mean[0], matrix @ [3, 1.5 + 0.5 * (3 - 1.5)])
    assert_allclose(ahead.sd[0] ** 2, 1.75 * matrix[:, 1] ** 2 + [1, 2])


def test_named_columns_are_matched_to_the_coordinates():
    chain = mc.LinearChain([[0.5, 0], [0, 0.1]], 1.0, coordinates=["a", "b"])
    ahead = mc.forecast(chain, mc.Series(pd.DataFrame({"b": [1.0], "a": [8.0]}), dt=1), horizon=2)
    assert ahead.mean.sel(component="a").values.tolist() == [4, 2]
    assert [line.get_ydata()[0] for line in ahead.plot().lines] == [4, 8, 0.1, 1]


def test_paths_of_a_diffusion_take_the_fits_steps():
    diffusion = mc.Diffusion(lambda x, p: 0.5 * (2 - x), lambda x, p: 0.8, 0.0)
    ahead = mc.forecast(diffusion, SERIES, horizon=3, steps=4, n=100_000, rng=0)
    mean, sd = ou_law(4.0, [1, 2, 3])
    assert (abs(ahead.mean - mean) < 4 * ahead.mean_stderr).all()
    assert_allclose(ahead.mean_stderr, sd / math.sqrt(100_000), rtol=0.02)
    assert_allclose(ahead.quantile(0.9), stats.norm.ppf(0.9, mean, sd), atol=0.02)
    own = mc.forecast(diffusion, SERIES, horizon=1, rng=0)
    assert abs(own.mean - 2 - 2 * math.exp(-0.5)) < 4 * own.mean_stderr


def test_cir_says_when_it_goes_below_zero():
    mc.forecast(mc.CIRChain(0.5, 4.0, 0.2, 0.5, 0.25), SERIES, horizon=3, rng=0)
    with pytest.warns(mc.McsimWarning, match="below zero"):
        mc.forecast(mc.CIRChain(0.5, 0.5, 1.5, 0.5, 0.25), SERIES, horizon=3, rng=0)


def test_a_jump_process_keeps_its_last_covariate():
    deaths = mc.JumpProcess([-1], lambda t, y, p: (p.dose * y,), covariates={"dose": 0.0})
    data = mc.Visits([0, 1], [60, 50], covariates={"dose": [0.1, 0.4]})
    ahead = mc.forecast(deaths, data, horizon=2, dt=1, rng=0)
    assert (abs(ahead.mean - 50 * np.exp([-0.4, -0.8])) < 4 * ahead.mean_stderr).all()


def test_the_prevalence_of_cav_is_the_matrix_exponential(shared_data):
    table = pd.read_csv(shared_data / "cav.csv")
    data = mc.Visits(table.time, table.state, subjects=table.subject, labels=[1, 2, 3, 4], exact=4)
    start = [[0, 0.1, 0, 0.05], [0.2, 0, 0.3, 0.05], [0, 0.1, 0, 0.3], [0, 0, 0, 0]]
    fit = mc.fit(mc.MarkovChain(start), data, stderr=False)
    ahead = mc.forecast(fit, data, horizon=5.0)
    now = np.bincount(table.groupby("subject").state.last() - 1) / len(data.subjects)
    prevalence = ahead.probabilities.groupby("lead").mean()
    for lead in (1.0, 5.0):
        assert_allclose(prevalence.sel(lead=lead), now @ linalg.expm(lead * fit.model.rates))
    ahead.plot()


def test_a_misclassified_chain_forecasts_its_symbols():
    emission = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
    model = mc.CTHMM(mc.MarkovChain(RATES, initial=0), emission)
    data = mc.Visits([0, 1, 2], [0, 1, 9], censored={9: [0, 1]})
    law = mc.exact_filter(model, data).probabilities[-1].values @ linalg.expm(3 * RATES)
    ahead = mc.forecast(model, data, horizon=3)
    assert_allclose(ahead.probabilities[-1], law)
    assert_allclose(ahead.observed.probabilities[-1], law @ emission)
    seen = mc.forecast(model, data, horizon=3, method="particles", rng=0).observed
    assert (abs(seen.probabilities - law @ emission) < 4 * seen.probabilities_stderr)[-1].all()


def test_events_go_on_from_the_end_of_each_window():
    data = mc.Events([0.5, 0.9, 1.0, 0.2], subjects=[0, 0, 0, 1], start=0, end=[1.0, 2.0])
    laws = mc.exact_filter(MODULATED, data).probabilities[[2, -1]].values
    ahead = mc.forecast(MODULATED, data, horizon=0.2, dt=0.2)
    assert_allclose(ahead.times, [1.2, 2.2])
    assert_allclose(ahead.probabilities, laws @ linalg.expm(0.2 * TWO.rates))
    drawn = mc.forecast(MODULATED, data, horizon=0.2, dt=0.2, method="particles", rng=0)
    assert (abs(drawn.mean - ahead.mean) < 4 * drawn.mean_stderr).all()


def test_events_to_come_are_counted_and_a_seen_chain_goes_on():
    data = mc.Events([0.5, 0.9, 1.0], start=0)
    now = mc.exact_filter(MODULATED, data).probabilities[-1, 1].item()
    seen = mc.forecast(MODULATED, data, horizon=1, dt=0.5, n=3000, rng=0).observed
    leads = np.array([0.5, 1])
    mean = leads + 4 * (leads / 3 + (now - 1 / 3) * (1 - np.exp(-3 * leads)) / 3)
    assert (abs(seen.mean - mean) < 4 * seen.mean_stderr).all()
    seen.plot()
    model = mc.CMOM(TWO, [np.maximum(RATES, 0)] * 2, symbols=[*"abc"])
    data = mc.Events([0, 1], ["a", "b"], end=2)
    seen = mc.forecast(model, data, horizon=2, n=3000, rng=0).observed
    errors = abs(seen.probabilities[-1].sel(state=[*"abc"]) - linalg.expm(2 * RATES)[1])
    assert (errors < 4 * seen.probabilities_stderr[-1]).all()


def test_counts_are_forecast_by_draws():
    ahead = mc.forecast(MODULATED, mc.Series([1, 0, 4], dt=0.5), horizon=1, rng=0)
    mean = 0.5 * ahead.probabilities.values @ [1, 5]
    assert (abs(ahead.observed.mean - mean) < 4 * ahead.observed.mean_stderr).all()


@pytest.mark.parametrize("options", [{}, {"method": "particles"}, {"grid": (-4, 8, 400)}])
def test_a_signal_in_noise_and_its_samples(options):
    model = mc.WhiteNoise(OU.replace(initial="stationary"), 1.0, 0.5)
    now = mc.exact_filter(model, SERIES)
    mean, sd = ou_law(now.mean[-1].item(), [1, 2], now.sd[-1].item() ** 2)
    ahead = mc.forecast(model, SERIES, horizon=2, rng=0, **options)
    for law, spread in ((ahead, sd), (ahead.observed, np.hypot(sd, 0.5))):
        assert (abs(law.mean - mean) < 4 * law.mean_stderr + 1e-6).all()
        assert_allclose(law.sd, spread, rtol=0.05 if options else 1e-9)
        law.plot()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"horizon": -1}, "horizon"),
        ({"horizon": 0.1}, "less than the chain's step"),
        ({"dt": 0.3}, "whole number"),
        ({"steps": 4}, "for a Diffusion"),
        ({"method": "particles"}, "hidden model"),
        ({"fit": SERIES}, "a fit or a model"),
        ({"data": [1.0, 2.0]}, "must be a Series"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(mc.InputError, match=words):
        mc.forecast(**{"fit": OU, "data": SERIES, "horizon": 1.0} | arguments)
