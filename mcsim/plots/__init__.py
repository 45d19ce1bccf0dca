"""Datasets and results in, Matplotlib axes out.

Read `_cells.py` first, which lays out a study's results for `_distributions.py` and `_study.py`.
The others draw paths, filters and Bayes factors.
"""
