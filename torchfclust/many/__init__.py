"""Thousands of small, independent data sets, fitted in shared batches."""

from torchfclust.many.fit import fit_many, resume_many
from torchfclust.many.results import ManyResults

__all__ = ["ManyResults", "fit_many", "resume_many"]
