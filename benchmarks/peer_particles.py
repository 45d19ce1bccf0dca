"""The peer `particles`, which `peers.peer` runs in its own environment."""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models


class Events(particles.FeynmanKac):
    """One exact step an event, and the trapezoid rule for the integral of the intensity."""

    def __init__(self, gaps, pull, sigma):
        super().__init__(T=len(gaps))
        self.gaps = np.array(gaps)
        self.spread = sigma / np.sqrt(2 * pull)
        self.decay = np.exp(-pull * self.gaps)
        self.noise = self.spread * np.sqrt(1 - self.decay**2)
        self.rng = np.random.Generator(np.random.SFC64(0))

    def M0(self, N):
        self.first = self.spread * self.rng.standard_normal(N)
        return self.M(0, self.first)

    def M(self, t, xp):
        return self.decay[t] * xp + self.noise[t] * self.rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return x - self.gaps[t] / 2 * (np.exp(xp if t else self.first) + np.exp(x))


class Volatility(particles.FeynmanKac):
    """The bootstrap filter in plain NumPy, which is faster than the package's own model classes."""

    def __init__(self, returns, rate, mean, sigma):
        super().__init__(T=len(returns))
        self.squares, self.rate, self.mean, self.sigma = np.square(returns), rate, mean, sigma
        self.rng = np.random.Generator(np.random.SFC64(0))

    def M0(self, N):
        return self.rng.normal(self.mean, self.sigma / np.sqrt(self.rate * (2 - self.rate)), N)

    def M(self, t, xp):
        return xp + self.rate * (self.mean - xp) + self.sigma * self.rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.5 * (np.log(2 * np.pi) + x + self.squares[t] * np.exp(-x))

    def logpt(self, t, xp, x):
        return -0.5 / self.sigma**2 * (x - xp - self.rate * (self.mean - xp)) ** 2


def sample_posterior(returns, prior, start, covariance, n, path):
    """Answer each number of draws with PMMH's seconds and acceptance, and store the draws."""
    names, rng = ["a_log_rate", "b_mean", "c_log_sigma"], np.random.Generator(np.random.SFC64(0))
    laws = {k: distributions.Normal(*pair) for k, *pair in zip(names, *prior, strict=True)}
    law = distributions.StructDist(laws)
    np.random.seed(0)  # noqa: NPY002

    def model(ssm, data):
        log_rate, mean, log_sigma = (ssm[name] for name in names)
        fk = Volatility(data, np.exp(log_rate), mean, np.exp(log_sigma))
        fk.rng = rng
        return fk

    options = {"ssm_cls": dict, "fk_cls": model, "prior": law, "data": np.array(returns), "Nx": n}
    for line in sys.stdin:
        began, first = time.process_time(), np.array([tuple(start)], dtype=law.dtype)
        walk = {"theta0": first, "adaptive": False, "rw_cov": np.array(covariance)}
        chain = mcmc.PMMH(niter=int(line), **options, **walk)
        chain.run()
        np.save(path, [chain.chain.theta[name] for name in names])
        print(time.process_time() - began, chain.acc_rate, flush=True)


if sys.argv[1] == "PMMH":
    sample_posterior(**json.loads(input()))
    sys.exit()


def own_volatility(returns, rate, mean, sigma):
    """The package's own model of stochastic volatility, under its bootstrap filter."""
    model = state_space_models.StochVol(mu=mean, rho=1 - rate, sigma=sigma)
    return state_space_models.Bootstrap(ssm=model, data=np.array(returns))


def guided_volatility(**problem):
    """The same under its guided filter, whose proposal sees the next return."""
    plain = own_volatility(**problem)
    return state_space_models.GuidedPF(ssm=plain.ssm, data=plain.data)


def smooth(model, n):
    """The mean of `n` paths from the package's recommended backward sampler, at its defaults."""
    smc = particles.SMC(fk=model, N=n, store_history=True)
    smc.run()
    return np.array([row.mean() for row in smc.hist.backward_sampling_mcmc(n)])


MODELS = {"events": Events, "volatility": Volatility, "StochVol": own_volatility}
MODELS["guided"] = guided_volatility
problem = json.loads(input())
smoothed = problem.pop("smoothed", None)  # With the exact means, it answers with their error.
model = MODELS[sys.argv[1]](**problem)
for line in sys.stdin:
    start = time.process_time()
    if smoothed is not None:
        error = np.square(smooth(model, int(line)) - smoothed).mean()
        print(time.process_time() - start, error, flush=True)
        continue
    smc = particles.SMC(fk=model, N=int(line))
    smc.run()
    print(time.process_time() - start, smc.logLt, flush=True)
