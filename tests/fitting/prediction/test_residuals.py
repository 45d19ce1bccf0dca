import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mcsim as mc

OU = mc.OUChain(0.5, 2.0, 0.8, 0.25, initial="stationary")
LINEAR = mc.LinearChain([[0.9, 0.3], [-0.1, 0.8]], [[1, 0.5], [0.5, 2]], initial="stationary")
RATES = np.array([[-0.25, 0.2, 0.05], [0.1, -0.4, 0.3], [0, 0, 0]])
ILLNESS = mc.MarkovChain(RATES, initial=0)
TWO = mc.MarkovChain([[0, 1], [2, 0]])
CYCLE = mc.MarkovChain([[0, 1, 3], [2, 0, 0.5], [0.3, 1, 0]])
PULL = mc.Diffusion(lambda x, p: p.rate * (2 - x), lambda x, p: 0.8, 0.0, params={"rate": 0.5})
EMISSION = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]


def normal_density(x, y, p):
    return -0.5 * (math.log(2 * math.pi * 0.25) + (y - x) ** 2 / 0.25)


def waiting_density(x, y, p):  # It is not -inf at a negative y.
    return x - y * math.exp(x)


def count_density(x, y, p):
    return stats.poisson.logpmf(y, p.gain * math.exp(x))


def worst_p(values):
    """The least p-value of tests of the law, the variance, and the correlation of neighbours."""
    z = np.ravel(values)
    z = z[~np.isnan(z)]
    lagged = [stats.pearsonr(x[1:], x[:-1]).pvalue for x in (z, abs(z))]
    spread = stats.chi2.cdf(z @ z, len(z))
    return min(stats.kstest(z, "norm").pvalue, 2 * min(spread, 1 - spread), *lagged)


def series(rows=500, shape=(), dt=0.5):
    values = np.full((rows, *shape), 2.0)
    values[5::17] = np.nan
    return mc.Series(values, dt=dt)


def panel(subjects=300, **options):
    times, ids = np.tile([0.0, 1, 3, 4, 7], subjects), np.repeat(np.arange(subjects), 5)
    last = 9 if options.get("censored") else 0
    return mc.Visits(times, np.tile([0, 0, last, 0, last], subjects), subjects=ids, **options)


def windows(subjects, end):
    return mc.Events([0.0] * subjects, [0] * subjects, subjects=range(subjects), start=0, end=end)


FASTER = {"rates": 2 * RATES}
JUMP_RATES = np.array([CYCLE.rates, 3 * CYCLE.rates.T]) * (1 - np.eye(3))
WAITS = mc.StateSpace(TWO, waiting_density, draw=lambda x, rng, p: rng.exponential(math.exp(-x)))
COUNTS = mc.StateSpace(
    OU, count_density, draw=lambda x, rng, p: rng.poisson(p.gain * math.exp(x)), params={"gain": 1}
)
DEATHS = mc.JumpProcess(
    [[-1, 1], [0, -1]], lambda t, y, p: (p.a * y[0], 0.3 * y[1]), params={"a": 0.2}
)
PAIRS = mc.Visits([0, 1, 2] * 100, [[30, 5]] * 300, subjects=np.repeat(np.arange(100), 3))
PARTICLES = {"method": "particles"}
#: A model, data to imitate, a change that makes the model wrong, and options.
CASES = {
    "linear": (LINEAR, series(shape=(2,), dt=2), {"covariance": 1.0}, {}),
    "cir": (mc.CIRChain(0.5, 2.0, 0.4, 0.5, 0.125), series(300), {"sigma": 0.3}, {}),
    "diffusion": (PULL, series(300), {"rate": 3.0}, {"n": 500}),
    "reflected": (PULL.replace(domain=(1.5, 9), initial=2), series(100), None, {"n": 200}),
    "jumps": (DEATHS, PAIRS, {"a": 0.3}, {"n": 500}),
    "chain series": (CYCLE, series(), {"rates": CYCLE.rates / 9}, {}),
    "chain visits": (ILLNESS, panel(), FASTER, {}),
    "deaths": (ILLNESS, panel(exact=[2], censored={9: [0, 1]}), FASTER, {}),
    "chain events": (ILLNESS, windows(600, 3.0), FASTER, {}),
    "misclassified": (mc.CTHMM(ILLNESS, EMISSION), panel(900, exact=[2]), FASTER, {}),
    "updates": (
        mc.CTHMM(TWO, [[0.9, 0.1], [0.3, 0.7]], update_rate=[1, 6]),
        windows(2, 100.0),
        {"update_rate": [1, 2]},
        {},
    ),
    "arrivals": (mc.MMPP(TWO, [1, 9]), windows(200, 1.0), {"intensity": [1, 4]}, {}),
    "counts": (mc.MMPP(TWO, [1, 9]), series(), {"intensity": [3, 4]}, {}),
    "cmom": (mc.CMOM(TWO, JUMP_RATES), windows(2, 100.0), {"jump_rates": JUMP_RATES * 2}, {}),
    "cmom particles": (mc.CMOM(TWO, JUMP_RATES), windows(2, 60.0), None, PARTICLES),
    "noise": (mc.WhiteNoise(TWO, [[0, 1], [2, -1]], 0.5), series(shape=(2,)), {"noise": 0.3}, {}),
    "kalman": (mc.WhiteNoise(LINEAR, 1.0, 2.0), series(shape=(2,), dt=2), {"noise": 1.0}, {}),
    "waits": (WAITS, series(300), None, {}),
    "state space": (COUNTS, series(200), {"gain": 9}, {}),
    "state space particles": (COUNTS, series(200), None, PARTICLES),
}


@pytest.mark.parametrize("name", CASES)
def test_residuals_are_independent_normals_under_the_right_model_alone(name):
    model, like, wrong, options = CASES[name]
    data = mc.simulate(model, like=like, rng=0)
    found = mc.residuals(model, data, rng=1, **options)
    assert found.sizes["time"] == len(data) and np.isfinite(found).mean() > 0.3
    assert worst_p(found) > 1e-4
    if name in ("chain events", "updates", "cmom", "cmom particles"):
        assert worst_p(np.column_stack([found, found.mark])) > 1e-4
    if wrong:
        with warnings.catch_warnings():  # Some rows lie far out under a wrong model.
            warnings.filterwarnings("ignore", ".*residual is rough")
            found = mc.residuals(model.replace(**wrong), data, rng=1, **options)
        assert worst_p(found) < 1e-5


def ou_scores(values, steps):
    slope = 0.875 ** np.asarray(steps)
    sd = np.sqrt(0.8**2 * 0.25 * (1 - slope**2) / (1 - 0.875**2))
    return (values[1:] - 2 - slope * (values[:-1] - 2)) / sd


def test_ou_has_its_closed_form_and_paths_reach_its_far_tails():
    values = np.array([1.0, 2.5, np.nan, 1.0, 7.0, -2.0, 0.0])
    data, seen = mc.Series(values, dt=1.0), [1, 3, 4, 5, 6]
    truth = ou_scores(values[[0, *seen]], [4, 8, 4, 4, 4])
    assert truth.max() > 8 and truth.min() < -8
    found = mc.residuals(OU, data)
    assert np.isnan(found[[0, 2]]).all()
    assert_allclose(found[seen], truth)
    assert_allclose(mc.residuals(PULL, data, steps=4, rng=0)[seen], truth, atol=0.06)


def test_a_vector_is_scored_one_coordinate_after_another():
    diffusion = mc.Diffusion(
        lambda x, p: (0.3 * x[1] - 0.1 * x[0], -0.1 * x[0] - 0.2 * x[1]),
        lambda x, p: ((1.0, 0.0), (0.5, math.sqrt(1.75))),
        [0.0, 0.0],
    )
    data = mc.Series([[1.0, 2.0], [3.0, -1.0], [0.0, 15.0]], dt=2.0)
    matrix, spread = LINEAR.matrix, LINEAR.covariance
    root = np.linalg.cholesky(matrix @ spread @ matrix.T + spread)
    truth = np.linalg.solve(root, (data.values[1:] - data.values[:-1] @ matrix.T @ matrix.T).T).T
    assert_allclose(mc.residuals(LINEAR, data)[1:], truth)
    assert_allclose(mc.residuals(diffusion, data, steps=2, rng=0)[1:], truth, atol=0.08)


def test_a_vector_whose_step_is_not_normal():
    def step(k, x, z, p):
        return math.exp(0.5 * z[0]), x[1] + math.exp(0.5 * z[0]) + z[1]

    def log_density(k, x, y, p):
        if y[0] <= 0:
            return -math.inf
        squares = 4 * math.log(y[0]) ** 2 + (y[1] - x[1] - y[0]) ** 2
        return -math.log(math.pi * y[0]) - squares / 2

    data = mc.Series([[1.0, 0.0], [math.e, math.e - 1], [1.0, math.e + 3]])
    found = mc.residuals(mc.DiscreteChain(step, log_density), data, rng=0)
    assert_allclose(found[1:], [[2, -1], [0, 3]], atol=0.1)


def test_every_way_to_a_signal_in_noise_gives_kalmans_innovations():
    values, truth = np.array([1.0, 2.5, 9.0, 4.0]), []
    mean, variance = 2.0, 0.16 / (1 - 0.875**2)
    for y in values:
        truth.append((y - mean) / math.sqrt(variance + 0.25))
        gain = variance / (variance + 0.25)
        mean = 2 + 0.875 * (mean + gain * (y - mean) - 2)
        variance = 0.875**2 * variance * (1 - gain) + 0.16
    assert truth[2] > 8
    data, noisy = mc.Series(values, dt=0.25), mc.WhiteNoise(OU, 1.0, 0.25)
    assert_allclose(mc.residuals(noisy, data), truth)
    assert_allclose(mc.residuals(noisy, data, grid=(-5, 12, 400)), truth, atol=1e-3)
    assert_allclose(mc.residuals(mc.StateSpace(OU, normal_density), data), truth, atol=1e-2)
    with pytest.warns(mc.McsimWarning) as caught:
        drawn = mc.residuals(noisy, data, rng=0, **PARTICLES)
    assert any("row 2" in str(w.message) and "rough" in str(w.message) for w in caught)
    assert_allclose(drawn[:2], truth[:2], atol=0.1)


def test_waits_are_rescaled_and_ties_are_named():
    poisson = mc.MMPP(mc.MarkovChain([[0]]), [2.0])
    found = mc.residuals(poisson, mc.Events([0.0, 0.5, 30.5]))
    assert_allclose(found, [np.nan, *stats.norm.isf(np.exp([-1.0, -60.0]))])
    with pytest.warns(mc.McsimWarning, match=r"row 2.*infinite"):
        mc.residuals(poisson, mc.Events([0.0, 0.5, 0.5]))


def test_particles_time_even_short_waits_as_the_exact_filter_does():
    model = CASES["cmom"][0]
    data = mc.simulate(model, like=windows(2, 60.0), rng=0)
    exact, drawn = (mc.residuals(model, data, rng=0, **options) for options in ({}, PARTICLES))
    assert exact.min() < -2.5
    assert_allclose(drawn, exact, atol=4 / math.sqrt(2000))


def test_a_density_with_no_constant_needs_draws():
    model = mc.StateSpace(TWO, lambda x, y, p: -0.5 * (y - x) ** 2)
    data = mc.Series([0.7], dt=1.0)
    with pytest.raises(mc.InputError, match="total one"):
        mc.residuals(model, data)
    model = model.replace(draw=lambda x, rng, p: rng.normal(x))
    truth = stats.norm.ppf(TWO.initial @ stats.norm.cdf([0.7, -0.3]))
    assert abs(mc.residuals(model, data, rng=0).item() - truth) < 4 * 1.3 / math.sqrt(2000)


def test_impossible_data_are_named():
    with pytest.raises(mc.InputError, match=r"row 1.*impossible"):
        mc.residuals(ILLNESS, mc.Visits([0, 1], [2, 0]))
