"""Rare events with proposals that tune themselves, against the oracle and closed forms."""

import math

import numpy as np
import pytest
from jump_models import assert_near
from scipy import sparse, stats

import mcsim as mc

QUEUE = mc.JumpProcess(
    [1, -1, 20],
    lambda t, y, p: (p.arrival, p.service * (y > 0), p.batch),
    params={"arrival": 1.0, "service": 2.0, "batch": 0.0},
)
#: The jumps of two queues in tandem, and those of two kinds of part that fail and are mended.
PAIR = mc.JumpProcess(
    [[1, 0], [-1, 1], [0, -1], [0, 1], [-1, 0]],
    lambda t, y, p: (
        p.rate[0] * min(p.room[0] - y[0], p.room[2]),
        p.rate[1] * (y[0] > 0),
        p.rate[2] * (y[1] > 0),
        p.rate[3] * (p.room[1] - y[1]),
        p.rate[4] * (y[0] > 0),
    ),
    params={"rate": [1, 2, 3, 0, 0], "room": [99, 99, 1], "worth": [1, 1], "floor": 0},
    initial=(1, 0),
)
PAIR_EVENT = {"score": lambda y, p: p.worth[0] * y[0] + p.worth[1] * y[1]}
PAIR_EVENT["avoid"] = lambda y, p: y[0] + y[1] <= p.floor
SEASONAL = mc.JumpProcess(
    [1, -1], lambda t, y, p: (1 + 0.8 * math.sin(t), 2.0), initial=1, bounds=[1.8, 2]
)


def size(y, p):
    return y


def is_zero(y, p):
    return y == 0


def check(model, n=10_000, **event):
    estimate = mc.hitting_probability(model, n=n, rng=0, **event)
    assert_near(estimate, mc.exact_hitting_probability(model, **event))
    return estimate


def test_a_queue_to_one_percent_with_tuning_included():
    estimate = mc.hitting_probability(QUEUE, score=size, level=25, horizon=20, rng=0)
    assert_near(estimate, 3.399524e-8)
    assert estimate.stderr < 0.005 * estimate.value and estimate.n == 100_000


def test_queues_in_tandem_before_they_empty():
    estimate = check(PAIR, level=25, **PAIR_EVENT)
    assert estimate.stderr < 0.01 * estimate.value


def test_steps_too_rare_for_any_pilot_and_a_score_that_is_not_whole():
    parts = PAIR.replace(
        rate=[1e-4, 0, 0.5, 3e-5, 1], room=[4, 3, 9], worth=[1 / 4, 1 / 3], floor=-1, initial=(0, 0)
    )
    check(parts, level=1, horizon=100, **PAIR_EVENT)


@pytest.mark.parametrize("change", [{"batch": 1e-7}, {"initial": {0: 1 - 1e-6, 20: 1e-6}}])
def test_a_rare_jump_or_start_that_carries_much_of_the_probability(change):
    check(QUEUE.replace(**change), score=size, level=25, horizon=20)


def test_an_event_of_the_order_of_1e_minus_90():
    births = QUEUE.replace(service=0.0)
    estimate = mc.hitting_probability(births, score=size, level=65, horizon=1, n=40_000, rng=0)
    assert_near(estimate, stats.poisson.sf(64, 1))


@pytest.mark.parametrize("horizon", [10, None])
def test_rates_that_vary(horizon):
    check(SEASONAL, n=5_000, score=size, level=15, horizon=horizon, avoid=is_zero)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("limit", [{"horizon": 30}, {"avoid": lambda y, p: y == "s0"}])
def test_a_chain_needs_only_to_be_told_where_the_event_is(form, limit):
    rates = form(np.eye(30, k=1) + 3 * np.eye(30, k=-1))
    chain = mc.MarkovChain(rates, states=[f"s{i}" for i in range(30)], initial="s1")
    check(chain, score=lambda y, p: y == "s29", level=1, **limit)


def test_a_chain_whose_rates_vary():
    chain = mc.MarkovChain(
        lambda t, p: [[0, 1e-4 * t, 0], [1.0, 0, 1e-4 * (1 + t)], [0, 0, 0]], initial=0, bounds=1
    )
    check(chain, n=5_000, score=size, level=2, horizon=10)


def test_the_proposal_is_an_ordinary_model():
    event = {"score": size, "level": 25, "horizon": 20}
    proposal = mc.tune_proposal(QUEUE, **event, n=2_000, rng=0)
    assert proposal.homogeneous and proposal.rates_at(0, 15)[0] > 2
    paths = mc.importance_sample(
        QUEUE, proposal, horizon=20, n=5_000, until=lambda y, p: y >= 25, rng=1
    )
    assert_near(paths.mean(paths.stopped), 3.399524e-8)
    given = mc.hitting_probability(QUEUE, **event, proposal=proposal, n=5_000, rng=1)
    assert_near(given, 3.399524e-8)


def test_threads_do_not_change_the_answer():
    options = {"score": size, "level": 12, "horizon": 5, "n": 5_000, "rng": 3}
    assert mc.hitting_probability(QUEUE, **options) == mc.hitting_probability(
        QUEUE, **options, n_jobs=2
    )


def test_an_event_that_is_not_rare_is_simply_counted():
    assert mc.tune_proposal(QUEUE, score=size, level=2, horizon=20, rng=0) is QUEUE
    check(QUEUE, score=size, level=2, horizon=5)
    assert mc.hitting_probability(QUEUE, score=size, level=1, horizon=99, n=999, rng=0).value == 1


def test_a_start_that_decides_the_matter():
    there = mc.hitting_probability(QUEUE, score=size, level=0, horizon=1)
    assert (there.value, there.stderr) == (1, 0)
    with pytest.warns(mc.McsimWarning, match="avoid holds at the start"):
        assert mc.hitting_probability(QUEUE, score=size, level=5, avoid=is_zero).value == 0


def test_a_level_that_cannot_be_reached():
    full = PAIR.replace(rate=[1, 0, 1, 1, 1], room=[4, 3, 9], floor=-1)
    with pytest.warns(mc.McsimWarning, match="may be that it cannot be reached"):
        estimate = mc.hitting_probability(full, level=8, horizon=2, n=4_000, rng=0, **PAIR_EVENT)
    assert estimate.value == 0 < estimate.stderr
    chain = mc.MarkovChain([[0, 1, 0], [1, 0, 0], [1, 1, 0]], initial=0)
    with pytest.warns(mc.McsimWarning, match="no path leads there"):
        assert mc.hitting_probability(chain, score=size, level=2, horizon=1).value == 0


def test_a_path_that_never_ends_needs_a_horizon():
    with pytest.raises(mc.SamplingError, match="With no horizon, every path must"):
        mc.hitting_probability(
            PAIR.replace(floor=-1, worth=[0, 0]), level=1, max_jumps=10_000, **PAIR_EVENT
        )


@pytest.mark.parametrize(
    "function", [mc.hitting_probability, mc.tune_proposal, mc.exact_hitting_probability]
)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": None}, "give a finite horizon=, or avoid="),
        ({"horizon": -1}, "horizon"),
        ({"level": math.nan}, "level"),
        ({"score": lambda y: y}, r"score must take \(y, p\)"),
        ({"avoid": 0}, "avoid must be a function"),
        ({"model": mc.OUChain(1, 0, 1, 1)}, "needs a MarkovChain or JumpProcess"),
    ],
)
def test_bad_input_is_named(function, change, message):
    options = {"model": QUEUE, "score": size, "level": 5, "horizon": 1} | change
    with pytest.raises(mc.InputError, match=message):
        function(options.pop("model"), **options)
