# Clusters that share their Gaussians and differ in the weights, from the paper's start.
model:
  name: nested
  atoms: common
init: linear
