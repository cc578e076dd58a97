# Local features, with the concentration and the finest level learned, cut into three clusters.
model:
  name: local
  concentration: {gamma: {shape: 2, rate: 1}}
  finest_level: {poisson: {mean: 4}}
  n_clusters: 3
