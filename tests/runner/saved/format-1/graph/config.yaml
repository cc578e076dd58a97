format_version: 1
model:
  name: graph
  partition: dirichlet
  concentration:
    gamma:
      shape: 0.5
      rate: 0.006944444444444444
  discount: null
  expected_clusters: null
  form: null
  equal_loadings: false
  scale: null
  dispersion: null
  degrees: null
  standardize: true
chains: 3
warmup: 100
draws: 4
seed: 0
device: cpu
dtype: float32
init: spread
checkpoint_every: null
until_converged: false
