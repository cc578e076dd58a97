# The paper's diffuse prior for the scaling coefficients.
model:
  name: wavelet
  scaling: diffuse
