"""Arguments in, library calls, text out.

Read `_main.py` first, which lists the commands. `_studies.py` has those that run and show studies,
`_fit.py` the one that fits a model to a file, and `_check.py` the one that checks a sampler.
"""

from ._main import main as main
