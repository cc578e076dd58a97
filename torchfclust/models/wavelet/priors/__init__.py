"""The wavelet mixture's priors, and their empirical-Bayes estimates."""
