"""``mcsim fit``: its options, its messages and the files that it saves."""

import contextlib
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fit_command import fitted, invoke
from numpy.testing import assert_allclose, assert_array_equal

import mcsim as mc

LEVELS = np.array([10.0, 14.0])
HOSTILE = ["=1+1", r"$\bad{$", "_[red]x"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name="data.csv", **columns):
    pd.DataFrame(columns).to_csv(name, index=False)
    return name


def regimes(rows):
    """States 0 and 1, each of which lasts 40 rows on average."""
    return np.cumsum(np.random.default_rng(1).random(rows) < 1 / 40) % 2


def trace(rows=1_500):
    values = LEVELS[regimes(rows)] + np.random.default_rng(2).normal(size=rows)
    return write(**{"time (s)": np.arange(rows) / 100, "force (pN)": values})


def visits(labels=(1, 2, 3)):
    """40 subjects who move one way through three states."""
    rng = np.random.default_rng(3)
    times = np.cumsum(rng.uniform(0.5, 1.5, (40, 5)), axis=1)
    entries = np.cumsum(rng.exponential(2.5, (40, 2)), axis=1)
    states = (times[:, :, None] > entries[:, None, :]).sum(axis=2).ravel()
    subjects = np.repeat([f"@p{i}" for i in range(40)], 5)
    return write(id=subjects, years=times.ravel(), state=np.array(labels)[states])


def test_the_report_names_columns_units_and_the_best_size():
    text = invoke("white-noise", trace(), "--states", "1,2", "--restarts", 1).stdout
    assert "time from column 'time (s)', value from column 'force (pN)'" in text
    assert "Time is in seconds." in text and "BIC prefers 2 states." in text
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}
    for state, level in enumerate(LEVELS):
        estimate, error, unit = rows[f"level[{state}]"]
        assert abs(float(estimate) - level) < 4 * float(error) < 0.2 and unit == "pN"
    assert rows["noise"][2] == "pN*sqrt(second)"


def test_out_saves_the_model_the_states_and_a_plot():
    printed = fitted("white-noise", trace(), "--restarts", 0, "--out", "out")
    stem = "out/data-white-noise"
    with open(f"{stem}.json") as saved, open(f"{stem}.png", "rb") as picture:
        assert json.load(saved) == printed and picture.read(4) == b"\x89PNG"
    smoothed = mc.exact_smoother(mc.load_model(f"{stem}.json"), mc.read_series("data.csv"))
    assert_allclose(smoothed.log_likelihood, printed["log_likelihood"])
    states, table = xr.load_dataset(f"{stem}-states.nc"), pd.read_csv(f"{stem}-states.csv")
    assert_allclose(states["probability"], smoothed.probabilities)
    assert_allclose(table[["probability_0", "probability_1"]], smoothed.probabilities)
    assert (table["most_probable"] == regimes(1_500)).mean() > 0.98


def test_a_chain_saves_its_predictions_beside_the_dates():
    dates = pd.date_range("2001-01-31", periods=30, freq="ME")
    values = np.where(np.arange(30) == 5, np.nan, np.sin(np.arange(30) / 2))
    params = fitted("ou", write(date=dates, x=values), "--out", "m.json")["params"]
    table = pd.read_csv("m-states.csv", parse_dates=["date"])
    assert_array_equal(table["date"], dates)
    kept, mean = 1 - params["rate"] / 12, params["mean"]
    assert_allclose(
        table["predicted"][[5, 6]], mean + kept ** np.array([1, 2]) * (values[4] - mean)
    )


@pytest.mark.parametrize(
    ("kind", "data", "options"),
    [
        ("ou", trace, ["--steps", 2, "--method", "direct"]),
        ("white-noise", trace, ["--scheme", "euler", "--restarts", 0]),
        ("markov", lambda: visits(["well", "ill", "dead"]), ["--labels", "well,ill,dead"]),
    ],
)
def test_start_reads_back_what_json_prints(tmp_path, kind, data, options):
    first = fitted(kind, data(), *options)
    (tmp_path / "start.json").write_text(json.dumps(first))
    again = fitted(kind, "data.csv", "--start", "start.json", "--method", "direct")
    assert again["settings"] == first["settings"]
    assert_allclose(again["log_likelihood"], first["log_likelihood"], atol=1e-4)


def test_fix_holds_parameters():
    result = fitted("white-noise", trace(), "--restarts", 0, "--fix", "noise=0.1,level[1]=15")
    assert (result["params"]["noise"], result["params"]["level"][1]) == (0.1, 15)
    assert result["stderr"]["noise"] == result["stderr"]["level"][1] == 0
    assert result["stderr"]["level"][0] > 0


def test_the_unit_of_time_only_rescales_the_fit():
    fast, slow = (
        fitted("white-noise", trace(), "--restarts", 2, "--time-unit", unit)["params"]
        for unit in ("milliseconds", "minutes")
    )
    assert_allclose(np.array(fast["rates"]) * 60_000, slow["rates"], rtol=1e-3)
    assert_allclose(fast["level"], slow["level"], rtol=1e-5)


def test_labels_stay_text():
    result = invoke("markov", visits(HOSTILE), "--restarts", 0, "--out", ".")
    assert result.exit_code == 0 and all(label in result.stdout for label in HOSTILE)
    table = pd.read_csv("data-markov-states.csv")
    assert set(table["value"]) == set(table["most_probable"]) == {"'=1+1", *HOSTILE[1:]}
    assert table["subject"][0] == "'@p0"
    assert set(xr.load_dataset("data-markov-states.nc")["state"].values) == set(HOSTILE)


COUNTS = [3, 0, 7, 2, 4, 2]


@pytest.mark.parametrize(
    ("columns", "intensity"),
    [
        ({"n": COUNTS}, 3),
        ({"year": range(2000, 2006), "value": COUNTS}, 3),
        ({"date": pd.date_range("2024", periods=6, freq="MS"), "claims": COUNTS}, 36),
        ({"time": pd.date_range("2024", periods=6, freq="h"), "calls": COUNTS}, 72),
        ({"time": [0, 1, 1.5, 4, 9, 10], "size": COUNTS}, 0.5),
        ({"date": [f"2024-01-{d:02}" for d in (1, 2, 5, 6, 14, 21)], "deaths": COUNTS}, 0.25),
    ],
)
def test_mmpp_tells_counts_from_events(columns, intensity):
    result = fitted("mmpp", write(**columns), "--states", 1)
    assert_allclose(result["params"]["intensity"], [intensity])


def test_events_in_a_window_have_a_last_row_at_its_end():
    data = write(time=[1, 1.5, 4, 9])
    result = fitted("mmpp", data, "--states", 1, "--begin", 0, "--end", 16, "--out", ".")
    assert_allclose(result["params"]["intensity"], [0.25])
    assert pd.read_csv("data-mmpp-states.csv")["time"].tolist() == [1, 1.5, 4, 9, 16]


def test_ticks_spread_ties_and_skip_trades_with_no_price():
    prices = [None, 10, 10.25, 10.25, 10, None, 10.25, 10]
    data = write(time=[0, 1, 3, 3, 4, 6, 8, 17], price=prices)
    result = fitted("ticks", data, "--states", 1)
    assert_allclose(result["params"]["volatility"], [0.25 * np.sqrt(4 / 16)], rtol=1e-4)
    notes = " ".join(result["data"]["notes"])
    assert (
        "Left out 2 rows with no value" in notes and "1 tied time over a clock tick of 1" in notes
    )


def test_a_pipe_is_read_once():
    result = invoke("mmpp", "-", "--states", 1, "--json", stdin="count\n3\n1\n8\n")
    assert_allclose(json.loads(result.stdout)["params"]["intensity"], [4])


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (lambda: "absent.csv", ["ou"], "absent.csv: the file cannot be read"),
        (lambda: write(t=[1, 2], a=[1, 2], b=[3, 4]), ["ou"], "'a' or 'b'. Choose with --value"),
        (lambda: write(x=[2] * 9), ["ou"], "they must vary"),
        (lambda: write(x=[1, 0, 2, 3, 1]), ["cir"], "is zero"),
        (trace, ["ou", "--states", 2], "--states is for"),
        (trace, ["ou", "--fix", "speed"], "the parameters are rate, mean, sigma"),
        (trace, ["ou", "--out", "data.csv"], "--out takes a folder"),
        (trace, ["ou", "--start", "data.csv"], "is not JSON"),
        (trace, ["ou", "--limit", "file_bytes=99"], "--limit file_bytes="),
        (trace, ["ou", "--limit", "array_bytes=1e5"], "reading 1,501 lines needs array_bytes"),
        (trace, ["white-noise", "--states", "2,5000"], "--limit states=5000"),
        (trace, ["white-noise", "--states", 50], "2,450 rates, which 1,500 rows cannot"),
        (trace, ["white-noise", "--states", "two"], "not a number of states"),
        (trace, ["mmpp"], "not a count"),
        (trace, ["markov"], "'force (pN)' holds measurements"),
        (visits, ["markov", "--transitions", "1-4"], "not FROM-TO"),
        (visits, ["markov", "--transitions", "2-1"], "cannot start"),
        (visits, ["markov", "--exact", "9"], "not one of [1, 2, 3]"),
        (visits, ["markov", "--states", 2], "cthmm fits hidden ones"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(data, arguments, message):
    result = invoke(arguments[0], data(), *arguments[1:])
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.count("Error:") == 1 and message in result.stderr


def test_warnings_go_to_standard_error():
    result = invoke("cir", write(x=[1, 2, -0.5, 3, 1, 2, 2.5]), "--json")
    assert "Warning: row 2 (time 2) is negative" in result.stderr
    assert json.loads(result.stdout)["converged"]


def test_progress_shows_on_a_terminal_and_leaves_the_results_alone():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "mcsim", "fit", "ou", trace(), "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as child:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while block := os.read(ours, 4096):
                shown += block
        assert json.load(child.stdout)["converged"] and b"Fitting" in shown
    os.close(ours)
