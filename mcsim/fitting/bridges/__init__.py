"""Fits of a chain in discrete time that is seen every few steps, by forward-reverse EM.

Read `_fit.py` first; `_em_step.py` holds the E-step, and `_complete_data.py` the M-steps.
`_loop.py` runs them, and serves the fits of jump processes too.
"""
