"""Guides: what lets particles look ahead to the data, with the likelihood left unbiased.

Read `_guide.py` first. `_normal_steps.py` guides every signal that moves by normal draws, with the
approximation that `_laplace.py` fits.
"""

from . import _normal_steps  # noqa: F401
