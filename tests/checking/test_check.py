"""`check` on each kind of problem: right models pass, and wrong ones fail with their cause."""

import math

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mcsim as mc

QUICK = {"n": 1600, "replications": 20, "rng": 0}
BRIDGE = {"start": 1.0, "end": 0.5, "steps": 5}


def step(k, x, z, p):
    return min(0.9 * x + 0.3 * (p.scale * z + p.shift * (k >= p.since)), p.ceiling)


def log_density(k, x, y, p):
    return stats.norm.logpdf(y, 0.9 * x, 0.3)


RIGHT = {"scale": 1.0, "shift": 0.0, "since": 0.0, "ceiling": 1e9}
CHAIN = mc.DiscreteChain(step, log_density, params=RIGHT)
OU = mc.OUChain(1.0, 0.0, 1.0, 0.1, initial="stationary")
FLIP = mc.MarkovChain([[0, 1], [2, 0]], initial="off", states=["off", "on"])
QUEUE = mc.JumpProcess(
    [1, -1], lambda t, y, p: (2.0 * (y < p.room), 1.0 * y), params={"room": 1e9}, initial=1
)
COUNTS = mc.StateSpace(
    OU,
    lambda x, y, p: stats.poisson.logpmf(y, 3 * math.exp(x)),
    draw=lambda x, rng, p: rng.poisson(p.gain * math.exp(x)),
    params={"gain": 3.0},
)
DATA = mc.Series([2, 4, np.nan, 7, 3, 0, 1], dt=0.1)


def test_a_right_chain_passes_and_the_report_shows_why():
    report = mc.check(CHAIN, **BRIDGE, **QUICK)
    assert report and report.passed and report.cause is None and report.has_oracle
    assert report.tests["passed"].all() and len(report.tests) == 5
    table = report.table().loc["log_density"]
    assert table.index.tolist() == [100, 400, 1600]
    exact = stats.norm.logpdf(0.5, 0.9**5, 0.3 * math.sqrt((1 - 0.81**5) / 0.19))
    assert table["truth"].tolist() == pytest.approx([exact] * 3, abs=1e-5)
    assert {"bias", "coverage", "rate"} <= {*table.columns}
    assert str(report).startswith("PASSED") and "against the oracle" in str(report)
    assert len(report.plot().axes) == 4
    pyplot.close("all")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"scale": 1.05}, "5% more noise"),
        ({"shift": 0.05}, "another drift"),
        ({"shift": 0.2, "since": 4.0}, "at k = 4"),
    ],
)
def test_a_step_that_differs_from_its_density_fails(fault, cause):
    report = mc.check(CHAIN.replace(**fault), **BRIDGE, **QUICK)
    assert not report and cause in report.cause and "FAILED" in str(report)


def test_an_end_that_only_the_density_can_reach_fails():
    """The ceiling is so far out that no ordinary draw touches it."""
    report = mc.check(CHAIN.replace(ceiling=2.5), start=0.0, end=2.6, steps=1, **QUICK)
    assert "finite where step never goes" in report.cause


def test_a_wide_kernel_fails_and_is_blamed():
    report = mc.check(OU, **BRIDGE, **QUICK, bandwidth=1.0, guided=False)
    assert "smaller bandwidth" in report.cause
    assert report.tests["passed"].iloc[0]


def test_without_an_oracle_two_estimators_are_compared():
    options = BRIDGE | QUICK | {"f": lambda path, p: path.max(), "whole_path": True}
    report = mc.check(OU, **options)
    assert report.passed and not report.has_oracle
    assert "no oracle" in report.reference and "independent estimator" in report.reference
    assert "bias" in mc.check(OU, **options, bandwidth=1.0, guided=False).cause


def test_jump_models_pass_with_and_without_a_proposal():
    report = mc.check(FLIP, horizon=1.0, proposal=FLIP.replace(rates=[[0, 2], [2, 0]]), **QUICK)
    assert report.passed
    assert report.table().loc[("state_1", 1600), "truth"] == pytest.approx((1 - math.exp(-3)) / 3)
    assert mc.check(QUEUE, horizon=2.0, **QUICK).passed
    assert mc.check(QUEUE, horizon=2.0, f=lambda y: y > 40, **QUICK).passed


def test_a_hitting_probability_is_checked():
    event = {"score": lambda y, p: y, "level": 12, "horizon": 2.0}
    report = mc.check(QUEUE, **event, **QUICK)
    assert report.passed and report.has_oracle and 0 < report.table()["truth"].iloc[0] < 1e-4
    assert "cannot make" in mc.check(QUEUE, **event, proposal=QUEUE.replace(room=4.0)).cause


def test_the_bridge_of_a_jump_process_is_checked():
    report = mc.check(QUEUE, start=1, end=6, horizon=1.0, **QUICK)
    assert report.passed and report.has_oracle
    law = mc.exact_law(QUEUE, 1.0)
    truth = math.log(law.expectation(lambda y: y == 6))
    assert report.table()["truth"].iloc[0] == pytest.approx(truth)


def test_a_proposal_that_lacks_a_jump_fails():
    report = mc.check(QUEUE, horizon=2.0, proposal=QUEUE.replace(room=4.0), **QUICK)
    assert "the proposal cannot make one of the target's jumps" in report.cause
    assert report.table().empty and "FAIL" in str(report)
    report.plot()
    pyplot.close("all")


def test_a_proposal_with_wild_weights_fails():
    wild = FLIP.replace(rates=[[0, 30], [30, 0]])
    report = mc.check(FLIP, horizon=2.0, proposal=wild, **QUICK)
    assert "weights are too uneven" in report.cause


def test_a_hidden_model_passes_unless_its_draw_is_another_law():
    report = mc.check(COUNTS, DATA, **QUICK)
    assert report.passed and len(report.tests) == 6
    assert "draw has another drift" in mc.check(COUNTS.replace(gain=3.3), DATA, **QUICK).cause


def test_a_filter_whose_oracle_refuses_is_held_against_the_guided_one():
    report = mc.check(COUNTS.replace(draw=None), DATA, grid=10**9, **QUICK)
    assert report.passed and "a guided filter" in report.reference


def test_the_seed_fixes_the_runs():
    first, second = (mc.check(FLIP, horizon=1.0, **QUICK).runs for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (OU, {"start": 0.0}, "needs end=, steps="),
        (OU, BRIDGE | {"horizon": 1.0}, "no option horizon="),
        (OU, BRIDGE | {"kernel": "square"}, "kernel must be one of"),
        (OU, BRIDGE | {"replications": 2}, "at least 10"),
        (mc.DiscreteChain(step), BRIDGE, "no log_density"),
        (COUNTS, {}, "needs data="),
        (FLIP, {"horizon": -1.0}, "horizon must be positive"),
        (mc.Diffusion(lambda x, p: -x, lambda x, p: 1.0, 0.0), BRIDGE, "give dt="),
        (FLIP, {"horizon": 1.0, "proposal": QUEUE}, "proposal must be a MarkovChain"),
        (QUEUE, {"horizon": 1.0, "f": lambda y: 1 if y else 0}, "f must take an array"),
        ("ou", BRIDGE, "one of mcsim's models"),
    ],
)
def test_a_bad_request_is_an_error_and_no_verdict(model, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.check(model, **options)
