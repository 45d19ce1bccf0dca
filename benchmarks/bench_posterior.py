"""`posterior` against the PMMH of `particles`, on stochastic volatility."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.stats
from bench_state_space import VOLATILITY, absent
from harness import Row
from peers import FAILURES, peer

import mcsim as mc
from mcsim.fitting.posteriors._diagnostics import diagnose

ROWS, DRAWS, THEIR_DRAWS, TARGET = 500, 1_000, 2_500, 10
#: The normal priors of the log rate, the mean and the log sigma, on which the peer walks.
MEANS, SDS = np.array([np.log(0.03), 0.0, np.log(0.15)]), np.array([0.7, 1.0, 0.5])
PRIOR = {
    "rate": scipy.stats.lognorm(SDS[0], scale=np.exp(MEANS[0])),
    "mean": scipy.stats.norm(MEANS[1], SDS[1]),
    "sigma": scipy.stats.lognorm(SDS[2], scale=np.exp(MEANS[2])),
}


def summary(draws: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The least effective size, the means and their errors, from (parameter, chain, draw)."""
    found = [diagnose(each) for each in draws]
    errors = np.array([each["mean_stderr"] for each in found])
    return min(each["ess"] for each in found), draws.mean(axis=(1, 2)), errors


def rows() -> Iterator[Row]:
    """Our time has the search for the mode and the warm-up. The peer is handed their results."""
    data = mc.simulate(VOLATILITY, horizon=float(ROWS), dt=1.0, rng=0)
    task, name = f"posterior, {ROWS} returns: 1,000 effective draws", "particles, its PMMH"
    with warnings.catch_warnings(action="ignore", category=mc.McsimWarning):  # This compiles.
        mc.posterior(VOLATILITY, data, prior=PRIOR, draws=8, chains=1, warmup=0, rng=1)
    start = time.process_time()
    found = mc.posterior(
        VOLATILITY, data, prior=PRIOR, draws=DRAWS, chains=2, method="particles", rng=0
    )
    seconds = time.process_time() - start
    draws = np.array([np.log(found["rate"]), found["mean"], np.log(found["sigma"])])
    size, means, errors = summary(draws)

    centre = VOLATILITY.replace(rate=np.exp(means[0]), mean=means[1], sigma=np.exp(means[2]))
    runs = [mc.particle_filter(centre, data, n=1_000, rng=k).log_likelihood for k in range(60)]
    n = max(round(2 * 1_000 * np.var(runs)), 100)  # A variance of a half suits its cost for a row.
    problem = {
        "returns": data.values.tolist(),
        "prior": [MEANS.tolist(), SDS.tolist()],
        "start": means.tolist(),
        "covariance": (2.2**2 / 3 * np.cov(draws.reshape(3, -1))).tolist(),
        "n": n,
    }
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "draws.npy")
        try:
            with peer("particles", "PMMH", path=path, **problem) as theirs:
                theirs(3)  # It compiles its resampling.
                their_seconds, accepted = theirs(THEIR_DRAWS)
        except FAILURES as error:
            yield absent(task, name, TARGET, error)
            return
        their_size, their_means, their_errors = summary(np.load(path)[:, None])
    assert (np.abs(means - their_means) < 5 * np.hypot(errors, their_errors)).all(), "they differ"
    note = (
        f"{size:.0f} effective of {2 * DRAWS:,} draws with n = {found.particles}; the peer "
        f"{their_size:.0f} of {THEIR_DRAWS:,} with n = {n}, accepting {accepted:.0%}"
    )
    yield Row(task, name, 1e3 * seconds / size, 1e3 * their_seconds / their_size, TARGET, note=note)
