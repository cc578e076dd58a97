"""Bands for mean curves and missing points, and the clusters of new curves."""
