"""Guides: what lets particles look ahead to the data, with the likelihood left unbiased.

Read `_guide.py` first. `_normal_steps.py` guides every signal that moves by normal draws, with the
approximation that `_laplace.py` fits, and `_jump_process.py` changes rates with the same.
`_chain.py` and `_varying_chain.py` guide finite chains, with tables.
"""

from . import _chain, _jump_process, _normal_steps, _varying_chain  # noqa: F401
