"""`check`: a sampler against its oracle, on the user's own model.

Read `_check.py` first. `_problems.py` has one entry for each kind of problem, `_verdict.py` judges
the study of one, and `_report.py` shows the result. `_agreement.py` tests that a way to draw and
a log density describe the same law, and `_pairs.py` finds such pairs in a model.
"""
