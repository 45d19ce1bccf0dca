"""When the filter's log-likelihood, or its standard error, cannot be trusted."""

from collections.abc import Callable

from ..._errors import InputError, LimitError
from ..._estimate import Estimate
from ._feynman_kac import FeynmanKac
from ._lag import Lag, strongest_lag
from ._result import ParticleResult

#: A row is degenerate if it leaves fewer effective particles than this, and than a tenth of all.
_FEWEST_EFFECTIVE = 10
#: It is let pass if it leaves so many, and the whole variance is so many times the row's own.
_STILL_SEVERAL, _DILUTED = 2.5, 8.0
#: A part of the variance this large, with so few degrees of freedom in all, rests on few families.
_SWEEP, _FEWEST_DF = 0.25, 8.0
#: Scores for lag: one that is enough, and one that needs a sweep or a guided run beside it.
_CLEAR_LAG, _SOME_LAG = 3.4, 2.0
#: If no part of the variance is larger than this, there are particles enough for any lag.
_AMPLE = 0.04
#: Above this standard error, a small fault in the variance moves the interval by much of its width.
_LARGEST_ERROR = 4.0
#: A guided run checks a finite chain with at most so many states, and ignores so small a miss.
MOST_STATES, _NEGLIGIBLE = 256, 0.05


def trouble(
    result: ParticleResult, fk: FeynmanKac, n: int, guided_run: Callable[[], Estimate]
) -> str | None:
    """What is wrong with the `result` of `n` particles, in words, or None.

    ``guided_run()`` gives the same log-likelihood from a few particles that look ahead.
    """
    estimate, sweep = result.estimate, result._sweep
    variance, ess = estimate.stderr**2, estimate.ess
    if result.impossible is not None:
        return (
            f"{result.impossible}, so the log-likelihood is -inf. The data there are impossible, "
            f"or too unlikely for {n:,} particles to produce; exact_filter tells which"
        )
    if ess < min(_FEWEST_EFFECTIVE, n / 10) and (ess < _STILL_SEVERAL or ess * variance < _DILUTED):
        return (
            f"the weights are degenerate at {fk.schedule.describe(int(result._ess.argmin()))}: the "
            f"particles are worth {ess:.1f} equal ones there, so the standard error cannot be "
            "trusted"
        )
    missed = _missed(result, fk, n, guided_run)
    if missed:
        return (
            "the data favour a change of state that too few particles made, so the log-likelihood "
            f"is too low, by about {missed:.2g} according to a small guided run"
        )
    lag = Lag(0.0, 0)
    if missed is None and sweep > _AMPLE:
        # A gap is cut into steps by its length, which gives the pulls of events a mean.
        usual = 0.0 if fk.weights.rate is None else result._pulls.mean(axis=0)
        lag = strongest_lag(result._pulls - usual)
    clear = lag.score > (_SOME_LAG if sweep > max(_SWEEP, variance / 2) else _CLEAR_LAG)
    if clear or (lag.score > _SOME_LAG and fk.guide is None and _shortfall(result, guided_run)):
        row = lag.row - (len(result._pulls) - len(result.times))
        place = f"near {fk.schedule.describe(row)}" if row >= 0 else "in an earlier piece"
        return (
            f"the particles lag behind the data, most of all {place}: the model moves too slowly "
            "for them, so the log-likelihood may be far lower than its standard error suggests"
        )
    if sweep > _SWEEP and estimate.df < _FEWEST_DF:
        return (
            "a few families of particles took nearly all the weight, so the log-likelihood may be "
            "far lower than its standard error suggests"
        )
    if estimate.stderr > _LARGEST_ERROR:
        return (
            f"the log-likelihood has a standard error of {estimate.stderr:.2g}, so it tends to be "
            f"low by about {variance / 2:.3g}, half its variance, and its interval is only rough"
        )
    return None


def _missed(
    result: ParticleResult, fk: FeynmanKac, n: int, guided_run: Callable[[], Estimate]
) -> float | None:
    """What a finite chain's particles lost by leaving states empty; None if there is no telling.

    A state with less than one particle's weight adds next to nothing to the variance, however well
    it would explain the data.
    """
    if not fk.discrete or fk.features > MOST_STATES:
        return None
    if fk.guide is not None or n * result._state_laws().min() >= 1:
        return 0.0
    return _shortfall(result, guided_run)


def _shortfall(result: ParticleResult, guided_run: Callable[[], Estimate]) -> float | None:
    """How far a guided run lies above `result`: zero if its error allows that, None if it fails."""
    try:
        other = guided_run()
    except (InputError, LimitError):
        return None
    beyond = other.value - 3 * other.stderr > result.estimate.interval(0.98)[1] + _NEGLIGIBLE
    return other.value - result.log_likelihood if beyond else 0.0
