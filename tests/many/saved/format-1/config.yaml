format_version: 1
model:
  name: wavelet
  partition: dirichlet
  concentration: null
  discount: null
  expected_clusters: null
  noise: cluster
  wavelet: null
  slab_scale: null
  inclusion:
    beta:
      a: 1.0
      b: 1.0
  scaling: null
  noise_prior: null
  standardize: true
  besov: false
  offsets:
    scale: null
    background: null
  spatial: false
chains: 3
warmup: 40
draws: 20
seed: 0
device: cpu
dtype: auto
init: spread
checkpoint_every: null
until_converged: false
