"""The law of a chain or a jump process at given times, by Kolmogorov's forward equation.

Read `_law.py` first. `_truncation.py` cuts a countable state space down to a finite one, and
`_forward_equation.py` solves the equation there. `_hitting.py` gives the chance of reaching a
level, with the help of `_absorption.py`.
"""
