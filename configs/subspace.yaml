# Curves that differ smoothly within a cluster, where about four clusters are expected.
# The run stops as soon as its diagnostics pass.
model:
  name: subspace
  partition: finite
  expected_clusters: 4
chains: 16
draws: 6400
until_converged: true
