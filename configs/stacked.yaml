# For `fit FIRST.csv --stack SECOND.csv`. Each curve gets an offset in each part.
model:
  name: wavelet
  offsets:
    scale: {inverse_gamma: {shape: 1, rate: 100}}
