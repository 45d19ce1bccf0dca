import pickle

import numpy as np
import pytest
import scipy.stats
from diffusion_cases import paper_signal

import mcsim as mc


def pull(x, p):
    return -x


def one(x, p):
    return 1.0


@pytest.mark.parametrize(
    ("initial", "dimension"),
    [
        (0, 1),
        (scipy.stats.expon(), 1),
        ([0, scipy.stats.norm()], 2),
        (scipy.stats.multivariate_normal([0, 1, 2]), 3),
        (lambda p: np.zeros(4), 4),
    ],
)
def test_the_initial_law_sets_the_dimension(initial, dimension):
    assert mc.Diffusion(pull, one, initial).dimension == dimension


def test_replace_reaches_the_initial_law_and_leaves_the_original():
    signal = paper_signal()
    moved = signal.replace(start=3.0, scheme="implicit")
    assert (moved._law.centre, moved.scheme, moved.params["pull"]) == (3.0, "implicit", 1.0)
    assert signal.params["start"] == 0.5
    with pytest.raises(mc.InputError, match="no parameter 'strat'"):
        signal.replace(strat=1)


def test_a_diffusion_is_frozen_and_survives_pickling():
    signal = mc.Diffusion(pull, one, scipy.stats.norm(2, 1), params={"a": [1, 2]}, domain=(0, 5))
    copy = pickle.loads(pickle.dumps(signal))
    assert (copy.domain, copy._law.centre, list(copy.params["a"])) == (signal.domain, 2, [1, 2])
    with pytest.raises(AttributeError):
        signal.scheme = "euler"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": 1.0}, "drift must be a function"),
        ({"drift": lambda x: x}, r"drift\(x, p\) fails"),
        ({"drift": lambda x, p: p.missing}, "params has no 'missing'"),
        ({"drift": lambda x, p: None}, "must return a number"),
        ({"initial": [0, 0], "drift": one}, "must return 2 numbers"),
        ({"initial": [0, 0], "volatility": lambda x, p: np.eye(3)}, "matrix of 2 rows"),
        ({"initial": "zero"}, "initial"),
        ({"initial": []}, "initial"),
        ({"initial": scipy.stats.norm(0, -1)}, "valid scalar parameters"),
        ({"transition": lambda x, p: x}, r"transition\(x, dt, z, p\) fails"),
        ({"domain": (1, 2)}, "hold initial"),
        ({"domain": 3}, "lower, upper"),
        ({"scheme": "milstein"}, "scheme"),
    ],
)
def test_unusable_arguments_are_named(changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Diffusion(**{"drift": pull, "volatility": one, "initial": 0.0} | changes)


@pytest.mark.parametrize("initial", [lambda p: p.b, lambda p: p[1], lambda p: p._asdict()["b"]])
def test_replace_moves_the_initial_law_however_it_reads_the_parameters(initial):
    signal = mc.Diffusion(pull, one, initial, params={"a": 1.0, "b": 2.0})
    assert signal.replace(a=5.0).replace(b=3.0)._law.centre == 3.0
    assert signal.replace(a=5.0).params == {"a": 5.0, "b": 2.0}
