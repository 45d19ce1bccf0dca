"""Paths that stop where a condition holds."""

import numpy as np
import pytest
from jump_models import BIRTHS, BOUNDED, POISSON, QUEUE, SLOWER, THREE, assert_near
from scipy import integrate, sparse, stats

import mcsim as mc


def reached(y, p):
    return y >= p.level


def is_last(y, p):
    return y == 2


def test_a_path_stays_where_it_stops_and_tells_when():
    births = POISSON.replace(level=5)
    whole = mc.simulate(births, horizon=1, n=20_000, until=reached, rng=0)
    assert whole.at(1).max() == 5
    assert np.array_equal(whole.stop_times, whole.hitting_time(5))
    assert_near(whole.mean(whole.stopped), stats.poisson.sf(4, 5))

    kept = mc.simulate(births, horizon=1, n=20_000, until=reached, times=[0.5], rng=1)
    assert kept.times.tolist() == [0.5]
    assert np.array_equal(kept.at(0.5) == 5, kept.stop_times <= 0.5)
    assert_near(kept.mean(kept.stop_times < 0.8), stats.poisson.sf(4, 4))
    assert np.array_equal(kept.to_xarray().stop_time, kept.stop_times)


def test_a_far_horizon_costs_nothing_and_a_start_may_stop():
    paths = mc.simulate(POISSON, horizon=1e12, n=5_000, until=reached, times=0, rng=0)
    assert_near(paths.mean(paths.stop_times), 1.0)
    there = mc.simulate(POISSON.replace(initial=31), horizon=1, n=3, until=reached, rng=0)
    assert there.stop_times.tolist() == [0, 0, 0] and not there.jump_count().any()
    assert not mc.simulate(POISSON, horizon=1, rng=0).stopped.any()


def test_the_weight_stops_too_and_the_condition_has_the_targets_parameters():
    target, options = POISSON.replace(level=10), {"horizon": 0.4, "until": reached, "rng": 0}
    paths = mc.importance_sample(target, POISSON, n=20_000, **options)
    expected = 20 * np.minimum(paths.stop_times, 0.4) - paths.jump_count() * np.log(3)
    assert paths.jump_count().max() == 10 and np.allclose(paths.log_weights, expected)
    assert_near(paths.mean(paths.stopped), stats.poisson.sf(9, 4))


def test_rates_need_not_be_valid_where_paths_stop():
    leaky = QUEUE.replace(birth=1, death=-1, leak=2, initial=2)  # Negative from 3 on.
    paths = mc.simulate(leaky, horizon=50, n=100, until=lambda y, p: y == 3 or y == 0, rng=0)
    assert paths.stopped.all()


@pytest.mark.parametrize("method", ["block", "whole"])
def test_rejection_stops_a_process_with_bounds(method):
    target, proposal = BIRTHS.replace(level=2, swing=1, bounds=3), POISSON.replace(level=3)
    paths = mc.rejection_sample(
        target, proposal, horizon=1, n=5_000, method=method, until=reached, times=1, rng=0
    )
    assert paths.at(1).max() == 2
    assert_near(paths.mean(paths.stopped), stats.poisson.sf(1, 2))


def test_a_chain_whose_rates_vary_stops():
    def slope(t, law):
        return law @ THREE.rates_at(t)[:2, :2]

    truth = 1 - integrate.solve_ivp(slope, (0, 2), [1.0, 0.0], rtol=1e-9).y[:, -1].sum()
    options = {"horizon": 2, "n": 10_000, "until": is_last, "rng": 0}
    for paths in mc.simulate(BOUNDED, **options), mc.importance_sample(THREE, SLOWER, **options):
        assert_near(paths.mean(paths.stopped), truth)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_chains_states_are_seen_by_label(form):
    chain = mc.MarkovChain(form([[0, 2.0], [5, 0]]), states=["up", "down"], initial="up")
    paths = mc.simulate(chain, horizon=100, n=5_000, until=lambda y, p: y == "down", rng=0)
    assert_near(paths.mean(paths.stop_times), 0.5)


@pytest.mark.parametrize(
    ("until", "message"),
    [
        (3, "until must be a function"),
        (lambda y: y > 3, r"until must take \(y, p\)"),
        (lambda y, p: y > p.limit, "params has no 'limit'"),
        (lambda y, p: (y > 3, y < 0), "must return one number or truth value"),
    ],
)
def test_a_bad_condition_is_named(until, message):
    for model in POISSON, SLOWER:
        with pytest.raises(mc.InputError, match=message):
            mc.simulate(model, horizon=1, until=until)
