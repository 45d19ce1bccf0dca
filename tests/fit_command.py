"""Running ``mcsim fit`` inside a test."""

import json

from click.testing import CliRunner

from mcsim.cli import main


def invoke(*arguments, stdin=None):
    arguments = ["fit", *map(str, arguments)]
    return CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)


def fitted(*arguments):
    """The object that ``--json`` prints, for a fit that must converge."""
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    document = json.loads(result.stdout)
    assert document["converged"] is True
    return document
