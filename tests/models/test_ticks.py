import pickle

import numpy as np
import pandas as pd
import pytest
from particle_cases import OU, assert_agrees

import mcsim as mc

NO_REGIMES = mc.MarkovChain([[0.0]])
REGIMES = mc.MarkovChain([[0, 0.01], [0.03, 0]], states=["calm", "wild"])


def test_the_price_has_the_stated_trend_and_volatility():
    model = mc.tick_model(NO_REGIMES, volatility=2.0, trend=0.3, tick=0.25, sizes=[6, 0, 2])
    rates = model.jump_rates(0, 100.0, model._p)
    assert list(model.jumps) == [0.25, 0.75, -0.25, -0.75]
    assert rates @ model.jumps**2 == pytest.approx(4.0)
    assert rates @ model.jumps == pytest.approx(0.3, rel=1e-3)
    assert rates[0] / rates[1] == pytest.approx(3)


def test_a_diffusion_scales_the_volatility_and_shifts_the_trend():
    signal = mc.Diffusion(lambda x, p: -x, lambda x, p: 1.0, [0.0, 0.0])
    model = mc.tick_model(signal, volatility=2.0, trend=0.1, tick=0.1)
    rates = np.array(model.jump_rates(np.array([np.log(3), -0.5]), 0.0, model._p))
    assert [rates @ model.jumps**2, rates @ model.jumps] == pytest.approx([36, -0.4], rel=1e-5)


def test_without_regimes_the_moves_are_a_poisson_process():
    trades = mc.Events([0, 1, 1, 2.5, 4], [10.0, 10.1, 10.1, 10.0, 9.9], end=5.0)
    model = mc.tick_model(NO_REGIMES, volatility=0.2, tick=0.1)
    assert mc.exact_filter(model, trades).log_likelihood == pytest.approx(3 * np.log(2) - 20)


def test_the_tick_and_the_sizes_are_taken_from_trades():
    trades = mc.Events(
        [0, 1, 2, 3, 0, 1], [39.5, 39.51, 39.51, 39.495, 50, 50.01], subjects=list("aaaabb")
    )
    model = mc.tick_model(REGIMES, volatility=[1, 2], like=trades)
    assert model.tick == 0.005
    assert model.sizes == pytest.approx([1 / 6, 3 / 6, 2 / 6])


@pytest.mark.filterwarnings("ignore:.*(died|impossible):mcsim.McsimWarning")
def test_particles_of_a_diffusion_weigh_each_size_of_move():
    model = mc.tick_model(OU, volatility=1.0, trend=0.5, tick=0.5, sizes=[5, 0, 2, 1])
    prices = np.array([10, 10.5, 9, 9, 11, 10.5])
    assert_agrees(model, mc.Events([0, 0.4, 0.7, 1.5, 2, 2], prices, end=3.0), max_step=0.05)
    for move in (1.0, -1.0, 2.5):
        trades = mc.Events([0, 1], [10, 10 + move])
        assert mc.particle_filter(model, trades, n=10, rng=0).log_likelihood == -np.inf


def test_a_tick_model_is_a_value():
    model = mc.tick_model(REGIMES, volatility=[1, 2], tick=0.5, sizes=[3, 1])
    copy = pickle.loads(pickle.dumps(model.replace(trend=[0.0, 0.1], tick=0.25)))
    assert isinstance(copy, mc.CMOM)
    assert (list(copy.jumps[:2]), list(copy.params["trend"])) == ([0.25, 0.5], [0, 0.1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tick": None}, "needs tick="),
        ({"tick": -1}, "tick must be positive"),
        ({"volatility": [1, 0]}, "volatility must be positive"),
        ({"trend": [0, 0, 0]}, "each of 2 regimes"),
        ({"sizes": [0, 0]}, "sizes must list"),
        ({"signal": "calm", "volatility": 1}, "signal must be"),
        ({"signal": REGIMES.replace(states=[1, 2])}, "regimes must have names"),
        ({"like": mc.Events([0, 1], [1.0, 1.7])}, "0.7, which is not a whole number of ticks"),
        ({"like": mc.Events([0, 1], [1.0, 1.0])}, "never moves"),
        ({"like": mc.Events([0, 1, 2], [0, 1, np.pi]), "tick": None}, "not multiples of one tick"),
        ({"like": mc.Events([0, 1])}, "one price in each row"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(mc.InputError, match=message):
        mc.tick_model(**{"signal": REGIMES, "volatility": [1, 2], "tick": 0.5} | arguments)


@pytest.mark.parametrize(("name", "tick"), [("ibm", 0.125), ("europe", 0.0025)])
def test_real_trades_agree_with_the_exact_filter_and_want_a_hidden_state(shared_data, name, tick):
    table = pd.read_csv(shared_data / f"{name}_trades.csv")
    trades = mc.Events(table.time, table.price, subjects=table.time // 86400)
    squares = sum(np.square(np.diff(day.values)).sum() for day in trades.split())
    overall = np.sqrt(squares / (trades.ends - trades.starts).sum())
    constant = mc.tick_model(NO_REGIMES, volatility=overall, like=trades)
    regimes = mc.tick_model(REGIMES, volatility=[0.7 * overall, 1.5 * overall], like=trades)
    assert regimes.tick == tick

    exact = mc.compare({"constant": constant, "regimes": regimes}, trades).loc["regimes"]
    assert exact.log_bayes_factor > 100
    estimate = mc.particle_filter(regimes, trades, rng=0, branching="stratified").estimate
    assert abs(estimate.value - exact.log_likelihood) < 3 * estimate.stderr
