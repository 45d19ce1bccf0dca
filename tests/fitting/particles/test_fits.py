"""`fit` by real particles."""

import json

import numpy as np
import pytest
from inference_cases import DATA, MODEL, log_likelihood
from scipy import differentiate, optimize

import mcsim as mc


@pytest.fixture(scope="module")
def found():
    return mc.fit(MODEL.replace(level=-3.0, noise=6.0), DATA, guided=False, rng=0)


def test_a_model_with_no_oracle_is_fitted_by_particles(found):
    best = optimize.minimize(lambda x: -log_likelihood(*x), [1.0, 1.0])
    hessian = differentiate.hessian(lambda x: log_likelihood(*x), best.x, initial_step=0.1).ddf
    assert found.method == "particles" and found.converged and found.n_observations == len(DATA)
    assert log_likelihood(**found.params) > -best.fun - 0.1
    assert abs(found.log_likelihood - log_likelihood(**found.params)) < 4 * 0.02
    table = found.table()
    assert (np.abs(table.estimate - best.x) < 4 * table.monte_carlo_error).all()
    assert np.allclose(table.stderr, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=0.2)
    assert np.allclose(np.diag(found.covariance()), table.stderr**2)


def test_it_prints_saves_loads_and_compares(found, tmp_path):
    assert "by particles: converged" in str(found) and "±" in str(found)
    assert found.history.particles[0] == 64 and found.history.level[0] == -3.0
    mc.save_model(found, path := tmp_path / "fit.json")
    assert json.loads(path.read_text())["log_likelihood_stderr"] == found.log_likelihood_stderr
    assert mc.load_model(path, like=MODEL).params == found.params
    held = mc.fit(MODEL, DATA, fixed=["level", "noise"], guided=False, rng=0)
    assert abs(held.log_likelihood - log_likelihood(1.0, 1.5)) < 4 * held.log_likelihood_stderr
    row = mc.compare({"held": held, "free": found}, rng=0).loc["free"]
    assert abs(row.log_bayes_factor - (held.bic - found.bic) / 2) < 0.15 and row.basis == "BIC"


def test_threads_do_not_change_the_numbers():
    options = {"fixed": "noise", "n": 300, "guided": False, "rng": 1}
    one, two = (mc.fit(MODEL, DATA, n_jobs=jobs, **options) for jobs in (1, 2))
    assert one.params == two.params and one.log_likelihood == two.log_likelihood
    assert one.params["noise"] == 1.5 and set(one.history.particles.values) == {300}


def test_guiding_is_taken_up_where_it_pays():
    sharp = mc.fit(MODEL.replace(noise=0.2), DATA, fixed="noise", rng=0)
    best = optimize.minimize_scalar(lambda level: -log_likelihood(level, 0.2))
    assert sharp.converged and sharp.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert sharp.history.particles.max() < 1000


def test_a_model_with_an_oracle_keeps_it_and_errors_point_to_particles():
    with pytest.raises(mc.InputError, match='give method="particles"'):
        mc.fit(MODEL, DATA, method="direct")
    chain = mc.WhiteNoise(mc.MarkovChain([[0, 1], [1, 0]]), [0.0, 1.0], 1.0)
    with pytest.raises(mc.InputError, match='n= goes with method="particles"'):
        mc.fit(chain, DATA, n=100)
    with pytest.raises(mc.InputError, match="fixed names 'nose'"):
        mc.fit(MODEL, DATA, fixed="nose")


def test_a_chain_whose_jump_no_plain_particle_makes_reaches_the_exact_maximum():
    model = mc.WhiteNoise(mc.MarkovChain([[0, 1e-6], [0, 0]], initial=0), [0.0, 1.0], 1.0)
    data = mc.Series(np.random.default_rng(0).normal(np.repeat([0, 1], 100)))
    found = mc.fit(model, data, fixed="rates", method="particles", rng=0)
    exact = mc.fit(model, data, fixed="rates")
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)
