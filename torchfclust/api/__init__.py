"""The calls that users make. Only here and on the command line are models named."""

from torchfclust.api import builtin  # noqa: F401  # so that a saved run finds its model
