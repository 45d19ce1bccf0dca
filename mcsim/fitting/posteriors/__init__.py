"""Posterior laws of parameters, by particle marginal Metropolis-Hastings.

Read `_posterior.py` first. `_prior.py` maps the priors' supports onto the line, `_chain.py` is the
sampler and `_proposal.py` its fitted law, `_exact.py` stands in for the particles where it can, and
`_diagnostics.py` judges the draws.
"""
