"""What `check` found."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import xarray as xr

from .._estimate import Estimate
from .._labels import plot_text
from ..study._results import quantities
from ..study._summary import summarize
from ..study._tables import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: All the tests of one check together fail a right model and sampler at most this often.
FALSE_ALARMS = 0.01

_MOST_PLOTTED = 4
_WIDTH = 100


class Finding(NamedTuple):
    """The outcome of one test.

    Attributes:
        claim: What holds if all is well.
        p_value: A bound on the chance of such evidence against the claim, if it is true.
        cause: The likely cause, should the test fail.
    """

    claim: str
    p_value: float
    cause: str


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport:
    """The verdict of `check`, with the study behind it. Print it to read all of it.

    Attributes:
        runs: The study's Dataset over (n, replication). It is empty if the sampler could not run.
        reference: What the sampler was held against, in words.
        has_oracle: Whether that was an oracle, and not another Monte Carlo estimate.
        notes: What could not be tested, and the warnings that the sampler gave.
    """

    runs: xr.Dataset
    reference: str
    has_oracle: bool
    notes: tuple[str, ...]
    _title: str
    _findings: tuple[Finding, ...]
    _rates: dict[str, Estimate]

    @property
    def passed(self) -> bool:
        """Whether every test passed. It is also the report's own truth value."""
        return self.cause is None

    @property
    def cause(self) -> str | None:
        """The likely cause of the failure, or None. A fault in the model is named first."""
        return next((each.cause for each in self._findings if self._fails(each)), None)

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test: whether it ``passed``, its ``p_value``, and any ``cause``."""
        rows = [
            (each.claim, not self._fails(each), each.p_value, each.cause * self._fails(each))
            for each in self._findings
        ]
        return pd.DataFrame(rows, columns=["test", "passed", "p_value", "cause"]).set_index("test")

    def table(self) -> pd.DataFrame:
        """The truth, bias, RMSE and coverage by quantity and n, and each quantity's ``rate``.

        The rate is the slope of log RMSE against log n, which should be −0.5 or steeper. The other
        columns are those of `summarize`.
        """
        measures = ("bias", "rmse", "coverage", "rate")
        columns = ["truth", *(name + end for name in measures for end in ("", "_stderr"))]
        if not self.runs:
            return pd.DataFrame(columns=columns)
        table = summarize(self.runs)
        for name, rate in self._rates.items():
            table.loc[name, ["rate", "rate_stderr"]] = rate.value, rate.stderr
        return type(table)(table.reindex(columns=columns))

    def plot(self) -> "Figure":
        """Draw the estimates at the largest n, and the error against n, for up to four quantities.

        Returns the Figure, which is titled with the verdict.
        """
        from matplotlib import pyplot

        from ..plots._distributions import plot_histogram
        from ..plots._study import plot_convergence

        names = [str(name) for name in quantities(self.runs)][:_MOST_PLOTTED]
        figure = pyplot.figure(figsize=(9, 1 + 2.6 * len(names)), layout="constrained")
        title = "\n".join(map(plot_text, _wrapped(self._verdict).split("\n")))
        figure.suptitle(title, fontsize="medium")
        for row, name in enumerate(names):
            ax = figure.add_subplot(len(names), 2, 2 * row + 1)
            plot_histogram(self.runs, name, ax=ax, n=self.runs["n"].values[-1])
            if name in self._rates:
                ax = figure.add_subplot(len(names), 2, 2 * row + 2)
                plot_convergence(self.runs, name, over="n", ax=ax)
        return figure

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        marks = [f"{'FAIL' if self._fails(x) else 'ok':4}  {x.claim}" for x in self._findings]
        parts = [_wrapped(self._verdict), "\n".join(marks)]
        if self.runs:
            against = f"The sampler ran {self.runs.sizes['replication']:,} times at each n."
            parts += [_wrapped(f"{against} {self.reference}"), format_table(self.table()).rstrip()]
        return "\n\n".join([*parts, *(_wrapped(f"Note: {note}") for note in self.notes)])

    @property
    def _verdict(self) -> str:
        if self.passed:
            return f"PASSED: {self._title}."
        return f"FAILED: {self._title}.\nLikely cause: {self.cause}."

    def _fails(self, finding: Finding) -> bool:
        """Bonferroni's rule, under which a p-value that is NaN fails too."""
        return not finding.p_value > FALSE_ALARMS / len(self._findings)


def _wrapped(text: str) -> str:
    lines = text.split("\n")
    return "\n".join(textwrap.fill(line, _WIDTH, break_on_hyphens=False) for line in lines)
