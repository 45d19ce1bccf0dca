"""Fits of hidden finite chains: the methods agree, EM climbs, and the hard cases come out right."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import mcsim as mc

RATES = np.array([[-0.3, 0.3], [0.5, -0.5]])
CHAIN = mc.MarkovChain(RATES)
JUMP_RATES = np.array(
    [[[0, 1, 0.2], [0.5, 0, 0.5], [0.2, 1, 0]], [[0, 4, 2], [3, 0, 5], [3, 2, 0]]]
)
EMISSION = np.array([[0.8, 0.15, 0.05], [0.1, 0.2, 0.7]])
INTENSITY = np.array([1.0, 8.0])
METHODS = ["em", "filter-em", "direct"]


def states_at(rng, gaps):
    steps, states = expm(RATES * gaps[:, None, None]), [0]
    for step in steps[1:]:
        states.append(int(rng.random() < step[states[-1], 1]))
    return np.array(states)


def draw(rng, laws):
    return (rng.random(len(laws))[:, None] > laws.cumsum(axis=1)).sum(axis=1)


def jumps_seen(rng, rates_from, n):
    """The times and channels of n events, whose rates depend on the signal and the last channel."""
    x, y, t, times, channels = 0, 0, 0.0, [], []
    while len(times) < n:
        rates = np.append(rates_from(x, y), -RATES[x, x])
        t += rng.exponential(1 / rates.sum())
        channel = rng.choice(len(rates), p=rates / rates.sum())
        if channel == len(rates) - 1:
            x = 1 - x
        else:
            y = channel
            times.append(t)
            channels.append(channel)
    return np.array(times), np.array(channels)


def example(kind, seed=0, n=600, scheme="exact", unit=1.0):
    """A model and data from about that model: two subjects, uneven gaps and some blanks."""
    rng = np.random.default_rng(seed)
    chain = mc.MarkovChain(RATES / unit, scheme=scheme)
    gaps = rng.choice([0.2, 0.3, 0.5], n)
    times, states = unit * gaps.cumsum(), states_at(rng, gaps)
    subjects = np.arange(n) >= n // 3
    blank = np.where(rng.random(n) < 0.05, np.nan, 0)
    series = lambda values: mc.Series(values, times=times, subjects=subjects)
    visits = lambda values: mc.Visits(times, values + blank, subjects=subjects)

    if kind == "white noise":
        values = states + rng.normal(0, 0.25 / np.sqrt(gaps)) + blank
        return mc.WhiteNoise(chain, [0.0, 1.0], 0.25 * unit**0.5), series(values)
    if kind == "vector":
        levels = np.array([[0.0, 5.0], [1.0, 3.0]])
        values = levels[states] + rng.normal(0, [0.3, 0.8], (n, 2)) / np.sqrt(gaps)[:, None]
        values[:, 0] += blank
        return mc.WhiteNoise(chain, levels, np.array([0.3, 0.8]) * unit**0.5), series(values)
    if kind == "counts":
        counts = rng.poisson(INTENSITY[states] * gaps) + blank
        return mc.MMPP(chain, INTENSITY / unit), series(counts)
    if kind == "markov":
        return chain, visits(states)
    if kind == "visits":
        return mc.CTHMM(chain, EMISSION), visits(draw(rng, EMISSION[states]))

    model, rates_from = {
        "events": (mc.MMPP(chain, INTENSITY / unit), lambda x, y: INTENSITY[[x]]),
        "updates": (
            mc.CTHMM(chain, EMISSION, update_rate=INTENSITY / unit),
            lambda x, y: INTENSITY[x] * EMISSION[x],
        ),
        "cmom": (mc.CMOM(chain, JUMP_RATES / unit), lambda x, y: JUMP_RATES[x, y]),
    }[kind]
    times, values = jumps_seen(rng, rates_from, n)
    return model, mc.Events(unit * times, values, subjects=subjects)


ON_SERIES = ["white noise", "vector", "counts"]
KINDS = [*ON_SERIES, "markov", "visits", "events", "updates", "cmom"]
CASES = [(kind, "exact") for kind in KINDS]
CASES += [(kind, scheme) for kind in ON_SERIES for scheme in ("euler", "implicit")]


def assert_same(one, other, tolerance=2e-3):
    """The estimates differ by a small share of a standard error, and so do the errors."""
    assert one.converged and other.converged and one.boundary == other.boundary
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
    a, b = one.table(), other.table()
    assert ((a.estimate - b.estimate).abs() <= tolerance * a.stderr.fillna(0.1)).all()
    np.testing.assert_allclose(a.stderr, b.stderr, rtol=tolerance)


@pytest.mark.parametrize(("kind", "scheme"), CASES)
def test_the_methods_reach_one_maximum_near_the_truth(kind, scheme):
    model, data = example(kind, scheme=scheme)
    em, filtered, direct = (mc.fit(model, data, method=method) for method in METHODS)
    assert_same(em, filtered)
    assert_same(em, direct)
    assert em.log_likelihood == pytest.approx(mc.exact_filter(em.model, data).log_likelihood)
    for name, truth in em.history.isel(iteration=0).items():
        if name not in ("log_likelihood", "initial"):
            assert not (np.abs(em.params[name] - truth.values) > 4 * em.stderr[name]).any()


@pytest.mark.parametrize("kind", ["white noise", "events", "visits"])
def test_standard_errors_match_the_hessian_of_the_filters_likelihood(kind):
    model, data = example(kind)
    fit = mc.fit(model, data, fixed=["initial", "emission"] if kind == "visits" else "initial")
    table = fit.table()

    def log_likelihood(shifts):
        values = iter(table.estimate + shifts * table.stderr)
        changes = {"rates": [[0, next(values)], [next(values), 0]]}
        if kind != "visits":
            changes["intensity" if kind == "events" else "level"] = [next(values), next(values)]
        if kind == "white noise":
            changes["noise"] = next(values)
        return mc.exact_filter(fit.model.replace(**changes), data).log_likelihood

    h = 0.01 * np.eye(len(table))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * log_likelihood(s * a + t * b) for s, t in corners) / 4e-4 for a in h]
        for b in h
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(hessian)), -1, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::mcsim.McsimWarning")
@pytest.mark.parametrize(("kind", "scheme"), CASES)
@given(seed=st.integers(0, 2**32), accelerate=st.booleans(), hold=st.booleans())
def test_em_never_lowers_the_likelihood(kind, scheme, seed, accelerate, hold):
    model, data = example(kind, seed, n=40, scheme=scheme)
    rng = np.random.default_rng(seed)
    model = model.replace(rates=rng.uniform(0.01, 1.9, (2, 2)) * (1 - np.eye(2)))
    options = {"accelerate": accelerate, "fixed": ["rates[0, 1]"] * hold}
    fit = mc.fit(model, data, max_iterations=8, stderr=False, **options)
    assert np.diff(fit.history["log_likelihood"]).min() > -1e-10


@pytest.mark.parametrize(
    "options", [{"fixed": ["initial", "rates[0, 1]"]}, {"bounds": {"rates[1, 0]": (1.5, None)}}]
)
def test_em_obeys_constraints_within_a_row_of_an_euler_step(options):
    rng = np.random.default_rng(1)
    states = np.repeat(rng.integers(3, size=150), 4)
    data = mc.Series(states + rng.normal(0, 0.3, len(states)), dt=0.25)
    chain = mc.MarkovChain(1.6 * (1 - np.eye(3)), scheme="euler")
    model = mc.WhiteNoise(chain, [0.0, 1.0, 2.0], 0.2)
    em, direct = (mc.fit(model, data, method=method, **options) for method in ("em", "direct"))
    assert_same(em, direct)
    held = em.params["rates"][0, 1] == 1.6
    assert held if "fixed" in options else "rates[1, 0]" in em.boundary


@pytest.mark.parametrize("method", ["em", "direct"])
def test_an_euler_step_may_reach_its_limit(method):
    data = mc.Series([0, 0, 1, 0, 0, 0, 1, 0, 1, 0, 0], dt=0.5)
    fit = mc.fit(CHAIN.replace(scheme="euler"), data, method=method)
    np.testing.assert_allclose(fit.params["rates"], [[-6 / 7, 6 / 7], [2, -2]], rtol=1e-3)
    assert fit.converged and "rates[1, 0]" in fit.boundary and np.isnan(fit.stderr["rates"][1, 0])


def intensity(x, p):
    return p.high if x else p.low


def up_and_down(x, y, p):
    return p.base * np.exp(p.burst * x) * p.up, p.base * np.exp(p.burst * x) * (1 - p.up)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["events", "counts", "white noise"])
def test_a_function_fits_as_the_array_that_it_spells_out(kind, method):
    model, data = example(kind)
    name = "level" if kind == "white noise" else "intensity"
    params = dict(zip(["low", "high"], getattr(model, name), strict=True))
    array = mc.fit(model, data)
    function = mc.fit(model.replace(**{name: intensity}, params=params), data, method=method)
    assert function.converged
    assert function.log_likelihood == pytest.approx(array.log_likelihood, abs=1e-6)
    for result in ("params", "stderr"):
        values = [getattr(function, result)[key] for key in params]
        np.testing.assert_allclose(values, getattr(array, result)[name], rtol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_price_that_moves_by_ticks(method):
    times, channels = jumps_seen(
        np.random.default_rng(2), lambda x, y: INTENSITY[x] * np.array([0.6, 0.4]), 800
    )
    data = mc.Events(times, 100 + np.cumsum(1 - 2 * channels))
    params = {"base": 2.0, "burst": 1.0, "up": 0.5}
    model = mc.CMOM(CHAIN, up_and_down, jumps=[1, -1], params=params)
    fit, arrivals = mc.fit(model, data, method=method), mc.fit(mc.MMPP(CHAIN, [2, 5]), data)
    up = np.mean(channels[1:] == 0)
    assert fit.converged and fit.params["up"] == pytest.approx(up, rel=1e-4)
    assert fit.stderr["up"] == pytest.approx((up * (1 - up) / 799) ** 0.5, rel=1e-3)
    assert fit.params["base"] == pytest.approx(arrivals.params["intensity"][0], rel=1e-3)
    assert fit.stderr["base"] == pytest.approx(arrivals.stderr["intensity"][0], rel=1e-3)
    assert fit.n_observations == arrivals.n_observations == 799


def test_one_rate_for_all_states_is_the_mean_rate():
    model, data = example("updates")
    fit = mc.fit(model.replace(update_rate=1.0), data)
    span = (data.ends - data.starts).sum()
    assert fit.params["update_rate"] == pytest.approx(598 / span, rel=1e-4)
    assert fit.stderr["update_rate"] == pytest.approx(598**0.5 / span, rel=1e-3)


@pytest.mark.parametrize("method", ["em", "direct"])
@pytest.mark.parametrize("kind", KINDS)
def test_seconds_in_place_of_days_give_the_same_fit_rescaled(kind, method):
    days, seconds = (mc.fit(*example(kind, n=300, unit=u), method=method) for u in (1, 86400))
    assert days.converged and seconds.converged and days.boundary == seconds.boundary
    for name in days.params:
        power = {"noise": -0.5, "level": 0, "initial": 0, "emission": 0}.get(name, 1)
        for result in ("params", "stderr"):
            rescaled = getattr(seconds, result)[name] * 86400**power
            np.testing.assert_allclose(rescaled, getattr(days, result)[name], 1e-3, 1e-5)


@pytest.mark.parametrize("method", ["em", "direct"])
def test_the_origin_and_the_unit_of_the_values_do_not_matter(method):
    model, data = example("white noise")
    subjects = np.repeat(data.subjects, np.diff(data.offsets))
    moved = mc.Series(1e3 + 1e-3 * data.values, times=data.times, subjects=subjects)
    start = model.replace(level=1e3 + 1e-3 * model.level, noise=1e-3 * model.noise)
    fit, other = mc.fit(model, data, method=method), mc.fit(start, moved, method=method)
    assert other.converged
    np.testing.assert_allclose(other.params["level"] - 1e3, 1e-3 * fit.params["level"], atol=1e-7)
    np.testing.assert_allclose(other.stderr["level"], 1e-3 * fit.stderr["level"], rtol=1e-3)


def test_subjects_of_3_and_50_rows_pool_in_either_order():
    model, data = example("counts", n=53)
    rows = np.arange(53)
    fits = [
        mc.fit(model, mc.Series(data.values[order], dt=0.3, subjects=order < 3))
        for order in (rows, np.roll(rows, -3))
    ]
    assert_same(*fits)
    assert all(np.diff(fit.history["log_likelihood"]).min() > -1e-10 for fit in fits)


def test_a_blank_visit_is_no_visit():
    model, data = example("visits")
    values = np.where(np.arange(600) % 200, data.values, 0)
    seen = ~np.isnan(values)
    fits = [mc.fit(model, mc.Visits(data.times[rows], values[rows])) for rows in (seen, ...)]
    assert_same(*fits)
    assert fits[0].bic == pytest.approx(fits[1].bic)


@pytest.mark.parametrize("method", METHODS)
def test_an_unreachable_state_keeps_its_parameters(method):
    small, data = example("events")
    chain = mc.MarkovChain([[0, 0.3, 0], [0.5, 0, 0], [1, 2, 0]], initial=[0.5, 0.5, 0])
    with pytest.warns(mc.McsimWarning, match="never visits state 2") as caught:
        fit = mc.fit(mc.MMPP(chain, [1, 8, 3]), data, method=method, restarts=1, rng=0)
    assert len(caught) == 1 and fit.converged
    assert fit.params["intensity"][2] == 3 and list(fit.params["rates"][2]) == [1, 2, -3]
    assert np.isnan(fit.stderr["intensity"][2])
    assert fit.aic == pytest.approx(mc.fit(small, data).aic)


@pytest.mark.parametrize("method", METHODS)
def test_a_state_that_no_sample_suits_keeps_its_level(method):
    _, data = example("white noise")
    model = mc.WhiteNoise(mc.MarkovChain(0.3 * (1 - np.eye(3)), scheme="euler"), [0, 1, 900], 0.25)
    with pytest.warns(mc.McsimWarning, match="never visits state 2") as caught:
        fit = mc.fit(model, data, method=method)
    assert len(caught) == 1 and fit.converged and fit.params["level"][2] == pytest.approx(900)
    assert np.isnan(fit.stderr["level"]).tolist() == [False, False, True]


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_whose_estimate_is_zero(method):
    values = np.column_stack([np.zeros(30), np.arange(30) < 10, np.arange(30) < 20]).ravel()
    data = mc.Visits(np.tile([0, 1, 2], 30), values, subjects=np.repeat(np.arange(30), 3))
    fit = mc.fit(CHAIN, data, method=method)
    assert fit.converged and fit.boundary == ("rates[1, 0]",) and "on a bound" in str(fit)
    assert fit.params["rates"][1, 0] < 1e-6 and np.isnan(fit.stderr["rates"][1]).all()
    # 20 of the 50 intervals that began in state 0 ended in state 1.
    assert fit.params["rates"][0, 1] == pytest.approx(-np.log(0.6), rel=1e-3)
    assert fit.stderr["rates"][0, 1] == pytest.approx((0.4 / 0.6 / 50) ** 0.5, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*(do not determine|never visits|not converged)")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("given", [[1.0, 3.0], intensity])
def test_tied_times_do_not_run_off(method, given):
    model = mc.MMPP(CHAIN, given, params={"low": 1.0, "high": 3.0} if callable(given) else {})
    with pytest.warns(mc.McsimWarning, match="resolution="):
        fit = mc.fit(model, mc.Events([1, 1, 2], start=0), method=method, max_iterations=50)
    highest = max(np.max(fit.params.get(name, 0)) for name in ("intensity", "low", "high"))
    assert fit.n_observations == 3 and highest <= 6 and np.isfinite(fit.log_likelihood)


def test_resolution_rescues_a_coarse_clock():
    model, data = example("events", n=2000)
    stamps = np.floor(data.times * 10) / 10
    precise = mc.fit(model, mc.Events(data.times))
    spread = mc.fit(model, mc.Events(stamps, resolution=0.1))
    change = spread.params["intensity"] - precise.params["intensity"]
    assert spread.converged and (np.abs(change) < 2 * precise.stderr["intensity"]).all()


def test_equal_levels_are_a_saddle_which_em_reports_and_restarts_leave():
    model, data = example("white noise")
    start = model.replace(level=[0.4, 0.4], rates=[[0, 0.4], [0.4, 0]])
    with pytest.warns(mc.McsimWarning, match="saddle"):
        assert not mc.fit(start, data).converged
    best = mc.fit(model, data).log_likelihood
    assert mc.fit(start, data, method="direct").log_likelihood == pytest.approx(best)
    first, second = (mc.fit(start, data, restarts=2, rng=5) for _ in range(2))
    assert first.log_likelihood == second.log_likelihood == pytest.approx(best)


def test_filter_em_takes_the_steps_of_smoother_em_without_storing_the_states():
    model = mc.WhiteNoise(mc.MarkovChain(1 - np.eye(4)), np.arange(4.0), 0.3)
    data = mc.Series(np.random.default_rng(3).normal(1.5, 1, 100_000), dt=0.1)
    run = lambda method: mc.fit(model, data, method=method, iterations=2, stderr=False).history
    smoothed, filtered = run("em"), run("filter-em")
    for name in smoothed:
        np.testing.assert_allclose(filtered[name], smoothed[name], rtol=1e-9)
    assert smoothed["rates"].dims == ("iteration", "state_from", "state_to")
    tracemalloc.start()
    run("filter-em")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * data.values.nbytes


def test_impossible_data_are_named():
    data = mc.Visits([0, 1, 2.5], [0, 1, 0])
    with pytest.raises(mc.InputError, match=r"cannot start.*time 2\.5"):
        mc.fit(mc.MarkovChain([[-1, 1], [0, 0]]), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"maxiter": 3}, "no option 'maxiter'.*max_iterations"),
        ({"fixed": {"noise": 1}}, "must list names"),
        ({"fixed": ["sigma"]}, "rates, initial, level, noise"),
        ({"tolerance": 0}, "positive"),
        ({"method": "direct", "iterations": 3}, "counts EM steps"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.fit(*example("white noise", n=30), **options)


def test_data_without_noise_or_without_values_are_refused():
    model = mc.WhiteNoise(CHAIN, [0.1, 0.9], 0.3)
    for method in METHODS:
        with pytest.raises(mc.InputError, match="match the data exactly"):
            mc.fit(model, mc.Series([0, 0, 1, 1, 0, 1.0], dt=1), method=method)
    with pytest.raises(mc.InputError, match="no observation"):
        mc.fit(model, mc.Series([np.nan] * 3, dt=1))
