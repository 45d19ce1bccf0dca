import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import mcsim as mc
from mcsim.samplers.particles._lag import strongest_lag

STUDIES = Path(__file__).parents[3] / "studies"
cases = SimpleNamespace(**runpy.run_path(str(STUDIES / "_particle_cases.py")))
SLOW = "OU with a quarter of its volatility"


def outcomes(name, seeds):
    """For each seed, whether the interval covers the truth and whether there is a warning."""
    case, found = cases.CASES[name], []
    for seed in range(seeds):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = mc.particle_filter(case.model, cases.data(name), n=case.n, rng=seed)
        low, high = result.estimate.interval()
        found.append((low <= cases.truth(name) <= high, bool(caught)))
    return np.array(found).T


@pytest.mark.parametrize(
    "name",
    [
        SLOW,
        "a mild shift in a long record",
        "a rare change of level",
        "a change that no particle makes",
        "bursts at a thousandth of their pace",
    ],
)
def test_lagging_particles_seldom_miss_in_silence(name):
    covers, warns = outcomes(name, 100)
    assert (~covers & ~warns).mean() <= 0.1


@pytest.mark.parametrize("name", ["OU in noise", "two levels", "bursts"])
def test_a_sound_model_is_covered_and_seldom_warns(name):
    covers, warns = outcomes(name, 200)
    assert covers.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 200))
    assert warns.mean() <= 0.05


def test_a_studys_coverage_allows_for_the_bias_as_the_interval_does():
    def trial(rng):
        return {"x": mc.Estimate(rng.normal(-2.0, 2.0), 2.0, bias=-2.0)}

    runs = mc.Study(trial, replications=400, truth={"x": 0.0}).run(rng=0)
    (coverage,) = mc.summarize(runs)["coverage"]
    ends = mc.Estimate(runs["x"].values, 2.0, bias=-2.0).interval()
    assert coverage == np.mean((ends[0] <= 0) & (ends[1] >= 0)) > 0.91


def test_a_long_record_states_its_bias():
    name = "OU in noise, 5,000 rows"
    model, data = cases.CASES[name].model, cases.data(name)
    estimates = [mc.particle_filter(model, data, n=1000, rng=k).estimate for k in range(25)]
    misses = np.array([e.value - e.bias for e in estimates]) - cases.truth(name)
    assert abs(misses.mean()) < 3 * misses.std() / 5
    assert "low by about" in str(estimates[0])


def test_lag_is_seen_in_short_pieces():
    model, data, result = cases.CASES[SLOW].model, cases.data(SLOW), None
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rows in np.split(np.arange(len(data)), 60):
            piece = mc.Series(data.values[rows], dt=0.1, times=data.times[rows])
            result = mc.particle_filter(model, piece, n=1000, rng=0, after=result)
    assert "lag behind the data" in str(caught[-1].message)


def test_a_short_lag_in_a_long_record_is_found_and_noise_is_not():
    pulls = 0.3 * np.random.default_rng(0).standard_normal((50_000, 2))
    assert strongest_lag(pulls).score < 3
    pulls[30_000:30_100, 1] += 0.5
    score, row = strongest_lag(pulls)
    assert score > 4
    assert 30_000 <= row < 30_110


def test_compare_names_the_model_that_lags_and_removes_the_bias():
    models = {"right": cases.noisy_ou(0.4), "slow": cases.noisy_ou(0.1)}
    data, options = cases.data(SLOW), {"method": "particles", "n": 400}
    with warnings.catch_warnings(record=True, action="always") as caught:
        tables = [mc.compare(models, data, rng=k, **options) for k in range(150)]
    lags = [str(each.message) for each in caught if "particles lag" in str(each.message)]
    assert len(lags) > 140
    assert all("the model 'slow'" in words and "guided=True" in words for words in lags)
    misses = [table.log_likelihood["right"] - cases.truth("OU in noise") for table in tables]
    assert abs(np.mean(misses)) < 3 * np.std(misses) / np.sqrt(150)
    assert tables[0].running.iloc[-1].values == pytest.approx(tables[0].log_bayes_factor.values)


@pytest.mark.parametrize("guided", [False, True])
def test_a_change_that_no_particle_makes_is_seen_in_short_pieces(guided):
    name, result = "a change that no particle makes", None
    model, data = cases.CASES[name].model, cases.data(name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rows in np.split(np.arange(len(data)), 50):
            piece = mc.Series(data.values[rows], dt=1.0, times=data.times[rows])
            result = mc.particle_filter(model, piece, n=1000, rng=0, guided=guided, after=result)
    if guided:
        assert not caught and result.log_likelihood == pytest.approx(cases.truth(name), abs=1e-8)
    else:
        assert f"by about {cases.truth(name) - result.log_likelihood:.2g} " in str(
            caught[-1].message
        )
