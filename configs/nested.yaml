# The nested mixture, for a long table, with the paper's hyperpriors.
model:
  name: nested
  atom_concentration: {gamma: {shape: 3, rate: 3}}
  mean_precision: {gamma: {shape: 1, rate: 100}}
