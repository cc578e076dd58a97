"""Empirical-Bayes estimates for the choice of model and the subspace mixture's priors.

They work on CPU float64 tensors, and give the same answer whatever the run's seed.
"""
