"""The tests on a study of a sampler: that it runs, its bias, its coverage and its rate.

No sampler is perfect at a finite n, and enough replications would show it. So each test asks for
evidence that a fault is larger than one that does no harm.
"""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.special import bdtr, bdtrc, stdtr, stdtrit

from .._estimate import Estimate
from ..study._rate import convergence_rate
from ..study._results import quantities
from ._report import Finding

#: A bias of this many standard deviations takes a 95% interval's coverage down to 92%.
_HARMLESS_BIAS = 0.5
_LEAST_COVERAGE = 0.88
_SLOWEST_RATE = -0.3
_MOST_REFUSALS = 0.02
#: A quantity with fewer distinct estimates is exact, or rests on too few events to show a rate.
_FEWEST_DISTINCT = 10

RUNS = "the sampler runs"


def refusals(runs: xr.Dataset) -> Finding:
    """A few refusals for want of paths are honest, but any other error is a fault."""
    if "failure" not in runs or not runs["failed"].any():
        return Finding(RUNS, 1.0, "")
    messages = runs["failure"].values
    for message in messages[runs["failed"].values.astype(bool)]:
        if not message.startswith("SamplingError"):
            return Finding(RUNS, 0.0, message.removeprefix("InputError: "))
    last = [re.sub(r"^\w+: ", "", message) for message in messages[-1] if message]
    p_value = bdtrc(len(last) - 1, runs.sizes["replication"], _MOST_REFUSALS) if last else 1.0
    return Finding(RUNS, p_value, f"{len(last)} runs were refused: {''.join(last[:1])}")


def rates_of(runs: xr.Dataset, slack: Mapping[str, float]) -> dict[str, Estimate]:
    """The rate of convergence of each quantity whose error shows above its `slack`."""
    rates = {}
    for name in map(str, quantities(runs)):
        rows = [row[np.isfinite(row)] for row in runs[name].values]
        varied = [row for row in rows if len(np.unique(row)) >= _FEWEST_DISTINCT]
        is_finite = not np.isinf(runs[name]).any()
        if len(varied) > 1 and is_finite and min(row.std() for row in varied) > 2 * slack[name]:
            rates[name] = convergence_rate(runs, name, over="n")
    return rates


def accuracy(
    runs: xr.Dataset,
    references: Mapping[str, Estimate],
    slack: Mapping[str, float],
    rates: Mapping[str, Estimate],
    advice: str,
) -> list[Finding]:
    """The tests of bias and coverage at the largest n, and of the rate, over all the quantities.

    `slack` is how far each quantity's truth may be off, beside the error of its reference.
    """
    last, n = runs.isel(n=-1), runs["n"].values[-1]
    biases, coverages = [], []
    for name in map(str, quantities(runs)):
        used = ~np.isnan(last[name].values)
        x, stderr = last[name].values[used], last[f"{name}_stderr"].values[used]
        if len(x) < 2:
            continue
        if not np.isfinite(x).all():
            cause = f"{name} is {x[~np.isfinite(x)][0]} in some of the runs. {advice}"
            biases.append((0.0, cause))
            continue
        sd, claimed = x.std(ddof=1), np.median(stderr)
        if name in references:
            reference = references[name]
            bias = x.mean() - reference.value
            excess = abs(bias) - _HARMLESS_BIAS * max(sd, claimed) - slack[name]
            error = max(np.hypot(sd / np.sqrt(len(x)), reference.stderr), 1e-300)
            p_value = stdtr(min(len(x) - 1, reference.df), -excess / error)
            cause = f"{name} has a bias of {bias:.3g} at n = {n:,}, beside a standard error of"
            biases.append((p_value, f"{cause} {claimed:.2g}. {advice}"))
        df = last[f"{name}_df"].values[used] if f"{name}_df" in last else np.inf
        reach = stdtrit(np.where(np.isnan(df), np.inf, df), 0.975) * stderr + slack[name]
        covered = int((np.abs(x - last[f"{name}_truth"].values) <= reach).sum())
        cause = (
            f"the 95% intervals for {name} cover {covered / len(x):.0%} of the time at n = {n:,}: "
            f"the estimates vary by {sd:.2g}, and claim a standard error of {claimed:.2g}"
        )
        coverages.append((bdtr(covered, len(x), _LEAST_COVERAGE), f"{cause}. {advice}"))
    slopes = [
        (
            stdtr(rate.df, (_SLOWEST_RATE - rate.value) / rate.stderr),
            f"the error of {name} goes as n to the power {rate.value:.2f}, and not -0.5. {advice}",
        )
        for name, rate in rates.items()
        if np.isfinite(rate.stderr)
    ]
    tests = {
        "the bias is small beside the standard error": biases,
        "the 95% intervals cover the truth": coverages,
        "the error falls as n grows": slopes,
    }
    return [
        Finding(claim, min(1.0, len(each) * float(min(each)[0])), min(each)[1])
        for claim, each in tests.items()
        if each
    ]
