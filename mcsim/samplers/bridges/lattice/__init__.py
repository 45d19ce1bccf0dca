"""Bridges of jump processes and finite chains, whose halves join where their states are equal.

The method is that of Bayer, Moraes, Tempone and Vilanova (2016), "An efficient forward-reverse
expectation-maximization algorithm for statistical inference in stochastic reaction networks".
Read `_half.py` first, then `_join.py`, and then `_pilot.py`, which tilts the rates.
"""
