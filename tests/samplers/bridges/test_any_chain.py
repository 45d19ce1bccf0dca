"""Bridges that are far from normal, in one dimension and in several."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from discrete_cases import OU, assert_close, linear_bridge, normal_log_density, ou_moves, square
from matplotlib import pyplot
from scipy import stats

import mcsim as mc
from mcsim.samplers._tails import tail_shape

STUDIES = Path(__file__).parents[3] / "studies"
cases = SimpleNamespace(**runpy.run_path(str(STUDIES / "_bridge_cases.py")))
GEOMETRIC = cases.CASES["geometric Brownian motion"]
WELL = cases.CASES["double well, well to well"]


@pytest.mark.parametrize("name", [*cases.ORDINARY, "linear, 6-d", "linear, 6-d, half seen"])
def test_defaults_meet_the_truth(name):
    case, (log_density, mean) = cases.CASES[name], cases.truth(name)
    estimate = mc.bridge_expectation(case.chain, case.f, n=40_000, rng=0, **case.bridge)
    assert abs(estimate.value - mean) < 4 * estimate.stderr < 0.1 * max(abs(mean), 1)
    density = mc.transition_density(case.chain, n=40_000, rng=1, log=True, **case.bridge)
    assert abs(density.value - log_density) < 4 * density.stderr < 0.1
    assert estimate.n == density.n == 40_000


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("walk with jumps, to 15", {}),
        ("rising only", {"qmc": True}),
        ("linear, 6-d", {"qmc": True}),
        ("linear, 6-d, half seen", {}),
    ],
)
def test_intervals_cover(name, options):
    case, truth, covered = cases.CASES[name], cases.truth(name)[1], 0
    for seed in range(400):
        estimate = mc.bridge_expectation(
            case.chain, case.f, n=1000, rng=seed, **case.bridge, **options
        )
        low, high = estimate.interval()
        covered += low <= truth <= high
    assert abs(covered - 380) < 3 * math.sqrt(400 * 0.95 * 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"meet": 3},
        {"qmc": True},
        {"join": "density", "guided": False},
        {"join": "kernel"},
        {"kernel": "gaussian"},
        {"bandwidth": 0.01, "qmc": True},
        {"n": 30_001},
    ],
    ids=str,
)
def test_every_form_serves_a_skewed_bridge(options):
    options = {"n": 30_000, "rng": 2, **GEOMETRIC.bridge, **options}
    log_density, mean = GEOMETRIC.truth()
    assert_close(mc.bridge_expectation(GEOMETRIC.chain, GEOMETRIC.f, **options), mean, 0.01)
    assert_close(mc.transition_density(GEOMETRIC.chain, **options), math.exp(log_density), 0.02)


def test_threads_change_no_number():
    run = lambda jobs: mc.bridge_expectation(WELL.chain, square, rng=3, n_jobs=jobs, **WELL.bridge)
    assert run(1) == run(2)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(unit):
    run = lambda start: mc.bridge_expectation(
        GEOMETRIC.chain, GEOMETRIC.f, start=start, end=2 * start, steps=25, rng=4
    )
    assert run(unit).value / unit == pytest.approx(run(1.0).value, rel=1e-6)


def test_the_published_reverse_chain_may_overflow_and_its_tail_is_named():
    case = cases.CASES["double well, ridge to ridge"]
    with pytest.warns(mc.McsimWarning, match=r"reverse weights have so heavy a tail.*density"):
        estimate = mc.bridge_expectation(case.chain, square, guided=False, rng=5, **case.bridge)
    assert math.isfinite(estimate.value)


def test_a_faulty_reverse_step_is_named():
    chain = GEOMETRIC.chain.replace(
        reverse_step=lambda k, y, z, p: math.sqrt(y - 2) + z,
        reverse_log_density=lambda k, y, x, p: 0.0,
    )
    with pytest.raises(mc.InputError, match=r"reverse_step\(k=24, x=1\.0"):
        mc.transition_density(chain, guided=False, rng=0, **GEOMETRIC.bridge)


def test_clouds_grow_only_if_they_may_and_say_so():
    options = {"n": 200, "rng": 6, **WELL.bridge}
    assert mc.bridge_expectation(WELL.chain, square, **options).n in (800, 3200, 12_800)
    with pytest.warns(mc.McsimWarning, match=r"cannot be trusted.*grow=True"):
        assert mc.bridge_expectation(WELL.chain, square, grow=False, **options).n == 200
    assert mc.bridge_expectation(OU, square, start=0, end=1, steps=4, n=1000, qmc=True).n == 1024


def test_an_end_that_cannot_be_reached_is_an_error():
    with pytest.raises(mc.SamplingError, match=r"hardly meet.*can get there"):
        mc.transition_density(cases.RISING, start=0.0, end=-1.0, steps=5, n=100, rng=0)


def test_a_step_with_no_density_is_named():
    floored = mc.DiscreteChain(
        lambda k, x, z, p: max(x + z, 0.0),
        lambda k, x, y, p: normal_log_density(y - x, 1.0) if y >= 0 else -math.inf,
    )
    with pytest.warns(mc.McsimWarning, match="exactly 0 on several paths"):
        mc.transition_density(floored, start=1.0, end=1.0, steps=6, rng=0)


def test_paths_stop_where_the_density_is_zero():
    """By reflection, a symmetric walk from the barrier's edge stays above it 1 time in `steps`."""
    killed = mc.DiscreteChain(
        lambda k, x, z, p: x + z,
        lambda k, x, y, p: normal_log_density(y - x, 1.0) if y >= 0 else -math.inf,
    )
    estimate = mc.transition_density(killed, start=0.0, end=0.0, steps=12, rng=7)
    assert_close(estimate, math.exp(normal_log_density(0.0, 12.0)) / 12, 0.03)


def test_a_heston_bridge_whose_variance_is_not_seen_agrees_with_brute_force():
    def volatility(x, p):
        root = math.sqrt(abs(x[1]))
        return (root, 0.0), (-0.6 * 0.4 * root, 0.8 * 0.4 * root)

    drift = lambda x, p: (-x[1] / 2, 2 * (0.09 - x[1]))
    chain = mc.Diffusion(drift, volatility, [0.0, 0.09]).discretize(dt=0.05)
    bridges = mc.bridge_sample(chain, start=[0, 0.09], end=[-0.4, np.nan], steps=10, rng=8)

    # Free paths, each weighted by the density of its last move in price.
    rng, n = np.random.default_rng(0), 400_000
    price, variance = np.zeros(n), np.full(n, 0.09)
    for k in range(10):
        root, z = np.sqrt(0.05 * np.abs(variance)), rng.standard_normal((2, n))
        price -= 0.025 * variance
        if k == 9:
            z[0] = (-0.4 - price) / root
        price += root * z[0]
        variance += 0.1 * (0.09 - variance) + 0.4 * root * (0.8 * z[1] - 0.6 * z[0])
    weights = np.exp(-(z[0] ** 2) / 2) / root / math.sqrt(2 * math.pi)
    mean = weights @ variance / weights.sum()
    errors = [np.linalg.norm(weights * (variance - mean)) / weights.sum()]
    errors += [weights.std() / weights.mean() / math.sqrt(n)]
    estimates = bridges.mean(bridges.at(10)[:, 1]), bridges.log_density
    for estimate, truth, error in zip(
        estimates, (mean, math.log(weights.mean())), errors, strict=True
    ):
        assert (
            abs(estimate.value - truth)
            < 4 * math.hypot(estimate.stderr, error)
            < 0.05 * abs(truth) + 0.03
        )


def test_a_sample_of_bridges():
    means, moments, log_density = linear_bridge(-0.3, 0.8, ou_moves(7))
    bridges = mc.bridge_sample(OU, start=-0.3, end=0.8, steps=7, rng=9)
    assert len(bridges) == 10_000 and (bridges.at([0, 7]) == [-0.3, 0.8]).all()
    assert bridges.weights.mean() == pytest.approx(1)
    assert_close(bridges.mean(bridges.at([2, 5]) ** 2), np.diag(moments)[[2, 5]], 0.03)
    assert_close(bridges.log_density, log_density, 0.01)
    paths = bridges.resample(2000, rng=0)
    sd = math.sqrt(moments[3, 3] - means[3] ** 2)
    assert abs(paths[:, 3].mean() - means[3]) < 4 * sd * math.sqrt(1 / 2000 + 1 / bridges.ess)
    assert bridges.mean(bridges.at(3) > 50).stderr > 0
    assert len(bridges.plot(5).lines) == 5
    pyplot.close("all")
    with pytest.raises(mc.InputError, match="from 0 to 7"):
        bridges.at(2.5)
    assert mc.bridge_sample(OU, start=0, end=1, steps=1, n=5).at(1).tolist() == [1] * 5


def test_a_default_bandwidth_in_many_dimensions_warns():
    case = cases.CASES["linear, 6-d"]
    with pytest.warns(mc.McsimWarning, match="in 6 dimensions the bias"):
        mc.transition_density(case.chain, join="kernel", rng=0, **case.bridge)


@pytest.mark.parametrize("shape", [0.2, 0.8])
def test_the_tail_shape_of_a_pareto_law(shape):
    estimate = tail_shape(np.random.default_rng(0).random(1_000_000) ** -shape)
    assert abs(estimate - shape) < 4 * (1 + shape) / math.sqrt(3000)


RICKER = mc.DiscreteChain(
    lambda k, x, z, p: x + 2.8 * (1 - math.exp(x)) + 0.1 * z,
    lambda k, x, y, p: normal_log_density(y - x - 2.8 * (1 - math.exp(x)), 0.01),
)


def test_a_route_far_from_the_guide_is_found():
    """Near the guide this chaotic chain is all but linear, yet other routes are far likelier."""
    grid = np.arange(-5, 2, 0.005)
    step = lambda x, y: (
        np.exp(-((y - x - 2.8 * (1 - np.exp(x))) ** 2) / 0.02) / math.sqrt(0.02 * math.pi)
    )
    law, matrix = step(-0.5, grid), step(grid[:, None], grid) * 0.005
    for _ in range(6):
        law = law @ matrix
    estimate = mc.transition_density(RICKER, start=-0.5, end=0.1, steps=8, rng=10)
    assert_close(estimate, law @ step(grid, 0.1) * 0.005, 0.05)


def test_an_explosive_chain_needs_no_more_paths():
    chain, bridge = mc.OUChain(-0.5, 0.0, 0.5, 1.0), {"start": 1.0, "end": 2.0, "steps": 40}
    estimate = mc.transition_density(chain, log=True, rng=11, **bridge)
    assert_close(estimate, mc.exact_transition_density(chain, log=True, **bridge), 0.001)
    assert estimate.n == 10_000


def test_a_rare_end_is_reached_by_its_best_route():
    """The route along the straight line is e^−180 times as likely, and free paths do not arrive."""
    logistic = mc.DiscreteChain(
        lambda k, x, z, p: 3.8 * x * (1 - x) + 0.003 * z,
        lambda k, x, y, p: normal_log_density(y - 3.8 * x * (1 - x), 9e-6),
    )
    grid = np.arange(0, 1.05, 0.00075)
    step = lambda x, y: stats.norm.pdf(y, 3.8 * x * (1 - x), 0.003)
    law, matrix = step(0.3, grid), step(grid[:, None], grid) * 0.00075
    truth = law @ matrix @ matrix @ matrix @ step(grid, 0.6) * 0.00075
    assert_close(mc.transition_density(logistic, start=0.3, end=0.6, steps=5, rng=12), truth, 0.02)


@pytest.mark.parametrize("name", ["geometric Brownian motion", "linear, 6-d"])
def test_a_sample_holds_the_paths_of_the_default_estimate(name):
    case = cases.CASES[name]
    bridges = mc.bridge_sample(case.chain, rng=13, **case.bridge)
    mean = bridges.mean(case.f(bridges.paths[:, :-1].T, None, None).sum(axis=0))
    estimate = mc.bridge_expectation(case.chain, case.f, rng=13, **case.bridge)
    assert (mean.value, mean.stderr) == pytest.approx((estimate.value, estimate.stderr))


def test_a_first_run_that_passes_narrowly_is_not_kept():
    """Kept, such runs are too low by half a standard error."""
    case, truth = cases.CASES["Laplace, to 35"], cases.truth("Laplace, to 35")[0]
    runs = [mc.transition_density(case.chain, rng=k, log=True, **case.bridge) for k in range(40)]
    assert all(run.n > 10_000 or run.ess >= 600 for run in runs)
    errors = np.array([run.value - truth for run in runs])
    assert abs(errors.mean()) < 3 * errors.std(ddof=1) / math.sqrt(40)
