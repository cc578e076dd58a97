"""The baselines that our samplers are timed against.

`polya_urn`, `local_urn`, `componentwise` and the JAGS model share no code with the package, so that
agreeing with them is evidence. The other modules hand a baseline our data and priors.
"""
