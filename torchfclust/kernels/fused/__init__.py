"""The fused engine's kernels: sequential samplers that Numba compiles, one chain to a thread.

Every module here imports Numba, so the rest of the package imports them only when they are needed.
"""
