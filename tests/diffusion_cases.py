"""Diffusions that several test files share, and Kalman's recursions to check them against."""

import numpy as np
import scipy.linalg
import scipy.stats

import mcsim as mc


def paper_signal(scheme="exact", **changes):
    """Campillo and Le Gland's model (6.1), which is linear while `bend` is zero."""
    return mc.Diffusion(
        lambda x, p: -p.pull * x + p.bend * x / (1 + x * x),
        lambda x, p: p.sigma,
        lambda p: scipy.stats.norm(p.start, 0.8),
        params={"pull": 1.0, "bend": 0.0, "sigma": 1.0, "start": 0.5} | changes,
        scheme=scheme,
    )


def in_noise(signal, noise=0.5):
    return mc.WhiteNoise(signal, lambda x, p: p.gain * x, noise, params={"gain": 1.0})


PLANE_DRIFT = np.array([[-1.0, 0.5], [-0.3, -1.2]])
PLANE_MEAN, PLANE_COVARIANCE = np.array([0.3, -0.2]), np.array([[0.4, 0.1], [0.1, 0.3]])


def plane_signal(scheme="exact", rho=0.4):
    """A linear diffusion in two dimensions, with correlated noises."""
    return mc.Diffusion(
        lambda x, p: (-x[0] + p.turn * x[1], -0.3 * x[0] - 1.2 * x[1]),
        lambda x, p: ((1, 0.0), (p.rho, np.sqrt(1 - p.rho**2))),
        scipy.stats.multivariate_normal(PLANE_MEAN, PLANE_COVARIANCE),
        params={"turn": 0.5, "rho": rho},
        scheme=scheme,
    )


def plane_in_noise(signal):
    return mc.WhiteNoise(signal, lambda x, p: x[0] + 0.5 * x[1], 0.5)


def linear_step(drift, covariance, dt):
    """The mean's multiplier and the added covariance of a stable linear diffusion over `dt`."""
    drift, covariance = np.atleast_2d(drift, covariance)
    multiplier = scipy.linalg.expm(drift * dt)
    stationary = scipy.linalg.solve_continuous_lyapunov(drift, -covariance)
    return multiplier, stationary - multiplier @ stationary @ multiplier.T


def kalman(values, dt, drift, covariance, mean, spread, gain, noise):
    """The log-likelihood, the filter's means and the smoother's (Rauch, Tung and Striebel)."""
    multiplier, added = linear_step(drift, covariance, dt)
    mean, gain, spread = np.atleast_1d(mean), np.atleast_1d(gain), np.atleast_2d(spread)
    total, means, spreads = 0.0, [], []
    for value in values:
        variance, surprise = gain @ spread @ gain + noise**2 / dt, value - gain @ mean
        total -= (np.log(2 * np.pi * variance) + surprise**2 / variance) / 2
        weight = spread @ gain / variance
        mean, spread = mean + weight * surprise, spread - np.outer(weight, weight) * variance
        means.append(mean)
        spreads.append(spread)
        mean, spread = multiplier @ mean, multiplier @ spread @ multiplier.T + added
    smoothed = [means[-1]]
    for mean, spread in zip(means[-2::-1], spreads[-2::-1], strict=True):
        back = spread @ multiplier.T @ np.linalg.inv(multiplier @ spread @ multiplier.T + added)
        smoothed.append(mean + back @ (smoothed[-1] - multiplier @ mean))
    return total, np.squeeze(means), np.squeeze(smoothed[::-1])


def linear_series(n, dt, seed, noise=0.5):
    """Samples of `in_noise(paper_signal())`, drawn without mcsim."""
    rng = np.random.default_rng(seed)
    (multiplier,), (added,) = (x[0] for x in linear_step(-1.0, 1.0, dt))
    states = [rng.normal(0.5, 0.8)]
    for _ in range(n - 1):
        states.append(rng.normal(multiplier * states[-1], np.sqrt(added)))
    return mc.Series(rng.normal(states, noise / np.sqrt(dt)), dt=dt)
