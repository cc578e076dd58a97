"""Memory and time on large inputs: many curves, many data sets and large files."""
