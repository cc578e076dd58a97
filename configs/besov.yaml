# The Besov prior at the exponents of Ray and Mallick's Doppler study. c1 and c2 are fitted.
model:
  name: wavelet
  noise: shared
  besov: {a: 1.9, b: 1.2}
