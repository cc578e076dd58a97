format_version: 1
model:
  name: wavelet
  partition: dirichlet
  concentration:
    gamma:
      shape: 2.0
      rate: 2.0
  discount: null
  expected_clusters: null
  noise: cluster
  wavelet: sym8
  slab_scale: null
  inclusion:
    beta:
      a: 1.0
      b: 1.0
  scaling: null
  noise_prior: null
  standardize: true
  besov: false
  offsets: false
  spatial: false
chains: 4
warmup: 40
draws: 20
seed: 0
device: cpu
dtype: float32
init: spread
checkpoint_every: null
until_converged: false
compile: false
ranks: 2
shard: chains
