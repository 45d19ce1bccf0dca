"""An autoregression in noise, written so that it has no oracle, with its likelihood from SciPy."""

import numpy as np
from scipy import stats

import mcsim as mc

ROWS = 12
SIGNAL = mc.DiscreteChain(lambda k, x, z, p: 0.6 * x + 0.8 * z, initial=stats.norm())
MODEL = mc.StateSpace(
    SIGNAL,
    lambda x, y, p: stats.norm.logpdf(y, p.level + x, p.noise),
    params={"level": 1.0, "noise": 1.5},
)
_CORRELATIONS = 0.6 ** np.abs(np.subtract.outer(np.arange(ROWS), np.arange(ROWS)))
_VARIANCES, _AXES = np.linalg.eigh(_CORRELATIONS)
_SAMPLES = np.random.default_rng(0).multivariate_normal(
    np.full(ROWS, 2.0), _CORRELATIONS + 4 * np.eye(ROWS), 2, method="cholesky"
)
DATA = mc.Series(_SAMPLES.ravel(), dt=1.0, subjects=np.repeat([0, 1], ROWS))


def log_likelihood(level, noise):
    """The two subjects' normal log density. The arguments may be arrays."""
    level, noise = (np.asarray(each)[..., None, None] for each in (level, noise))
    scores = (_SAMPLES - level) @ _AXES
    return stats.norm.logpdf(scores, 0, np.sqrt(_VARIANCES + noise**2)).sum(axis=(-2, -1))
