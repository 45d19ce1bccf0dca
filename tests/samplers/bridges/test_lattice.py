"""Bridges of jump processes and finite chains."""

import math

import numpy as np
import pytest
from jump_bridge_cases import EYAM_LOGS, cases
from matplotlib import pyplot

import mcsim as mc

GAP = cases.eyam_gap(0).bridge
#: A queue in a room for three, whose rates are undefined, or wrong, outside it.
ROOM = mc.JumpProcess(
    [2, -1],
    lambda t, y, p: (p.arrival[y], p.service * (y > 0)),
    params={"arrival": [1.0, 2.0, 0.0, 0.0], "service": 1.5},
)


def assert_near(estimate, truth, most=math.inf):
    assert np.all(np.abs(estimate.value - truth) <= 4 * estimate.stderr), (str(estimate), truth)
    assert np.all(estimate.stderr < most)


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("i", range(7))
def test_eyam(i, guided):
    bridge = cases.eyam_gap(i).bridge
    estimate = mc.transition_density(cases.SIR, **bridge, guided=guided, rng=i)
    assert_near(estimate, math.exp(EYAM_LOGS[i]), 0.08 * estimate.value)


@pytest.mark.parametrize(
    "name",
    [
        "servers, long after the start",
        "seasonal arrivals",
        "chain with waves",
        "servers, to 40",
        "servers, emptied",
        "four species, far",
        "Eyam, slow contact",
        "three failures",
    ],
)
def test_cases(name):
    (log_density, mean), truths = cases.CASES[name].estimates(0), cases.truth(name)
    assert_near(log_density, truths[0], 0.06)
    assert_near(mean, truths[1], 0.02 * truths[1])


def test_the_errors_match_the_scatter_where_few_paths_meet():
    """Each pair is then in the sums of both clouds, and must not be counted twice."""
    case, seeds = cases.CASES["four species, few of each"], 100
    runs = [case.estimates(seed, n=1500) for seed in range(seeds)]
    for estimates, truth in zip(zip(*runs, strict=True), case.truth(), strict=True):
        z = np.array([(estimate.value - truth) / estimate.stderr for estimate in estimates])
        assert abs(z.mean()) < 4 / math.sqrt(seeds)
        assert abs(z.std() - 1) < 3 / math.sqrt(2 * seeds)


def test_the_sample_has_whole_paths():
    bridges = mc.bridge_sample(cases.SIR, **GAP, n=2000, rng=0)
    assert isinstance(bridges, mc.JumpBridges) and isinstance(bridges, mc.Paths)
    assert (bridges.at([0, 0.5]) == [GAP["start"], GAP["end"]]).all()
    assert (bridges.jump_count(jump=[-1, 1]) == 19).all()
    assert (bridges.jump_count(jump=[0, -1]) == 12).all()
    assert all((np.diff(bridges.path(i)[0]) > 0).all() for i in range(50))
    assert bridges.weights.mean() == pytest.approx(1)
    assert bridges.to_xarray().sizes["path"] == len(bridges)

    drawn, middle = bridges.resample(20_000, rng=0), bridges.mean(bridges.at(0.25))
    assert type(drawn) is mc.Paths and (drawn.at(0.5) == GAP["end"]).all()
    assert_near(drawn.mean(drawn.at(0.25)), middle.value)
    assert len(bridges.plot(5).lines) == 10
    pyplot.close("all")


def test_paths_that_agree_still_get_an_error():
    bridges = mc.bridge_sample(cases.SERVERS, start=3, end=4, horizon=1e-4, rng=0)
    assert bridges.mean(bridges.jump_count()).stderr > 1e-4


def test_a_chain_keeps_its_labels():
    chain = mc.MarkovChain([[0, 1, 0], [0.5, 0, 2], [3, 0, 0]], states=["a", "b", "c"])
    bridges = mc.bridge_sample(chain, start="c", end="b", horizon=1.0, rng=0)
    exact = lambda a, b, t: mc.exact_transition_density(chain, start=a, end=b, horizon=t)
    truth = exact("c", "a", 0.7) * exact("a", "b", 0.3) / exact("c", "b", 1.0)
    assert_near(bridges.mean(bridges.at(0.7) == "a"), truth, 0.01)


def test_threads_do_not_change_the_numbers():
    one, two = (mc.bridge_sample(cases.SIR, **GAP, rng=1, n_jobs=jobs) for jobs in (1, 2))
    assert one.log_density == two.log_density and (one.at(0.3) == two.at(0.3)).all()


def test_a_predecessor_with_undefined_rates_is_no_state():
    bridge = {"start": 0, "end": 3, "horizon": 2.0}
    estimate = mc.transition_density(ROOM, **bridge, rng=0)
    assert_near(estimate, mc.exact_transition_density(ROOM, **bridge), 0.005)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (cases.SIR, (254, 7), (255, 7)),
        (cases.SIR, (254, 0), (250, 1)),
        (cases.SERVERS, 3, -1),
        (cases.SERVERS.replace(service=0.0), 3, 2),
        (ROOM, 0, -1),
        (mc.MarkovChain([[0, 1], [0, 0]]), 1, 0),
    ],
)
def test_an_end_out_of_reach_gives_zero_and_says_so(model, start, end):
    bridge = {"start": start, "end": end, "horizon": 0.5, "n": 500, "rng": 0}
    with pytest.warns(mc.McsimWarning, match="cannot be reached"):
        estimate = mc.transition_density(model, **bridge)
    assert (estimate.value, estimate.stderr) == (0, 0)
    with pytest.raises(mc.InputError, match="cannot be reached"):
        mc.bridge_sample(model, **bridge)


def test_an_end_that_is_not_met_is_no_zero():
    with pytest.raises(mc.SamplingError, match="guided=True"):
        mc.transition_density(
            cases.SERVERS, start=3, end=200, horizon=0.1, n=100, guided=False, rng=0
        )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"steps": 4}, "steps= is for a chain in discrete time"),
        ({"bandwidth": 1.0}, "bandwidth="),
        ({"horizon": None}, "needs horizon="),
        ({"horizon": 0.0}, "horizon must be positive"),
        ({"end": (235.5, 14)}, "whole numbers"),
        ({"start": 254}, "a vector of 2"),
        ({"start": (254, -1)}, r"y=\[254, -1\]"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(mc.InputError, match=words):
        mc.transition_density(cases.SIR, **GAP | changes, rng=0)


def test_a_chain_in_discrete_time_has_no_horizon():
    with pytest.raises(mc.InputError, match="takes steps="):
        mc.transition_density(mc.OUChain(1.0, 0.0, 1.0, 0.1), start=0.0, end=1.0, horizon=1.0)


BATCHES = mc.JumpProcess(
    [1, -1, 20], lambda t, y, p: (4.0, 1.0 * y, p.batch), params={"batch": 1e-6}
)


def assert_matches_the_oracle(model, **bridge):
    bridges = mc.bridge_sample(model, **bridge, rng=0)
    assert_near(bridges.log_density, mc.exact_transition_density(model, log=True, **bridge), 0.05)
    jumps = mc.exact_bridge(model, lambda y, y_next, p: 1.0, **bridge)
    assert_near(bridges.mean(bridges.jump_count()), jumps)


def test_a_jump_too_rare_for_the_pilot_is_the_likeliest_route():
    assert_matches_the_oracle(BATCHES, start=4, end=26, horizon=1.0)


def test_two_routes_that_no_tilt_can_follow_give_a_warning():
    with pytest.warns(mc.McsimWarning, match="two routes"):
        mc.transition_density(BATCHES.replace(batch=1e-5), start=4, end=17, horizon=1.0, rng=0)


def test_a_chain_takes_both_a_rare_short_cut_and_the_long_way():
    rates = np.eye(12, k=1) + 2 * np.eye(12, k=-1) + 1e-6 * np.eye(12, k=11)
    assert_matches_the_oracle(mc.MarkovChain(rates), start=0, end=11, horizon=2.0)


def test_a_short_bridge_of_a_chain_keeps_its_detour():
    chain = mc.MarkovChain([[0, 10, 1], [0, 0, 1], [0, 0, 0]])
    assert_matches_the_oracle(chain, start=0, end=2, horizon=0.001)


def test_a_route_that_closes_early_in_a_cell():
    chain = mc.MarkovChain(
        lambda t, p: np.array([[0, 1, 0.001], [0, 0, 1.0 * (t < 0.18)], [0, 0, 0]]), breaks=[0.18]
    )
    assert_matches_the_oracle(chain, start=0, end=2, horizon=1.0)
