"""Simulated data that the benchmarks share with the studies and the tests."""
