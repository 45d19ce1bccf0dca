"""The work of ``mcsim fit``: read the data, find starting values, and fit each size of model."""

import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from itertools import islice
from typing import Any

import click
import numpy as np

from .._errors import InputError
from .._limits import check_limit
from .._notice import told_by
from .._random import stream
from ..data._series import Series
from ..data._timing import clock_tick
from ..data.reading._cells import match_label
from ..data.reading._dialect import Spelling, plural
from ..data.reading._files import naming
from ..data.reading._read import has_counts, read_events, read_series, read_visits
from ..fitting._choose_start import best_start
from ..fitting._fit import fit
from ..fitting._storage import Document, parameters, read_document, rebuild, to_json
from ..fitting.finite._space import chain_of
from ..fitting.search._result import Fit
from ..fitting.starts._series import (
    mean_reverting_start,
    mmpp_starts,
    tick_starts,
    white_noise_starts,
)
from ..fitting.starts._visits import Moves, cthmm_starts, markov_starts
from ._fit_covariates import with_effects
from ._fit_report import Report
from ._reading import load_bytes

#: A chain that is seen without error seldom has a second maximum.
_RESTARTS, _MARKOV_RESTARTS = 10, 1
_SPELLING = tuple(field.name for field in fields(Spelling))
#: For each kind of regime: its starting points, and the parameter that orders the states.
_REGIMES: dict[str, tuple[Any, str]] = {
    "white-noise": (white_noise_starts, "level"),
    "mmpp": (mmpp_starts, "intensity"),
    "ticks": (tick_starts, "volatility"),
}
#: The library's advice, as the command line spells it.
_FLAGS = {
    r"from fit\.model": "from the saved fit (--start)",
    r"method=['\"]([\w-]+)['\"]": r"--method \1",
    r"fixed=(?:\['(\w+)'\])?": r"--fix \1",
    r"scheme=['\"](\w+)['\"]": r"--scheme \1",
    r"exact_bridge, or ": "",
    r" +(?=[,.]|$)": "",
}


def run(options: Any) -> None:
    """Carry out the command whose arguments are the attributes of `options`."""
    out = options.out
    if out is not None and out.is_file() and out.suffix.lower() != ".json":
        raise InputError(f"--out takes a folder, or the name of a .json file, but {out} is neither")
    start = None if options.start is None else read_document(options.start)
    data = _read(options, (start or {}).get("data", {}))
    options.method = options.method or ("direct" if data.covariates else "em")
    notes = list(data.notes)
    with _naming_flags(), _status() as show:
        if options.kind in ("ou", "cir"):
            show("Fitting")
            fits = [_fit_chain(options, data, start, notes)]
        else:
            # Every size is checked before any is fitted.
            sizes = _sizes(options, data, start)
            fitters = [_fitter(options, data, size, start, notes) for size in sizes]
            fits = []
            for size, fitter in zip(sizes, fitters, strict=True):
                show(f"Fitting {plural(size, 'state')}")
                fits.append(fitter())
    notes = list(dict.fromkeys(notes))
    report = Report(options.kind, options.data, data, fits, notes, options.covariates or [])
    click.echo(to_json(report.document()) if options.json else report.text(), nl=False)
    if out is not None:
        from ._fit_files import save

        save(report, out)


@contextmanager
def _naming_flags() -> Iterator[None]:
    """Restate the warnings and errors of the block with flags in place of Python's options."""

    def restated(message: object) -> str:
        text = str(message)
        for pattern, flag in _FLAGS.items():
            text = re.sub(pattern, flag, text)
        return text

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(restated(error)) from None
    finally:
        for warning in caught:
            warnings.warn(restated(warning.message), warning.category, stacklevel=1)


@contextmanager
def _status() -> Iterator[Callable[[str], None]]:
    """A function that shows what is being done, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console

    def tell(compiling: bool) -> None:
        text = str(status.status).removesuffix(" (compiling)")
        status.update(f"{text} (compiling)" if compiling else text)

    with Console(stderr=True).status("") as status, told_by(tell):
        yield status.update


def _read(options: Any, before: dict[str, Any]) -> Any:
    """The data. `before` describes those of the starting model: its states and unit carry over."""
    path, kind, file = options.data, options.kind, load_bytes(options.data)
    shared = {name: getattr(options, name) for name in ("time", "value", "subject", *_SPELLING)}
    counts = kind == "mmpp" and (options.dt is not None or has_counts(file, **shared))
    file.seek(0)
    shared |= {"sort": options.sort, "time_unit": options.time_unit or before.get("time_unit")}
    if kind in ("markov", "cthmm"):
        labels = options.labels or before.get("labels")
        if not isinstance(labels, list | None):
            raise InputError(f'{options.start}: "labels" must be a list')
        options.covariates = options.covariates or before.get("covariates")
        if not isinstance(options.covariates, list | None):
            raise InputError(f'{options.start}: "covariates" must be a list')
        shared |= {"covariates": options.covariates or None, "censored": options.censored}
        return read_visits(file, exact=options.exact, labels=labels, **shared)
    if kind == "ticks" or (kind == "mmpp" and not counts):
        if options.scheme:
            raise InputError(
                f"--scheme is for counts in bins, but {path} holds the times of events"
            )
        shared["value"] = (options.value or True) if kind == "ticks" else False
        window = {"start": _moment(options.begin), "end": _moment(options.end)}
        max_gap = options.max_gap or ("auto" if options.begin is options.end is None else None)
        tick = options.resolution or "auto"
        return read_events(
            file, resolution=tick, max_gap=max_gap, skip_missing=True, **window, **shared
        )
    if options.begin or options.end or options.resolution or options.max_gap:
        raise InputError(
            f"--begin, --end, --resolution and --max-gap are for the times of events, but {path} "
            "seems to hold counts in bins. If it does not, add --value none"
        )
    return read_series(file, dt=options.dt, **shared)


def _moment(text: str | None) -> Any:
    """A number, or else the text of a date."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _fit_chain(options: Any, series: Series, start: Document | None, notes: list[str]) -> Fit:
    gap = series.dt or clock_tick(series._gaps()[series._gaps() > 0], 1.0)
    free = ["gamma"] if options.gamma == "free" else []
    steps, gamma = options.steps, None if free else options.gamma
    if start is not None:
        gamma = start["params"].get("gamma") if gamma is None else gamma
        dt = start.get("settings", {}).get("dt")
        if steps is None and isinstance(dt, int | float) and dt > 0:
            steps = max(round(gap / dt), 1)
    steps = steps or 1
    if series.dt is None and series.widths.mean() > 100 * gap:
        raise InputError(
            "the times share no step of a useful size, and a chain needs one. Round them to a "
            "common step, or give --time none to take the rows as even steps"
        )
    gamma = None if options.kind == "ou" else 0.5 if gamma is None else gamma
    model = mean_reverting_start(series, gap / steps, gamma)
    if start is not None:
        with naming(options.start):
            model = rebuild(start, model).replace(**{} if gamma is None else {"gamma": gamma})
    model, fixed = _hold(model, options.fix)
    notes.append(
        f"The chain moves in steps of {model.dt:.6g}" + f", {steps} to a sample" * (steps > 1) + "."
    )
    if free and "gamma" in fixed:
        raise InputError("--gamma free and --fix gamma contradict each other")
    settings = {"method": options.method, "rng": options.seed, "n_jobs": options.jobs}
    return fit(model, series, fixed=fixed, free=free, **settings)


def _sizes(options: Any, data: Any, start: Document | None) -> list[int]:
    """The numbers of states to try."""
    by_state = (value for value in (start or {}).get("params", {}).values())
    given = next(([len(value)] for value in by_state if isinstance(value, list) and value), None)
    seen = [len(data.labels)] if data.labels else None
    sizes = options.states or given or seen or [2]
    check_limit("states", max(sizes), "the model")
    if given and sizes != given:
        raise InputError(f"{options.start} has {given[0]} states, which --states must not change")
    if options.kind == "markov" and seen and sizes != seen:
        raise InputError(
            f"the data have the {seen[0]} states {list(data.labels)[:12]}, and so must a markov "
            "model. --labels adds states that were never seen, and cthmm fits hidden ones"
        )
    return sizes


def _fitter(
    options: Any, data: Any, states: int, start: Document | None, notes: list[str]
) -> Callable[[], Fit]:
    """A function that fits one number of states, once all that can be checked has been."""
    starts = _starts(options, data, states, start, notes)
    if start is not None:
        guess = next(starts)
        with naming(options.start):
            kinds = [type(guess).__name__] + ["LogLinearChain"] * (options.kind == "markov")
            whole = start.get("model") in kinds and "settings" in start
            starts = iter([rebuild(start, None if whole else guess)])
    restarts = options.restarts
    if restarts is None:
        usual = _MARKOV_RESTARTS if options.kind == "markov" else _RESTARTS
        restarts = usual if start is None and states > 1 else 0
    if data.covariates:
        return _plan_with_effects(options, data, list(islice(starts, 1 + restarts)), start)
    models: list[Any] = []
    for model in islice(starts, 1 + restarts):
        model = model.replace(scheme=options.scheme) if options.scheme else model
        model, fixed = _hold(model, options.fix)
        if not models and "rates" not in fixed:
            _refuse_too_many_rates(model, data)
        models.append(model)
    finish = partial(fit, data=data, method=options.method, fixed=fixed, rng=options.seed)
    if start is not None:
        return partial(finish, models[0], restarts=restarts)
    order_by = _REGIMES[options.kind][1] if options.kind in _REGIMES and not fixed else None
    return lambda: finish(best_start(models, data, fixed, order_by))


def _plan_with_effects(
    options: Any, data: Any, starts: list[Any], start: Document | None
) -> Callable[[], Fit]:
    """As `_fitter`. Unless a start is given, the search begins at the best constant rates."""
    _refuse_too_many_rates(_hold(with_effects(starts[0], data), options.fix)[0], data)

    def finish() -> Fit:
        model = starts[0]
        if start is None:
            model = best_start(starts, data, [], None)
            # A rate that is all but zero would leave its effects nothing to act on.
            model = model.replace(
                rates=0.98 * chain_of(model).rates + 0.02 * chain_of(starts[0]).rates
            )
        model, fixed = _hold(with_effects(model, data), options.fix)
        restarts = 0 if start is None else options.restarts or 0
        settings = {"method": options.method, "restarts": restarts, "rng": options.seed}
        return fit(model, data, fixed=fixed, **settings)

    return finish


def _refuse_too_many_rates(model: Any, data: Any) -> None:
    params = parameters(model)
    rates = params["rates" if "rates" in params else "baseline"]
    count = np.count_nonzero(rates > 0) * (1 + len(data.covariates))
    what = f"a model of {len(rates):,} states"
    noun = "rates and effects" if data.covariates else "rates"
    if count > len(data):
        advice = "; check --value, or list the moves in --transitions" if data.labels else ""
        raise InputError(
            f"{what} has {count:,} {noun}, which {len(data):,} rows cannot determine{advice}"
        )
    # The standard errors take several matrices with a row and a column for each parameter.
    check_limit("array_bytes", 32.0 * count**2, what)


def _starts(
    options: Any, data: Any, states: int, start: Document | None, notes: list[str]
) -> Iterator[Any]:
    rng = stream(options.seed, states)
    if options.kind in _REGIMES:
        return _REGIMES[options.kind][0](data, states, rng)
    moves = Moves(data)
    notes.append(f"The states are {', '.join(map(repr, moves.labels))}.")
    notes += [f"Entry to state {moves.labels[state]!r} is timed exactly." for state in data.exact]
    if options.transitions and {"rates", "baseline"} & set((start or {}).get("params", {})):
        raise InputError(f"the zeros in {options.start} already say what --transitions would")
    allowed = _allowed(options.transitions, moves.labels) if options.transitions else None
    if start is None and allowed is None:
        notes += [
            f"State {label!r} is never left, so it is taken to be absorbing."
            for label, absorbing in zip(moves.labels, moves.absorbing, strict=True)
            if absorbing
        ]
    if options.kind == "markov":
        return markov_starts(moves, allowed, rng)
    return cthmm_starts(moves, states, allowed, rng)


def _allowed(transitions: list[str], labels: tuple[Any, ...]) -> np.ndarray:
    """The mask of moves such as "1-2" and "ill>dead". A label may itself hold a hyphen."""
    allowed = np.zeros((len(labels), len(labels)), dtype=bool)
    for text in transitions:
        for mark in re.finditer("->|[->:]", text):
            pair = [match_label(end, labels) for end in (text[: mark.start()], text[mark.end() :])]
            if all(end in labels for end in pair) and pair[0] != pair[1]:
                allowed[labels.index(pair[0]), labels.index(pair[1])] = True
                break
        else:
            raise InputError(f"--transitions has {text!r}, not FROM-TO with two of {list(labels)}")
    return allowed


def _hold(model: Any, settings: tuple[str, ...]) -> tuple[Any, list[str]]:
    """The model with the values that ``--fix`` gives, and the names of all that it holds."""
    fixed = []
    # A comma outside brackets parts two settings.
    for setting in (part for text in settings for part in re.split(r",(?=\s*[A-Za-z_])", text)):
        entry, _, text = (part.strip() for part in setting.partition("="))
        fixed.append(entry)
        params = parameters(model)
        name, *index = re.findall(r"\w+", entry) or [entry]
        if name not in params:
            raise InputError(f"--fix names {entry!r}, but the parameters are {', '.join(params)}")
        if not text:
            continue
        value: Any = np.array(params[name], dtype=float)
        try:
            given = json.loads(text) if text.startswith("[") else float(text)
            value[(*map(int, index), ...)] = given
        except (ValueError, IndexError, TypeError):
            shape = f"has the shape {value.shape}" if value.ndim else "is one number"
            raise InputError(f"--fix cannot set {entry} to {text}: {name} {shape}") from None
        if name in ("rates", "baseline"):
            np.fill_diagonal(value, 0)
        elif name in ("initial", "emission") and len(index) == value.ndim:
            row, last = value[(*map(int, index[:-1]), ...)], int(index[-1])
            others = np.arange(len(row)) != last
            row[others] *= (1 - row[last]) / (row[others].sum() or 1)
        model = model.replace(**{name: value})
    return model, fixed
