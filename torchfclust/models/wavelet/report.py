"""The wavelet mixture's figures."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchfclust.posterior import Posterior
from torchfclust.report.coefficients import of_coefficients
from torchfclust.report.plots import cluster_map, members
from torchfclust.report.style import INK, Figures, color, panels, title


def figures(posterior: Posterior) -> Figures:
    estimates = posterior.estimates
    own: Figures = {
        "inclusion": of_coefficients(posterior, "inclusion", top=1.0),
        "slab_scale": _slab_scale(posterior),
        "normality": _normality(posterior),
    }
    if "offset" in estimates:
        own["shapes"] = members(posterior, estimates["offset"])[0]
    if "spatial_offset" in estimates:
        own["map"] = cluster_map(posterior, {"Spatial offset": estimates["spatial_offset"].mean(1)})
    return own


def _slab_scale(posterior: Posterior) -> Figure:
    figure, [axes] = panels(1, 1, height=2.0)
    axes.plot(posterior.estimates["slab_scale"].log10(), "o-", color=color(0))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title(axes, "Slab scale by level, as a power of ten")
    return figure


def _normality(posterior: Posterior) -> Figure:
    p_values = posterior.estimates["normality"].numpy()
    p_values = p_values[~np.isnan(p_values)]
    figure, [axes] = panels(1, 1, height=2.2)
    axes.hist(p_values, bins=20, range=(0, 1), color=color(0))
    axes.axhline(len(p_values) / 20, color=INK, linewidth=0.8, linestyle="--")
    title(axes, f"Residual check: p is below 0.05 for {(p_values < 0.05).mean():.0%} of the curves")
    return figure
