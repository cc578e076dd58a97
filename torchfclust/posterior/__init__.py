"""Draws in, summaries and diagnostics out. Of models it knows only their interface."""

from torchfclust.posterior.result import Posterior
from torchfclust.posterior.samples import Samples
