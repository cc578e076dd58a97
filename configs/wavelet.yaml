# Ray and Mallick's model 1: a noise variance for each cluster. Every value here is the default.
model:
  name: wavelet
  noise: cluster
  wavelet: sym8
  concentration: {gamma: {shape: 2, rate: 2}}
  inclusion: {beta: {a: 1, b: 1}}
chains: 8
warmup: 300
draws: 700
seed: 0
device: auto
init: spread
