"""The moves of curves between clusters, and of points between atoms."""
