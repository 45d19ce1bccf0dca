import io
import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from xarray.testing import assert_identical

import mcsim as mc
from mcsim.cli import main

PLAIN = """
import mcsim as mc

def trial(rng, n):
    return {"mean": rng.normal(size=n).mean()}

study = mc.Study(trial, grid={"n": [4, 64]}, truth={"mean": 0}, replications=20)
"""

PARTS = '''"""Two parts.

More words."""
import pandas as pd
from matplotlib.figure import Figure
import mcsim as mc

def study(full):
    size = 6 if full else 2
    return {
        "first": mc.Study(lambda rng: rng.random(size), replications=3),
        "second": mc.Study(lambda rng: rng.random(), replications=size),
    }

def tables(runs):
    return {name: pd.DataFrame({"own": [part.value.size]}) for name, part in runs.items()}

def figures(runs):
    return {"a/b": Figure(figsize=(1, 1))}
'''


@pytest.fixture(autouse=True)
def scripts(tmp_path, monkeypatch):
    """A working folder with two scripts, one of which counts as bundled."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain.py").write_text(PLAIN)
    (tmp_path / "mcsim" / "_studies").mkdir(parents=True)
    (tmp_path / "mcsim" / "_studies" / "two_parts.py").write_text(PARTS)
    monkeypatch.setattr("mcsim.cli._scripts._PACKAGE", tmp_path / "mcsim")


def mcsim(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_help_list_and_version_import_no_large_library():
    program = (
        "import sys; from mcsim.cli import main\n"
        "for line in ['--help', 'list', '--version', 'run --help']:\n"
        "    main(line.split(), standalone_mode=False)\n"
        "print({'numba', 'xarray', 'scipy', 'matplotlib', 'numpy'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-P", "-c", program], text=True)
    assert f"version {mc.__version__}" in output and output.endswith("set()\n")


def test_a_script_gets_default_tables_and_figures():
    result = mcsim("run plain.py")
    assert sorted(os.listdir("results")) == [
        "plain-mean-convergence.png",
        "plain-mean-histogram.png",
        "plain.csv",
        "plain.md",
        "plain.nc",
        "plain.tex",
    ]
    runs = mc.load("results/plain.nc")
    assert (runs.seed, runs["mean"].shape) == ("0", (2, 20))
    assert result.stdout == mcsim("report results/plain.nc").stdout
    table = pd.read_csv(io.StringIO(mcsim("report results/plain.nc --format csv").stdout))
    assert table["rmse"].tolist() == pytest.approx(mc.summarize(runs)["rmse"].tolist())


def test_a_bundled_study_is_listed_run_and_reported_with_its_own_tables():
    assert mcsim("list").stdout == "two-parts  Two parts.\n"
    printed = mcsim("run two-parts --format csv --out o").stdout
    assert printed == "table,own\nfirst,6\nsecond,2\n" == Path("o/two-parts.csv").read_text()
    assert mcsim("report o/two-parts-second.nc --format csv").stdout == printed
    assert mcsim("plot o/two-parts.nc --out p").stdout == "p/two-parts-a-b.png\n"
    assert "quantity" in mcsim("report o/two-parts.nc --generic").stdout
    os.remove("o/two-parts-second.nc")
    assert "need its other parts" in mcsim("report o/two-parts.nc").stderr


def test_quick_and_full_runs_in_one_folder_lose_nothing():
    shapes = lambda: [mc.load(f"results/two-parts{end}.nc").value.shape for end in ("", "-second")]
    mcsim("run two-parts -r 4")
    assert "results/quick/two-parts.nc" in mcsim("run two-parts --full").stderr
    assert shapes() == [(3, 6), (6,)]
    mcsim("run two-parts")
    assert shapes() == [(4, 2), (6,)]
    assert mc.load("results/full/two-parts.nc").value.shape == (3, 6)
    assert "the seed was 0 and is now 1" in mcsim("run two-parts --seed 1", 2).stderr
    mcsim("run two-parts --seed 1 --fresh")
    assert mc.load("results/previous/two-parts.nc").value.shape == (4, 2)


def test_a_script_is_run_for_a_report_only_if_the_user_names_it():
    Path("own.py").write_text(PLAIN + "tables = lambda runs: {'t': mc.summarize(runs)[['sd']]}")
    runs = mc.Study(lambda rng: 1.0).run(2)
    for name in ("own.py", "own", "../../own"):
        runs.assign_attrs(settings=json.dumps({"bundled": name})).to_netcdf("a.nc")
        assert "mean" in mcsim("report a.nc").stdout
    assert "mean" not in mcsim("report a.nc --script own.py").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run two-part", "Did you mean two-parts?"),
        ("run absent.py", "there is no file absent.py"),
        ("run empty.py", "must define `study`"),
        ("run broken.py", "broken.py, line 2: ZeroDivisionError"),
        ("run plain.py --jobs 0", "n_jobs"),
        ("run plain.py --out plain.py/a", "cannot write"),
        ("run plain.py -r 1000000000", "--limit study_trials=2000000000"),
        ("run plain.py --limit study_trials=5", "above the limit of 5"),
        ("--limit study_trials=5 run plain.py", "above the limit of 5"),
        ("list --limit speed=5", "must be one of"),
        ("list --limit paths", "not of the form"),
        ("report absent.nc", "there is no file"),
        ("report empty.py", "is empty"),
        ("plot foreign.nc", "not the result of an mcsim study"),
    ],
)
def test_bad_input_exits_2_with_one_message(line, message):
    Path("empty.py").touch()
    Path("broken.py").write_text("\n1 / 0")
    xr.Dataset({"a": 1}).to_netcdf("foreign.nc")
    result = mcsim(line, 2)
    assert message in result.stderr
    assert result.stdout == ""


def test_ctrl_c_on_a_terminal_stops_the_workers_and_the_same_command_resumes():
    Path("slow.py").write_text(
        "import os, time, mcsim as mc\n"
        "pause = lambda: time.sleep(float(os.environ.get('PAUSE', 0)))\n"
        "study = mc.Study(lambda rng: pause() or rng.random(), replications=2000)\n"
        "figures = lambda runs: {}"
    )
    screen, terminal = pty.openpty()
    command = [sys.executable, "-P", "-m", "mcsim", "run", "slow.py", "--jobs", "2"]
    environment = os.environ | {"PAUSE": "0.1", "TERM": "xterm"}
    # A shell's background jobs inherit the order to ignore Ctrl-C.
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command, stderr=terminal, env=environment, start_new_session=True, preexec_fn=heed
    ) as run:
        os.close(terminal)
        shown = b""
        while not Path("results/slow.nc.checkpoint").exists():
            shown += os.read(screen, 10_000)
        time.sleep(0.3)
        os.killpg(run.pid, signal.SIGINT)
        while b"to resume" not in shown:
            shown += os.read(screen, 10_000)
    os.close(screen)
    assert run.returncode == 130
    assert b"/2000" in shown and b"Traceback" not in shown
    assert 0 < mc.load("results/slow.nc").value.count() < 2000
    mcsim("run slow.py")
    mcsim("run slow.py --out unbroken")
    assert_identical(mc.load("results/slow.nc"), mc.load("unbroken/slow.nc"))
