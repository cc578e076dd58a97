# A wavelet given by its low-pass filter, as a learned one is. This is db2.
model:
  name: wavelet
  wavelet: [0.48296291314453416, 0.8365163037378079, 0.2241438680420134, -0.12940952255126037]
