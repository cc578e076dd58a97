format_version: 1
model:
  name: spline
  partition: dirichlet
  concentration:
    gamma:
      shape: 2.0
      rate: 40.0
  discount: null
  expected_clusters: null
  knots: 5
  between: null
  within: null
  noise_prior: null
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
