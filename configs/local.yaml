# Local features, with the paper's three concentrations in one batch. The first gives the labels.
model:
  name: local
  concentration: [10, 1, 20]
