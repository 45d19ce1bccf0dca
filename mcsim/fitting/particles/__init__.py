"""Maximum likelihood where the particle filter is the only way to the likelihood.

Read `_search.py` first. It climbs the noisy `_likelihood.py` by the regressions of `_surface.py`,
and `_fit.py` turns its last round into a `Fit`.
"""
