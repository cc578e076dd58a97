format_version: 1
model:
  name: nested
  partition: dirichlet
  concentration:
    gamma:
      shape: 3.0
      rate: 3.0
  discount: null
  expected_clusters: null
  atoms: common
  atom_concentration:
    gamma:
      shape: 3.0
      rate: 3.0
  mean_precision:
    gamma:
      shape: 1.0
      rate: 100.0
  degrees: 3.0
  covariance: null
  covariance_degrees: 3.0
  center_variance: 0.01
  resolution: 0.0
  blur: true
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
