# Connected regions of a map. The curves need coordinates or neighbours; covariates are optional.
model:
  name: spatial
  boundary: 2
  min_size: 3
  max_regions: 10
