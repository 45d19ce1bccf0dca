"""What ou-table and cir-table share: their settings, and the layout of their rows."""

import json
import warnings
from dataclasses import dataclass, fields

import numpy as np

import mcsim as mc


@dataclass(frozen=True)
class Estimator:
    """The E-step: N = n · growth^k paths each way at iteration k, and a width of bandwidth/N."""

    n: int = 2000
    growth: float = 4.0
    bandwidth: float = 1.0
    guided: bool | None = False

    def __post_init__(self):
        if self.guided not in (None, True, False):
            raise mc.InputError(f"guided must be true or false, not {self.guided!r}")
        object.__setattr__(self, "guided", bool(self.guided))
        self.options()  # It refuses bad values.

    @classmethod
    def of(cls, settings):
        return cls(**{f.name: settings[f.name] for f in fields(cls) if f.name in settings})

    def paths(self, k):
        return mc.SampleSizes(self.n, growth=self.growth)(k)

    def options(self, first=0, wider=1):
        """The arguments of `em_iterates`, from the iteration `first` on."""
        return {
            "n": mc.SampleSizes(self.paths(first), growth=self.growth),
            "bandwidth": mc.Bandwidth.paper(wider * self.bandwidth),
            "guided": self.guided,
        }


def guide_if_needed(chains, data, settings):
    """Turn guiding on, unless it was set, if a trial step shows that the clouds do not meet."""
    if settings["guided"] is not None:
        return {}
    options = Estimator.of(settings | {"guided": False}).options()
    try:
        for chain in chains:
            with warnings.catch_warnings(action="ignore"):  # The study itself will give them.
                mc.em_iterates(chain, data, iterations=1, rng=0, grow=False, **options)
    except mc.SamplingError:
        warnings.warn(
            "the published estimator's paths do not meet on these data, so they are guided. "
            "To try without, add --set guided=false",
            mc.McsimWarning,
            stacklevel=2,
        )
        return {"guided": True}
    return {"guided": False}


def chain_steps(dt, steps, data, usual):
    """The chain's steps in time, and how many lie between observations. Data tie the two."""
    for value in dt:
        if isinstance(value, str | bool) or not value > 0:
            raise mc.InputError(f"dt must be a positive number, not {value!r}")
    if steps is not None and (type(steps) is not int or steps < 1):
        raise mc.InputError(f"steps must be a positive whole number, not {steps!r}")
    dt = [float(value) for value in dt]
    if data is None:
        return dt or list(usual[0]), steps or usual[1]
    if dt and steps and (data.dt is None or not np.allclose(dt, data.dt / steps)):
        raise mc.InputError("the data's times tie dt to steps, so set only one of the two")
    if not dt and data.dt is None:
        raise mc.InputError("the data are uneven, so set a dt that divides every gap")
    return dt or [float(f"{data.dt / (steps or usual[1]):.14g}")], steps or usual[1]


def recorded(runs):
    """The settings that a result file was made with, and its data if they were the user's."""
    record = json.loads(runs.attrs["settings"])
    data = {key: value for key, value in record.get("data", {}).items() if key != "file"}
    return record.get("set", {}), mc.Series(**data) if data else None


def iterate_rows(runs, name, estimator):
    """A row for each cell and iteration that was run: the iterates' mean and sd, and exact EM's."""
    summary = mc.summarize(runs, name).loc[name]
    summary = summary[summary["truth"].notna()]
    paths = np.array([estimator.paths(k - 1) for k in summary.index.get_level_values("iteration")])
    table = summary[[]].assign(N=paths, bandwidth=estimator.bandwidth / paths)
    table[["mean", "mean_stderr", "exact EM"]] = summary[["mean", "mean_stderr", "truth"]]
    table["sd"] = [float(f"{sd:.3g}") for sd in summary["sd"]]
    if summary["failed"].any():
        table["failed"] = summary["failed"]
    return table
