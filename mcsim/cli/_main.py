"""The ``mcsim`` command. Libraries are imported inside the subcommands, so that it starts fast."""

import click

from .._version import __version__
from ._check import check
from ._command import limit_option
from ._fit import fit
from ._studies import list_studies, plot, report, run


@click.group(params=[limit_option()], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mcsim")
def main() -> None:
    """Monte Carlo for partially observed Markov processes."""


for command in (list_studies, run, report, plot, fit, check):
    main.add_command(command)
