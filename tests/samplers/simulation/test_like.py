"""New data on the design of old ones: what is kept, and that their law is the one that fits use."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from particle_cases import CHAIN, GRID, PAIRS
from scipy import stats
from state_space_cases import QUEUE, SEASONS, TIDE, draw_heavy_tails, heavy_tails

import mcsim as mc

SUBJECTS = 3000
RATES = np.array([[0, 0.7, 0, 0.1], [0.4, 0, 0.5, 0.2], [0, 0.3, 0, 0.7], [0, 0, 0, 0]])
ILLNESS = mc.MarkovChain(RATES, initial=[0.6, 0.3, 0.1, 0.0], states=[1, 2, 3, 4])
MISREAD = [[0.8, 0.2, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.2, 0.8, 0], [0, 0, 0, 1]]
DOSES = [0.0, 1.0, 1.0, -1.0, 0.5]


def repeated(kind, times, values, covariates=None, n=SUBJECTS, **options):
    """`n` subjects with the same rows."""
    return kind(
        times=np.tile(times, n),
        values=None if values is None else list(values) * n,
        subjects=np.repeat(np.arange(n), len(times)),
        covariates=covariates and {"dose": np.tile(covariates, n)},
        **options,
    )


def assert_has_the_fitted_law(model, others, data, **options):
    """Under the model, the likelihood ratio of any other has the mean one."""
    new = mc.simulate(model, like=data, rng=0)

    def by_subject(each):
        result = mc.exact_filter(each, new, **options)
        return np.bincount(result.subjects.astype(int), result.log_predictive)

    for other in others:
        ratios = np.exp(by_subject(other) - by_subject(model))
        assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15
    assert isinstance(new, type(data)) and new.subjects == data.subjects
    return new


@pytest.mark.parametrize("hidden", [False, True])
def test_visits_with_deaths_censored_states_and_missing_ones(hidden):
    data = repeated(
        mc.Visits,
        [1.0, 1.5, 2.0, 3.0, 4.0, 6.0],
        [np.nan, 1, np.nan, 99, 2, np.nan],
        exact=[4],
        censored={99: [1, 2]},
    )
    models = [ILLNESS.replace(rates=RATES * k) for k in (1, [1, 1, 1, 1.4], [1.3, 0.8, 1.2, 1])]
    if hidden:
        models = [mc.CTHMM(chain, MISREAD, symbols=[1, 2, 3, 4]) for chain in models]
    new = assert_has_the_fitted_law(models[0], models[1:], data)
    assert new.exact == (4,) and new.censored == {99: (1, 2)}
    deaths = ~np.isin(new.times, data.times)
    assert deaths.sum() > 500 and (new.values[deaths] == 4).all()
    assert np.isin(np.flatnonzero(deaths) + 1, new.offsets).all()
    assert np.isnan(new.values[np.isin(new.times, [1.0, 2.0, 6.0])]).all()
    assert set(new.times[new.censoring == 0]) == {3.0}
    assert hidden or ((new.values[new.times == 1.5] == 1).all() and len(new.states) == len(new))


def test_a_first_state_that_is_censored_follows_the_initial_law():
    data = repeated(mc.Visits, [0.0, 0.0], [99, 1], censored={99: [1, 2]})
    new = mc.simulate(ILLNESS, like=data, rng=0)
    assert (new.censoring[::2] == 0).all()
    assert stats.binomtest(int((new.values[1::2] == 1).sum()), SUBJECTS, 2 / 3).pvalue > 1e-4


@pytest.mark.parametrize(
    ("kind", "options"),
    [(mc.Visits, {}), (mc.Visits, {"exact": [2]}), (mc.Events, {"start": 0.5, "end": 3.0})],
)
def test_rates_that_follow_the_datas_clock_and_covariates(kind, options):
    data = repeated(kind, [1.0, 1.3, 1.9, 2.2, 2.8], [0, 1, 1, 2, 0], DOSES, n=1000, **options)
    new = assert_has_the_fitted_law(SEASONS, [SEASONS.replace(rise=1.1)], data)
    doses = np.array(DOSES)[np.maximum(np.searchsorted(data.times[:5], new.times, "right") - 1, 0)]
    assert np.array_equal(new.covariates["dose"], doses)


@pytest.mark.parametrize("name", PAIRS)
def test_every_way_of_seeing(name):
    model, one = PAIRS[name]
    finite, rows = name.startswith("chain"), slice(4)
    values = None if one.values is None else one.values[rows]
    window = {"start": one.start, "end": 1.5} if isinstance(one, mc.Events) else {}
    times = one.times[rows] if window else 5 + one.times[rows]
    data = repeated(type(one), np.minimum(times, 1.5) if window else times, values, n=600, **window)
    if finite:
        other = model.replace(signal=CHAIN.replace(initial=[0.4, 0.4, 0.2]))
    else:
        other = model.replace(initial=stats.norm(0.5, 0.5))
    new = assert_has_the_fitted_law(model, [other], data, grid=None if finite else (*GRID[:2], 61))
    if window:
        assert np.array_equal(new.starts, data.starts) and np.array_equal(new.ends, data.ends)
        assert all((np.diff(part.times) >= 0).all() for part in new.split())
    else:
        assert np.array_equal(new.times, data.times)


def test_events_keep_their_window_their_origin_and_their_quiet_subjects():
    poisson = mc.MMPP(mc.MarkovChain([[0]]), [50.0])
    data = mc.Events(
        [3.0, 4.0], subjects=["a", "a"], start={"a": 2, "b": 10}, end={"a": 6, "b": 30}
    )
    a, b = mc.simulate(poisson, like=data, rng=0).split()
    assert abs(len(a) - 200) < 4 * 200**0.5 and abs(len(b) - 1000) < 4 * 1000**0.5
    assert stats.kstest(b.times, stats.uniform(10, 20).cdf).pvalue > 1e-4
    new = mc.simulate(poisson, like=mc.Events([3.0, 4.0]), rng=0)
    assert new.start is None and new.times[0] == 3.0 and new.end == 4.0 and len(new) > 20


def test_events_with_covariates():
    model = mc.MMPP(mc.MarkovChain([[0]], covariates={"dose": 0.0}), lambda x, p: math.exp(p.dose))
    options = {"start": 0.0, "end": 10.0, "subjects": ["a", "b"]}
    new = mc.simulate(model, like=mc.Events([1, 2], covariates={"dose": [3, 5]}, **options), rng=0)
    for part, dose in zip(new.split(), (3, 5), strict=True):
        assert (part.covariates["dose"] == dose).all()
        assert abs(len(part) - 10 * math.exp(dose)) < 4 * math.sqrt(10 * math.exp(dose))
    with pytest.warns(mc.McsimWarning, match="drawn again"):
        mc.simulate(model, like=mc.Events([1, 2], covariates={"dose": [-6, 0]}, **options), rng=0)
    with pytest.warns(mc.McsimWarning, match="sees each change late"):
        mc.simulate(model, like=mc.Events([1, 2, 3], covariates={"dose": [2, 3, 3]}), rng=0)


def test_an_observation_reads_each_rows_covariates():
    model = mc.StateSpace(
        CHAIN, heavy_tails, draw=lambda x, rng, p: x + p.dose, params={"spread": 1.0}
    )
    data = mc.Series([0, np.nan, 0, 0, 0], covariates={"dose": DOSES})
    new = mc.simulate(model, like=data, rng=0)
    np.testing.assert_array_equal(new.values, new.states + DOSES + data.values)


def test_a_chain_in_discrete_time_starts_from_each_subjects_first_value():
    data = repeated(mc.Series, [0.0, 1.0, 2.0, 3.0], [np.nan, 2.0, np.nan, 0.0])
    values = mc.simulate(mc.OUChain(0.4, 1.0, 0.6, 0.5), like=data, rng=0).values.reshape(-1, 4)
    assert np.isnan(values[:, [0, 2]]).all() and (values[:, 1] == 2).all()
    law = stats.norm(1 + 0.8**4, math.sqrt(0.18 * (1 - 0.8**8) / (1 - 0.8**2)))
    assert stats.kstest(values[:, 3], law.cdf).pvalue > 1e-4


def test_a_diffusion_runs_on_the_datas_clock():
    data = repeated(mc.Series, [1.0, 1.3, 2.0], [2.0, 0.0, 0.0])
    values = mc.simulate(TIDE, like=data, rng=0).values.reshape(-1, 3)
    tide = lambda t: (math.cos(2 * t) + 2 * math.sin(2 * t)) / 5
    law = stats.norm(tide(2) + (2 - tide(1)) / math.e, 0.8 * math.sqrt((1 - math.e**-2) / 2))
    assert (values[:, 0] == 2).all() and stats.kstest(values[:, 2], law.cdf).pvalue > 1e-4


def test_a_jump_process():
    values = mc.simulate(QUEUE, like=repeated(mc.Visits, [1.0, 1.5], [9, 0]), rng=0).values
    mean = 9 * math.exp(-0.6) + (1 - math.exp(-0.6)) / 1.2
    assert (values[::2] == 9).all() and values.dtype.kind == "i"
    assert abs(values[1::2].mean() - mean) < 4 * stats.sem(values[1::2])


def test_labelled_columns_keep_their_order():
    chain = mc.LinearChain(0.0, 1e-6, offset=[1, 2, 3], coordinates=list("abc"), initial=[1, 2, 3])
    table = pd.DataFrame({"b": [7.0, 0.0], "c": [8.0, np.nan], "a": [9.0, 0.0]})
    new = mc.simulate(chain, like=mc.Series(table), rng=0)
    np.testing.assert_allclose(new.values, [[7, 8, 9], [2, np.nan, 1]], atol=0.01)
    seen = mc.WhiteNoise(chain, level=np.eye(3), noise=1e-3, components=list("abc"))
    new = mc.simulate(seen, like=mc.Series(table), rng=0)
    np.testing.assert_allclose(new.values, [[2, 3, 1], [2, np.nan, 1]], atol=0.01)
    assert new.components == ("b", "c", "a")


@pytest.mark.parametrize(
    ("states", "values", "labels"),
    [
        (["well", "ill", "gone"], ["well", "ill", "gone"], ("gone", "ill", "well")),
        (["well", "ill", "gone"], ["well", "ill", "ill"], ("well", "ill", "gone")),
        ([5, 3, 1], [5, 3, 3], None),
        (None, [0, 1, 1], None),
    ],
)
def test_states_are_spelt_as_in_the_data(states, values, labels):
    chain = mc.MarkovChain([[0, 1.0, 0], [0, 0, 1.0], [0, 0, 0]], states=states)
    new = mc.simulate(chain, like=mc.Visits([0.0, 1.0, 100.0], values), rng=0)
    spelt = new.values.tolist() if labels is None else [labels[k] for k in new.values]
    assert new.labels == labels and spelt == new.states.tolist()
    assert spelt[::2] == [chain.states[0], chain.states[2]]


def test_a_bootstrap_of_real_visits_recovers_the_fits_standard_errors(shared_data):
    table = pd.read_csv(shared_data / "cav.csv")
    data = mc.Visits(
        table.time, table.state, subjects=table.subject, labels=[1, 2, 3, 4], exact=[4]
    )
    fit = mc.fit(mc.MarkovChain(RATES / 4), data)
    refits = [
        mc.fit(fit.model, mc.simulate(fit.model, like=data, rng=k), stderr=False) for k in range(30)
    ]
    rates, free = np.array([each.params["rates"] for each in refits]), RATES > 0
    scores = (rates - fit.params["rates"])[:, free] / fit.stderr["rates"][free]
    assert abs(scores.mean(axis=0)).max() < 1 and 0.8 < scores.std() < 1.4


def test_a_seed_repeats_and_the_result_can_serve_as_a_design():
    model = mc.StateSpace(CHAIN, heavy_tails, draw=draw_heavy_tails, params={"spread": 1.0})
    data = mc.Series(
        [1.0, 2.0, 3.0], times=pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"])
    )
    first = mc.simulate(model, like=data, rng=1)
    second = mc.simulate(model, like=pickle.loads(pickle.dumps(first)), rng=1, n_jobs=2)
    assert np.array_equal(first.values, second.values) and second.origin == data.origin
    assert data.values.tolist() == [1, 2, 3] and type(second.data) is mc.Series


@pytest.mark.parametrize(
    ("model", "like", "message"),
    [
        (CHAIN, [0, 1], "like must be a Series"),
        (PAIRS["chain, MMPP"][0], mc.Visits([0, 1], [0, 1]), "needs its data as"),
        (PAIRS["chain, WhiteNoise"][0], mc.Series(np.zeros((3, 2))), "draws 1 numbers"),
        (mc.StateSpace(CHAIN, lambda x, y, p: 0.0), mc.Series([1.0]), "give it draw="),
        (TIDE, mc.Events([1.0]), "Series or Visits"),
        (TIDE, mc.Series([np.nan, np.nan]), "first whole row"),
        (TIDE, mc.Series(np.zeros((3, 2))), "dimension 1"),
        (QUEUE, mc.Visits([0, 1], [0.5, 1]), "not a whole number"),
    ],
)
def test_data_that_do_not_suit_the_model(model, like, message):
    with pytest.raises(mc.InputError, match=message):
        mc.simulate(model, like=like, rng=0)


def test_the_data_set_the_times():
    with pytest.raises(TypeError, match="with like= takes"):
        mc.simulate(CHAIN, like=mc.Visits([0, 1], [0, 1]), horizon=3.0)
