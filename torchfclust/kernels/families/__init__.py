"""Cluster families: a likelihood with its conjugate prior."""
