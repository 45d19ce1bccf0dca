import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import mcsim as mc

FORMAT_1 = Path(__file__).parent / "format-1.nc"


@pytest.mark.parametrize(
    "values",
    [
        [True, False],
        [None, "residual"],
        [True, None, "None", "", 2, 2.5],
        ["", "é λ", "a\0", "two\nlines", "1"],
        [2**100, -1],
        [2**63 + 1, 0.5],
        [-(2**63) + 2, 0],
        [0.1, np.inf, 9.969209968386869e36],
    ],
)
def test_awkward_settings_make_an_exact_round_trip(tmp_path, values):
    seen = []
    study = mc.Study(lambda rng, a: seen.append(a) or rng.random(), grid={"a": values})
    runs = study.run(1, rng=2**100, out=tmp_path / "a.nc")
    loaded = mc.load(tmp_path / "a.nc")
    assert_identical(loaded, runs)
    assert_identical(study.run(1, rng=2**100, out=tmp_path / "a.nc"), runs)
    assert int(loaded.seed) == 2**100
    assert repr(seen) == repr(loaded.a.values.tolist()) == repr(values)
    assert repr(json.loads(loaded.settings)["grid"]["a"]) == repr(values)
    assert len(mc.summarize(loaded)) == len(values)


def test_any_name_makes_a_round_trip(tmp_path):
    names = ["a/b", "=1+1", " padded ", "50%", "%41", "x%%", "e\u0301", "λ", "new\nline", "_x", "1"]
    trial = lambda rng, **cell: {name: ({"<k>": ["u"]}, [i]) for i, name in enumerate(names)}
    runs = mc.Study(trial, grid={"step/size": [1]}).run(2, out=tmp_path / "a.nc")
    assert_identical(mc.load(tmp_path / "a.nc"), runs)


def test_a_file_of_format_1_still_opens():
    runs = mc.load(FORMAT_1)
    assert (runs.format_version, runs.seed) == (1, str(2**100))
    assert runs.rule.values.tolist() == [None, "plain"]
    assert runs["a/b"].dims == ("n", "rule", "replication", "step")
    assert runs["a/b"].sel(n=20, rule="plain", replication=0).values.tolist() == [20, 40]
    assert runs.failure.sel(n=10, rule=None, replication=1) == "ValueError: no luck"
    table = mc.summarize(runs, "mean")
    assert table["count"].tolist() == [2, 3, 3, 3]
    assert table["bias"].tolist() == [0, 0, 10, 10]
    assert table["coverage"].tolist() == [1, 1, 0, 0]


def test_a_long_message_takes_memory_only_where_a_trial_failed(tmp_path):
    trial = lambda rng, n: 0 if n else {}["long" * 100]
    with pytest.warns(mc.McsimWarning, match="failed"):
        runs = mc.Study(trial, grid={"n": range(100)}).run(100, out=tmp_path / "a.nc")
    assert_identical(mc.load(tmp_path / "a.nc"), runs)
    tracemalloc.start()
    mc.load(tmp_path / "a.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * runs.nbytes  # Padded, the messages alone would take 90 times.


def test_a_truncated_file_gets_a_clear_message(tmp_path):
    whole = FORMAT_1.read_bytes()
    for length in (8, 100, len(whole) // 2, len(whole) - 1):
        (tmp_path / "a.nc").write_bytes(whole[:length])
        with pytest.raises(mc.InputError, match="truncated or damaged"):
            mc.load(tmp_path / "a.nc")


def test_a_changed_number_is_noticed(tmp_path):
    path = tmp_path / "a.nc"
    mc.Study(lambda rng: np.pi).run(50, out=path)
    path.write_bytes(path.read_bytes().replace(np.float64(np.pi).tobytes(), bytes(8), 1))
    with pytest.raises(mc.InputError, match="damaged"):
        mc.load(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_text("a,b\n1,2\n"), "not a netCDF file"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "not the result of an mcsim study"),
        (
            lambda path: xr.load_dataset(FORMAT_1).assign_attrs(format_version=2).to_netcdf(path),
            "upgrade mcsim",
        ),
    ],
)
def test_a_foreign_file_is_neither_read_nor_overwritten(tmp_path, write, message):
    path = tmp_path / "a.nc"
    write(path)
    before = path.read_bytes()
    with pytest.raises(mc.InputError, match=message):
        mc.load(path)
    with pytest.raises(mc.InputError, match=message):
        mc.Study(lambda rng: 0).run(out=path)
    assert path.read_bytes() == before


def test_a_part_of_a_file_can_be_loaded_but_not_resumed(tmp_path):
    study = mc.Study(lambda rng: rng.random())
    study.run(4, rng=0, out=tmp_path / "a.nc")
    xr.load_dataset(tmp_path / "a.nc").isel(replication=[2, 3]).to_netcdf(tmp_path / "b.nc")
    assert mc.load(tmp_path / "b.nc").value.size == 2
    with pytest.raises(mc.InputError, match="rewritten by another program"):
        study.run(4, rng=0, out=tmp_path / "b.nc")


@pytest.mark.parametrize("limit", ["file_bytes", "array_bytes"])
def test_loading_obeys_the_limits(limit):
    with mc.limits(**{limit: 100}), pytest.raises(mc.LimitError, match=limit):
        mc.load(FORMAT_1)
