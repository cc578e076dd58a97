# Empirical Bayes throughout: all four Besov constants, and the prior of the scaling coefficients.
model:
  name: wavelet
  besov: true
  scaling: empirical
