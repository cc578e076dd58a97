# Ray and Mallick's model 2: one noise variance for all clusters.
model:
  name: wavelet
  noise: shared
