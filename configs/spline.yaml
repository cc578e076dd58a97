# The mixed-effects spline model.
model:
  name: spline
  knots: 6
  between: {inverse_wishart: {degrees: 8, scale: 10}}
