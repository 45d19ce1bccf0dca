"""Fits of jump processes that are seen at visits."""

import math
from pathlib import Path

import numpy as np
import pytest
from jump_bridge_cases import EYAM_LOGS, cases
from scipy import optimize

import mcsim as mc

TABLE = np.loadtxt(Path(__file__).parents[3] / "examples" / "eyam.csv", delimiter=",", skiprows=1)
EYAM = mc.Visits(TABLE[:, 0], TABLE[:, 1:])
BEST = {"contact": (0.019602, 0.001785), "removal": (3.2038, 0.2895)}
POOR = cases.SIR.replace(contact=0.002, removal=10.0)
DOSED = mc.JumpProcess(
    [1, -1],
    lambda t, y, p: (math.exp(p.level + p.effect * p.dose), y / p.stay),
    params={"level": 0.0, "effect": 0.0, "stay": 3.0},
    covariates={"dose": 0.0},
)


def assert_agree(em, exact):
    assert em.converged and exact.converged
    for name, (value, stderr, _) in exact.table().iterrows():
        assert 0 < em.monte_carlo_error[name] < stderr / 10
        assert abs(em.params[name] - value) < 4 * em.monte_carlo_error[name]
        assert em.stderr[name] == pytest.approx(stderr, rel=0.1)
    assert em.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.3)


def test_eyam_from_a_poor_start():
    exact = mc.fit(POOR, EYAM, method="direct")
    assert exact.log_likelihood == pytest.approx(-40.517992, abs=1e-6)
    for name, (value, stderr) in BEST.items():
        assert exact.params[name] == pytest.approx(value, rel=1e-4)
        assert exact.stderr[name] == pytest.approx(stderr, rel=2e-3)
    assert_agree(mc.fit(POOR, EYAM, rng=0), exact)


@pytest.mark.parametrize("method", ["em", "direct"])
def test_held_parameters_and_bounds(method):
    held = mc.fit(cases.SIR, EYAM, method=method, fixed=["removal"], rng=0)
    assert (held.params["removal"], held.stderr["removal"], held.n_parameters) == (3, 0, 1)
    start = cases.SIR.replace(removal=2.0)
    bounded = mc.fit(start, EYAM, method=method, bounds={"removal": (None, 2.5)}, rng=0)
    assert bounded.boundary == ("removal",)
    assert bounded.params["removal"] == pytest.approx(2.5, abs=0.003)


def test_subjects_covariates_and_rates_that_are_not_linear():
    doses, times = [0.0, 0.0, 1.0, 2.0], [0.0, 0.5, 1.0, 2.0]
    truth = DOSED.replace(level=1.0, effect=0.5, stay=1.0, initial=2)
    paths = [mc.simulate(truth.replace(dose=x), horizon=2.0, rng=i) for i, x in enumerate(doses)]
    rows = np.array([path.at(times)[0] for path in paths], float)
    rows[1, 2] = np.nan
    covariates = {"dose": np.repeat(doses, 4), "unused": np.arange(16.0)}
    data = mc.Visits(times * 4, rows.ravel(), subjects=np.arange(16) // 4, covariates=covariates)

    def loss(x):
        total = 0.0
        for dose, row in zip(doses, rows, strict=True):
            y, gaps = row[row >= 0].astype(int), np.diff(np.array(times)[row >= 0])
            for a, b, gap in zip(y, y[1:], gaps, strict=False):
                law = cases.servers_law(a, b, math.exp(x[0] + x[1] * dose), 1 / x[2], gap)
                total -= math.log(law[0])
        return total

    exact = mc.fit(DOSED, data, method="direct")
    best = optimize.minimize(loss, [1.0, 0.5, 1.0], method="Nelder-Mead", tol=1e-8)
    assert exact.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert exact.n_observations == 11
    assert_agree(mc.fit(DOSED, data, rng=0), exact)


def test_rates_that_vary_and_gaps_that_repeat():
    """With no departures the counts are Poisson, and the maximum has a closed form."""
    times, rows = [0.0, 0.5, 1.0], [[0, 7, 9], [0, 7, 11], [0, 9, 11], [0, 7, 9]]
    data = mc.Visits(times * 4, np.ravel(rows), subjects=np.arange(12) // 3)
    start = cases.SEASONAL.replace(arrival=3.0, swing=0.1, service=0.0)
    fit = mc.fit(start, data, fixed=["service"], rng=0)
    best = {"arrival": 10.0, "swing": math.pi / 2 * (30 - 10) / 40}
    assert abs(fit.params["swing"] - best["swing"]) < 4 * fit.monte_carlo_error["swing"]
    assert fit.params["arrival"] == pytest.approx(best["arrival"], rel=1e-3)
    assert fit.stderr["arrival"] == pytest.approx(math.sqrt(40) / 4, rel=0.02)
    assert fit.stderr["swing"] == pytest.approx(math.pi * math.sqrt(0.75 * 0.25 / 40), rel=0.1)


@pytest.mark.parametrize("method", ["em", "direct"])
def test_an_impossible_row_is_named(method):
    data = mc.Visits([0, 1, 2], [(254, 7), (235, 14), (240, 3)])
    with pytest.raises(mc.InputError, match=r"row 2 \(time 2\) is impossible"):
        mc.fit(cases.SIR, data, method=method, rng=0)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (cases.SIR, mc.Visits([0, 1], [7, 14]), "2 coordinates"),
        (cases.SIR, mc.Visits([0, 1], [(254, 7), (np.nan, 14)]), "in part only"),
        (cases.SIR, mc.Visits([0, 1], [(254, 7), (235.5, 14)]), "whole numbers"),
        (cases.SIR, mc.Visits([0, 0], [(254, 7), (235, 14)]), "tied"),
        (cases.SIR, mc.Visits([0], [(254, 7)]), "two different times"),
        (cases.SIR, mc.Visits([0, 1], [(254, 7), (235, -1)]), r"y=\[235, -1\]"),
        (cases.SIR, mc.Events([0.5], start=0, end=1), "Visits"),
        (DOSED, mc.Visits([0, 1], [1, 0], exact=[0]), "exact="),
        (DOSED, mc.Visits([0, 1], [1, 0], covariates={"stay": [1, 1]}), "twice"),
        (DOSED, mc.Visits([0, 1, 2], [1, None, 0], covariates={"dose": [0, 1, 1]}), "'dose'"),
    ],
)
def test_bad_data(model, data, words):
    with pytest.raises(mc.InputError, match=words):
        mc.fit(model, data, rng=0)


def test_a_file_with_a_column_for_each_coordinate():
    path = Path(__file__).parents[3] / "examples" / "eyam.csv"
    for value in (["susceptible", "infected"], "susceptible,infected", (2, 3)):
        data = mc.read_visits(path, value=value)
        assert np.array_equal(np.column_stack([data.times, data.values]), TABLE)
    assert np.array_equal(mc.read_visits(path, value=[3, 2]).values, TABLE[:, :0:-1])
    with pytest.raises(mc.InputError, match="different columns"):
        mc.read_visits(path, value=["infected", "infected"])
    with pytest.raises(mc.InputError, match="one column of states"):
        mc.read_visits(path, value=[2, 3], exact=[0])


def test_fits_are_compared_exactly_and_by_bridges():
    models = {"given": cases.SIR, "fitted": mc.fit(cases.SIR, EYAM, method="direct")}
    exact = mc.compare(models, EYAM)
    assert exact["log_likelihood"].tolist() == pytest.approx([sum(EYAM_LOGS), -40.517992], abs=1e-5)
    factor = -40.517992 - math.log(7) - sum(EYAM_LOGS)
    assert exact.running["fitted"].loc[4.0] == pytest.approx(factor, abs=1e-5)
    drawn = mc.compare(models, EYAM, method="particles", n=2000, rng=0).loc["fitted"]
    assert drawn["method"] == "bridges"
    assert abs(drawn["log_bayes_factor"] - factor) < 4 * drawn["log_bayes_factor_stderr"] < 1
