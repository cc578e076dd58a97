"""A posterior for people to read: Matplotlib figures, and one self-contained HTML page."""

from torchfclust.report.page import write_report
from torchfclust.report.plots import figures

__all__ = ["figures", "write_report"]
