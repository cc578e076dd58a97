# The prior of Ray's thesis, whose clusters have negative partial correlations.
model:
  name: graph
  form: precision
  equal_loadings: true
