"""Exact bridges of chains in discrete time: in closed form if they are linear, or else on a grid.

Read `_api.py` first. `_jumps.py` has the bridges of jump processes and finite chains.
"""
