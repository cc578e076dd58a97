format_version: 1
model:
  name: subspace
  partition: dirichlet
  concentration:
    gamma:
      shape: 2.0
      rate: 40.0
  discount: null
  expected_clusters: null
  rank: null
  energy_rank: null
  amplitude_power: null
  wavelet: sym8
  mean_precision: null
  degrees: null
  scale: null
chains: 3
warmup: 100
draws: 4
seed: 0
device: cpu
dtype: float32
init: spread
checkpoint_every: null
until_converged: false
