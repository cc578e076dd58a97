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
  wavelet: lifted
  slab_scale: null
  inclusion:
    beta:
      a: 1.0
      b: 1.0
  scaling: empirical
  noise_prior: null
  standardize: true
  besov:
    a: 0.536702148732574
    b: 6.0
    c1: 30.512077515673635
    c2: 211743.5576493115
    shape: null
  offsets:
    scale: null
    background: null
  spatial: false
chains: 3
warmup: 100
draws: 4
seed: 0
device: cpu
dtype: float32
init: spread
checkpoint_every: null
until_converged: false
