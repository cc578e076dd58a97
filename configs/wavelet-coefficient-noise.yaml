# A variance for each cluster and coefficient, under a prior that allows many small clusters.
model:
  name: wavelet
  noise: coefficient
  partition: pitman-yor
  discount: 0.25
