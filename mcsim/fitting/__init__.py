"""Maximum likelihood, posteriors and model comparison.

Read `_fit.py` first: it hands a model to the folder for its family. Each of those climbs with the
tools in `search`, and `starts` guesses starting values from data. `particles` has a search of
its own for a noisy likelihood, and `posteriors` builds on it.
"""
