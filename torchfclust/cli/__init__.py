"""The command line."""

from torchfclust.cli.commands import main
