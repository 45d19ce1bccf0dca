"""``mcsim fit``: its arguments. The work, with its imports, waits until the command runs."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ._command import Command
from ._reading import POSITIVE, reading_options

_CHAINS = ("ou", "cir")
_SAMPLED = (*_CHAINS, "mmpp", "white-noise")
_REGIMES = ("mmpp", "white-noise", "ticks")
_VISITS = ("markov", "cthmm")
_EVENTS = ("mmpp", "ticks")
KINDS = (*_SAMPLED, *_VISITS, "ticks")

#: The options that only some kinds of model take.
_ONLY_FOR = {
    "steps": _CHAINS,
    "gamma": ("cir",),
    "jobs": _CHAINS,
    "states": (*_REGIMES, *_VISITS),
    "restarts": (*_REGIMES, *_VISITS),
    "scheme": ("mmpp", "white-noise"),
    "dt": _SAMPLED,
    **dict.fromkeys(("labels", "exact", "censored", "covariates", "transitions"), _VISITS),
    **dict.fromkeys(("begin", "end", "resolution", "max_gap"), _EVENTS),
}


def _sizes(ctx: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and len(part) < 10 and int(part) > 0 for part in parts):
        raise click.BadParameter(f"{text!r} is not a number of states, or a list such as 1,2,3")
    return sorted(set(map(int, parts)))


def _power(ctx: click.Context, option: click.Parameter, text: str | None) -> float | str | None:
    if text is None or text.lower() == "free":
        return text and "free"
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor the word free") from None


def _listed(ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",") if part.strip()]


def _sets(
    ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, list[str]]:
    pairs = [text.partition("=") for text in texts]
    sets = {code.strip(): _listed(ctx, option, (states,)) for code, _, states in pairs}
    if not all(code and states for code, states in sets.items()):
        raise click.BadParameter("give a value and the states that it stands for, as in 99=1,2")
    return sets


def _flag(name: str, metavar: str | None, help: str, **settings: Any) -> Any:
    kinds = _ONLY_FOR.get(name[2:].replace("-", "_"))
    text = f"{help} [{', '.join(kinds)}]" if kinds else help
    return click.option(name, metavar=metavar, help=text, **settings)


@click.command("fit", cls=Command)
@click.argument("kind", type=click.Choice(KINDS, case_sensitive=False), metavar="KIND")
@click.argument("data", type=click.Path(path_type=Path))
@_flag("--steps", "M", "Steps of the chain between samples; 1 by default.", type=click.IntRange(1))
@_flag(
    "--gamma",
    "G",
    "Power of the level in the volatility, or free; 0.5 by default.",
    callback=_power,
)
@_flag("--states", "K", "Number of hidden states, or several to compare: 1,2,3.", callback=_sizes)
@_flag(
    "--transitions",
    "LIST",
    "The only direct moves, such as 1-2,2-1,2-3.",
    multiple=True,
    callback=_listed,
)
@_flag("--exact", "STATE", "A state whose entry is timed exactly.", multiple=True, callback=_listed)
@_flag(
    "--censored",
    "CODE=LIST",
    "A value that stands for several states, as in 99=1,2.",
    multiple=True,
    callback=_sets,
)
@_flag(
    "--covariates",
    "COLUMNS",
    "Columns on which the rates depend, such as age,sex.",
    multiple=True,
    callback=_listed,
)
@_flag(
    "--scheme",
    None,
    "How the state moves between samples; exact by default.",
    type=click.Choice(["exact", "euler", "implicit"]),
)
@_flag("--start", "FILE", "Start from a model's JSON.", type=click.Path(path_type=Path))
@_flag("--fix", "NAME[=VALUE]", "Hold a parameter, as in mean=5 or initial.", multiple=True)
@_flag(
    "--method",
    None,
    "How to seek the maximum; em by default, but direct with --covariates.",
    type=click.Choice(["em", "filter-em", "direct"]),
)
@_flag(
    "--restarts",
    "N",
    "Further starts; 10, but 1 for markov and 0 with --start.",
    type=click.IntRange(0, 10_000),
)
@_flag(
    "--seed", "S", "Seed of all random numbers; 0 by default.", type=click.IntRange(0), default=0
)
@_flag("--jobs", "J", "Threads; -1 for one a core.", type=int, default=1)
@_flag("--json", None, "Print the fit as JSON.", is_flag=True)
@_flag(
    "--out",
    "DIR",
    "Save the model, the states and a plot there.",
    type=click.Path(path_type=Path),
)
@_flag("--dt", "STEP", "Time between samples.", type=POSITIVE)
@_flag("--labels", "LIST", "The states in order: well,ill,dead.", multiple=True, callback=_listed)
@_flag("--begin", "TIME", "When watching began; by default at the first event.")
@_flag("--end", "TIME", "When watching ended; by default at the last event.")
@_flag("--resolution", "TICK", "Tick of the clock, to spread tied times over.", type=POSITIVE)
@_flag("--max-gap", "GAP", "Longer gaps are closures; inf for none.", type=POSITIVE)
@reading_options
@click.pass_context
def fit(ctx: click.Context, /, **options: Any) -> None:
    """Fit a model to a table in a CSV, TSV, text or xlsx file, or - for standard input.

    \b
    KIND         fits                              to
    ou           an Ornstein-Uhlenbeck chain       a series
    cir          a Cox-Ingersoll-Ross chain        a positive series
    white-noise  hidden levels in white noise      a series
    mmpp         hidden rates of events            event times, or counts in bins
    markov       a Markov chain                    states seen at visits
    cthmm        a Markov chain seen with errors   states seen at visits
    ticks        regimes of volatility and trend   times and prices of trades

    Starting values, the columns and the way the file is written are worked out from the data.
    """
    for name, kinds in _ONLY_FOR.items():
        given = ctx.get_parameter_source(name) is not ParameterSource.DEFAULT
        if given and options["kind"] not in kinds:
            flag = "--" + name.replace("_", "-")
            raise click.UsageError(f"{flag} is for {', '.join(kinds)}, not for {options['kind']}")

    from types import SimpleNamespace

    from ._fit_job import run

    run(SimpleNamespace(**options))
