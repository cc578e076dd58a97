"""Read curves from files."""

from torchfclust.io.read import read_curves
