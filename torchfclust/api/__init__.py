"""The calls that users make. Only here and on the command line are models named."""

from torchfclust.api import builtin  # so that a saved run finds its model
