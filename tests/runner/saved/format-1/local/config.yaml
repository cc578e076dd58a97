format_version: 1
model:
  name: local
  wavelet: sym8
  concentration:
    gamma:
      shape: 2.0
      rate: 2.0
  n_clusters: null
  slab_scale: null
  slab_decay: 2.09
  inclusion:
    beta:
      a: 1.0
      b: 1.0
  inclusion_decay: 0.0
  finest_level:
    poisson:
      mean: 3.0
  noise_prior: null
chains: 3
warmup: 100
draws: 12
seed: 0
device: cpu
dtype: float32
init: spread
checkpoint_every: null
until_converged: false
