"""The local-feature mixture's kernel. Start reading at `sweep.py`.

A cluster is the curves that share one atom of one coefficient's Dirichlet process. Its label is
its slot: its place in that coefficient's rows of counts, sums and atoms.
"""
