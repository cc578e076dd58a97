"""The wavelet mixture for curves that each have an offset."""
