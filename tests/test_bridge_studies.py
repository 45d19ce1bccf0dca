"""The bundled forward-reverse studies, run small from the command line."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import mcsim as mc
from mcsim.cli import main

STUDIES = Path(__file__).parent.parent / "studies"


def run(name, replications, folder, *more):
    options = ["--replications", str(replications), "--out", str(folder), *more]
    result = CliRunner().invoke(main, ["run", name, *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return mc.load(folder / f"{name}.nc"), result.stdout


def assert_near_exact(runs, name):
    bias = runs[name].mean("replication") - runs[f"{name}_truth"]
    stderr = runs[name].std("replication", ddof=1) / np.sqrt(runs.sizes["replication"])
    assert (abs(bias) <= 4 * stderr + 0.005).all()


def test_ou_table(tmp_path):
    runs, text = run("ou-table", 25, tmp_path)
    assert runs.rate.dims == runs.log_likelihood.dims == ("dt", "start", "replication", "iteration")
    exact = runs.rate_truth.sel(dt=0.05, start=2)
    assert exact.values == pytest.approx([1.411390, 1.290724, 1.270175], abs=1e-6)
    assert_near_exact(runs, "rate")
    assert_near_exact(runs, "log_likelihood")
    assert "0.984107" in text and "0.972" in text
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert_near_exact(mc.load(tmp_path / "ou-table-variant.nc"), "rate")
    assert "variant sd" in text and (tmp_path / "ou-table.tex").read_text().count("toprule") == 4


def test_ou_table_takes_other_settings_and_data_and_records_them(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n0,0\n1,0.1809\n2,0.155\n3,1.1044\n4,0.5367\n")
    options = ["--data", str(tmp_path / "x.csv"), "--set", "dt=0.1,0.25", "--set", "start=0.5"]
    runs, text = run("ou-table", 10, tmp_path, *options, "--set", "iterations=2")
    assert runs.rate_truth.sel(dt=0.1).values.ravel() == pytest.approx([0.984107, 1.101315])
    assert_near_exact(runs, "rate")
    record = json.loads(runs.attrs["settings"])
    assert (record["set"]["dt"], record["set"]["n"]) == ([0.1, 0.25], 2000)
    assert record["data"]["values"][1] == 0.1809 and "printed" not in text
    assert CliRunner().invoke(main, ["report", str(tmp_path / "ou-table.nc")]).stdout == text
    refused = CliRunner().invoke(main, ["run", "ou-table", "--out", str(tmp_path), *options])
    assert refused.exit_code == 2 and "iterations was 2" in refused.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ou-table --set strat=1", "Did you mean start?"),
        ("ou-table --set start=fast", "start must be a finite number"),
        ("ou-table --set n=10,20", "n takes one value"),
        ("ou-table --set dt=-1", "dt must be a positive number"),
        ("ou-table --set dt", "give dt once"),
        ("ou-table --value x", "--data"),
        ("cir-table --set start=middle", "RATE:MEAN:SIGMA"),
        ("rate-change --set n=1", "has no settings"),
        ("rate-change --data x.csv", "takes no --data"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(arguments, message, tmp_path):
    result = CliRunner().invoke(main, ["run", *arguments.split(), "--out", str(tmp_path)])
    assert result.exit_code == 2 and message in result.output and not list(tmp_path.iterdir())


def test_cir_table(tmp_path):
    runs, _ = run("cir-table", 5, tmp_path)
    for name in ("rate", "mean", "sigma"):
        assert_near_exact(runs, name)


def test_cir_table_takes_a_start_and_data(tmp_path):
    (tmp_path / "x.txt").write_text("5.1\n4.7\nNA\n5.6\n5.2\n4.9\n5.0\n5.5\n5.3\n")
    settings = ["gamma=0.5", "start=2:5:0.5", "steps=2", "iterations=1"]
    options = [f"--set={setting}" for setting in settings]
    runs, _ = run("cir-table", 5, tmp_path, f"--data={tmp_path / 'x.txt'}", "--dt=0.2", *options)
    data = mc.Series([5.1, 4.7, None, 5.6, 5.2, 4.9, 5.0, 5.5, 5.3], dt=0.2)
    exact = mc.em_iterates(mc.CIRChain(2, 5, 0.5, 0.5, 0.1), data, iterations=1, exact=True)
    assert runs.sigma_truth.item() == pytest.approx(exact["sigma"][0])
    assert_near_exact(runs, "sigma")


def test_data_on_which_the_published_estimator_fails_are_guided_with_a_warning(tmp_path):
    (tmp_path / "x.txt").write_text("0\n0.3\n9\n8.1\n")
    options = ["--data", str(tmp_path / "x.txt"), "--set=start=0.5", "--set=iterations=1"]
    result = CliRunner().invoke(main, ["run", "ou-table", "-r5", f"--out={tmp_path}", *options])
    runs = mc.load(tmp_path / "ou-table.nc")
    assert "so they are guided" in result.stderr and json.loads(runs.settings)["set"]["guided"]
    assert_near_exact(runs, "rate")


def test_bandwidth_rates(tmp_path):
    runs, text = run("bandwidth-rates", 8, tmp_path)
    for dimension, theory in {1: -0.5, 2: -0.5, 4: -0.5, 6: -0.4}.items():
        rate = mc.convergence_rate(runs, "mean_square", over="n", dimension=dimension)
        assert abs(rate.value - theory) <= 4 * rate.stderr
    assert "theory" in text


def test_forward_reverse_efficiency(tmp_path):
    runs, text = run("forward-reverse-efficiency", 3, tmp_path)
    rmse = np.sqrt(((runs.rate - runs.rate_truth) ** 2).mean("replication")).isel(n=-1)
    assert (rmse.sel(setting="guided, qmc") < rmse.sel(setting="published") / 10).all()
    assert "gain" in text


def test_the_coverage_study_counts_hits_warnings_and_silent_misses(monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    script = runpy.run_path(str(STUDIES / "bridge_coverage.py"))
    rows = ["rising only", "geometric Brownian motion, 20 paths"]
    runs = mc.Study(script["trial"], grid={"bridge": rows}).run(20, rng=0)
    (table,) = script["tables"]({"some": runs}).values()
    assert table["warns"].tolist() == [0, 1] and table["misses in silence"][1] == 0
    assert table["mean covered"][0] >= 0.95 - 4 * (0.95 * 0.05 / 20) ** 0.5
