"""Fits of a jump process that is seen at visits, by forward-reverse EM or on the oracle.

Read `_fit.py` first. `_gaps.py` turns the data into bridges, and `_em_step.py` holds the E-step and
the M-step. The loop around them, with Louis's formula, is that of `fitting/bridges`.
"""
