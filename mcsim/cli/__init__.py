"""Arguments in, library calls, text out."""

from ._main import main as main
