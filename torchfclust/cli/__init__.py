"""The command line."""

from torchfclust.cli.commands import main

__all__ = ["main"]
