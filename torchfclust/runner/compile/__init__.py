"""The tensor engine's sweeps under torch.compile and CUDA graphs."""
