import math
import pickle
import tracemalloc
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from particle_cases import ARRIVALS, CHAIN, OU, PAIRS, SAMPLES, TIMES, assert_agrees, exact

import mcsim as mc

few_particles = pytest.mark.filterwarnings("ignore::mcsim.McsimWarning")
MMPP = PAIRS["chain, MMPP"][0]
COX = PAIRS["diffusion, MMPP"][0]
SETTINGS = [
    (None, 2),
    ("residual", 1),
    ("residual", 2),
    ("residual", 20),
    ("stratified", 1),
    ("stratified", 2),
    ("systematic", 1),
    ("systematic", 2),
]


def runs(model, data, count, first=0, **options):
    return [mc.particle_filter(model, data, rng=first + k, **options) for k in range(count)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def long_record():
    times = mc.simulate(MMPP, horizon=1000.0, rng=0).times
    return mc.Events(times[:1000], start=0.0)


@few_particles
@pytest.mark.parametrize("pair", PAIRS)
def test_every_pair_converges_at_the_monte_carlo_rate_with_honest_errors(pair):
    model, data = PAIRS[pair]
    truth, sizes, errors = exact(model, data), [30, 300, 3000], []
    for n in sizes:
        results = runs(model, data, 80, first=n, n=n, max_step=0.1)
        misses = [result.log_likelihood - truth.log_likelihood for result in results]
        errors.append([rms(misses), rms([r.mean.values - truth.mean.values for r in results])])
        assert 1 / 1.5 < rms([r.estimate.stderr for r in results]) / np.std(misses) < 1.5
    slopes = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    assert slopes == pytest.approx(-0.5, abs=0.1)


@few_particles
@pytest.mark.parametrize(("branching", "r"), SETTINGS)
def test_the_likelihood_is_unbiased_with_twenty_particles(branching, r):
    # Subjects are filtered independently, so one call makes many runs.
    copies, rows = 2000, len(ARRIVALS)
    subjects = np.repeat(range(copies), rows)
    data = mc.Events(np.tile(ARRIVALS.times, copies), start=0.0, end=4.0, subjects=subjects)
    result = mc.particle_filter(MMPP, data, n=20, rng=0, branching=branching, r=r)
    logs = result.log_predictive.reshape(copies, -1).sum(axis=1)
    ratios = np.exp(logs - exact(MMPP, ARRIVALS).log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(copies)


@few_particles
def test_branching_keeps_the_error_level_where_weights_alone_do_not(long_record):
    truth, growth = exact(MMPP, long_record).mean.values, {}
    for branching in ("residual", None):
        results = runs(MMPP, long_record, 10, n=500, branching=branching)
        misses = np.array([result.mean.values - truth for result in results])
        growth[branching] = rms(misses[:, -200:]) / rms(misses[:, :5])
    assert growth["residual"] < 1.5
    assert growth[None] > 4


@pytest.mark.parametrize("branching", ["residual", "stratified", "systematic"])
def test_standard_errors_stay_honest_over_a_thousand_events(long_record, branching):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = runs(MMPP, long_record, 40, n=400, branching=branching)
    assert len(caught) <= 2  # One run in a hundred is low enough for the guided check to say so.
    values = np.array([result.log_likelihood for result in results])
    spread = values.std(ddof=1)
    error = values.mean() + spread**2 / 2 - exact(MMPP, long_record).log_likelihood
    assert abs(error) < 4 * np.sqrt((spread**2 + spread**4 / 2) / 40)
    assert all(1 / 1.5 < result.estimate.stderr / spread < 1.5 for result in results)
    misses = results[0].probabilities - exact(MMPP, long_record).probabilities
    assert 1 / 1.5 < rms(results[0].probabilities_stderr) / rms(misses.values) < 1.5


@pytest.mark.parametrize("scheme", ["exact", "euler", "implicit"])
def test_a_chain_obeys_its_scheme(scheme):
    model = PAIRS["chain, WhiteNoise"][0]
    result, _ = assert_agrees(model.replace(scheme=scheme), SAMPLES)
    for other in {"exact", "euler", "implicit"} - {scheme}:
        wrong = exact(model.replace(scheme=other), SAMPLES)
        assert (abs(result.mean - wrong.mean) > 4.5 * result.mean_stderr).any()


@pytest.mark.parametrize("scheme", ["implicit", "euler"])
def test_a_diffusion_obeys_its_scheme(scheme):
    model = PAIRS["diffusion, WhiteNoise"][0]
    result, _ = assert_agrees(model.replace(scheme=scheme), SAMPLES)
    assert (abs(result.mean - exact(model, SAMPLES).mean) > 4.5 * result.mean_stderr).any()


@pytest.mark.parametrize(("scheme", "steps"), [("exact", 4), ("euler", 1)])
def test_three_dimensions_match_the_kalman_filter_of_the_euler_steps(scheme, steps):
    signal = mc.Diffusion(
        drift=lambda x, p: (x[1], -x[0] - x[1], x[0] - x[2]),
        volatility=lambda x, p: (0.2, 0.8, 0.5),
        initial=[scipy.stats.norm(), 0.5, 0.0],
        scheme=scheme,
    )
    model = mc.WhiteNoise(signal, lambda x, p: (x[0], x[2]), noise=[0.5, 0.8])
    values = np.array([[0.3, 0.1], [1.2, np.nan], [0.8, 1.5], [np.nan, np.nan], [-0.2, 0.4]])
    result = mc.particle_filter(model, mc.Series(values, dt=0.4), n=40_000, rng=0, max_step=0.1)

    h = 0.4 / steps
    move = np.eye(3) + h * np.array([[0, 1, 0], [-1, -1, 0], [1, 0, -1]])
    mean, cov, total = np.array([0, 0.5, 0]), np.diag([1.0, 0, 0]), 0.0
    for row, sample in enumerate(values):
        for _ in range(steps if row else 0):
            mean, cov = move @ mean, move @ cov @ move.T + h * np.diag([0.2, 0.8, 0.5]) ** 2
        for y, k, noise in zip(sample, (0, 2), model.noise, strict=True):
            if not np.isnan(y):
                variance = cov[k, k] + noise**2 / 0.4
                total += scipy.stats.norm.logpdf(y, mean[k], math.sqrt(variance))
                gain = cov[k] / variance
                mean, cov = mean + gain * (y - mean[k]), cov - np.outer(gain, cov[k])
    assert abs(result.log_likelihood - total) < 4 * result.estimate.stderr
    assert (abs(result.mean[-1] - mean) < 4 * result.mean_stderr[-1]).all()
    assert result.sd[-1].values == pytest.approx(
        np.sqrt(cov.diagonal()), rel=4 / result.ess[-1].item() ** 0.5
    )


EMISSION = [[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]
ILLNESS = mc.MarkovChain([[0, 0.5, 0.1], [0.3, 0, 0.9], [0, 0, 0]], initial=[0.7, 0.3, 0])
VISITS = mc.Visits(
    [0, 1, 2.5, 3, 0, 2, 3], [0, 1, np.nan, 2, np.nan, 1, 0], subjects=list("aaaabbb"), exact=[2]
)
MANY = mc.MarkovChain(np.eye(15, k=1) + 2 * np.eye(15, k=-1))


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (MMPP, mc.Series([0, 3, np.nan, 1, 5], times=[0, 0.5, 1.5, 1.7, 2.5])),
        (COX, mc.Series([0, 3, np.nan, 1, 5], dt=0.5)),
        (MMPP, mc.Events([], start=0.0, end=2.0)),
        (mc.MMPP(MANY, np.linspace(0.5, 4, 15)), ARRIVALS),
        (mc.CTHMM(CHAIN, EMISSION), mc.Visits(TIMES[:4], [0, 1, 1, 1])),
        (mc.CTHMM(ILLNESS, [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]), VISITS),
        (ILLNESS, VISITS),
        (CHAIN, mc.Events([0, 0.5, 1.2, 3], [0, 1, 2, 0], end=4.0)),
    ],
)
def test_other_kinds_of_data_agree_with_the_exact_filter(model, data):
    assert_agrees(model, data)


def test_a_cloud_has_the_exact_filters_expectations_and_quantiles():
    model, data = PAIRS["diffusion, WhiteNoise"]
    result, truth = assert_agrees(model, data)
    square = lambda x: x * x
    misses = result.expectation(square) - truth.expectation(square)
    assert (abs(misses) < 4.5 * result.expectation_stderr(square)).all()
    assert result.expectation(square).values == pytest.approx(result.mean**2 + result.sd**2)
    levels = [0.1, 0.5, 0.9]
    assert result.quantile(levels).dims == truth.quantile(levels).dims
    # A quantile's error is about twice the mean's; the grid's spacing is 0.02.
    assert (
        abs(result.quantile(levels) - truth.quantile(levels)) < 0.01 + 9 * result.mean_stderr
    ).all()
    with pytest.raises(mc.InputError, match="no finite set of states"):
        _ = result.probabilities


def test_a_helper_with_numpy_and_an_uncompilable_function_give_the_same_numbers():
    def helper(x):
        return np.exp(np.array([x, np.log(2)])).prod()

    options = {"n": 50, "rng": 0, "max_step": 0.5}
    expected = mc.particle_filter(COX, ARRIVALS, **options).log_likelihood
    result = mc.particle_filter(COX.replace(intensity=lambda x, p: helper(x)), ARRIVALS, **options)
    assert result.log_likelihood == pytest.approx(expected)
    slow = COX.replace(intensity=lambda x, p: float(Fraction(2)) * math.exp(x))
    with pytest.warns(mc.McsimWarning, match="cannot be compiled"):
        result = mc.particle_filter(slow, ARRIVALS, **options)
    assert result.log_likelihood == pytest.approx(expected)


def test_a_long_silence_is_split():
    model = mc.MMPP(mc.MarkovChain([[0, 1], [1, 0]]), [1.0, 3.0])
    result, _ = assert_agrees(model, mc.Events([], start=0.0, end=2000.0), n=2000)
    assert result.ess.item() > 500  # In one step it would be about 1.


def test_a_long_silence_does_not_degenerate_a_diffusion():
    result, _ = assert_agrees(COX, mc.Events([], start=0.0, end=200.0), n=1000, max_step=0.05)
    assert result.ess.item() > 250


def test_stratified_branching_keeps_the_population_steadier(long_record):
    residual, stratified, systematic = (
        mc.particle_filter(MMPP, long_record, n=1000, rng=0, branching=rule).population
        for rule in ("residual", "stratified", "systematic")
    )
    assert stratified.std() < residual.std() / 2
    assert (systematic == 1000).all()


@few_particles
def test_an_outlier_leaves_a_finite_likelihood():
    model, data = PAIRS["chain, WhiteNoise"][0], mc.Series([0.0, 5000.0, 1.0], dt=0.4)
    result, _ = assert_agrees(model, data)
    assert result.probabilities.sum("state").values == pytest.approx(1)


@pytest.mark.parametrize("branching", ["residual", "systematic", None])
@few_particles
def test_threads_and_pieces_change_no_number(long_record, branching):
    times, options = long_record.times[:270], {"n": 17_000, "rng": 3, "branching": branching}
    whole = mc.particle_filter(MMPP, mc.Events(times, start=0.0), **options)
    first = mc.particle_filter(MMPP, mc.Events(times[:47], start=0.0), n_jobs=2, **options)
    for _ in range(2):  # Going on leaves the earlier result as it was.
        rest = mc.particle_filter(MMPP, mc.Events(times[47:]), after=first, n_jobs=2, **options)
        assert np.array_equal(rest.probabilities, whole.probabilities[47:])
        assert rest.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-10)
        assert rest.estimate.stderr == whole.estimate.stderr


def test_islands_are_as_right_as_one_population(long_record):
    assert_agrees(MMPP, mc.Events(long_record.times[:300], start=0.0), n=33_000)


def test_pieces_may_begin_new_subjects():
    def part(rows):
        times, subjects = np.array([1, 2, 0.5, 1.5, 1, 3]), np.array(list("aabbcc"))
        return mc.Events(times[rows], subjects=subjects[rows])

    options, result = {"n": 500, "rng": 1, "max_step": 0.2}, None
    for rows in (slice(0, 3), slice(3, 4), slice(4, 6)):
        result = mc.particle_filter(COX, part(rows), after=result, **options)
    whole = mc.particle_filter(COX, part(slice(None)), n_jobs=2, **options)
    assert result.log_likelihood == pytest.approx(whole.log_likelihood)
    assert result.estimate.stderr == pytest.approx(whole.estimate.stderr)
    assert list(whole.mean.subject) == list("aabbcc")


def test_memory_does_not_grow_with_particles_times_events(long_record):
    mc.particle_filter(MMPP, ARRIVALS, n=100, rng=0)
    tracemalloc.start()
    mc.particle_filter(MMPP, long_record, n=2000, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 1000 / 2


def test_the_unit_of_time_does_not_matter():
    slow = COX.replace(pull=1 / 64, sigma=0.1, base=2 / 64)
    stretched = mc.Events(64 * ARRIVALS.times, start=0.0, end=256.0)
    one, other = (
        mc.particle_filter(*pair, n=200, rng=0) for pair in [(COX, ARRIVALS), (slow, stretched)]
    )
    assert other.log_likelihood == pytest.approx(one.log_likelihood - 8 * math.log(64))


def test_extinction_names_the_row_and_spares_other_subjects():
    model = mc.CTHMM(ILLNESS, np.eye(3))
    data = mc.Visits([0, 1, 2, 3, 0, 1], [0, 2, 1, 1, 0, 1], subjects=list("aaaabb"))
    with pytest.warns(mc.McsimWarning, match=r"row 2 of subject 'a' \(time 2\).*more particles"):
        result = mc.particle_filter(model, data, n=20_000, rng=0)
    assert (result.log_likelihood, result.extinction_time) == (-math.inf, 2.0)
    assert result.probabilities.sum("state").values == pytest.approx([1, 1, 0, 0, 1, 1])
    assert not np.isnan([*result.log_predictive, *result.mean_stderr, result.estimate.stderr]).any()
    assert pickle.loads(pickle.dumps(result)).impossible == result.impossible


def test_a_runaway_population_stops_at_the_limit(long_record):
    with mc.limits(particles=1020), pytest.raises(mc.LimitError, match=r"population.*1,020"):
        mc.particle_filter(MMPP, long_record, n=1000, rng=0)


def test_degenerate_weights_draw_a_warning(long_record):
    with pytest.warns(mc.McsimWarning, match="degenerate.*let them branch"):
        mc.particle_filter(MMPP, long_record, n=200, rng=0, branching=None)


def test_a_bad_value_from_a_users_function_names_its_arguments():
    exploding = PAIRS["diffusion, WhiteNoise"][0].replace(pull=-200.0)
    with pytest.raises(mc.InputError, match=r"intensity\(x, p\) must be .* at x = -"):
        mc.particle_filter(COX.replace(floor=-1.0), ARRIVALS, rng=0)
    with pytest.raises(mc.InputError, match=r"transition\(x, dt, z, p\) is not finite at x ="):
        mc.particle_filter(exploding, mc.Series([0, 0], dt=10.0), rng=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 1}, "n must be"),
        ({"n": 1e9}, "above the limit"),
        ({"model": COX, "max_step": 0}, "max_step must be positive"),
        ({"model": OU}, "the model must be"),
        ({"data": [1.0, 2.0]}, "needs its data as"),
        ({"after": 3}, "after must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"model": MMPP.replace(scheme="euler"), "data": mc.Series([1, 2], dt=1.0)}, "is too long"),
        ({"model": MMPP.replace(rates=1e12 * CHAIN.rates)}, "use exact_filter"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(mc.InputError, match=message):
        mc.particle_filter(**{"model": MMPP, "data": ARRIVALS} | arguments)


def test_phuket_agrees_with_the_reference(shared_data, reference):
    fixed = reference["phuket"]["fixed"]
    model = mc.MMPP(mc.MarkovChain(fixed["rates"], initial=fixed["initial"]), fixed["intensity"])
    data = mc.Events(pd.read_csv(shared_data / "phuket.csv").time)
    estimate = mc.particle_filter(model, data, n=30_000, rng=0).estimate
    assert abs(estimate.value - fixed["log_likelihood"]) < 3 * estimate.stderr < 3


def test_bursts_after_silences_do_not_inflate_the_standard_error():
    """Each event lifts the few particles in the busy state, and the next silence kills them."""
    model = mc.MMPP(mc.MarkovChain([[0, 1], [0.05, 0]], initial=1), [20, 0.3])
    results = runs(model, mc.Events(np.arange(1.0, 31), start=0.0, end=31.0), 100, n=1000)
    spread = np.std([result.log_likelihood for result in results], ddof=1)
    assert 1 / 1.3 < rms([result.estimate.stderr for result in results]) / spread < 1.3


@pytest.fixture(scope="module")
def cav(shared_data, reference):
    case, table = reference["cav_misclassification"], pd.read_csv(shared_data / "cav.csv")
    chain = mc.MarkovChain(case["fixed"]["rates"], initial=0)
    visits = lambda rows: mc.Visits(rows.time, rows.state - 1, subjects=rows.subject)
    return mc.CTHMM(chain, case["fixed"]["emission"]), table, visits


@few_particles
def test_cav_agrees_where_every_visit_is_likely_enough(cav):
    model, table, visits = cav
    likely = pd.Series(exact(model, visits(table)).log_predictive > math.log(1e-3))
    data = visits(table[likely.groupby(table.subject).transform("all")])
    assert len(data.subjects) > 590
    estimate = mc.particle_filter(model, data, rng=0).estimate
    assert abs(estimate.value - exact(model, data).log_likelihood) < 3 * estimate.stderr < 5


def test_all_of_cav_kills_the_particles(cav):
    model, table, visits = cav
    with pytest.warns(mc.McsimWarning, match="every particle died at row .* of subject"):
        result = mc.particle_filter(model, visits(table), rng=0)
    row = result.log_predictive.argmin()
    assert (result.log_likelihood, result.extinction_time) == (-math.inf, table.time[row])
    assert -math.inf < exact(model, visits(table)).log_predictive[row] < math.log(1e-3)
