"""The cases of the jump bridges' studies, for the tests."""

import runpy
from pathlib import Path
from types import SimpleNamespace

cases = SimpleNamespace(**runpy.run_path(Path(__file__).parent.parent / "studies/_jump_cases.py"))
#: The log probabilities of the seven gaps at Eyam, from the matrix exponential in SciPy.
EYAM_LOGS = [-5.834840, -5.974746, -5.923685, -5.574207, -5.203221, -5.465054, -6.907009]
