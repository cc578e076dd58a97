format_version: 1
model:
  name: local
  wavelet: sym8
  concentration: 10.0
  n_clusters: null
  slab_scale: null
  slab_decay: 1.9
  inclusion:
    beta:
      a: 1.0
      b: 1.0
  inclusion_decay: 0.0
  finest_level: null
  noise_prior: null
chains: 3
warmup: 100
draws: 4
seed: 0
device: cpu
dtype: float32
init: spread
checkpoint_every: null
until_converged: false
compile: false
ranks: 1
shard: null
engine: auto
