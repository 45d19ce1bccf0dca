"""``mcsim check``."""

import pytest
from click.testing import CliRunner

from mcsim.cli import main

MODEL = "import mcsim as mc\nmodel = mc.MarkovChain([[0, 1], [2, 0]], initial=0)\n"


@pytest.fixture
def check(tmp_path):
    def run(text, *flags):
        (tmp_path / "model.py").write_text(text, "utf-8")
        arguments = ["check", str(tmp_path / "model.py"), "-n", "800", "-r", "20", *flags]
        return CliRunner().invoke(main, arguments)

    return run


def test_a_right_model_exits_with_zero_and_saves_its_figure(check, tmp_path):
    result = check(MODEL + "problem = {'horizon': 1.0}", "--plot", str(tmp_path / "a" / "b.png"))
    assert result.exit_code == 0 and result.stdout.startswith("PASSED")
    assert (tmp_path / "a" / "b.png").stat().st_size


def test_data_are_filtered(check):
    hidden = "model = mc.MMPP(model, intensity=[1.0, 5.0])\n"
    result = check(MODEL + hidden + "data = mc.Events([0.9, 1.0, 1.2], start=0.0, end=3.0)")
    assert result.exit_code == 0 and "log_likelihood" in result.stdout


def test_a_failed_check_exits_with_one(check):
    stuck = "model.replace(rates=[[0, 1], [0, 0]])"
    result = check(MODEL + f"problem = dict(horizon=1.0, proposal={stuck})")
    assert result.exit_code == 1 and "Likely cause: the proposal cannot" in result.stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "does not define `model`"),
        (MODEL, "does not define `data` or `problem`"),
        (MODEL + "problem = 3", "must be a dict"),
        (MODEL + "problem = {'horizn': 1}", "no option horizn="),
        (MODEL + "problem = undefined", "line 3: NameError"),
        (MODEL + "raise SystemExit(0)", "exits"),
    ],
)
def test_a_bad_script_exits_with_two(check, text, message):
    result = check(text)
    assert result.exit_code == 2 and message in result.stderr
