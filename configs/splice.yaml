# The thesis's splice model, for `fit` or `fit-many`. An unequal grid would pick "lifted" by itself.
model:
  name: wavelet
  wavelet: lifted
  offsets: true
