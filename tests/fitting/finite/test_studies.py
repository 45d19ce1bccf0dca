"""The studies of hidden chains give the published and the theoretical answers, at a small size."""

import runpy
from pathlib import Path

import numpy as np

import mcsim as mc

STUDIES = Path(__file__).parents[3] / "studies"


def test_white_noise_tables():
    script = runpy.run_path(str(STUDIES / "white_noise_tables.py"))
    parts = script["study"](False)
    runs = {"states": parts["states"].run(40, rng=0), "em": parts["em"].run(3, rng=0)}
    errors = mc.summarize(runs["states"], "percent_wrong")
    # The reference is an independent program's mean of 200 paths, rounded to a tenth.
    allowed = 3.5 * errors["sd"] * np.sqrt(1 / 40 + 1 / 200) + 0.05
    assert (abs(errors["mean"] - [14.8, 7.4, 31.0, 22.6]) < allowed).all()
    misses = mc.summarize(runs["states"], "miss")
    assert (abs(misses["bias"]) < 4 * misses["bias_stderr"]).all()
    assert script["tables"](runs)["Filters against smoothers"].to_numpy().max() < 1e-9
    wrong = runs["em"].percent_wrong.sel(estimator="smoother").mean("replication")
    assert (wrong.isel(after=0) > 15).all() and (wrong.isel(after=-1) < 9).all()


def test_the_white_noise_filters_are_of_first_order_in_the_time_step():
    study = runpy.run_path(str(STUDIES / "white_noise_tables.py"))["study"](False)["order"]
    order = mc.convergence_rate(study.run(12, rng=0), "error", over="dt")
    assert (abs(order.value - 1) < 4 * order.stderr).all() and (order.value > 0.6).all()


def test_bins_converge_to_event_times_at_first_order():
    script = runpy.run_path(str(STUDIES / "mmpp_discretization.py"))
    orders = script["tables"](script["study"](False).run(3, rng=0))["Fitted order of convergence"]
    np.testing.assert_allclose(orders["filter"], 1, atol=0.06)
    np.testing.assert_allclose(orders[["log_likelihood", "estimates"]], 1, atol=0.35)
