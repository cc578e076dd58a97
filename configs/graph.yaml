# Groups of interacting variables: each row is a variable, and each column a sample.
# The form of the prior is chosen from the data.
model:
  name: graph
