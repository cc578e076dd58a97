# Groups of interacting variables: each row is a variable, and each column a sample.
# The form of the prior is chosen from the data. For the prior of Ray's thesis, set
# form to precision and equal_loadings to true.
model:
  name: graph
  form: null
  equal_loadings: false
