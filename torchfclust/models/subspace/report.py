"""The subspace mixture's figures."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchfclust.posterior import Posterior
from torchfclust.report.coefficients import of_coefficients
from torchfclust.report.plots import MOST_DOTS
from torchfclust.report.style import Figures, color, panels, some, title

_MOST_SCORE_PANELS = 4


def figures(posterior: Posterior) -> Figures:
    return {"scores": _scores(posterior), "leverage": of_coefficients(posterior, "leverage")}


def _scores(posterior: Posterior) -> Figure:
    rows = some(torch.arange(len(posterior.curves)), MOST_DOTS)
    scores = posterior.estimates["scores"][rows].numpy()
    colors = [color(cluster) for cluster in posterior.labels[rows].tolist()]
    others = range(1, min(scores.shape[1], _MOST_SCORE_PANELS + 1)) or range(1)
    figure, grid = panels(len(others), len(others), height=3.0)
    for axes, other in zip(grid, others, strict=True):
        size = np.clip(3000 / len(rows), 3, 24)
        axes.scatter(scores[:, 0], scores[:, other], size, colors, linewidths=0)
        title(axes, f"Score {other + 1} against score 1")
    return figure
