"""Check every model on a GPU against the CPU: python -m scripts.check_cuda."""
