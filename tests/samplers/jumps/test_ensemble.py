"""Many paths at once: their law, their weights, and the paths that leave the lanes."""

import tracemalloc

import numpy as np
import pytest
from jump_models import BIRTHS, QUEUE, assert_fits, assert_near
from scipy import stats

import mcsim as mc
from mcsim.samplers.jumps import _driver, _lanes
from mcsim.samplers.jumps._channels import channels

COUNTS = np.arange(60)
NETWORK = mc.JumpProcess(
    [[1, 0], [-2, 1], [2, -1], [-1, 0]],
    lambda t, y, p: (p.make, p.bind * y[0] * (y[0] - 1) / 2, p.split * y[1], p.decay * y[0]),
    initial={(0, 0): 0.6, (5, 2): 0.4},
    params={"make": 6.0, "bind": 0.8, "split": 1.5, "decay": 1.0},
)


@pytest.fixture(params=["in lanes", "leaving them"])
def either_way(request, monkeypatch):
    """If the lanes always seem nearly empty, each path begins in one and ends alone."""
    if request.param == "leaving them":
        monkeypatch.setattr(_driver, "FEW", 10**6)
        monkeypatch.setattr(_driver, "_SPARSE_CALLS", 0)


def test_each_lane_is_numpys_generator():
    bits, lanes = np.random.SFC64(5), _lanes.new_block(channels(QUEUE)).lanes[0]
    lanes.count = 40
    lanes.a[33], lanes.b[33], lanes.c[33], lanes.counter[33] = bits.state["state"]["state"]
    for level, other in np.random.Generator(bits).random((5, 2)):
        _lanes._draw(lanes)
        assert (lanes.level[33], np.exp(-lanes.wait[33])) == pytest.approx(
            (level, other), abs=1e-14
        )


def test_a_network_has_its_joint_law_at_each_time_and_its_paths_are_independent():
    times, n = [0.0, 0.1, 0.5, 2.0], 400_000
    paths = mc.simulate(NETWORK.replace(breaks=[0.3, 0.5]), horizon=2, n=n, times=times, rng=0)
    for t in times:
        law = mc.exact_law(NETWORK, t)
        assert_fits(paths.at(t) @ [100, 1], np.bincount(law.states @ [100, 1], law.probabilities))
    jumps = stats.zscore(paths.jump_count())
    for lag in (1, 2, 8, 64, 256):
        assert abs(jumps[lag:] @ jumps[:-lag]) < 4 * np.sqrt(n)
    assert abs(jumps[-256:].mean()) < 4 / 16  # The last to start are as long as any.


def test_long_paths_are_whole_and_agree_with_their_snapshots(either_way):
    options, times = {"horizon": 150, "n": 300, "rng": 0}, np.linspace(0, 150, 31)
    whole = mc.simulate(QUEUE, **options)
    few = mc.simulate(QUEUE, times=times, n_jobs=3, **options)
    assert np.array_equal(few.at(times), whole.at(times))
    assert np.array_equal(few.jump_count(), whole.jump_count())
    assert_fits(whole.at(times[2:]).ravel(), stats.poisson.pmf(COUNTS, 4))
    assert_near(whole.mean(whole.jump_count(jump=1)), 600)
    for index in range(300):
        entered, states = whole.path(index)
        assert (np.diff(entered) > 0).all() and (np.abs(np.diff(states)) == 1).all()
        assert few._record.last_jumps[index] == entered[-1]


def test_each_weight_is_the_likelihood_ratio_of_its_path(either_way):
    proposal = QUEUE.replace(birth=4.2, death=0.9, initial={0: 0.5, 3: 0.5}, breaks=[7.0])
    target = QUEUE.replace(initial={0: 0.2, 3: 0.8})
    paths = mc.importance_sample(target, proposal, horizon=100, n=100, rng=0)
    for index in range(100):
        entered, states = paths.path(index)
        up = np.diff(states) == 1
        ratio = up.sum() * np.log(4 / 4.2) + (~up).sum() * np.log(1 / 0.9)
        ratio += np.diff(entered, append=100) @ (0.2 - 0.1 * states)
        ratio += np.log(0.4 if states[0] == 0 else 1.6)
        assert paths.log_weights[index] == pytest.approx(ratio, abs=1e-10)


def test_a_path_with_no_weight_may_go_where_the_target_has_no_rates():
    """The target's rate of death is negative below zero, where only the proposal goes."""
    target = QUEUE.replace(birth=1)
    proposal = mc.JumpProcess([1, -1], lambda t, y, p: (1.0, 1.0 + abs(y)))
    paths = mc.importance_sample(target, proposal, horizon=1, n=100_000, rng=0)
    assert (paths.weights[paths.hitting_time(-1) < 1] == 0).all() and paths.at(1).min() < -1
    assert_near(paths.mean(paths.at(1) == 1), stats.poisson.pmf(1, 1 - np.exp(-1)))


@pytest.mark.parametrize("start", [2**31 - 5, -(2**31) - 5, 2**40])
def test_states_beyond_32_bits(start):
    arrivals = QUEUE.replace(death=0, initial=start)
    paths = mc.simulate(arrivals, horizon=3, n=2000, times=3, rng=0)
    assert_fits(paths.at(3) - start, stats.poisson.pmf(COUNTS, 12))


def test_a_path_that_outgrows_32_bits():
    leaps = mc.JumpProcess([16_000], lambda t, y, p: 1.0)
    paths = mc.simulate(leaps, horizon=150_000, n=32, times=150_000, rng=0)
    assert np.array_equal(paths.at(150_000), 16_000 * paths.jump_count())
    assert_near(paths.mean(paths.jump_count()), 150_000)


@pytest.mark.parametrize("n", [1, 500])
def test_one_path_and_many_meet_the_same_errors(n):
    def run(model, horizon=50, **options):
        mc.simulate(model, horizon=horizon, n=n, times=0, rng=0, **options)

    with pytest.raises(mc.InputError, match=r"y=-1, p\)\[1\] must be .* but is -0.5"):
        run(QUEUE.replace(birth=0.1, leak=0.5))
    with pytest.raises(mc.InputError, match="bound is too small: the jump from"):
        run(BIRTHS.replace(bounds=14))
    with pytest.raises(mc.SamplingError, match="max_jumps = 5 "):
        run(QUEUE, max_jumps=5)
    with pytest.raises(mc.SamplingError, match=r"max_jumps = 2,000 .* in state"):
        run(QUEUE, 1e6, max_jumps=2000)
    with pytest.raises(mc.LimitError, match="Shorten the horizon"):
        run(QUEUE.replace(death=0), 1e12)
    with pytest.raises(mc.InputError, match=r"cannot make .* from \d+ to \d+ has the rate"):
        mc.importance_sample(QUEUE, QUEUE.replace(death=0), horizon=5, n=n, rng=0)


def test_an_overflow_in_a_lane_is_an_error():
    model = mc.JumpProcess([1], lambda t, y, p: 9 + y**10 % 7)
    with pytest.raises(mc.InputError, match="overflows 64 bits"):
        mc.simulate(model, horizon=50, n=500, rng=0)


def test_memory_does_not_grow_with_the_jumps_of_an_ensemble():
    def peak(horizon):
        tracemalloc.start()
        mc.importance_sample(QUEUE, QUEUE, horizon=horizon, n=256, times=horizon, rng=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(5000) < peak(50) + 100_000  # Ten million jumps, and a hundredth of that.


def test_particles_cross_breaks_by_thinning_and_weigh_a_rate_of_events():
    signal = mc.JumpProcess(
        [1, -1],
        lambda t, y, p: (2.0 if t < 0.8 else 5.0 + np.sin(3 * t), 1.0 * y),
        bounds=lambda t, y, p: (2.0 if t < 0.8 else 6.0, 1.0 * y),
        breaks=[0.8],
        initial=1,
    )
    model = mc.MMPP(signal, lambda x, p: 0.5 + x)
    data = mc.Events([0.3, 1.1, 1.2, 1.9, 2.0], start=0.0, end=2.5)
    truth, result = mc.exact_filter(model, data), mc.particle_filter(model, data, n=200_000, rng=0)
    estimate = result.estimate
    assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr < 0.03
    assert (abs(result.mean - truth.mean) <= 4.5 * result.mean_stderr).all()
    again = mc.particle_filter(model, data, n=200_000, rng=0, n_jobs=3)
    assert np.array_equal(again.mean, result.mean)
