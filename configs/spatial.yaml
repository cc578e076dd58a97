# Offsets that are alike in nearby places, for `fit DATA --coords FILE`. The range is about 1,000 km.
model:
  name: wavelet
  spatial:
    range: {inverse_gamma: {shape: 2, rate: 1000}}
