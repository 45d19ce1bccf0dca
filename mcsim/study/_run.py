"""One run of a study, from what is saved already to the finished Dataset."""

import contextlib
import json
import platform
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._atomic import WriteError
from .._checks import count
from .._errors import McsimError, SamplingError, warn
from .._labels import terminal_text
from .._limits import check_limit, current_limits
from .._progress import progress_bar
from .._random import RandomSource, root_seed
from .._threads import worker_count
from .._version import __version__
from ._output import Output
from ._replay import Replay, replay
from ._results import DONE, FAILED, PENDING, Results
from ._setup import Setup
from ._storage import FORMAT
from .execution import _warnings
from .execution._execute import execute
from .execution._worker import Job
from .identity._identity import IDENTITY, changed, ingredients
from .identity._imports import imported_ingredients
from .identity._sources import sources_of
from .trials._grid import CellGrid, cell_at, cell_count, describe_cell, positions
from .trials._truth import Truth, true_values
from .trials._values import COMPANIONS, PATHS, Value

_LIBRARIES = ("numpy", "scipy", "numba", "xarray", "joblib")


class Run:
    """A request to run a study, with the options of `Study.run`.

    `origin` is stored with the result, for the command line to find its script and its parts.
    `meanwhile` is work of the caller's to do while the workers start.
    """

    def __init__(
        self,
        trial: Callable[..., object],
        grid: CellGrid,
        truth: Truth,
        origin: dict[str, Any],
        *,
        replications: int,
        rng: RandomSource,
        n_jobs: int | None,
        accept_changes: bool,
        progress: bool = True,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> None:
        self._trial, self._grid, self._truth = trial, grid, truth
        self._origin, self._meanwhile = origin, meanwhile
        self._n_jobs = None if n_jobs is None else worker_count(n_jobs)
        self._accept_changes, self._progress = accept_changes, progress
        self._replications = count("replications", replications)
        check_limit("study_trials", cell_count(grid) * self._replications, "the study")
        self._seed = None if rng is None else root_seed(rng)
        self._first_traceback = ""
        self._was_refused = False
        self._other_generators: set[str] = set()

    def complete(self, path: Path | None) -> xr.Dataset:
        """Compute whatever `path`, which the caller has locked, does not hold yet."""
        trial, grid, replications = self._trial, self._grid, self._replications
        self._setup = setup = Setup(
            self._seed, grid, replications, {}, _versions(), self._origin, identity=IDENTITY
        )
        self._output = output = Output(path, setup) if path else None
        if output:
            setup.ingredients = ingredients(trial) | imported_ingredients(trial)
            setup.sources = sources_of(trial)
            results = output.resume(trial, self._accept_changes, self._replay)
        else:
            results = Results(grid, replications)
        self._results = results
        self._truths: dict[str, dict[int, Value]] | None = None
        job = self._job()
        try:
            self._compute(job)
            self._refuse_if_all_failed()
            problems = self._set_truths()
            self._save()
        except (KeyboardInterrupt, McsimError) as error:
            if output and (results.status == DONE).any():
                if isinstance(error, KeyboardInterrupt):
                    with contextlib.suppress(McsimError):  # The checkpoint has it all too.
                        self._save()
                error.add_note(f"Finished work is kept for {path}: run this again to resume.")
            raise
        finally:
            if output:
                output.journal.close()
        runs = self._dataset(grid, replications)
        _warnings.issue(setup.warnings)
        for message in (*self._stray_draws(), *problems, *describe_failures(runs)):
            warn(message)
        return runs

    def _job(self) -> Job:
        setup = self._setup
        if setup.seed is None:
            setup.seed = root_seed(None)
        job = Job(self._trial, setup.grid, setup.replications, setup.seed, current_limits())
        job.is_saved = self._output is not None
        return job

    def _replay(self, results: Results, candidates: np.ndarray) -> Replay:
        outcome = replay(self._job(), results, candidates, self._n_jobs)
        self._note_volatile()  # Now, since the run's own trials may find a cache filled already.
        return outcome

    def _compute(self, job: Job) -> None:
        results, output = self._results, self._output
        trials = results.trials_of(self._grid, self._replications)
        total, status = len(trials), results.status[trials]
        trials = trials[status != DONE if self._accept_changes else status == PENDING]
        title = terminal_text(output.path.stem) if output else "replications"
        with (
            progress_bar(title, total - len(trials), total, wanted=self._progress) as advance,
            contextlib.closing(execute(job, trials, self._n_jobs, self._prepare)) as batches,
        ):
            for batch in batches:
                results.add(batch)
                if output:
                    output.record(batch)
                self._setup.note(batch)
                self._first_traceback = self._first_traceback or batch.first_traceback
                self._other_generators.update(batch.other_generators)
                if batch.interrupted:
                    raise KeyboardInterrupt
                advance(len(batch.trials), len(results.failures))
                if output and output.is_due():
                    self._save_in_passing()

    def _save_in_passing(self) -> None:
        """The checkpoint holds everything, so a save that is refused need not end the run."""
        try:
            self._save()
        except WriteError as error:
            if not self._was_refused:
                warn(f"{error}. The run goes on with its checkpoint, and will try again")
            self._was_refused = True

    def _prepare(self) -> None:
        self._truths = true_values(self._truth, self._grid)
        self._meanwhile()

    def _stray_draws(self) -> list[str]:
        return [
            f"the trial draws from {name}. Unless it seeds that from its argument rng, the seed "
            "does not fix the results, and workers may repeat one another's draws. Draw from rng"
            for name in sorted(self._other_generators)
        ]

    def _refuse_if_all_failed(self) -> None:
        """A trial that never works has a bug, and no file should stand in the way of its fix."""
        results = self._results
        if (results.status == DONE).any():
            return
        if self._output:
            self._output.journal.remove()
        first = min(results.failures)
        cell = describe_cell(cell_at(results.grid, first // results.replications))
        raise SamplingError(
            f"all {(results.status == FAILED).sum():,} replications failed. One of them"
            f"{cell and f', at {cell},'} ended so:\n"
            f"{self._first_traceback or results.failures[first]}"
        )

    def _set_truths(self) -> list[str]:
        """Replace the true values of this run's cells, and say which do not fit their quantity."""
        results, problems = self._results, []
        cells = positions(self._grid, results.grid).tolist()
        kept = {}
        returned = [name for name in results.dims if not name.endswith((*COMPANIONS, PATHS))]
        truths = self._truths or {}
        for name, values in truths.items():
            if [*truths] == ["value"] and len(returned) == 1:  # A truth that is no dict.
                name = returned[0]
            try:
                for value in values.values():
                    results.align(name, value)
            except ValueError as error:
                problems.append(f"the truth of {name} is left out: {error}")
            else:
                new = {cells[position]: value for position, value in values.items()}
                kept[name] = results.truths.get(name, {}) | new
        results.truths = kept
        return problems

    def _save(self) -> None:
        if self._output and self._truths is not None and (self._results.status == DONE).any():
            self._note_volatile()
            self._set_truths()
            self._output.save(self._dataset(*self._results.extent()))

    def _note_volatile(self) -> None:
        """Find the ingredients that trials have changed in this process."""
        setup, now = self._setup, ingredients(self._trial)
        setup.volatile += [n for n in changed(setup.ingredients, now) if n not in setup.volatile]
        setup.left = {name: now[name] for name in setup.volatile if name in now}

    def _dataset(self, grid: CellGrid, replications: int) -> xr.Dataset:
        return self._results.to_dataset(grid, replications).assign_attrs(
            format="mcsim-study",
            format_version=np.int64(FORMAT),
            seed=str(self._setup.seed),
            settings=json.dumps({"grid": grid, "replications": replications} | self._origin),
            versions=json.dumps(self._setup.versions),
        )


def describe_failures(runs: xr.Dataset) -> list[str]:
    """A sentence on the failed replications, if there are any."""
    if "failure" not in runs or "failed" not in runs or not runs["failed"].any():
        return []
    failed = runs["failed"]
    place = np.unravel_index(failed.values.argmax(), failed.shape)
    cell = {dim: runs[dim].values[i] for dim, i in zip(failed.dims, place, strict=True)}
    return [
        f"{int(failed.sum()):,} of {failed.size:,} replications failed, and summaries leave them "
        f"out. The first, at {describe_cell(cell)}: {runs['failure'].values[place]}"
    ]


@cache
def _versions() -> dict[str, str]:
    versions = {"mcsim": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}
