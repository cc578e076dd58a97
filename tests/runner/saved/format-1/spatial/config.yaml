format_version: 1
model:
  name: spatial
  wavelet: sym8
  boundary: 2
  min_size: 6
  max_regions: 5
  penalty:
    beta:
      a: 1.0
      b: 1.0
  distance: steps
  dependence:
  - 0.2
  - 0.5
  - 0.8
  - 0.95
  - 0.99
  spatial_share:
  - 0.02
  - 0.2
  - 0.5
  - 0.8
  - 0.95
  inclusion:
    beta:
      a: 1.0
      b: 1.0
  slab_scale: null
  noise_scale: null
  pilots: 3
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
